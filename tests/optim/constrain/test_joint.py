"""A joint rule is its set on the vector of all its tensors."""

import copy
import math

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import torch_fw as fw
from benchmarks.right_answers import Problem
from tests.optim.helpers import assert_identical, gradient, run, through_a_file
from tests.sets import CASES, PROJECTED

pytestmark = pytest.mark.filterwarnings("ignore:.*(lies outside|run has ended)")
SHAPES = {"a": (2, 3), "b": (2,), "c": (), "d": (1, 3)}
GRID = CASES | PROJECTED
VECTORS = ["linf", "l1", "l2", "simplex", "k_sparse", "shifted", "positive_ball", "sum", "long_short"]
OURS = [fw.StochasticFW, fw.DCFW, fw.AdamFW, fw.AdagradFW]


def pieces(vector):
    parts = vector.detach().split([math.prod(shape) for shape in SHAPES.values()])
    return {name: part.view(shape).clone() for (name, shape), part in zip(SHAPES.items(), parts, strict=True)}


def model_of(vector):
    return nn.ParameterDict(pieces(vector))


def flat(model):
    return nn.utils.parameters_to_vector(model.parameters()).detach()


def give(model, gradient):
    for name, part in pieces(gradient).items():
        model[name].grad = part.to(model[name].dtype)


def joint(constraint, **options):
    return fw.Rule("*", constraint, joint=True, **options)


def assert_as_one_tensor(build, steps=6):
    """`build` takes a model and whether the rule is joint, and returns an optimizer."""
    start = torch.randn(12, dtype=torch.float64)
    apart, one = model_of(start), nn.ParameterDict({"x": start.clone()})
    first, second = build(apart, True), build(one, False)
    for _ in range(steps):
        one.x.grad = torch.randn(12, dtype=torch.float64)
        give(apart, one.x.grad)
        first.step()
        second.step()
        torch.testing.assert_close(flat(apart), flat(one), atol=1e-7, rtol=0)  # the first multiplier has √eps
    (ours,), (expected,) = fw.report(first), fw.report(second)
    assert (ours.name, ours.shape, ours.zeros) == ("a, b, c, d", (12,), pytest.approx(expected.zeros))
    assert (ours.usage, ours.gap) == pytest.approx((expected.usage, expected.gap), abs=1e-7)


@pytest.mark.usefixtures("device")
@pytest.mark.parametrize("centered", [False, True])
@pytest.mark.parametrize("name", VECTORS)
@pytest.mark.parametrize("kind", [torch.optim.Adam, torch.optim.SGD])
def test_under_constrain_it_steps_as_one_tensor_would(kind, name, centered):
    def build(model, together):
        optimizer = kind(model.parameters(), 0.1, weight_decay=0.1)
        fw.constrain(optimizer, model, fw.Rule("*", GRID[name].set, joint=together, centered=centered))
        return optimizer

    assert_as_one_tensor(build)


@pytest.mark.usefixtures("device")
@pytest.mark.parametrize("name", [*VECTORS[:-2], "l1.5", "lp_inf", "k_support"])
@pytest.mark.parametrize("kind", OURS)
def test_our_optimizers_step_as_on_one_tensor(kind, name):
    def build(model, together):
        return kind(fw.parameter_groups(model, fw.Rule("*", GRID[name].set, joint=together)), 0.1)

    assert_as_one_tensor(build)


@pytest.mark.parametrize("scale", [{"relative": 0.7}, {"diameter": 1.5}], ids=str)
@pytest.mark.parametrize("ball", [fw.L1Ball(1), fw.LinfBall(1), fw.KSparsePolytope(1, 3)], ids=repr)
def test_a_set_is_scaled_to_the_whole_vector(ball, scale):
    def build(model, together):
        groups = fw.parameter_groups(model, fw.Rule("*", ball, joint=together, **scale))
        return fw.StochasticFW(groups, rescale="diameter")

    assert_as_one_tensor(build)


