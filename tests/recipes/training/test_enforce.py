"""`optimizer.enforce`, and the sets and subproblems that each optimizer takes."""

import pytest
import torch

import torch_fw as fw
from tests.optim.helpers import assert_identical
from tests.recipes.helpers import checkpoint, summary
from torch_fw.recipes.config import load_config
from torch_fw.recipes.config.keys import without_effect
from torch_fw.recipes.config.schema import BASELINES, OPTIMIZERS
from torch_fw.recipes.models import mlp
from torch_fw.recipes.training.optimizers import build_optimizer, describe_sets, violations

pytestmark = [pytest.mark.usefixtures("no_figure"), pytest.mark.filterwarnings("ignore:.*lies outside")]
SMALL = ["train", "digits", "schedule=constant", "data.subset=96", "model.hidden=[8, 8]"]
RULES = """optimizer.rules=[
    {match: dense1.weight, constraint: Orthogonal(), lr: 0.02},
    {match: dense2.weight, constraint: L1Ball(1), relative: 0.9, weight_decay: 0.01},
    {match: head.weight, constraint: L2Ball(0.01), centered: true},
    {match: head.bias, constraint: null}]"""
SETS = [RULES, "optimizer.constraint=NonNegative()"]


def built(*overrides):
    config, model = load_config("digits", overrides).optimizer, mlp(3, [4], [8, 8], 0)
    return build_optimizer(model, config), model, config


@pytest.mark.parametrize("name", BASELINES)
def test_an_enforced_run_obeys_its_sets_and_resumes_with_the_same_bits(name, says, tmp_path):
    options = [*SMALL, *SETS, f"optimizer.name={name}", "optimizer.enforce=true"]
    for out, epochs in (("whole", 2), ("parts", 1), ("parts", 2)):
        said = says(*options, f"epochs={epochs}", "--out", tmp_path / out)
    whole, parts = checkpoint(tmp_path / "whole"), checkpoint(tmp_path / "parts")
    assert_identical(parts["model"], whole["model"])
    assert_identical(parts["optimizer"]["state"], whole["optimizer"]["state"])

    torch.manual_seed(0)
    first, last = mlp(10, [64], [8, 8], 0).state_dict(), whole["model"]
    torch.testing.assert_close(last["dense1.weight"] @ last["dense1.weight"].T, torch.eye(8))
    assert last["dense2.weight"].abs().sum() <= 0.9001 * first["dense2.weight"].abs().sum()
    assert 0.001 < (last["head.weight"] - first["head.weight"]).norm() <= 0.010001
    assert last["head.bias"].min() < 0 <= min(last["dense1.bias"].min(), last["dense2.bias"].min())
    assert summary(tmp_path / "parts")["max_violation"] < 1e-7
    assert " held to " in said.splitlines()[0]


@pytest.mark.parametrize("name", BASELINES)
def test_without_the_key_the_sets_are_only_measured(name, says, tmp_path):
    options = [*SMALL, f"optimizer.name={name}", "epochs=1", "--out"]
    said = says(*options, tmp_path / "sets", "optimizer.constraint=UnitNorm(0)")
    says(*options, tmp_path / "free", "optimizer.constraint=null")
    assert_identical(checkpoint(tmp_path / "sets")["model"], checkpoint(tmp_path / "free")["model"])
    assert "unconstrained, measured against UnitNorm(dim=0) × 6" in said
    assert summary(tmp_path / "sets")["max_violation"] > 0.01


@pytest.mark.parametrize("options", [["adamw"], ["adamw", "optimizer.enforce=true"], ["dcfw"]], ids=" ".join)
def test_a_centered_set_is_measured_from_the_first_weights(options):
    rule = "optimizer.rules=[{match: head.bias, constraint: LinfBall(0.5), centered: true}]"
    optimizer, model, _ = built(
        rule, "optimizer.constraint=null", f"optimizer.name={options[0]}", *options[1:]
    )
    first = model.head.bias.detach().clone()
    model(torch.ones(2, 4)).sum().backward()
    optimizer.step()
    model.head.bias.data = first + torch.tensor([0.1, -2, 0])
    assert violations(optimizer) == pytest.approx({"max_violation": 1.5, "share_outside": 1 / 3})


