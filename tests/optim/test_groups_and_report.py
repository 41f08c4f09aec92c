import re

import pytest
import torch
from torch import nn

import torch_fw as fw
from tests.optim.helpers import assert_identical, every_optimizer, gradient, plain_and_fused, run


def network():
    return nn.ModuleDict({"body": nn.Linear(4, 3), "norm": nn.LayerNorm(3), "head": nn.Linear(3, 2)})


def assignment(groups):
    return {name: group.get("constraint", "default") for group in groups for name in group["param_names"]}


def test_the_first_match_wins_and_the_rest_take_the_optimizers_set():
    rules = [
        ("head.weight", "L1Ball(2)"),
        fw.Rule(lambda name, p: p.ndim > 1, fw.L2Ball(3), lr=0.5),
        ("norm.*", None),
    ]
    groups = fw.parameter_groups(network(), rules)
    assert assignment(groups) == {
        "head.weight": fw.L1Ball(2), "body.weight": fw.L2Ball(3), "norm.weight": None, "norm.bias": None,
        "body.bias": "default", "head.bias": "default",
    }  # fmt: skip
    assert [group["lr"] for group in fw.DCFW(groups, constraint=None).param_groups] == [0.1, 0.5, 0.1, 0.1]


def test_a_tied_weight_answers_to_each_name_once():
    model = nn.Sequential(nn.Linear(2, 2, bias=False), nn.Linear(2, 2, bias=False))
    model[1].weight = model[0].weight
    assert assignment(fw.parameter_groups(model, {"1.weight": fw.L2Ball(1)})) == {"0.weight": fw.L2Ball(1)}


@pytest.mark.parametrize(
    "constraint", [fw.LinfBall(1), fw.KSparsePolytope(1, 0.5), fw.PerSlice(fw.L2Ball(1)), fw.Box(0, 1)]
)
def test_a_rule_by_diameter(constraint):
    for group in fw.parameter_groups(network(), {"*": {"constraint": constraint, "diameter": 5}}):
        assert group["constraint"].diameter(group["params"][0].shape) == pytest.approx(5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("constraint", "order"), [(fw.L1Ball(7), 1), (fw.L2Ball(7), 2), (fw.LinfBall(7), torch.inf)]
)
def test_a_radius_relative_to_pretrained_weights_changes_none(constraint, order):
    model = network()
    before = {name: p.detach().clone() for name, p in model.named_parameters()}
    groups = fw.parameter_groups(model, [fw.Rule("*", constraint, relative=1)])
    for name, each in assignment(groups).items():
        assert each.radius == pytest.approx(float(before[name].norm(order)) or 7)
    for param in model.parameters():
        param.grad = torch.zeros_like(param)
    fw.AdamFW(groups, infeasible="raise").step()
    assert_identical(model.state_dict(), before)


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        (lambda: {"haed.weight": None}, "matches no parameter; the nearest names are head.weight"),
        (lambda: {"*": None, "head.*": None}, "frozen or already taken"),
        (lambda: {"head.*": fw.NuclearBall(1)}, "parameter head.bias of shape (2,)"),
        (
            lambda: [fw.Rule("*", fw.L1Ball(1), relative=-2)],
            "relative must be a positive finite number, got -2",
        ),
        (lambda: [fw.Rule("*", fw.Birkhoff(), relative=2)], "needs a set with usage(), got Birkhoff()"),
        (lambda: [fw.Rule("*", fw.L1Ball(1), relative=2, diameter=1)], "give one of"),
    ],
)
def test_a_bad_rule_is_refused(rules, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        fw.parameter_groups(network(), rules())


@every_optimizer
@plain_and_fused
@pytest.mark.parametrize("ball", [fw.LinfBall(0.1), fw.L2Ball(0.1), fw.NuclearBall(0.1)])
def test_a_centred_group_is_the_shifted_set(kind, ball, fused):
    start = 10 * torch.randn(4, 3, dtype=torch.float64)
    centred = kind([nn.Parameter(start.clone())], lr=0.02, constraint=ball, centered=True, fused=fused)
    shifted = kind([nn.Parameter(start.clone())], lr=0.02, constraint=fw.Shifted(ball, start))
    torch.testing.assert_close(run(centred, 5), run(shifted, 5))
    assert fw.report(centred)[0].usage == pytest.approx(fw.report(shifted)[0].usage)


def test_the_report_is_data_that_prints_as_a_table_and_creates_no_state():
    model = network()
    rules = {"body.weight": fw.NuclearBall(100), "head.weight": fw.L1Ball(100)}
    optimizer = fw.StochasticFW(fw.parameter_groups(model, rules), lr=1, constraint=None, rescale=None)
    assert {row.gap for row in fw.report(optimizer)} == {None}
    assert not optimizer.state
    head = model["head"].weight
    gap = float((gradient(head, 0) * head.detach()).sum() + 100 * gradient(head, 0).abs().max())
    run(optimizer, 1)
    body, head, *_ = report = fw.report(optimizer)
    assert (body.rank, body.usage, head.sparsity, head.gap) == pytest.approx((1, 1, 5 / 6, gap), rel=1e-5)
    assert str(report).splitlines()[2].split()[:5] == [
        "head.weight",
        "2×3",
        "L1Ball(radius=100.0)",
        "100.0%",
        "83.3%",
    ]
