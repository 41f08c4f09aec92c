"""A constrained optimizer ends at the optimum, where a projection written by hand does not."""

import math
from functools import partial

import pytest
import scipy.linalg
import torch

import torch_fw as fw
from benchmarks.right_answers import OPTIMIZERS, SETS, SHAPE, Problem
from tests.sets import CASES, PROJECTED, Ellipsoid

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
    crawls = "sum" in pair[0] and name in ("SGD", "Muon")
    loss, x = problem.constrained(case.set, name, 5000 if crawls else 500 if slow else 250)
    assert case.set.contains(x)
    assert 1 - 1e-4 <= loss / problem.least(case.define) <= 1.02


#: All of `torch.optim` that take dense gradients once a step, with and without momentum, and their rates.
OF_TORCH = {
    "Adadelta": (20, {}),
    "Adafactor": (0.3, {}),
    "Adagrad": (0.5, {}),
    "Adam": (0.05, {"betas": (0.0, 0.999)}, {"amsgrad": True}),
    "AdamW": (0.05, {"weight_decay": 0}),
    "Adamax": (0.1, {}, {"betas": (0.0, 0.999)}),
    "ASGD": (0.1, {"lambd": 0}),
    "Muon": (0.1, {"weight_decay": 0}, {"weight_decay": 0, "momentum": 0, "nesterov": False}),
    "NAdam": (0.05, {}, {"betas": (0.0, 0.999)}),
    "RAdam": (0.2, {}, {"betas": (0.0, 0.999)}),
    "RMSprop": (0.02, {}, {"momentum": 0.9}, {"centered": True}),
    "Rprop": (0.01, {}),
    "SGD": (0.05, {}, {"momentum": 0.9}),
}
VARIANTS = {
    f"{name}-{at}": partial(getattr(torch.optim, name), lr=lr, **options)
    for name, (lr, *variants) in OF_TORCH.items()
    for at, options in enumerate(variants)
    if hasattr(torch.optim, name)
}
CURVED = ["L2Ball(1)", "L1Ball(2)", "SpectralBall(0.5)", "NuclearBall(1)", "Simplex(2)", "KSupportBall(1, 3)"]
CURVED += [
    "LpBall(1, 3)",
    "Box(-0.2, 0.3) & L2Ball(0.8)",
    "Increasing()",
    "PositiveSemidefinite()",
    "Birkhoff()",
]


def test_the_list_has_every_optimizer_of_torch():
    kinds = {name for name, kind in vars(torch.optim).items() if isinstance(kind, type)}
    assert kinds - OF_TORCH.keys() == {"Optimizer", "LBFGS", "SparseAdam"}


def distance_left(optimizer, params, target, constraint, steps=250):
    """Minimise ‖x − t‖² with falling rates. Return the distance from the optimum as a share of its norm."""
    rates = [group["lr"] for group in optimizer.param_groups]
    for step in range(steps):
        for group, rate in zip(optimizer.param_groups, rates, strict=True):
            group["lr"] = rate * (1 - step / steps)
        for param, part in zip(params, target.chunk(len(params)), strict=True):
            param.grad = 2 * (param.detach() - part)
        optimizer.step()
    best = constraint.project(target)
    return float((torch.cat(list(params)).detach() - best).norm() / best.norm())


@pytest.mark.parametrize(("turn", "name"), list(enumerate(VARIANTS)))
def test_no_optimizer_circles_the_optimum(turn, name, request):
    """Each meets the ℓ2 ball and one other set, in turn. `--thorough` gives it all of them."""
    others = CURVED[1:] if request.config.getoption("thorough") else [CURVED[1 + turn % (len(CURVED) - 1)]]
    for constraint in map(fw.parse_constraint, [CURVED[0], *others]):
        target = (torch.randn(4, 4) * torch.logspace(-1, 0.5, 4) + torch.eye(4)).clamp(-2, 2)  # within reach
        x = torch.nn.Parameter(constraint.project(0.3 * torch.randn(4, 4) + 0.3 * torch.eye(4)))
        fw.constrain(optimizer := VARIANTS[name]([x]), x, constraint)
        assert distance_left(optimizer, [x], target, constraint) < 0.01, constraint