def test_the_report_and_the_description_have_the_enforced_sets():
    both = "optimizer.constraint=NonNegative() & L2Ball(1)"
    optimizer, _, config = built(RULES, both, "optimizer.name=adamw", "optimizer.enforce=true")
    kinds = "Orthogonal × 1, L1Ball × 1, L2Ball × 1, no set × 1, NonNegative & L2Ball × 2"
    assert describe_sets(optimizer, config) == f"held to {kinds}"
    measured = {
        name: group["constraint"] for group in optimizer.param_groups for name in group["param_names"]
    }
    assert {row.name: str(row.constraint) for row in fw.report(optimizer)} | {"head.bias": None} == measured
    assert [group["lr"] for group in optimizer.param_groups[:2]] == [0.02, 0.001]


@pytest.mark.parametrize("name", [name for name in OPTIMIZERS if name not in BASELINES])
@pytest.mark.parametrize("text", ["NonNegative()", "Symmetric()", "Orthogonal()"])
def test_a_set_that_an_optimizer_cannot_take_is_refused_by_its_key(name, text):
    takers = dict.fromkeys(("NonNegative()", "Symmetric()"), ("dcfw", "adam_fw", "adagrad_fw"))
    overrides = f"optimizer.name={name}", f"optimizer.rules=[{{match: dense2.weight, constraint: {text}}}]"
    if name in takers.get(text, ()):
        assert str(built(*overrides)[0].param_groups[0]["constraint"]) == text
        return
    with pytest.raises(
        ValueError, match=rf"^optimizer\.rules\[0\]\.constraint=.*{name}.*optimizer\.enforce=true"
    ):
        load_config("digits", overrides)


@pytest.mark.parametrize(
    ("overrides", "complaint"),
    [
        (["optimizer.constraint=UnitNorm(0)"], "optimizer.constraint=UnitNorm(dim=0) is not convex"),
        (
            ["optimizer.constraint=NonNegative()", "optimizer.subproblem=frank_wolfe"],
            "subproblem=frank_wolfe",
        ),
        (
            ["optimizer.constraint=Orthogonal()", "optimizer.name=sgd", "optimizer.enforce=true"],
            "optimizer.constraint: parameter dense1.bias of shape (8,)",
        ),
    ],
)
def test_a_refused_run_leaves_no_folder(overrides, complaint, refused, tmp_path):
    assert complaint in refused(*SMALL, *overrides, "--out", tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_the_key_means_nothing_to_our_optimizers():
    config = load_config("digits", ["optimizer.enforce=true"])
    assert without_effect(config) == ["No effect with optimizer.name=adam_fw: optimizer.enforce"]


def test_a_run_in_a_box_resumes_with_the_subproblem_that_was_the_default_then(says, tmp_path):
    options, then = [*SMALL, "optimizer.constraint=Box(-1, 2)"], "optimizer.subproblem=frank_wolfe"
    says(*options, then, "epochs=2", "--out", tmp_path / "whole")
    says(*options, then, "epochs=1", "--out", tmp_path / "old")
    stored = tmp_path / "old" / "config.yaml"
    stored.write_text(stored.read_text().replace("subproblem: frank_wolfe", "subproblem: null"))
    assert "subproblem=frank_wolfe" in says(*options, "epochs=2", "--out", tmp_path / "old")
    says(*options, "optimizer.subproblem=auto", "epochs=2", "--out", tmp_path / "new")
    whole, old, new = (checkpoint(tmp_path / each)["model"] for each in ("whole", "old", "new"))
    assert_identical(old, whole)
    assert not torch.equal(new["head.weight"], whole["head.weight"])
