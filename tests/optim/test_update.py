"""`update` defines an optimizer: the quick paths agree with ours, and the base class serves a user's."""

import copy
import math
import warnings

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict, set_optimizer_state_dict

import torch_fw as fw
from tests.optim.helpers import (
    assert_identical,
    every_optimizer,
    gradient,
    parameter,
    run,
    through_a_file,
    with_a_reference,
)
from tests.sets import CASES

pytestmark = [pytest.mark.usefixtures("device"), pytest.mark.filterwarnings("ignore:.*lies outside")]
BALL = fw.LinfBall(0.3)


class Mine(fw.FrankWolfeOptimizer):
    """Its average starts at the first gradient, so an entry that the base class had made would show."""

    def update(self, x, grad, constraint, group, state):
        state["mean"] = torch.lerp(grad, state.get("mean", grad), group.get("memory", 0.5))
        state["travelled"] = state.get("travelled", 1.0) + group["lr"]
        return x + group["lr"] / state["travelled"] * (constraint.lmo(state["mean"]) - x)


def by_hand(x, constraint, steps, lr=0.1, memory=0.5, sign=1, decay=0):
    x, mean = x.detach().clone(), sign * gradient(x, 0)
    for step in range(steps):
        mean = memory * mean + (1 - memory) * sign * gradient(x, step)
        x = x * (1 - lr * decay)
        x = x + lr / (1 + lr * (step + 1)) * (constraint.lmo(mean) - x)
    return x


def both_ways(kind, start, gradients, **options):
    ends = []
    for foreach in (False, True):
        params = copy.deepcopy(start)
        group = {"params": params, "joint": options.get("joint", False)}
        own = {name: value for name, value in options.items() if name != "joint"}
        optimizer = kind([group], foreach=foreach, **own)
        for step in range(3):
            for param in params:
                param.grad = gradients(param, step)
            optimizer.step()
        ends.append((params, optimizer.state_dict()["state"]))
    return ends


def with_idle_entries(param, step):
    grad = gradient(param, step)
    grad[0] = grad[..., -1] = 0
    return grad


@every_optimizer
@pytest.mark.parametrize("name", CASES)
def test_batches_agree_with_update_on_every_set(kind, name):
    constraint, shape = CASES[name].set, CASES[name].shapes[0]
    start = [parameter(*shape, scale=1, dtype=torch.float64) for _ in "ab"]
    ends = both_ways(kind, start, gradient, constraint=constraint, weight_decay=0.5)
    torch.testing.assert_close(*ends, atol=1e-7, rtol=0)


@every_optimizer
@pytest.mark.parametrize(
    "constraint",
    [BALL, fw.Box(0.1, 2), fw.L2Ball(1), fw.L1Ball(2), fw.NuclearBall(2), fw.Shifted(fw.L2Ball(1), 0.1)],
    ids=repr,
)
def test_they_treat_entries_without_a_gradient_alike(kind, constraint):
    start = [parameter(4, 5, dtype=torch.float64)]
    ends = both_ways(kind, start, with_idle_entries, constraint=constraint, lr=0.3)
    torch.testing.assert_close(*ends, atol=1e-9, rtol=0)


@with_a_reference
@pytest.mark.parametrize(
    "options",
    [
        {"constraint": None, "weight_decay": 1},
        {"constraint": BALL, "centered": True, "maximize": True},
        {"constraint": fw.L2Ball(0.5), "joint": True},
        {"constraint": fw.KSupportBall(0.5, 3), "joint": True, "centered": True},
    ],
    ids=str,
)
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16], ids=str)
def test_they_agree_under_every_option(kind, options, dtype):
    start = [parameter(*shape, dtype=dtype) for shape in [(3, 4), (5,), (), (0,)]]
    ends = both_ways(kind, start, gradient, **options)
    exact = [
        [x.double() + state.get(at, {}).get("residual", 0) for at, x in enumerate(xs)] for xs, state in ends
    ]
    torch.testing.assert_close(*exact, atol=1e-9 if dtype == torch.float64 else 1e-4, rtol=0)


def test_spectral_fw_agrees_on_a_model():
    model = nn.Sequential(nn.Embedding(9, 8), nn.Linear(8, 8), nn.LayerNorm(8), nn.Linear(8, 3)).double()
    ends = [run(fw.SpectralFW(copy.deepcopy(model), foreach=each), 4) for each in (False, True)]
    torch.testing.assert_close(*ends, atol=1e-9, rtol=0)


