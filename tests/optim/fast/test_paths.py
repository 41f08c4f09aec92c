"""Which path a step takes by default, and that a kept plan notices whatever outdates it."""

import copy

import pytest
import torch

import torch_fw as fw
from tests.optim.helpers import assert_identical, gradient, parameter, run, through_a_file
from torch_fw.optim._fast import kernel, paths, plan

pytestmark = pytest.mark.real_default
BALL = fw.LinfBall(1)


@pytest.fixture
def unbuilt(monkeypatch, tmp_path):
    """A machine on which the kernel has never been built."""
    monkeypatch.setenv("TORCH_FW_CACHE", str(tmp_path))
    for cached in (kernel._function, kernel._loads):
        cached.cache_clear()
    yield tmp_path
    kernel._loads.cache_clear()


def on_a_cpu(size=99, **options):
    return fw.DCFW(
        [torch.nn.Parameter(torch.linspace(-1, 1, size, device="cpu"))], constraint=BALL, **options
    )


def takes_a_kernel(optimizer):
    run(optimizer, 2)
    return bool(optimizer._paths._launches)


@pytest.mark.slow
def test_a_cpu_builds_for_a_large_model_says_so_and_then_serves_small_ones(unbuilt, capsys):
    small = on_a_cpu()
    assert not takes_a_kernel(small)
    assert (list(unbuilt.iterdir()), capsys.readouterr().err) == ([], "")
    assert takes_a_kernel(on_a_cpu(paths.REPAYS))
    assert takes_a_kernel(on_a_cpu())
    assert capsys.readouterr().err.count("building") == 1
    assert not any(takes_a_kernel(on_a_cpu(**each)) for each in ({"fused": False}, {"foreach": True}))
    (resumed := on_a_cpu()).load_state_dict(through_a_file(small.state_dict()))
    assert not takes_a_kernel(resumed)  # as the run began


@pytest.mark.filterwarnings("error")
def test_with_no_compiler_it_takes_batches_and_says_nothing(unbuilt, monkeypatch, capsys):
    monkeypatch.setenv("CXX", "no-such-compiler")
    assert_identical(run(on_a_cpu(paths.REPAYS), 2), run(on_a_cpu(paths.REPAYS, foreach=True), 2))
    assert capsys.readouterr().err == ""


@pytest.mark.usefixtures("device")
def test_cuda_takes_the_kernels(device):
    if device.type != "cuda" or torch.cuda.get_device_capability() < (8, 0):
        pytest.skip("needs CUDA")
    assert takes_a_kernel(fw.DCFW([parameter(9)], constraint=BALL))


def replace_the_average(optimizer, x):
    optimizer.state[x]["exp_avg"] = optimizer.state[x]["exp_avg"] * 2


def rebind_the_average(optimizer, x):
    optimizer.state[x]["exp_avg"].data = optimizer.state[x]["exp_avg"] * 2


CHANGES = {
    "state": replace_the_average,
    "state's memory": rebind_the_average,
    "count": lambda optimizer, x: optimizer.state[x]["step"].add_(5),
    "weights": lambda optimizer, x: setattr(x, "data", x.data.mT.contiguous().mT / 2),
    "rate": lambda optimizer, x: optimizer.param_groups[1].update(lr=0.3),
    "set": lambda optimizer, x: optimizer.param_groups[0].update(constraint=fw.LinfBall(2)),
    "option": lambda optimizer, x: optimizer.param_groups[0].update(max_inner_steps=7, inner_tol=0.01),
    "order": lambda optimizer, x: optimizer.param_groups.reverse(),
    "group": lambda optimizer, x: optimizer.add_param_group({"params": [copy.deepcopy(x)]}),
}


def assert_notices(change, **options):
    start, ends = [parameter(3, 4, dtype=torch.float64) for _ in "abc"], []
    for own in ({"foreach": False}, options):
        a, b, c = copy.deepcopy(start)
        run(optimizer := fw.AdamFW([{"params": [a, b]}, {"params": [c]}], 0.1, constraint=BALL, **own), 3)
        CHANGES[change](optimizer, a)
        run(optimizer, 2, 3)
        a.grad, b.grad = gradient(a, 9).mT.contiguous().mT, gradient(b, 9).to_sparse()
        optimizer.step()
        b.grad = None
        optimizer.step()
        ends.append([a, b, c])
    torch.testing.assert_close(*ends, atol=1e-12, rtol=0)


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("path", ["foreach", "fused"])
def test_a_kept_plan_notices(change, path, device):
    assert_notices(change, **{path: True})


@pytest.mark.parametrize("change", ["state's memory", "weights", "rate", "order"])
def test_so_does_that_of_the_triton_kernels(change, kernels):
    assert_notices(change, fused=True)


def test_a_set_that_only_compares_equal_still_replaces_the_last():
    class Ball(fw.Constraint):
        def __init__(self, radius):
            self.radius = radius

        def lmo(self, direction):
            return -self.radius * direction.sign()

        def __eq__(self, other):
            return isinstance(other, Ball)

    run(optimizer := fw.StochasticFW([parameter(3)], 1, constraint=Ball(1), rescale=None), 2)
    optimizer.param_groups[0]["constraint"] = Ball(2)
    assert run(optimizer, 1)[0].abs().tolist() == [2, 2, 2]


@pytest.mark.parametrize("path", ["foreach", "fused"])
def test_a_scheduler_alone_does_not_outdate_it(path, monkeypatch):
    optimizer = fw.DCFW([{"params": [parameter(5)]} for _ in "ab"], constraint=BALL, **{path: True})
    scheduler = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.1, total_steps=9)
    run(optimizer, 1)
    monkeypatch.setattr(paths.Paths, "_divide", None)
    monkeypatch.setattr(plan, "_divide", None)
    for step in range(1, 4):
        scheduler.step()
        before, after = run(optimizer, 0), run(optimizer, 1, step)
        assert not torch.equal(before[0], after[0])
