import importlib.util
from pathlib import Path

import pytest

from torch_fw.recipes.config import load_config, to_yaml
from torch_fw.recipes.models import build_model
from torch_fw.recipes.training.optimizers import build_optimizer, schedule_factor

CLEAN = "epochs: 3\n# größe\noptimizer:\n  lr: 0.001\n  inner_tol: 0.01\n  constraint: L2Ball(2)\n"
RECIPES = sorted(path.stem for path in (Path(__file__).parents[3] / "configs").glob("*.yaml"))


@pytest.mark.parametrize("name", RECIPES)
def test_each_recipe_builds_and_survives_being_saved(name, tmp_path):
    config = load_config(name)
    (tmp_path / "saved.yaml").write_text(to_yaml(config))
    assert load_config(tmp_path / "saved.yaml") == config
    assert build_optimizer(build_model(config.model, (3, 32, 32), 10), config.optimizer).param_groups


def test_the_papers_network_setting_and_baseline():
    config = load_config("cifar10_cnn")
    model = build_model(config.model, (3, 32, 32), 10)
    assert sum(p.numel() for p in model.parameters()) == 2_702_250
    (group,) = build_optimizer(model, config.optimizer).param_groups
    assert [group[key] for key in ("lr", "momentum", "inner_tol", "max_inner_steps")] == [
        0.1,
        0,
        "adaptive",
        10_000,
    ]
    config = load_config("cifar10_cnn", ["optimizer.name=frank_wolfe"])
    (group,) = build_optimizer(model, config.optimizer).param_groups
    assert (group["momentum"], group["rescale"], group["constraint"].radius) == (0, None, 10)
    assert [group["lr"] * schedule_factor(config, step, 9) for step in range(3)] == [1, 2 / 3, 2 / 4]


def test_rules_and_apply_to_reach_the_optimizer():
    rules = "optimizer.rules=[{match: head.weight, constraint: 'KSupportBall(1, 5)', diameter: 6, lr: 1e-2}]"
    config = load_config("digits", [rules, "optimizer.apply_to=matrices"])
    groups = build_optimizer(build_model(config.model, (64,), 10), config.optimizer).param_groups
    assert [(g["param_names"][0], str(g["constraint"]), g["lr"]) for g in groups] == [
        ("head.weight", "KSupportBall(radius=3.0, k=5)", 0.01),
        ("dense1.weight", config.optimizer.constraint, 0.001),
        ("dense1.bias", "None", 0.001),
    ]


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n").encode("cp1252"),
        CLEAN.replace(": ", ":\t").replace("3\n", "3\t# epochs\n\t\n").replace(")", ")\t").encode(),
        CLEAN.replace(": ", ":\xa0").encode(),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("0.001", "1e-3").replace("0.01", "1e-2").replace("3\n#", "03\n#").encode(),
    ],
)
def test_files_as_people_save_them(data, tmp_path):
    (tmp_path / "clean.yaml").write_text(CLEAN, encoding="utf-8")
    (tmp_path / "other.yaml").write_bytes(data)
    config = load_config(tmp_path / "other.yaml")
    assert config == load_config(tmp_path / "clean.yaml")
    assert (config.epochs, config.optimizer.lr, config.optimizer.inner_tol) == (3, 0.001, 0.01)


@pytest.mark.parametrize("text", ["${oc.env:HOME}", "a\\${b}", "no", "010", "x: y", "it's #1", "C:\\data\\"])
def test_text_stays_text(text, tmp_path):
    config = load_config("digits", [f"data.root={text}"])
    (tmp_path / "saved.yaml").write_text(to_yaml(config))
    assert config.data.root == load_config(tmp_path / "saved.yaml").data.root == text


@pytest.mark.parametrize("written", [r'"C:\Users\new"', r'"C:\\Users\\new"', r"C:\Users\new"])
def test_a_windows_path_is_read_as_it_was_pasted(written, tmp_path):
    (tmp_path / "a.yaml").write_text(f"data:\n  root: {written}\n")
    assert load_config(tmp_path / "a.yaml").data.root == r"C:\Users\new"


def test_a_value_of_many_backslashes_stays_as_it_is():
    text = "\\" * 900_000  # a quadratic search would take an hour
    assert load_config("digits", [f"data.root={text}"]).data.root == text


BLOWN_UP = "a0: &a0 [x, x, x, x]\n" + "".join(
    f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}, *a{i}, *a{i}]\n" for i in range(30)
)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("#" * 1_000_001, "too large"),
        (BLOWN_UP, "aliases"),
        ("a: &a [*a]", "contains itself"),
        ("a: " + "[" * 5000, "levels"),
        ("epochs: 1\nepochs: 2", "line 2: 'epochs' is given twice"),
        ("epochs: !!python/name:os.getcwd", "line 1"),
        (
            "data:\n\tname: digits",
            "line 2: found character '\\t' that cannot start any token; indent with spaces",
        ),
        ("", "must hold 'key: value' lines"),
    ],
    ids=range(8),
)
def test_a_bad_file_is_refused(text, message, tmp_path, refused):
    (tmp_path / "bad.yaml").write_text(text)
    assert message in refused("train", tmp_path / "bad.yaml")


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("epoch=3", "unknown key 'epoch': did you mean epochs?"),
        ("lr=3", "did you mean optimizer.lr?"),
        ("optimizer.momentun=0", "did you mean optimizer.momentum?"),
        ("epochs=many", "epochs: Value 'many'"),
        ("epochs=0", "epochs must be at least 1, got 0"),
        ("epochs", "key=value, got 'epochs'"),
        ("optimizer=sgd", "optimizer holds the keys"),
        ("optimizer.lr=nan", "optimizer.lr must be a finite number that is not negative, got nan"),
        ("optimizer.name=adam_fx", "did you mean adam_fw?"),
        ("optimizer.betas=0.9", "optimizer.betas"),
        ("optimizer.constraint=LinfBall(-1)", "radius must be a positive finite number, got -1"),
        ("optimizer.constraint=Cube(1)", "unknown set 'Cube'"),
        ("optimizer.constraint=NuclearBall(1)", "parameter dense1.bias of shape (256,)"),
        ("optimizer.rules=[{match:_x}]", "optimizer.rules[0]"),
        ("data.name=cifar10 data.root=nowhere", "the folder 'nowhere' does not exist"),
        ("device=abacus", "device=abacus cannot be used"),
    ],
)
def test_a_bad_override_is_one_line_and_leaves_no_folder(overrides, message, tmp_path, refused):
    assert message in refused("train", "digits", "--out", tmp_path / "run", *overrides.split())
    assert not (tmp_path / "run").exists()


def test_an_unknown_recipe_and_a_missing_extra(refused, monkeypatch):
    assert "did you mean cifar10_cnn?" in refused("train", "cifar10-cnn")
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None if name == "submitit" else name)
    assert "pip install '.[cluster]'" in refused("submit", "digits")