WAYS = {
    "Adam": lambda m: [torch.optim.Adam(m.parameters(), 0.05)],
    "SGD at two rates": lambda m: [
        torch.optim.SGD([{"params": [m.a], "lr": 0.04}, {"params": [m.b, m.c, m.d]}], 0.02, 0.8)
    ],
    "two optimizers": lambda m: [
        torch.optim.RMSprop([m.a], 0.05),
        torch.optim.AdamW([m.b, m.c, m.d], 0.05, weight_decay=0),
    ],
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", ["l1", "l2", "simplex", "sum"])
def test_it_ends_within_two_percent_of_the_optimum_and_holds_after_each_step(name, way):
    case, problem, steps = GRID[name], Problem.of((3, 4)), 800 if name == "sum" else 300
    optimizers = WAYS[way](model := model_of(torch.full((12,), 0.01)))
    fw.constrain(optimizers, model, joint(case.set))
    schedules = [torch.optim.lr_scheduler.LinearLR(each, 1, 0, steps) for each in optimizers]
    for batch in torch.randint(256, (steps, 32)):
        give(model, (problem.a[batch] @ flat(model) - problem.b[batch]) @ problem.a[batch] / 32)
        for optimizer, schedule in zip(optimizers, schedules, strict=True):
            optimizer.step()
            optimizer.zero_grad()
            schedule.step()
            assert case.set.contains(flat(model))
    assert problem.loss(flat(model)) <= 1.02 * problem.least(case.define)
    assert len(fw.report(optimizers)) == 1


RULES = {
    "ball": joint(fw.L2Ball(0.2), centered=True),
    "relative": joint(fw.L1Ball(1), relative=0.8),
    "zeros": joint(fw.Sparse(0.5)),
}


@pytest.mark.usefixtures("device")
@pytest.mark.parametrize("lr", [1e-4, 0.1])
@pytest.mark.parametrize("stop", [2, 5])
@pytest.mark.parametrize("rule", RULES)
def test_two_optimizers_in_mixed_precision_resume_bit_for_bit(rule, stop, lr):
    def build(model):
        both = [torch.optim.AdamW([model.a, model.d], lr), torch.optim.SGD([model.b, model.c], lr)]
        fw.constrain(both, model, RULES[rule], within=4)
        return both

    def train(model, both, steps):
        for step in steps:
            give(model, gradient(torch.empty(12), step))
            for each in both:
                each.step()
        return list(model.parameters())

    model = model_of(torch.randn(12))
    model.d.data = model.d.data.bfloat16()
    train(model, both := build(model), range(stop))
    resumed = build(other := copy.deepcopy(model))
    for old, new in zip(both, resumed, strict=True):
        new.load_state_dict(through_a_file(old.state_dict()))
    assert_identical(train(other, resumed, range(stop, 7)), train(model, both, range(stop, 7)))
    (row,) = fw.report(both)
    assert row.zeros >= 0.5 if rule == "zeros" else row.usage <= 1.05


@pytest.mark.parametrize("kind", [*OURS, fw.SpectralFW, torch.optim.Adam])
def test_a_tensor_with_no_gradient_counts_and_a_frozen_one_stays(kind):
    model = model_of(torch.ones(12))
    model.c.requires_grad_(False)
    model.b.data = model.b.data.bfloat16()
    if kind is torch.optim.Adam:
        fw.constrain(optimizer := kind(model.parameters(), 0.5), model, joint(fw.L2Ball(2)))
    else:
        optimizer = kind(fw.parameter_groups(model, joint(fw.L2Ball(2))), 0.5)
    for _ in range(4):
        model.a.grad, model.b.grad = -torch.ones(2, 3), -torch.ones(2).bfloat16()
        optimizer.step()
        assert math.hypot(*(model[name].detach().float().norm() for name in "abd")) <= 2.01
    (row,) = (row for row in fw.report(optimizer) if "," in row.name)
    assert (model.c.item(), row.name) == (1, "a, b, d")
    assert row.usage > 0.9


@pytest.mark.parametrize("lagging", [0, 1])
@pytest.mark.parametrize("rule", [fw.Sparse(0.8), fw.L1Ball(1)], ids=repr)
def test_it_holds_from_the_step_within_of_the_first_optimizer_to_get_there(rule, lagging):
    model = nn.Sequential(nn.Linear(10, 10, False), nn.Linear(10, 10, False))
    both = [torch.optim.Adam(layer.parameters(), 0.05) for layer in model]
    handle, seen = fw.constrain(both, model, joint(rule), within=6), []
    for step in range(1, 16):
        for at, optimizer in enumerate(both):
            if at != lagging or step % 4 == 0:
                run(optimizer, 1, step)
                seen.append((step, rule.contains(flat(model)), handle.in_force))
    assert seen == [(step, step >= 6, step >= 6) for step, *_ in seen]


def in_turn(rule, steps=30):
    """Train each of three layers towards a target of its own, while the others are frozen."""
    model = nn.Sequential(*(nn.Linear(4, 4, False) for _ in range(3))).double()
    start, targets = flat(model), torch.randn(3, 4, 4).double()
    fw.constrain(optimizer := torch.optim.SGD(model.parameters(), 0.001), model, rule)
    for layer, target in zip(model, targets, strict=True):
        model.requires_grad_(False)
        layer.requires_grad_(True)
        frozen = [each.weight.clone() for each in model if each is not layer]
        for _ in range(steps):
            optimizer.zero_grad()
            (layer.weight * target).sum().backward()
            optimizer.step()
        assert_identical([each.weight.detach() for each in model if each is not layer], frozen)
    return flat(model) - start, targets


@pytest.mark.parametrize(
    "ball", [fw.L2Ball(0.1), fw.L1Ball(0.5), fw.LinfBall(0.01), fw.Simplex(0.3, equality=False)], ids=repr
)
def test_layers_that_have_trained_in_turn_share_the_budget(ball):
    change, _ = in_turn(joint(ball, centered=True))
    assert ball.contains(change)
    assert ball.usage(change) > 0.999


@pytest.mark.parametrize("kind", [fw.DCFW, fw.AdamFW, fw.StochasticFW])
def test_so_they_do_in_a_joint_group_of_our_optimizers(kind):
    start = flat(model := nn.Sequential(*(nn.Linear(4, 4) for _ in range(3))))
    optimizer = kind(fw.parameter_groups(model, joint(fw.L2Ball(0.1), centered=True)), 0.05)
    for layer in model:
        model.requires_grad_(False).zero_grad()
        for param in layer.requires_grad_().parameters():
            param.grad = torch.randn_like(param)
        for _ in range(20):
            optimizer.step()
    assert float((flat(model) - start).norm()) == pytest.approx(0.1, rel=1e-3)


def test_a_later_layer_gets_all_that_the_frozen_ones_have_left():
    torch.manual_seed(0)
    change, targets = in_turn(joint(fw.L2Ball(0.17), centered=True))
    first, second, third = change.view(3, 4, 4)
    torch.testing.assert_close(first, -0.03 * targets[0])
    torch.testing.assert_close(
        second, -targets[1] / targets[1].norm() * (0.17**2 - first.square().sum()) ** 0.5
    )
    assert third.norm() < 1e-6


@pytest.mark.parametrize(
    "rule", [fw.Sum(1), fw.Simplex(2), fw.Sparse(0.5), fw.KSparsePolytope(1, 2)], ids=repr
)
def test_a_tensor_that_is_frozen_on_the_way_counts_or_is_refused(rule):
    fw.constrain(
        optimizer := torch.optim.Adam((model := model_of(torch.randn(12))).parameters(), 0.1),
        model,
        joint(rule),
    )
    run(optimizer, 3)
    frozen = model.a.requires_grad_(False).clone()
    model.a.grad = None
    if isinstance(rule, fw.KSparsePolytope):
        with pytest.raises(ValueError, match=r"a, b, c, d .* frozen: leave requires_grad on"):
            optimizer.step()
        return
    for _ in range(5):
        optimizer.step()
        assert rule.contains(flat(model))
    assert torch.equal(model.a, frozen)


def test_spectral_fw_takes_it_as_a_rule_and_resumes():
    def build(model):
        return fw.SpectralFW(model, rules=[joint(fw.L2Ball(0.05), centered=True)])

    start = flat(model := nn.Sequential(nn.Linear(4, 8), nn.Linear(8, 2)))
    run(optimizer := build(model), 3)
    (resumed := build(copy.deepcopy(model))).load_state_dict(through_a_file(optimizer.state_dict()))
    assert_identical(run(resumed, 3, 3), run(optimizer, 3, 3))
    assert float((flat(model) - start).norm()) == pytest.approx(0.05, rel=1e-4)


@pytest.mark.parametrize("lr", [1e-5, 0.05], ids=["tuned", "from scratch"])
def test_zeros_go_by_no_layers_scale_and_empty_none(lr):
    model = nn.Sequential(nn.Linear(200, 200), nn.Linear(20, 20), nn.Linear(20, 20))
    model[0].weight.data.mul_(10)
    model[2].weight.data.mul_(100)
    optimizer = torch.optim.SGD(model.parameters(), lr)
    fw.constrain(optimizer, model, fw.Rule(nn.Linear, fw.Sparse(0.99), joint=True), within=4)
    counts = [int(each.count_nonzero()) for each in run(optimizer, 6)[::2]]
    assert (counts[0], sum(counts), fw.report(optimizer)[0].distance) == (40, 408, 0)
    assert min(counts[1:]) > 100


def test_project_takes_it():
    expected = fw.L1Ball(1).project(start := torch.randn(12))
    fw.project(tensors := pieces(start), joint(fw.L1Ball(1)))
    torch.testing.assert_close(torch.cat([each.flatten() for each in tensors.values()]), expected)


class Largest(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        found = function(*args, **kwargs or {})
        self.size = max(self.size, found.numel() if isinstance(found, torch.Tensor) else 0)
        return found


@pytest.mark.parametrize("ball", [fw.L2Ball(1), fw.LinfBall(0.1)], ids=repr)
@pytest.mark.parametrize("ours", [False, True])
def test_a_ball_makes_nothing_larger_than_a_tensor(ball, ours):
    model, rule = nn.Sequential(*(nn.Linear(16, 16) for _ in range(3))), joint(ball, centered=True)
    with Largest() as largest:
        optimizer = (
            fw.AdamFW(fw.parameter_groups(model, rule)) if ours else torch.optim.Adam(model.parameters())
        )
        fw.constrain(optimizer, model, [] if ours else rule)
        run(optimizer, 3)
        fw.report(optimizer)
    assert largest.size == 256


@pytest.mark.parametrize(
    "constraint",
    [fw.SpectralBall(1), fw.Orthogonal(), fw.PerSlice(fw.L2Ball(1)), fw.Sparse("2:4"), fw.Quantized(3)],
    ids=repr,
)
def test_a_set_that_goes_by_shape_is_refused_by_name(constraint):
    optimizer = torch.optim.Adam((model := nn.Linear(4, 4)).parameters())
    for call in (fw.parameter_groups, fw.project, lambda *given: fw.constrain(optimizer, *given)):
        with pytest.raises(ValueError, match=r"weight, bias: joint=True needs a set of such vectors"):
            call(model, joint(constraint))
    assert "step" not in vars(optimizer)
