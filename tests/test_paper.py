"""The published experiments as plain scripts, as a Slurm job and as a study, each held to the recipes."""

import os
import runpy
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock
from urllib.error import URLError

import numpy as np
import pytest
import timm
import torch
import torchvision
from PIL import Image

from torch_fw import cli
from torch_fw.recipes import load_model
from torch_fw.recipes.config import load_config
from torch_fw.recipes.data import Split, loading
from torch_fw.recipes.training.loop import Loop
from torch_fw.recipes.training.train import train

ROOT = Path(__file__).parents[1]


@pytest.fixture(autouse=True)
def _photos(tmp_path, monkeypatch):
    """Work beside a few pictures on the CPU, with random weights in place of downloads."""
    monkeypatch.chdir(tmp_path)
    for index, pixels in enumerate(np.random.default_rng(0).integers(0, 156, (11, 32, 32, 3), np.uint8)):
        folder = Path("photos", "train" if index < 8 else "test", "abc"[index % 3])
        folder.mkdir(parents=True, exist_ok=True)
        pixels[..., index % 3] += 100
        Image.fromarray(pixels).save(folder / f"{index:02}.png")

    def seeded(build, **fixed):
        def offline(*arguments, **options):
            torch.manual_seed(1)
            return build(*arguments, **options | fixed)

        return offline

    monkeypatch.setattr(timm, "create_model", seeded(timm.create_model, pretrained=False))
    monkeypatch.setattr(torch.accelerator, "is_available", lambda: False)
    monkeypatch.setattr("torch_fw.recipes.training.run_folder.draw_curves", lambda runs: b"")


@pytest.fixture
def example(monkeypatch):
    """Run a script with no shuffling or dropout, which the recipes draw in another way."""
    monkeypatch.setattr(torch.nn.Dropout, "forward", lambda self, x: x)
    monkeypatch.setattr(torch, "randperm", lambda count, **options: torch.arange(count))

    def run(name, words):
        monkeypatch.setattr(sys, "argv", [name, *words.split()])
        return SimpleNamespace(**runpy.run_path(str(ROOT / "examples" / f"{name}.py")))

    return run


