"""A run that stops before step `within` can still end with its structure, and says so if it does not."""

import copy
import gc
import subprocess
import sys
import warnings

import pytest
import torch
from torch import nn

import torch_fw as fw
from tests.optim.helpers import assert_identical, gradient, run, through_a_file
from torch_fw.constraints.metric import Metric

pytestmark = pytest.mark.filterwarnings("ignore:the run has ended")
RULES = {"0.weight": fw.Sparse("2:4"), "1.weight": fw.Integers(4, 8), "0.bias": fw.Simplex()}


def constrained(lr=0.02, within=30, rules=RULES, kind=torch.optim.AdamW):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(8, 8), nn.Linear(8, 8))
    optimizer = kind(model.parameters(), lr)
    return model, optimizer, fw.constrain(optimizer, model, rules, within=within)


def obeyed(model):
    return [each.contains(model.get_parameter(name)) for name, each in RULES.items()]


@pytest.mark.usefixtures("device")
@pytest.mark.parametrize("lr", [0.0, 1e-4, 0.02])
@pytest.mark.parametrize("stop", [0, 3, 20])
def test_the_rules_hold_at_once_and_from_then_on_and_after_a_resume(lr, stop):
    model, optimizer, handle = constrained(lr)
    run(optimizer, stop)
    grads, free = [param.grad for param in model.parameters()], model[1].bias.clone()
    assert (handle.in_force, obeyed(model)) == (False, [False] * 3)
    handle.finish()
    assert (handle.in_force, obeyed(model)) == (True, [True] * 3)
    assert all(param.grad is grad for param, grad in zip(model.parameters(), grads, strict=True))
    assert torch.equal(model[1].bias, free)
    finished = copy.deepcopy(model.state_dict())
    handle.finish()
    assert_identical(model.state_dict(), finished)
    run(optimizer, 1, stop)
    assert all(obeyed(model))
    other, resumed, second = constrained(lr)
    other.load_state_dict(model.state_dict())
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    assert second.in_force
    assert_identical(run(resumed, 2), run(optimizer, 2))


def test_it_goes_by_the_gradients_that_have_been_gathered_and_not_by_one_that_was_skipped():
    structure = fw.Sparse(0.5)
    model, optimizer, handle = constrained(1e-4, rules={"0.weight": structure})
    dense, metric = run(optimizer, 20)[0], Metric(structure, (8, 8))
    model[0].weight.grad.fill_(torch.inf)
    handle.finish()
    gram = sum(metric.gram(gradient(dense, step), 8) for step in range(14, 20))
    torch.testing.assert_close(model[0].weight, metric.nearest(dense[None], gram[None], 8)[0])


def test_each_call_is_in_force_from_its_own_step_and_finishes_alone():
    model, optimizer, first = constrained(within=2, rules={"0.weight": fw.Sparse(0.5)})
    second, third = (
        fw.constrain(optimizer, model, {name: fw.Sparse(0.5)}, within=9) for name in ("1.weight", "1.bias")
    )
    assert [run(optimizer, 1) and first.in_force for _ in range(3)] == [False, True, True]
    second.finish()
    assert (second.in_force, third.in_force) == (True, False)
    assert [int(each.count_nonzero()) for each in model[1].parameters()] == [32, 8]


def test_it_serves_a_joint_rule_over_two_optimizers():
    model = nn.Sequential(nn.Linear(8, 8, False), nn.Linear(8, 8, False))
    both = [torch.optim.SGD(layer.parameters(), 0.1) for layer in model]
    handle = fw.constrain(both, model, fw.Rule("*", fw.Sparse(0.75), joint=True), within=50)
    for act in (handle.finish, lambda: run(both[1], 1), lambda: run(both[0], 1)):
        act()
        assert sum(int(each.count_nonzero()) for each in model.parameters()) == 32


@pytest.mark.parametrize("ending", ["early", "on time", "finish", "remove", "no step"])
def test_an_optimizer_that_is_dropped_early_warns(ending):
    _, optimizer, handle = constrained(within=3)
    run(optimizer, {"on time": 3, "no step": 0}.get(ending, 2))
    getattr(handle, ending, bool)()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        del optimizer, handle
        gc.collect()
    said = [str(each.message).partition(" does not obey")[0] for each in caught]
    assert said == ["the run has ended at step 2 of within=3, so 0.weight"] * (ending == "early")


def test_an_optimizer_that_lags_behind_a_joint_rule_in_force_does_not():
    model = nn.Linear(8, 8)
    both = [torch.optim.SGD([param], 0.02) for param in model.parameters()]
    fw.constrain(both, model, fw.Rule("*", fw.L2Ball(0.1), joint=True), within=3)
    run(both[0], 1)
    run(both[1], 3)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        del both
        gc.collect()
    assert not caught
    assert fw.L2Ball(0.1).contains(nn.utils.parameters_to_vector(model.parameters()))


@pytest.mark.slow
def test_so_does_a_process_that_ends_early():
    lines = [
        "import torch, torch_fw as fw",
        "x = torch.randn(8, requires_grad=True)",
        "fw.constrain(optimizer := torch.optim.SGD([x]), x, fw.Sparse(0.5), within=9)",
        "x.sum().backward(), optimizer.step()",
    ]
    ended = subprocess.run(
        [sys.executable, "-c", "\n".join(lines)], capture_output=True, text=True, check=True
    )
    assert ended.stderr.count("the run has ended at step 1 of within=9") == 1
