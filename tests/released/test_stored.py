"""What a release stored opens today, and goes on as it would have. Never rewrite a fixture."""

import json
import pickle
import shutil
import warnings
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

import torch_fw as fw
from tests.released import cases
from torch_fw.cli import main
from torch_fw.constraints.metric import Metric
from torch_fw.recipes import load_model
from torch_fw.recipes.trained.loading import load_trained
from torch_fw.recipes.trained.predict import classify

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def fixtures(pattern):
    paths = sorted(cases.FIXTURES.glob(pattern))
    assert paths
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.stem)


def assert_same(weights, expected, corrected=False):
    """A step moves a weight by about 0.01. Those whose gradient is `corrected` go on by today's method."""
    for name in weights.keys() | expected.keys():
        atol = 0.03 if corrected and name.startswith("up.") else 2e-5
        torch.testing.assert_close(weights[name], expected[name], rtol=0, atol=atol)


@pytest.fixture
def released_jump(monkeypatch):
    """Releases kept ADMM's answer at step `within` even where the projection was nearer."""
    monkeypatch.setattr(Metric, "_or_projection", lambda self, found, x, h: found)


@fixtures("pickled_optimizers_*.pt")
def test_a_pickled_optimizer_continues_with_its_scheduler(path):
    stored = torch.load(path, weights_only=False)["DCFW"]
    for model, optimizer, scheduler in (pickle.loads(pickle.dumps(stored["objects"])), stored["objects"]):
        assert type(optimizer) is fw.DCFW
        optimizer.param_groups[0]["subproblem"] = "frank_wolfe"  # what "auto" meant on its ℓ2 ball
        assert_same(cases.advance(optimizer, model, 5, 10, scheduler), stored["later"])


@pytest.mark.usefixtures("released_jump")
@fixtures("constrained_*.pt")
@pytest.mark.parametrize("name", cases.CONSTRAINED)
@pytest.mark.parametrize("way", ["constrain, then load", "load, then constrain", "pickle"])
def test_what_constrain_has_remembered_continues(path, name, way):
    stored = torch.load(path, weights_only=False)[name]
    optimizer = cases.CONSTRAINED[name](model := cases.small_network())
    if way == "pickle":
        model, optimizer = stored["objects"]
    else:
        model.load_state_dict(stored["weights"])
        moves = [
            lambda: cases.constrain(optimizer, model),
            lambda: optimizer.load_state_dict(stored["state"]),
        ]
        for move in moves if way.startswith("constrain") else moves[::-1]:
            move()
    loaded, averages = optimizer.state_dict()["state"], 0
    for key, state in stored["state"]["state"].items():
        if "fw_momentum_buffer" in state:
            averages += 1
            torch.testing.assert_close(
                loaded[key]["fw_multiplier"], -state["fw_momentum_buffer"] / (1 - 0.9**5)
            )
    assert averages == 2 * (name == "AdamW")
    assert_same(cases.advance(optimizer, model, 5, 10), stored["later"], corrected=name == "AdamW")
    assert {"fw_scale", "fw_to_hidden"} < set().union(*optimizer.state_dict()["state"].values())


@pytest.mark.usefixtures("released_jump")
@fixtures("run_distributed_checkpoint_*")
def test_so_does_a_distributed_checkpoint_of_it(path):
    optimizer = cases.constrain(cases.CONSTRAINED["AdamW"](model := cases.small_network()), model)
    state = dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that there is only one process
        dcp.load(state, checkpoint_id=path)
    set_state_dict(model, optimizer, model_state_dict=state["model"], optim_state_dict=state["optimizer"])
    stored = torch.load(path.with_name(f"constrained_{path.name.split('_')[-1]}.pt"), weights_only=False)
    assert_same(cases.advance(optimizer, model, 5, 10), stored["AdamW"]["later"], corrected=True)


@fixtures("run_joint_*")
@pytest.mark.parametrize("way", ["state dicts", "pickle", "distributed checkpoint"])
def test_a_joint_rule_over_two_optimizers_continues(path, way):
    stored = torch.load(path / "case.pt", weights_only=False)
    both = cases.two_optimizers(model := cases.small_network())
    model.load_state_dict(stored["weights"])
    if way == "pickle":
        model, both = stored["objects"]
    elif way == "state dicts":
        for optimizer, state in zip(both, stored["states"], strict=True):
            optimizer.load_state_dict(state)
    else:
        weights, state = get_state_dict(model, both)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that there is only one process
            dcp.load(state, checkpoint_id=path)
        set_state_dict(model, both, model_state_dict=weights, optim_state_dict=state)
    assert_same(cases.advance_both(both, model, 5, 10), stored["later"])


