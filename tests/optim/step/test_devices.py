"""What can be shown about GPUs without one: no stray CPU tensor, no read back, no allocation, few calls."""

from types import SimpleNamespace

import pytest
import torch

import torch_fw as fw
from tests.optim.helpers import Watch, assert_identical, every_optimizer, parameter, run, with_a_reference
from tests.sets import CASES
from torch_fw.constraints import _linalg

ON_THE_CPU = {"birkhoff", "flow", "base", "polytope"}  # their oracles are SciPy's
#: Projecting on these asks the device nothing, if the tensors are small.
NEVER_WAIT = {
    "linf",
    "box",
    "tensor_box",
    "l1",
    "l2",
    "simplex",
    "k_sparse",
    "max_norm",
    "columns",
    "centred",
}
BALL = fw.LinfBall(1)


def watch_a_step(optimizer, monkeypatch):
    run(optimizer, 2)
    counters = [state["step"] for state in optimizer.state.values()]  # these live on the CPU
    watch, tolist = Watch(), torch.Tensor.tolist

    def counted(tensor):  # on a CPU, `tolist` does not reach the dispatcher
        watch.reads += not any(tensor is counter for counter in counters)
        return tolist(tensor)

    with monkeypatch.context() as patch, watch:
        patch.setattr(torch.Tensor, "tolist", counted)
        optimizer.step()
    return watch


def step_without_values(kind, name, device, dtype, **options):
    params = [torch.empty(shape, device=device, dtype=dtype) for shape in CASES[name].shapes[:2] * 2]
    optimizer = kind(params, constraint=CASES[name].set, **options)
    for param in params:
        param.grad = torch.empty_like(param)
    if kind is fw.SpectralFW:
        optimizer.step()  # it measures the set once, on the CPU
    with Watch() as watch:
        optimizer.step()
        optimizer.step()
    for state in optimizer.state.values():
        assert {value.device for key, value in state.items() if key != "step"} <= {params[0].device}
    return watch


@every_optimizer
@pytest.mark.parametrize("name", [name for name in CASES if name not in ON_THE_CPU])
def test_steps_run_on_meta_tensors_and_create_nothing_on_the_cpu(kind, name):
    waits = name not in NEVER_WAIT and kind not in (fw.StochasticFW, fw.SpectralFW)
    watch = step_without_values(
        kind, name, "meta", torch.float32, **{"subproblem": "frank_wolfe"} if waits else {}
    )
    assert all(each.is_meta or each.ndim == 0 for each in watch.allocated)


@pytest.mark.parametrize("name", ["linf", "l2", "l1"])
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (fw.StochasticFW, {"rescale": "diameter"}),
        (fw.AdamFW, {"inner_tol": "adaptive"}),
        (fw.DCFW, {"subproblem": "projection"}),
    ],
)
def test_centred_half_precision_steps_run_on_meta_tensors(kind, options, name):
    watch = step_without_values(kind, name, "meta", torch.bfloat16, centered=True, **options)
    assert all(each.is_meta or each.ndim == 0 for each in watch.allocated)


@every_optimizer
@pytest.mark.parametrize("name", ["linf", "l2", "l1", "k_share", "max_norm"])
def test_a_small_cap_reads_nothing_back(kind, name, monkeypatch):
    params = [parameter(*shape, scale=1e-5) for shape in [(3, 4), (3, 4), (200, 200)]]
    options = {} if kind in (fw.StochasticFW, fw.SpectralFW) else {"subproblem": "frank_wolfe"}
    assert watch_a_step(kind(params, constraint=CASES[name].set, **options), monkeypatch).reads == 0


def test_a_large_cap_checks_each_batch_every_so_often(monkeypatch):
    params = [parameter(50 + size) for size in range(20)] + [parameter(300_000)]
    optimizer = fw.DCFW(params, constraint=BALL, inner_tol=0, max_inner_steps=64)
    assert watch_a_step(optimizer, monkeypatch).reads == 2 * 5  # after 4, 8, 16, 32 and 48
    optimizer = fw.DCFW(params, constraint=BALL, inner_tol=0.9, max_inner_steps=10_000)
    assert watch_a_step(optimizer, monkeypatch).reads == 2


@with_a_reference
def test_the_cpus_kernel_allocates_nothing_of_a_parameters_size(kind, monkeypatch):
    with torch.device("cpu"):
        optimizer = kind([parameter(300, 300), parameter(400, 300)], constraint=BALL, fused=True)
        assert max(each.numel() for each in watch_a_step(optimizer, monkeypatch).allocated) <= 4  # the report


@every_optimizer
def test_small_tensors_share_their_operator_calls(kind, monkeypatch):
    few, many = (
        watch_a_step(kind([parameter(8) for _ in range(n)], constraint=BALL), monkeypatch) for n in (2, 200)
    )
    assert many.calls == few.calls


@every_optimizer
def test_the_l2_ball_takes_about_a_thousand_calls_on_gpt2(kind):
    block = [(768,)] * 6 + [(768, 2304), (2304,), (768, 768), (768, 3072), (3072,), (3072, 768)]
    params = [torch.empty(s, device="meta") for s in [(50257, 768), (1024, 768), (768,), (768,), *block * 12]]
    optimizer = kind(params, constraint=fw.L2Ball(1))
    for param in params:
        param.grad = torch.empty_like(param)
    optimizer.step()
    with Watch() as watch:
        optimizer.step()
    assert watch.calls < 1030  # a tenth of them look for writes through `.data`


def test_a_diameter_is_computed_once_for_each_set():
    asked = []

    class Counted(fw.L2Ball):
        def diameter(self, shape):
            asked.append(self.radius)
            return super().diameter(shape)

    optimizer = fw.StochasticFW([parameter(3)], constraint=Counted(1), rescale="diameter")
    run(optimizer, 3)
    optimizer.param_groups[0]["constraint"] = Counted(2)
    run(optimizer, 3)
    assert asked == [1, 2]


def test_another_optimizers_options_do_not_change_a_group():
    ends = []
    for stray in ({}, {"inner_tol": "adaptive", "max_inner_steps": 128}):
        x = torch.nn.Parameter(torch.tensor([0.75, 0.25, 0]))
        optimizer = fw.StochasticFW(
            [{"params": [x], **stray}], lr=2e-8, constraint=fw.Simplex(), rescale=None
        )
        ends.append((run(optimizer, 200), optimizer.state[x]))
    assert_identical(*ends)


@pytest.mark.parametrize(("hip", "driver"), [(None, "gesvd"), ("6.2", None)])
def test_cuda_gets_the_exact_svd_driver(hip, driver, monkeypatch):
    monkeypatch.setattr(torch.version, "hip", hip)
    assert _linalg._exact_driver(SimpleNamespace(is_cuda=True)) == driver
    assert _linalg._exact_driver(torch.eye(2, device="cpu")) is None
