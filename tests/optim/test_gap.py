"""`fw.gap` against closed forms: on a ball of radius r, it is ⟨m, x⟩ + r times the dual norm of m."""

import pytest
import torch
from torch import nn

import torch_fw as fw
from tests.optim.helpers import gradient, parameter, run

pytestmark = [pytest.mark.usefixtures("device"), pytest.mark.filterwarnings("ignore:.*lies outside")]


def mean_of_two(x):
    return (0.9 * gradient(x, 0) + gradient(x, 1)) / 1.9


@pytest.mark.parametrize("kind", [fw.StochasticFW, fw.DCFW, fw.AdamFW])
@pytest.mark.parametrize("maximize", [False, True])
def test_it_sums_over_the_averages_of_the_parameters_with_an_oracle(kind, maximize):
    a, b, free = parameter(3, 4), parameter(5), parameter(2)
    start = b.detach().clone()
    groups = [{"params": [a]}, {"params": [b], "constraint": fw.L2Ball(2), "centered": True}]
    optimizer = kind(
        [*groups, {"params": [free], "constraint": None}], constraint=fw.LinfBall(1), maximize=maximize
    )
    run(optimizer, 2)
    optimizer.zero_grad()
    m, n = (mean_of_two(x) * (-1) ** maximize for x in (a, b))
    expected = (m * a).sum() + m.abs().sum() + n @ (b - start) + 2 * n.norm()
    torch.testing.assert_close(fw.gap(optimizer), expected)


def test_a_joint_rule_counts_once():
    params = [parameter(3), parameter(4)]
    run(optimizer := fw.AdagradFW([{"params": params, "joint": True}], constraint=fw.L2Ball(1)), 1)
    m, x = torch.cat([each.grad for each in params]), torch.cat(params)
    torch.testing.assert_close(fw.gap(optimizer), m @ x + m.norm())


@pytest.mark.parametrize("kind", [torch.optim.SGD, torch.optim.Adam])
def test_it_serves_constrain(kind):
    model = nn.Linear(4, 1)
    optimizer = kind(model.parameters(), 0.01)
    fw.constrain(optimizer, model, {"weight": fw.L2Ball(1), "bias": fw.NonNegative()})
    run(optimizer, 2)
    m = model.weight.grad
    torch.testing.assert_close(fw.gap(optimizer), (m * model.weight).sum() + m.norm())


def test_a_rule_without_an_oracle_takes_its_parameter_out():
    model = nn.Linear(4, 4)
    fw.constrain(optimizer := fw.SpectralFW(model), model, {"weight": fw.Orthogonal()})
    run(optimizer, 1)
    m, radius = model.bias.grad, optimizer.param_groups[1]["constraint"].radius
    torch.testing.assert_close(fw.gap(optimizer), m @ model.bias + radius * m.abs().sum())


def test_with_nothing_to_go_by_it_says_so():
    with pytest.raises(ValueError, match="before zero_grad"):
        fw.gap(fw.DCFW([parameter(3)], constraint=fw.LinfBall(1)))
    with pytest.raises(TypeError, match="gap takes a torch_fw optimizer"):
        fw.gap(torch.optim.SGD([parameter(3)]))
