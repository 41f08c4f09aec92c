"""A step on a box in a CUDA graph. Without a GPU, a recording of its calls stands in for the graph."""

import copy
import functools
from contextlib import contextmanager
from unittest.mock import patch

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

import torch_fw as fw
from tests.optim.helpers import assert_identical, gradient, parameter, parameters_of, run

pytestmark = [
    pytest.mark.usefixtures("device", "kernels"),
    pytest.mark.filterwarnings("ignore:.*lies outside"),
]
BALL = fw.LinfBall(0.3)


@contextmanager
def as_if_capturing():
    with (
        patch("torch.cuda.is_available", lambda: True),
        patch("torch.cuda.is_current_stream_capturing", lambda: True),
    ):
        yield


class Recording(TorchDispatchMode):
    """Repeats each operator and kernel on the same memory, with the numbers that Python gave it then."""

    def __init__(self, step):
        from torch_fw.optim._fast.triton_step import Kind

        super().__init__()
        self.calls = []
        with as_if_capturing(), patch.object(Kind, "launch", self._launch(Kind.launch)), self:
            step()

    def _launch(self, kernel):
        def launch(*arguments):
            self.calls.append((functools.partial(kernel, *arguments), []))
            with _disable_current_modes():
                kernel(*arguments)

        return launch

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        assert torch.Tag.data_dependent_output not in func.tags, "a capture cannot read from the device"
        result = func(*args, **(kwargs or {}))
        if not func.is_view and func.namespace == "aten":
            self.calls.append((functools.partial(func, *args, **(kwargs or {})), tree_leaves(result)))
        return result

    @torch.no_grad()
    def replay(self):
        for call, outputs in self.calls:
            for output, value in zip(outputs, tree_leaves(call()), strict=False):
                if isinstance(output, torch.Tensor):
                    output.copy_(value)


def captured(optimizer):
    """Take one step, and return what takes another."""
    if not parameters_of(optimizer)[0].is_cuda:
        return Recording(optimizer.step).replay
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        optimizer.step()
    graph.replay()
    return graph.replay


def replay(step, params, number):
    for param in params:
        param.grad.copy_(gradient(param, number))
    step()


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (fw.AdamFW, {"inner_tol": "adaptive", "weight_decay": 1, "max_inner_steps": 2}),
        (fw.DCFW, {"inner_tol": 0.02, "max_inner_steps": 10_000}),
        (fw.StochasticFW, {"nesterov": True, "centered": True}),
        (fw.AdagradFW, {"subproblem": "projection"}),
    ],
)
def test_a_replay_follows_the_scheduler_as_plain_steps_do(kind, options):
    start, ends = [parameter(9, dtype=torch.float64) for _ in "abc"], []
    for capturable in (False, True):
        params = copy.deepcopy(start)
        groups = [{"params": params[:1]}, {"params": params[1:2], "constraint": None}]
        groups.append({"params": params[2:], "lr": 0.01})  # a number is captured as it is
        lr = torch.tensor(0.05, dtype=torch.float64)
        optimizer = kind(groups, lr, constraint=BALL, capturable=capturable, **options)
        factors = [1, 3, 0, 0.5].__getitem__
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, [factors, factors, lambda step: 1])
        run(optimizer, 1)
        step = captured(optimizer) if capturable else optimizer.step() or optimizer.step
        for number in (1, 2, 3):
            scheduler.step()
            replay(step, params, number)
        ends.append((params, [optimizer.state[param] for param in params]))
    assert [int(state["step"]) for state in ends[1][1]] == [4, 4, 5]  # lr was 0 once
    torch.testing.assert_close(*ends, atol=1e-12, rtol=0, check_device=False)


@pytest.mark.parametrize("centered", [False, True])
@pytest.mark.parametrize("ours", [False, True])
def test_constrain_on_a_box_is_replayed(centered, ours):
    start, ends = torch.nn.Linear(3, 2), []
    for capture in (False, True):
        params = list((model := copy.deepcopy(start)).parameters())
        optimizer = (
            fw.DCFW(params, constraint=None, capturable=True) if ours else torch.optim.SGD(params, 0.5)
        )
        fw.constrain(optimizer, model, [fw.Rule("weight", BALL, centered=centered)])
        run(optimizer, 2)
        step = captured(optimizer) if capture else optimizer.step() or optimizer.step
        replay(step, params, 2)
        ends.append(params)
    assert_identical(*ends)
    assert BALL.contains(model.weight - start.weight * centered)


def constrained(rule, **options):
    def make(model):
        fw.constrain(optimizer := torch.optim.AdamW(model.parameters()), model, {"weight": rule}, **options)
        return optimizer

    return make


def ours(kind=fw.DCFW, **options):
    return lambda model: kind(model.named_parameters(), **{"constraint": BALL, "capturable": True} | options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (ours(capturable=False, fused=True), "parameter weight .* pass capturable=True"),
        (ours(constraint=fw.L2Ball(9)), r"parameter weight .* got L2Ball\(radius=9"),
        (ours(lr=0), "first take one with lr > 0"),
        (fw.SpectralFW, "parameter weight .* SpectralFW"),
        (constrained(fw.Orthogonal()), r"parameter weight .* got Orthogonal\(\)"),
        (constrained(fw.Sparse(0.5)), "parameter weight .* a structure"),
        (constrained(BALL, within=9), "parameter weight .* before within="),
    ],
)
def test_what_cannot_be_captured_is_refused_by_name_with_nothing_changed(make, message):
    optimizer = make(model := torch.nn.Linear(4, 4))
    before = run(optimizer, 1), copy.deepcopy(optimizer.state_dict()["state"])
    with as_if_capturing(), pytest.raises(RuntimeError, match=message):
        optimizer.step()
    assert_identical((list(model.parameters()), optimizer.state_dict()["state"]), before)


def test_each_capture_needs_a_step_before_it():
    run(optimizer := fw.StochasticFW([parameter(3)], constraint=BALL, capturable=True), 1)
    captured(optimizer)
    with as_if_capturing(), pytest.raises(RuntimeError, match="before each capture"):
        optimizer.step()


def test_a_state_dict_holds_the_option_only_when_it_is_on():
    groups = [
        fw.DCFW([parameter(3)], constraint=BALL, capturable=on).state_dict()["param_groups"]
        for on in (False, True)
    ]
    assert [group.get("capturable") for (group,) in groups] == [None, True]
    with pytest.raises(TypeError, match="outside the CUDA graph"):
        fw.SpectralFW([parameter(3)], capturable=True)