def assert_as_the_recipe(script, inputs, recipe, *overrides):
    """The recipe gets inputs that are close, and from equal ones it trains the same weights."""
    find, batch, names = loading._find_images, Split.batch, list(map(str, range(script.args.classes)))

    def same_batch(split, *arguments):
        theirs, labels = batch(split, *arguments)
        if theirs.ndim != inputs[0].ndim:  # on its way to the backbone
            return theirs, labels
        (ours,) = [each for each in inputs if len(each) == len(theirs)]
        torch.testing.assert_close(ours, theirs, rtol=0, atol=1e-3 * float(theirs.abs().max()))
        return ours, labels  # the oracle's signs would magnify any rounding

    common = ["data.root=photos", "device=cpu", "epochs=2", f"optimizer.name={script.args.optimizer}"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(loading, "_find_images", lambda *arguments: (find(*arguments)[0], names, []))
        patch.setattr(Split, "batch", same_batch)
        expected = train(load_config(recipe, [*common, *overrides]), "run")
    saved = torch.load("run/checkpoint.pt")
    torch.testing.assert_close(list(script.model.state_dict().values()), list(saved["model"].values()))
    assert float(script.train_loss) == pytest.approx(expected["train_loss"])
    assert float(script.accuracy) == pytest.approx(expected["test_accuracy"])
    (ours,), (theirs,) = (
        each["param_groups"] for each in (script.optimizer.state_dict(), saved["optimizer"])
    )
    assert all(ours.get(key) == theirs.get(key) for key in script.optimizer.defaults if key != "lr")


@pytest.mark.parametrize(("classes", "optimizer"), [(10, "frank_wolfe"), (100, "dcfw")])
def test_the_cnn_script_trains_the_recipes_network(classes, optimizer, example):
    script = example("cifar_cnn", f"--data photos --classes {classes} --optimizer {optimizer} --epochs 2")
    assert_as_the_recipe(script, [script.train_images, script.test_images], f"cifar{classes}_cnn")
    assert list(map(repr, script.model)) == list(map(repr, load_model("run")))


@pytest.mark.parametrize("optimizer", ["dcfw", "frank_wolfe"])
def test_the_transfer_script_trains_as_the_recipe(optimizer, example):
    words = f"--data photos --backbone test_resnet --optimizer {optimizer} --epochs 2"
    script, backbone = example("efficientnet_transfer", words), "model.backbone=test_resnet"
    features = [script.train_features, script.test_features]
    assert_as_the_recipe(script, features, "cifar10_efficientnet", backbone, "model.image_size=160")
    assert script.model[0].p == load_config("cifar10_efficientnet").model.dropout


@pytest.mark.parametrize("name", ["cifar_cnn", "efficientnet_transfer"])
def test_without_a_folder_a_script_asks_torchvision(name, example, monkeypatch):
    asked = []

    def cifar(root, train, transform, download):
        asked.append((train, download))
        return torchvision.datasets.ImageFolder("photos/train", transform)

    monkeypatch.setattr(torchvision.datasets, "CIFAR10", None)
    monkeypatch.setattr(torchvision.datasets, "CIFAR100", cifar)
    script = example(name, "--classes 100 --optimizer frank_wolfe --epochs 1 --subset 2")
    assert (asked, script.logits.shape) == ([(True, True), (False, True)], (2, 100))
    assert "torch_fw.recipes" not in (ROOT / "examples" / f"{name}.py").read_text("utf-8")


@pytest.mark.parametrize(("status", "ends"), [(0, 0), (2, 2), (128 + signal.SIGUSR1, 0)])
def test_the_slurm_file_starts_a_recipe_and_requeues_only_at_the_time_limit(status, ends, tmp_path):
    for name, code in (("srun", status), ("scontrol", 0)):
        Path(name).write_text(f'#!/bin/sh\nprintf "%s\\n" "$@" > {name}.words\nexit {code}\n')
        Path(name).chmod(0o755)
    Path("photos").rename("my photos")
    job = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_ARRAY_JOB_ID": "7", "SLURM_ARRAY_TASK_ID": "1"}
    job["SLURM_CPUS_PER_TASK"] = "4"
    words = ["cifar10_cnn", "data.root=my photos", "epochs=1", "data.image_size=4"]
    assert subprocess.run(["bash", ROOT / "examples" / "cifar.sbatch", *words], env=job).returncode == ends
    if status > 128:
        assert Path("scontrol.words").read_text().split() == ["requeue", "7_1"]
    else:
        assert not Path("scontrol.words").exists()
    if status == 0:
        cpus, program, *command = Path("srun.words").read_text().splitlines()
        assert (cpus, program, cli.main(command)) == ("--cpus-per-task=4", "torch-fw", 0)
        assert load_config("runs/cifar10_cnn/frank_wolfe/config.yaml").optimizer.name == "frank_wolfe"


@pytest.fixture
def study(monkeypatch):
    """The script's `main`, with a copy of the records and a folder of its own for the docs' figures."""
    main = runpy.run_path(str(ROOT / "benchmarks" / "cifar_paper.py"))["main"]
    shutil.copytree(ROOT / "benchmarks" / "cifar_curves", "records")
    main.__globals__.update(CURVES=Path("records"), FIGURES=Path("figures"))
    return main


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def test_the_study_resumes_and_neither_touches_nor_joins_the_records(study, monkeypatch, capsys):
    steps, step, before = [], Loop.step, contents("records")

    def stepping(loop):
        steps.append(loop.progress.step)
        if loop.progress.step == 1:
            signal.raise_signal(signal.SIGTERM)
        step(loop)

    monkeypatch.setattr(Loop, "step", stepping)
    words = "cifar10_cnn --optimizers frank_wolfe --radii 10 --seeds 0 --data photos"
    words += " --set epochs=3 data.image_size=4"
    with pytest.raises(SystemExit, match="step 2"):
        study(words.split())
    study(words.split())
    assert steps == [0, 1, 2]
    curve = np.genfromtxt("runs/paper/cifar10_cnn/frank_wolfe-10/metrics.csv", delimiter=",", names=True)
    (row,) = [line for line in capsys.readouterr().out.splitlines() if line.startswith("| CIFAR")]
    assert f"| Frank-Wolfe |  | {100 * curve['test_accuracy'].mean():.1f}, 3 epochs |" in row
    assert Path("runs/paper/cifar_radii.png").read_bytes().startswith(b"\x89PNG")
    assert contents("records") == before
    assert not Path("figures").exists()


def test_the_study_records_only_the_recipes_own_settings(study, capsys):
    with pytest.raises(SystemExit, match="2"):
        study(["cifar10_cnn", "--record", "--set", "epochs=1"])
    assert "not allowed with" in capsys.readouterr().err


@pytest.mark.slow
def test_the_study_runs_seeds_side_by_side():
    words = "cifar10_cnn --optimizers dcfw --radii 10 --seeds 0 1 --parallel 2 --data photos"
    words += " --set epochs=2 data.image_size=4 device=cpu"
    command = [sys.executable, ROOT / "benchmarks" / "cifar_paper.py", *words.split()]
    said = subprocess.run(command, capture_output=True, encoding="utf-8", check=True).stdout
    assert ", 2 seeds), 2 epochs |" in said
    curves = [
        np.genfromtxt(path, delimiter=",", names=True) for path in Path().glob("runs/*/*/*/metrics.csv")
    ]
    assert len({curve["train_loss"][-1] for curve in curves}) == 2


@pytest.mark.parametrize(
    ("name", "module", "source"),
    [
        ("cifar_cnn", torchvision.datasets, "CIFAR10"),
        ("efficientnet_transfer", torchvision.datasets, "CIFAR10"),
        ("efficientnet_transfer", timm, "create_model"),
    ],
)
@pytest.mark.parametrize("error", [URLError("no route"), RuntimeError("File not found or corrupted.")])
def test_a_script_says_what_it_could_not_download(name, module, source, error, example, monkeypatch, capsys):
    monkeypatch.setattr(module, source, Mock(side_effect=error))
    with pytest.raises(SystemExit, match="2"):
        example(name, "")
    assert f"loaded ({error})" in capsys.readouterr().err


def test_a_misspelt_backbone_is_not_blamed_on_the_download(example, capsys):
    with pytest.raises(SystemExit, match="2"):
        example("efficientnet_transfer", "--backbone resnett18")
    assert "resnett18 could not be loaded (Unknown model" in capsys.readouterr().err
