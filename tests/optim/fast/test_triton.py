"""`fused=True` on a GPU. Without one, the same kernels run in Triton's interpreter."""

import copy
import functools
import math
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torch_fw as fw
from benchmarks import launches
from benchmarks.contenders import CONTENDERS
from tests.optim.helpers import (
    Watch,
    assert_identical,
    gradient,
    parameter,
    run,
    through_a_file,
    with_a_reference,
)
from tests.optim.test_formulas import SETTINGS, assert_follows_formula
from tests.sets import CASES
from torch_fw.optim._fast import paths

pytestmark = [
    pytest.mark.usefixtures("device", "kernels"),
    pytest.mark.filterwarnings("ignore:.*lies outside"),
]
BALL = fw.LinfBall(0.7)
#: A step of each kind: several sweeps, one, and a projection.
STEPS = [
    functools.partial(fw.AdamFW, max_inner_steps=2),
    functools.partial(fw.StochasticFW, nesterov=True),
    functools.partial(fw.DCFW, subproblem="projection"),
]
every_step = pytest.mark.parametrize("kind", STEPS, ids=lambda kind: kind.func.__name__)


def only_the_kernels(monkeypatch):
    monkeypatch.setattr("torch_fw.optim._fast.buckets.Bucket.gradients", None)


@pytest.mark.parametrize(
    ("kind", "options"), SETTINGS, ids=lambda value: getattr(value, "__name__", str(value))
)
@pytest.mark.parametrize("name", ["linf", "box"])
def test_every_option_follows_its_formula(kind, options, name, monkeypatch):
    only_the_kernels(monkeypatch)
    # A whole block takes the wide loads, and the rest of a tensor the masked ones.
    shapes = [(3, 4), (5, 420)] if options.get("max_inner_steps", 4) <= 4 else [(3, 4)]
    assert_follows_formula(kind, CASES[name].set, options, shapes, fused=True, maximize=name == "box")


@pytest.mark.parametrize("constraint", [None, fw.NonNegative(), fw.Box(-0.1, 0.3)], ids=repr)
@pytest.mark.parametrize(
    ("kind", "theirs"), [(fw.AdamFW, torch.optim.AdamW), (fw.AdagradFW, torch.optim.Adagrad)]
)
def test_a_projection_is_pytorchs_step_and_a_clamp(kind, theirs, constraint, monkeypatch):
    only_the_kernels(monkeypatch)
    x = torch.nn.Parameter(torch.rand(2100, dtype=torch.float64) / 10)
    twin = theirs([y := copy.deepcopy(x)], lr=0.1, weight_decay=0)
    ours = kind([x], lr=0.1, constraint=constraint, fused=True)
    for step in range(3):
        run(twin, 1, step)
        y.data = constraint.project(y.data) if constraint else y.data
        torch.testing.assert_close(run(ours, 1, step), [y.data], atol=1e-12, rtol=0)


def test_tensors_with_options_of_their_own_stop_on_their_own(monkeypatch):
    def optimizer(fused):
        groups = [{"inner_tol": 0, "max_inner_steps": cap} for cap in (1, 4, 5, 9)]
        groups += [
            {"inner_tol": "adaptive", "betas": (0, 0.9)},
            {"weight_decay": 3, "constraint": "Box(0.1, 2)"},
        ]
        for group, size in zip(groups, (3, 5, 2100, 7, 9, 11), strict=True):
            group["params"] = [torch.nn.Parameter(torch.linspace(0.1, 0.6, size, dtype=torch.float64))]
        return fw.AdamFW(groups, 0.2, constraint=BALL, subproblem="frank_wolfe", fused=fused)

    expected = run(optimizer(False), 2)
    only_the_kernels(monkeypatch)
    torch.testing.assert_close(run(optimizer(True), 2), expected, atol=1e-12, rtol=0)


@every_step
@pytest.mark.parametrize("centered", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16], ids=str)
def test_rounded_weights_follow_the_plain_path(kind, dtype, centered, monkeypatch):
    x, ends = torch.nn.Parameter(BALL.project(torch.randn(2100)).to(dtype) * 0.99), []
    for fused in (False, True):
        optimizer = kind([y := copy.deepcopy(x)], 0.3, constraint=BALL, centered=centered, fused=fused)
        run(optimizer, 2)
        assert (y.float() - x.float() * centered).abs().max() <= 0.7
        ends.append(y.float() + optimizer.state[y].get("residual", 0))
        only_the_kernels(monkeypatch)
    torch.testing.assert_close(*ends, atol=1e-5, rtol=0)


@pytest.mark.parametrize("bounds", [(-0.7, 0.7), (1e-44, 0.1), (-0.3, -1e-44), (0.3, 0.3)], ids=str)
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
def test_weights_at_a_bound_are_rounded_inwards_to_the_same_bits(bounds, dtype):
    x = parameter(99, scale=1, dtype=dtype)
    options = {"lr": 0.25, "constraint": fw.Box(*bounds), "momentum": 0}
    assert_identical(
        *(run(fw.DCFW([copy.deepcopy(x)], fused=fused, **options), 3) for fused in (False, True))
    )


@every_step
def test_no_layout_changes_a_bit(kind, monkeypatch):
    only_the_kernels(monkeypatch)
    layouts = [
        torch.clone,
        lambda x: x.contiguous(memory_format=torch.channels_last),
        lambda x: torch.cat([x.new_zeros(1), x.flatten()])[1:].view(x.shape),  # as in DDP's buckets
        lambda x: x.mT.contiguous().mT,
    ]
    x, ends = BALL.project(torch.randn(21, 11, 3, 3)), []
    for of_x, of_g in zip(layouts, [torch.Tensor.to_sparse, *layouts[1:3], layouts[1]], strict=True):
        y = torch.nn.Parameter(of_x(x))
        y.grad, strides = of_g(gradient(x, 0)), y.stride()
        kind([y], constraint=BALL, fused=True).step()
        assert y.stride() == strides
        ends.append(y.detach())
    assert not torch.equal(ends[0], x)
    assert_identical(ends[1:], ends[:1] * 3)


