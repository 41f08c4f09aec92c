"""A constrained optimizer ends at the optimum, where a projection written by hand does not."""

import math

import pytest
import scipy.linalg
import torch

import torch_fw as fw
from benchmarks.right_answers import OPTIMIZERS, SETS, SHAPE, Problem
from tests.sets import CASES, PROJECTED

pytestmark = pytest.mark.filterwarnings("ignore:.*lies outside")
WITH_A_PROJECTION = {name: case for name, case in (CASES | PROJECTED).items() if case.set.supports("project")}
every_optimizer = pytest.mark.parametrize("name", [name for name in OPTIMIZERS if hasattr(torch.optim, name)])


def pytest_generate_tests(metafunc):
    """Each set meets one optimizer, in turn. `--thorough` gives it all of them."""
    if "pair" in metafunc.fixturenames:
        names, pairs = [name for name in OPTIMIZERS if hasattr(torch.optim, name)], []
        for turn, (key, case) in enumerate(WITH_A_PROJECTION.items()):
            fit = [name for name in names if name != "Muon" or len(case.shapes[0]) == 2]
            pairs += [
                (key, name)
                for name in (fit if metafunc.config.getoption("thorough") else [fit[turn % len(fit)]])
            ]
        metafunc.parametrize("pair", pairs, ids="-".join)


def test_every_set_ends_within_two_percent_of_the_optimum(pair):
    case, name = WITH_A_PROJECTION[pair[0]], pair[1]
    problem = Problem.of(case.shapes[0])
    slow = name == "Muon" or pair[0] in ("weighted", "sum", "output_sums")  # these leave long, flat valleys
    loss, x = problem.constrained(case.set, name, 500 if slow else 250)
    assert case.set.contains(x)
    assert 1 - 1e-4 <= loss / problem.least(case.define) <= 1.02


@pytest.mark.parametrize("each", [fw.Simplex(6), fw.L1Ball(12), fw.L2Ball(3)], ids=repr)
def test_adam_and_a_projection_alone_do_not(each):
    problem = Problem.of(SHAPE)
    assert (
        problem.by_hand(each, 300)
        > 1.1 * problem.least(SETS[each])
        > 1.08 * problem.constrained(each, "Adam", 300)[0]
    )


@pytest.mark.parametrize("kind", [fw.DCFW, fw.AdamFW, fw.AdagradFW])
@pytest.mark.parametrize("upper", [1, 1e4, math.inf])
def test_our_optimizers_end_there_in_a_box_of_any_width(kind, upper):
    problem, x = Problem.of((30,)), torch.nn.Parameter(torch.zeros(30))
    least = problem.least(lambda cp, x: [x >= 0, x <= min(upper, 1e4)])
    optimizer = kind([x], 0.5 if kind is fw.AdagradFW else 0.05, constraint=fw.Box(0, upper))
    assert problem.train(x, optimizer, 300) <= 1.02 * least


def descend(name, structure, shape, gradient, steps=300):
    model = torch.nn.ParameterDict({"x": torch.randn(shape)})
    optimizer = OPTIMIZERS[name](model.parameters())
    fw.constrain(optimizer, model, {"x": structure})
    rate = optimizer.param_groups[0]["lr"]
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = rate * (1 - step / steps)
        model.x.grad = gradient(model.x.detach()) + 0.1 * torch.randn(shape)
        optimizer.step()
    assert structure.contains(model.x)
    return model.x.detach()


@every_optimizer
def test_unit_norm_finds_the_leading_eigenvector(name):
    a = torch.randn(20, 8) * torch.linspace(0.2, 1, 8)
    values, vectors = torch.linalg.eigh(a.T @ a)
    x = descend(name, fw.UnitNorm(0), (8, 2), lambda x: -a.T @ a @ x)
    assert (vectors[:, -1] @ x).abs().min() > 0.995
    assert (a @ x).square().sum(0).min() > 0.998 * values[-1]


@every_optimizer
def test_orthogonal_finds_the_solution_of_procrustes(name):
    a, b = torch.randn(12, 4), torch.randn(12, 6)
    x = descend(name, fw.Orthogonal(), (4, 6), lambda x: a.T @ (a @ x - b))
    best = torch.tensor(scipy.linalg.orthogonal_procrustes(torch.nn.functional.pad(a, (0, 2)), b)[0][:4])
    assert (a @ x - b).square().sum() <= 1.002 * (a @ best - b).square().sum()
    torch.testing.assert_close(x, best, atol=0.05, rtol=0)


@pytest.mark.parametrize("maximize", [False, True])
def test_a_penalty_that_the_optimizer_adds_is_part_of_the_problem(maximize):
    target, model = torch.tensor([3.0, 1, -1, 2.5]), torch.nn.ParameterDict({"x": torch.full((4,), 0.25)})
    optimizer = torch.optim.Adam(model.parameters(), 0.02, weight_decay=2, maximize=maximize)
    fw.constrain(optimizer, model, {"x": fw.Simplex()})
    for step in range(300):
        optimizer.param_groups[0]["lr"] = 0.02 * (1 - step / 300)
        model.x.grad = (model.x.detach() - target) * (-1) ** maximize
        optimizer.step()
    torch.testing.assert_close(model.x.detach(), fw.Simplex().project(target / 3), atol=2e-3, rtol=0)