@pytest.mark.parametrize("name", ["SGD-0", "SGD-1", "RMSprop-0", "Adagrad-0", "Adam-1"])
@pytest.mark.parametrize("text", ["L2Ball(1)", "L1Ball(2)", "Simplex(2)"])
def test_nor_under_a_joint_rule_with_groups_at_different_rates(name, text):
    model, constraint = torch.nn.ParameterList(torch.zeros(6) for _ in "ab"), fw.parse_constraint(text)
    rate = 0.01 if "SGD" in name else VARIANTS[name].keywords["lr"]
    optimizer = VARIANTS[name]([{"params": [model[0]], "lr": rate}, {"params": [model[1]], "lr": 10 * rate}])
    fw.constrain(optimizer, model, fw.Rule("*", constraint, joint=True))
    assert distance_left(optimizer, model, torch.randn(12), constraint, 600) < 0.01


def test_a_joint_ball_holds_on_thirty_million_weights():
    model = torch.nn.ParameterList(torch.full((size,), 0.018) for size in (29_000_000, 1_000_000))
    fw.constrain(
        optimizer := torch.optim.SGD(model.parameters(), 0.01),
        model,
        fw.Rule("*", fw.L2Ball(100), joint=True),
    )
    for param in model:
        param.grad = torch.full_like(param, -1)
    optimizer.step()
    assert math.hypot(*(float(x[0].detach()) * len(x) ** 0.5 for x in model)) == pytest.approx(100, rel=2e-5)


class PositiveBall(fw.Constraint):
    def lmo(self, direction):
        downhill = torch.relu(-direction)
        return downhill / downhill.norm().clamp(min=1e-30)


@pytest.mark.parametrize("kind", [torch.optim.Adam, torch.optim.SGD, fw.DCFW, fw.StochasticFW])
@pytest.mark.parametrize("size", [3, 300])
def test_a_set_with_only_an_oracle_holds_from_the_first_step(kind, size):
    layer = torch.nn.Linear(size, size, bias=False)
    if issubclass(kind, fw.FrankWolfeOptimizer):
        optimizer = kind(layer.parameters(), 1e-3, constraint=PositiveBall())
    else:
        fw.constrain(optimizer := kind(layer.parameters(), 1e-3), layer, {"weight": PositiveBall()})
    layer(torch.randn(size)).sum().backward()
    with pytest.warns(UserWarning, match="lies outside"):
        optimizer.step()
    assert layer.weight.min() >= 0
    assert layer.weight.double().norm() <= 1 + 2e-5


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("share", [0, 0.5, 1])
@pytest.mark.parametrize("constraint", [PositiveBall(), Ellipsoid()], ids=repr)
def test_its_members_are_left_where_they_are(constraint, share):
    x = torch.nn.Parameter(share * constraint.lmo(torch.randn(500)))
    start, x.grad = x.detach().clone(), torch.zeros_like(x)
    fw.DCFW([x], constraint=constraint).step()
    assert torch.equal(x, start)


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


@pytest.mark.parametrize("text", ["L2Ball(9)", "PerSlice(L2Ball(1))", "SpectralBall(1)", "L1Ball(9)"])
def test_the_correction_makes_no_step_longer_than_the_optimizers_own(text):
    x = torch.nn.Parameter((constraint := fw.parse_constraint(text)).project(torch.randn(20, 20)))
    fw.constrain(optimizer := torch.optim.Adam([x], 0.01), x, constraint)
    for _ in range(5):
        before, x.grad = x.detach().clone(), torch.randn(20, 20)
        optimizer.step()
        assert (x - before).norm() < 1.1 * 0.01 * 20


@pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="this PyTorch has no Muon")
def test_matrices_of_several_shapes_in_one_box_each_end_at_their_optimum():
    model = torch.nn.ParameterList(torch.full(shape, 0.2) for shape in [(3, 4), (20, 20), (5, 2)])
    optimizer, targets = VARIANTS["Muon-1"](model.parameters()), [torch.randn_like(x) for x in model]
    fw.constrain(optimizer, model, {"*": fw.Box(0.1, 0.5)})
    for step in range(300):
        optimizer.param_groups[0]["lr"] = 0.1 * (1 - step / 300)
        for x, target in zip(model, targets, strict=True):
            x.grad = x.detach() - target
        optimizer.step()
    for x, target in zip(model, targets, strict=True):
        torch.testing.assert_close(x.detach(), target.clamp(0.1, 0.5), atol=0.01, rtol=0)


def test_a_set_without_a_projection_ends_there_too_and_undoes_a_write():
    case, problem = CASES["n_of_m"], Problem.of((2, 4))
    fw.constrain(
        optimizer := torch.optim.Adam([x := torch.nn.Parameter(torch.zeros(2, 4))], 0.05), x, case.set
    )
    assert problem.train(x, optimizer, 200) < 1.02 * problem.least(case.define)
    x.data.mul_(9)
    optimizer.step()
    assert case.set.contains(x)