@pytest.mark.parametrize("options", [{}, {"fused": True}, {"foreach": True}, {"capturable": True}], ids=str)
def test_a_class_that_overrides_update_always_gets_its_own(options):
    class Halved(fw.DCFW):
        def update(self, x, grad, constraint, group, state):
            return (x + super().update(x, grad, constraint, group, state)) / 2

    x = nn.Parameter(BALL.project(torch.randn(9, dtype=torch.float64)))
    (full,) = run(fw.DCFW([copy.deepcopy(x)], constraint=BALL), 1)
    torch.testing.assert_close([(x + full) / 2], run(Halved([x], constraint=BALL, **options), 1))


def test_a_users_optimizer_gets_its_options_decay_and_sign():
    x = nn.Parameter(fw.L2Ball(1).project(torch.randn(3, 4, dtype=torch.float64)))
    expected = by_hand(x, fw.L2Ball(1), 4, memory=0.25, sign=-1, decay=2)
    optimizer = Mine([x], torch.tensor(0.1).double().fill_(0.1), constraint="L2Ball(1)", memory=0.25)
    optimizer.param_groups[0].update(maximize=True, weight_decay=2)
    torch.testing.assert_close(run(optimizer, 4), [expected])
    assert (optimizer.oracle_calls, fw.report(optimizer)[0].inner_steps) == (4, 1)


@pytest.mark.parametrize("base", [fw.FrankWolfeOptimizer, fw.DCFW])
def test_a_subclass_takes_options_of_its_own_but_is_told_of_a_slip(base):
    kind = type("Own", (base,), {"update": Mine.update})
    with pytest.warns(UserWarning, match="did you mean 'weight_decay'"):
        optimizer = kind([parameter(3)], 0.1, constraint=BALL, memory=0.25, weight_decy=1)
    assert optimizer.param_groups[0]["memory"] == 0.25


def test_it_gets_centres_half_precision_and_repair():
    centred, outside = parameter(50, scale=1, dtype=torch.bfloat16), nn.Parameter(torch.full((50,), 9.0))
    start = centred.detach().float()
    optimizer = Mine([{"params": [centred], "centered": True}, {"params": [outside]}], 0.1, constraint=BALL)
    run(optimizer, 3)
    moved = centred.float() + optimizer.state[centred]["residual"] - start
    torch.testing.assert_close(moved, by_hand(torch.zeros(50), BALL, 3), atol=1e-5, rtol=0)
    torch.testing.assert_close(outside.data, by_hand(torch.full((50,), 0.3), BALL, 3))


def test_an_answer_outside_the_set_is_brought_back():
    class Careless(fw.FrankWolfeOptimizer):
        def update(self, x, grad, constraint, group, state):
            return x - 99 * grad

    for ball in (BALL, fw.SpectralBall(1)):
        assert ball.contains(run(Careless([parameter(3, 3)], 0.1, constraint=ball), 1)[0])


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_gradient_that_is_not_finite_shows(bad):
    (x := parameter(3)).grad = torch.tensor([1, bad, 1])
    Mine([x], 0.1, constraint=BALL).step()
    assert x.isnan().all()


@pytest.mark.parametrize("way", ["state dict", "distributed checkpoint"])
@pytest.mark.parametrize("steps", [0, 2])
@pytest.mark.parametrize("joint", [False, True])
def test_its_own_state_resumes_bit_for_bit(way, steps, joint, tmp_path):
    def build(model):
        return Mine([{"params": model.parameters(), "joint": joint}], 0.1, constraint=fw.L2Ball(3))

    run(original := build(model := nn.Linear(4, 3).bfloat16()), steps)
    resumed = build(twin := copy.deepcopy(model))
    if way == "state dict":
        resumed.load_state_dict(through_a_file(original.state_dict()))
    else:
        with warnings.catch_warnings(), torch.device("cpu"):
            warnings.simplefilter("ignore")  # that there is only one process
            dcp.save(get_optimizer_state_dict(model, original), checkpoint_id=tmp_path)
            dcp.load(state := get_optimizer_state_dict(twin, resumed), checkpoint_id=tmp_path)
        set_optimizer_state_dict(twin, resumed, state)
    assert_identical(run(resumed, 2, steps), ends := run(original, 2, steps))
    assert all(each.isfinite().all() for each in ends)


@pytest.mark.parametrize(
    ("update", "error", "message"),
    [
        (lambda x, state: None, ValueError, r"must return a tensor of shape \(3,\), got None"),
        (lambda x, state: x[:2], ValueError, r"got \(2,\)"),
        (lambda x, state: state.update(past=[x]) or x, TypeError, r"state\['past'\] must be a floating"),
    ],
)
def test_a_wrong_answer_is_refused_before_the_weights_change(update, error, message):
    optimizer = fw.FrankWolfeOptimizer([x := parameter(3)], 0.1, constraint=BALL)
    optimizer.update, before = lambda x, grad, constraint, group, state: update(x, state), x.detach().clone()
    with pytest.raises(error, match=message):
        run(optimizer, 1)
    assert_identical(x.data, before)
