import copy

import pytest
import torch
from torch import nn

from tests.optim.helpers import assert_identical
from tests.recipes.helpers import TINY_GPT, checkpoint
from torch_fw.recipes.config import load_config
from torch_fw.recipes.models import GPT, mlp
from torch_fw.recipes.training.muon import MuonWithAdamW
from torch_fw.recipes.training.optimizers import build_optimizer, optimizer_options, schedule_factor

pytestmark = pytest.mark.usefixtures("no_figure")


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
@pytest.mark.parametrize("bfloat16", [True, False])
def test_muon_is_pytorchs_on_flattened_filters_with_adamw_on_the_rest(bfloat16, layout):
    model = nn.Sequential(nn.Conv2d(3, 4, 3), nn.Linear(4, 2)).to(memory_format=layout)
    start = model[0].weight.detach().flatten(1).clone()
    flat, *rest = theirs = [nn.Parameter(start.clone()), *copy.deepcopy(list(model.parameters())[1:])]
    optimizers = [
        MuonWithAdamW(model, lr=0.1, adamw_lr=0.01, weight_decay=0.2, bfloat16=bfloat16),
        torch.optim.Muon([flat], lr=0.1, momentum=0.9, weight_decay=0.2),
        torch.optim.AdamW(rest, lr=0.01, betas=(0.9, 0.95), weight_decay=0.2),
    ]
    for _ in range(3):
        for ours, other in zip(model.parameters(), theirs, strict=True):
            ours.grad = torch.randn_like(ours)
            other.grad = ours.grad.reshape(other.shape).clone()
        for optimizer in optimizers:
            optimizer.step()
    assert all(map(torch.equal, list(model.parameters())[1:], rest))
    error = (model[0].weight.flatten(1) - flat).norm() / (flat - start).norm()
    assert error == 0 if bfloat16 else 0 < error < 0.1


def test_muon_leaves_embeddings_gains_and_the_head_to_adamw():
    muon, _ = MuonWithAdamW(GPT(5, layers=1)).param_groups
    assert [name.split(".")[-2] for name in muon["param_names"]] == ["qkv", "out", "up", "down"]


def test_a_torch_without_muon_is_named(refused, tmp_path, monkeypatch):
    monkeypatch.delattr(torch.optim, "Muon")
    assert "needs torch 2.9" in refused("train", "digits", "optimizer.name=muon", "--out", tmp_path)


@pytest.mark.parametrize("name", ["spectral_fw", "muon"])
def test_a_resumed_text_run_has_the_same_bits(name, text, says, tmp_path):
    options = [
        f"data.root={text}",
        *TINY_GPT,
        f"optimizer.name={name}",
        "schedule=constant",
        "data.subset=48",
    ]
    for out, epochs in (("whole", 2), ("parts", 1), ("parts", 2)):
        says("train", "text_gpt", *options, f"epochs={epochs}", "--out", tmp_path / out)
    assert_identical(checkpoint(tmp_path / "parts")["model"], checkpoint(tmp_path / "whole")["model"])


@pytest.mark.parametrize("recipe", ["cifar10_cnn", "cifar10_cnn_tuned"])
@pytest.mark.parametrize("name", ["SpectralFW", "muon"])
def test_a_recipes_own_tuning_does_not_pass_to_an_unrelated_optimizer(recipe, name):
    config = load_config(recipe, ["optimizer.weight_decay=0.5", f"optimizer.name={name}"]).optimizer
    assert (optimizer_options(config), config.rules) == ({"weight_decay": 0.5}, [])


def test_rules_reach_spectral_fw():
    rules = "optimizer.rules=[{match: head.weight, constraint: L2Ball(7)}]"
    config = load_config("digits", ["optimizer.name=spectral_fw", rules])
    groups = build_optimizer(mlp(3, [4], [8], 0), config.optimizer).param_groups
    sets = {name: str(group["constraint"]) for group in groups for name in group["param_names"]}
    assert sets["head.weight"] == "L2Ball(radius=7.0)"
    assert "SpectralBall" in sets["dense1.weight"]


@pytest.mark.parametrize("name", ["dcfw", "adam_fw", "adagrad_fw", "stochastic_fw", "frank_wolfe"])
def test_weight_decay_shrinks_the_matrices_and_spares_the_biases(name):
    options = ["optimizer.lr=0.1", "optimizer.weight_decay=0.5", "optimizer.apply_to=matrices"]
    config = load_config("digits", [f"optimizer.name={name}", "optimizer.constraint=null", *options])
    model = nn.Linear(3, 2)
    weight, bias = (param.detach().clone() for param in model.parameters())
    optimizer = build_optimizer(model, config.optimizer)
    model(torch.zeros(3)).mul(0).sum().backward()
    optimizer.step()
    lr = 1 if name == "frank_wolfe" else 0.1
    torch.testing.assert_close([model.weight, model.bias], [(1 - lr * 0.5) * weight, bias])


def test_a_run_with_weight_decay_ends_smaller_and_resumes_with_it(says, tmp_path):
    command = ["train", "digits", "data.subset=64", "optimizer.name=dcfw", "schedule=constant"]
    says(*command, "epochs=2", "--out", tmp_path / "plain")
    for out, epochs in (("whole", 2), ("parts", 1), ("parts", 2)):
        said = says(*command, "optimizer.weight_decay=0.5", f"epochs={epochs}", "--out", tmp_path / out)
        assert "weight_decay=0.5, " in said
        assert "No effect" not in said
    plain, whole, parts = (checkpoint(tmp_path / out)["model"] for out in ("plain", "whole", "parts"))
    assert_identical(parts, whole)
    assert whole["dense1.weight"].norm() < 0.85 * plain["dense1.weight"].norm()


def test_the_first_line_has_the_optimizers_defaults_and_its_sets(says, tmp_path):
    said = says(
        "train", "digits", "epochs=1", "data.subset=64", "optimizer.apply_to=matrices", "--out", tmp_path
    )
    assert "adam_fw(lr=0.001, " in said.splitlines()[0]
    assert said.splitlines()[0].endswith("in LinfBall(radius=0.25) × 3, no set × 3")


def test_the_trapezoid_falls_over_the_last_six_tenths():
    config = load_config("digits", ["schedule=trapezoid", "warmup_steps=1"])
    assert [schedule_factor(config, step, 10) for step in (0, 1, 4, 7, 9)] == pytest.approx(
        [0.5, 1, 1, 0.5, 1 / 6]
    )


def test_clipping_and_deterministic_algorithms_hold_during_the_run_only(says, tmp_path, monkeypatch):
    seen = []

    def look(optimizer):
        grads = [param.grad for group in optimizer.param_groups for param in group["params"]]
        seen.append((float(nn.utils.get_total_norm(grads)), torch.are_deterministic_algorithms_enabled()))

    monkeypatch.setattr(torch.optim.SGD, "step", look)
    monkeypatch.setattr("os.environ", {})
    options = ["optimizer.name=sgd", "clip_norm=0.01", "deterministic=true", "epochs=1", "data.subset=32"]
    says("train", "digits", *options, "--out", tmp_path)
    assert seen == [(pytest.approx(0.01, rel=1e-3), True)]
    assert not torch.are_deterministic_algorithms_enabled()