@every_step
@pytest.mark.parametrize("capturable", [False, True])
def test_a_resumed_run_continues_bit_for_bit(kind, capturable):
    x = parameter(50, dtype=torch.bfloat16)
    run(original := kind([x], constraint=BALL, centered=True, fused=True, capturable=capturable), 2)
    resumed = kind([copy.deepcopy(x)], constraint=fw.L2Ball(1))
    resumed.load_state_dict(through_a_file(original.state_dict()))
    assert_identical(*((run(each, 2, 2), each.state_dict()["state"]) for each in (original, resumed)))


@every_step
@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_gradient_that_is_not_finite_spoils_only_its_own_parameter(kind, bad):
    optimizer = kind(
        params := [parameter(2100, dtype=torch.bfloat16) for _ in "ab"], constraint=BALL, fused=True
    )
    for param in params:
        param.grad = gradient(param, 0)
    params[0].grad[2099] = bad
    optimizer.step()
    assert params[0].isnan().all()
    assert BALL.contains(params[1])


@with_a_reference
def test_entries_without_a_gradient_are_left_alone(kind):
    x, still, frozen = (torch.nn.Parameter(torch.linspace(0.2, 0.9, 8)) for _ in "abc")
    x.grad, still.grad = torch.tensor([0, 1e30, 0, -1e-30] * 2), torch.zeros(8)
    options = {} if kind is fw.StochasticFW else {"subproblem": "frank_wolfe"}
    optimizer = kind(
        [x, still, frozen, empty := parameter(0)], 1e6, constraint=fw.Box(0.1, 1), fused=True, **options
    )
    empty.grad = torch.zeros(0)
    optimizer.step()
    assert_identical([x[::2], still], [frozen[::2], frozen])
    assert fw.Box(0.1, 1).contains(x)


def test_a_long_loop_never_waits_for_the_device():
    optimizer = fw.DCFW([parameter(9)], constraint=BALL, inner_tol=0.002, max_inner_steps=10_000, fused=True)
    run(optimizer, 1)
    calls = optimizer.oracle_calls
    with Watch() as watch:
        optimizer.step()
    assert 16 < (moves := fw.report(optimizer)[0].inner_steps) < 200
    assert (watch.reads, optimizer.oracle_calls - calls) == (0, moves + 1)


def test_a_graph_that_saved_the_weights_notices_the_step():
    (x := parameter(3)).grad = torch.ones(3)
    loss = x.square().sum()
    fw.DCFW([x], constraint=BALL, fused=True).step()
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


@pytest.mark.parametrize(
    ("name", "most_launches", "moved"),
    [("StochasticFW", 4, 28), ("DCFW", 4, 52), ("AdamFW", 4, 76), ("AdamFW, projecting", 3, 28)],
)
def test_launches_and_bytes_for_boxes_of_different_sizes(name, most_launches, moved, device):
    if device.type != "cpu":
        pytest.skip("they are counted in Triton's interpreter")
    optimizer = CONTENDERS[f"{name}, fused"](launches.stand_in(1))
    optimizer.add_param_group(
        {"params": list(launches.stand_in(2)[1].parameters()), "constraint": BALL, "lr": 0.01}
    )
    assert launches.count_kernels(optimizer) == (most_launches, moved)


@pytest.mark.parametrize("failure", ["missing", "broken"])
def test_without_a_working_triton_it_warns_once_and_takes_the_batched_path(failure, monkeypatch):
    if failure == "missing":
        monkeypatch.setitem(sys.modules, "torch_fw.optim._fast.triton_step", None)
    else:  # the last kernel that a step would reach
        monkeypatch.setattr("torch_fw.optim._fast.triton_kernels.inner_loop", None)
    monkeypatch.setattr(paths, "failures", [])
    monkeypatch.setattr(paths, "_compiles", functools.cache(paths._compiles.__wrapped__))
    monkeypatch.setattr(paths, "_warned", set())
    params = [parameter(40), parameter(5, dtype=torch.float64)]
    expected = run(fw.DCFW(copy.deepcopy(params), constraint=BALL), 2)
    with pytest.warns(UserWarning, match="takes the batched path") as caught:
        assert_identical(run(fw.DCFW(params, constraint=BALL, fused=True), 2), expected)
    assert len(caught) == 1


@pytest.mark.slow
def test_every_kernel_compiles_for_two_cards_and_loads_16_bytes_at_a_time(tmp_path):
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path / "cache")}
    command = [sys.executable, "-m", "tests.optim.fast.ptx_worker", tmp_path]
    subprocess.run(command, env=environment, cwd=Path(__file__).parents[3], check=True)
    assert len(list(tmp_path.glob("*-float32-[89]0.ptx"))) == 2 * 6
    for path in tmp_path.glob("sweep*.ptx"):
        text = path.read_text()
        assert f".target sm_{path.stem[-2:]}" in text
        # A thread has 8 entries: a load each for x and g in half precision, and two for each state.
        assert len(re.findall(r"ld\.global\.(?:v4\.b32|v2\.b64)", text)) >= 10
        assert re.search(r"st\.global\.(?:v4\.b32|v2\.b64)", text)
        assert "atom." not in text