@fixtures("run_joint_*")
def test_another_rule_on_a_stored_state_gets_all_its_steps(path):
    stored = torch.load(path / "case.pt", weights_only=False)
    both = cases.two_optimizers(model := cases.small_network(), zeros=0.9)
    model.load_state_dict(stored["weights"])
    for optimizer, state in zip(both, stored["states"], strict=True):
        optimizer.load_state_dict(state)
    for step in range(3):
        weights = cases.advance_both(both, model, step, step + 1)
        kept = weights["up.weight"].count_nonzero() + weights["down.weight"].count_nonzero()
        assert (kept == 25) == (step == 2)


@fixtures("run_boxes_*")
@pytest.mark.parametrize("name", cases.DEFAULTS)
@pytest.mark.parametrize("way", ["state dict", "pickle", "distributed checkpoint"])
@pytest.mark.parametrize("foreach", [None, False])
def test_an_optimizer_in_a_box_continues(path, name, way, foreach):
    stored = torch.load(path / "cases.pt", weights_only=False)[name]
    optimizer = cases.in_a_box(name, model := cases.small_network(), foreach=foreach)
    model.load_state_dict(stored["weights"])
    if way == "pickle":
        model, optimizer = stored["objects"]
    elif way == "state dict":
        optimizer.load_state_dict(stored["state"])
    else:
        weights, state = get_state_dict(model, optimizer)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that there is only one process
            dcp.load(state, checkpoint_id=path / name)
        set_state_dict(model, optimizer, model_state_dict=weights, optim_state_dict=state)
    assert_same(cases.advance(optimizer, model, 5, 10), stored["later"])


@fixtures("run_nuclear_*")
@pytest.mark.parametrize("name", ["DCFW", "AdamFW", "AdamW"])
def test_a_distributed_checkpoint_without_a_basis_continues(path, name):
    optimizer = cases.in_a_nuclear_ball(name, model := torch.nn.Linear(32, 32, bias=False))
    states = dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))
    with pytest.warns(UserWarning, match="single process"):
        dcp.load(states, checkpoint_id=path / name)
    set_state_dict(model, optimizer, model_state_dict=states["model"], optim_state_dict=states["optimizer"])
    average = "momentum_buffer" if name == "DCFW" else "exp_avg"
    torch.manual_seed(0)
    again = cases.in_a_nuclear_ball(name, twin := torch.nn.Linear(32, 32, bias=False))
    cases.advance(again, twin, 0, 5)
    if name != "AdamW":  # whose gradients were corrected in another way
        torch.testing.assert_close(optimizer.state[model.weight][average], again.state[twin.weight][average])
    assert optimizer.state[model.weight]["step"] == 5
    before = model.weight.detach().clone()
    after = cases.advance(optimizer, model, 5, 6)["weight"]
    assert fw.NuclearBall(16).contains(after)
    assert 0 < (after - before).abs().max() < 0.03


@pytest.fixture
def summaries(path, tmp_path, monkeypatch):
    """Work beside a copy of the run, and return its release's summaries after two and three epochs."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torch_fw.recipes.training.run_folder.draw_curves", lambda runs: b"")
    shutil.copytree(path, "run")
    return json.loads((path / "summaries.json").read_text())


def assert_resumes_to(expected, rel=1e-4):
    assert main(["train", "run/config.yaml", "epochs=3", "--out", "run"]) == 0
    found = json.loads(Path("run/summary.json").read_text())
    losses = [key for key in expected if key.endswith("_loss")]
    assert [found[key] for key in losses] == pytest.approx([expected[key] for key in losses], rel=rel)


@fixtures("run_text_gpt_*")
def test_a_text_run_loads_and_resumes(path, summaries):
    torch.testing.assert_close(load_model("run")(cases.TOKENS), torch.load(path / "logits.pt"))
    Path("text.txt").write_text(cases.TEXT, encoding="utf-8")
    assert_resumes_to(summaries[1], rel=0.1)  # it goes on under today's rule for SpectralFW
    assert json.loads(Path("run/summary.json").read_text())["train_loss"] < summaries[0]["train_loss"]


@fixtures("run_unread_decay_*")
def test_a_run_that_ignored_its_weight_decay_resumes_without_it(path, summaries, capsys):
    assert_resumes_to(summaries[1])
    assert "weight_decay=0.5 unused" in capsys.readouterr().out
    assert not any(
        group.get("weight_decay") for group in torch.load("run/checkpoint.pt")["optimizer"]["param_groups"]
    )


@fixtures("run_transfer_*")
def test_a_transfer_run_predicts_and_resumes_on_images_as_it_saw_them(path, summaries):
    photos = cases.write_transfer_inputs()[12:]  # one of each class, in order
    for expected in summaries:
        if expected["epoch"] == 3:
            assert_resumes_to(expected)
        trained, logits = load_trained("run"), []
        trained.model.register_forward_hook(lambda module, inputs, output, to=logits: to.append(output))
        assert len(list(classify(trained, list(map(str, photos))))) == 3
        loss = torch.nn.functional.cross_entropy(logits[0], torch.arange(3))
        assert float(loss) == pytest.approx(expected["test_loss"], rel=1e-4)
