"""What can be shown about GPUs without one: no stray CPU tensor, no read back, no allocation, few calls."""

import copy
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_fw as fw
from tests.optim.helpers import assert_identical, every_optimizer, parameter, parameters_of, run
from tests.sets import CASES
from torch_fw import native
from torch_fw.constraints import _linalg
from torch_fw.optim import _compiled, _kernel
from torch_fw.optim._l2_loop import _gram

ON_THE_HOST = {"birkhoff", "flow", "base", "polytope"}  # their oracles are SciPy's
BALL = fw.LinfBall(1)


class Watch(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls, self.reads, self.allocated = 0, 0, []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.calls += not func.is_view
        self.reads += bool({torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & set(func.tags))
        if not func.is_view and not func._schema.is_mutable:
            self.allocated += [each for each in tree_leaves(result) if isinstance(each, torch.Tensor)]
        return result


def watch_a_step(optimizer, monkeypatch):
    run(optimizer, 2)
    counters = [state["step"] for state in optimizer.state.values()]  # these live on the host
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
        optimizer.step()  # it measures the set once, on the host
    with Watch() as watch:
        optimizer.step()
        optimizer.step()
    for state in optimizer.state.values():
        assert {value.device for key, value in state.items() if key != "step"} <= {params[0].device}
    return watch


@every_optimizer
@pytest.mark.parametrize("name", [name for name in CASES if name not in ON_THE_HOST])
def test_steps_run_on_meta_tensors_and_create_nothing_on_the_cpu(kind, name):
    watch = step_without_values(kind, name, "meta", torch.float32)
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
    assert watch_a_step(kind(params, constraint=CASES[name].set), monkeypatch).reads == 0


def test_a_large_cap_checks_all_tensors_at_once_every_so_often(monkeypatch):
    params = [parameter(50 + size) for size in range(20)] + [parameter(300_000)]
    optimizer = fw.DCFW(params, constraint=BALL, inner_tol=0, max_inner_steps=64)
    assert watch_a_step(optimizer, monkeypatch).reads == 5  # after 4, 8, 16, 32 and 48
    optimizer = fw.DCFW(params, constraint=BALL, inner_tol=0.9, max_inner_steps=10_000)
    assert watch_a_step(optimizer, monkeypatch).reads == 1


@every_optimizer
def test_a_box_allocates_nothing_of_a_parameters_size(kind, monkeypatch):
    optimizer = kind([parameter(300, 300), parameter(400, 300)], constraint=BALL)
    assert max(each.numel() for each in watch_a_step(optimizer, monkeypatch).allocated) <= 2


@every_optimizer
def test_small_tensors_share_their_operator_calls(kind, monkeypatch):
    few, many = (
        watch_a_step(kind([parameter(8) for _ in range(n)], constraint=BALL), monkeypatch) for n in (2, 200)
    )
    assert many.calls == few.calls


def test_the_kernel_does_not_depend_on_the_number_of_threads():
    ends = []
    for threads in (3, 1):
        torch.manual_seed(0)
        torch.set_num_threads(threads)
        ends.append(run(fw.AdamFW([parameter(200_000)], constraint=BALL, fused=True), 2))
    assert_identical(*ends)


def test_without_a_compiler_only_fused_is_refused(monkeypatch, tmp_path):
    monkeypatch.setenv("CXX", "no-such-compiler")
    monkeypatch.setattr(native, "cache_folder", lambda: tmp_path)
    monkeypatch.setattr(_kernel, "_function", _kernel._function.__wrapped__)
    with pytest.raises(RuntimeError, match="no C\\+\\+ compiler was found as 'no-such-compiler'"):
        fw.DCFW([parameter(3)], constraint=BALL, fused=True)
    assert BALL.contains(run(fw.DCFW([parameter(3)], constraint=BALL), 1)[0])


@pytest.mark.slow
def test_the_compiled_path_matches_the_plain_one_and_compiles_once(monkeypatch, device):
    monkeypatch.setenv("TORCH_FW_FUSED", "compile")
    torch.compiler.reset()

    def compare(kind, sizes, lr, box, **options):
        ends = []
        for fused in (False, True):
            torch.manual_seed(0)
            optimizer = kind(
                [parameter(n, dtype=torch.float64) for n in sizes], lr, constraint=box, fused=fused, **options
            )
            run(optimizer, 2)
            ends.append(parameters_of(optimizer))
        torch.testing.assert_close(*ends, atol=1e-10, rtol=0)

    before = torch._dynamo.utils.counters["stats"]["unique_graphs"]
    for kind in (fw.DCFW, fw.AdamFW):
        compare(kind, [40_000, 7], 0.1, BALL)
    assert torch._dynamo.utils.counters["stats"]["unique_graphs"] == before + 5
    with torch._dynamo.config.patch(error_on_recompile=True):
        for kind in (fw.StochasticFW, fw.DCFW, fw.AdamFW, fw.AdagradFW):
            compare(kind, [33_333, 90_001], 0.03, fw.Box(-0.9, 2))
        with Watch():
            compare(fw.AdamFW, [50_000], 0.1, BALL)
        compare(fw.DCFW, [50_000], 1e6, BALL, max_inner_steps=100, maximize=True)


@every_optimizer
def test_the_l2_ball_takes_under_a_thousand_calls_on_gpt2(kind):
    block = [(768,)] * 6 + [(768, 2304), (2304,), (768, 768), (768, 3072), (3072,), (3072, 768)]
    params = [torch.empty(s, device="meta") for s in [(50257, 768), (1024, 768), (768,), (768,), *block * 12]]
    optimizer = kind(params, constraint=fw.L2Ball(1))
    for param in params:
        param.grad = torch.empty_like(param)
    optimizer.step()
    with Watch() as watch:
        optimizer.step()
    assert watch.calls < 1000


@pytest.mark.parametrize("by_blas", [False, True])
@pytest.mark.parametrize("shape", [(3, 50), (1, 70_000), (2, 0)])
def test_the_inner_products_of_the_l2_ball_on_either_kind_of_device(by_blas, shape):
    r, y, h = torch.rand(3, *shape)
    pairs = [a.double() * b for a in (r, y) for b in (r, y)]
    expected = torch.stack([(weight * pair).sum(1) for weight in (1, h) for pair in pairs], 1)
    torch.testing.assert_close(_gram(r, y, h, by_blas), expected)
    torch.testing.assert_close(_gram(r, y, None, by_blas), expected[:, :4])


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


@pytest.mark.parametrize("failure", ["limit", "triton"])
def test_a_compiler_that_gives_up_costs_speed_and_one_warning(failure, monkeypatch):
    def refuse(*_):
        if failure == "limit":
            raise torch._dynamo.exc.FailOnRecompileLimitHit("too many")
        raise torch._inductor.exc.TritonMissing(None)

    if not hasattr(pytest.importorskip("torch._inductor.exc"), "TritonMissing"):
        pytest.skip("this torch reports a missing Triton as any other failure")
    monkeypatch.setenv("TORCH_FW_FUSED", "compile")
    monkeypatch.setattr(torch, "compile", lambda *_, **__: refuse)
    monkeypatch.setattr(_compiled, "_failures", [])
    monkeypatch.setattr(_compiled, "_compiled", _compiled._compiled.__wrapped__)
    x = parameter(40_000, dtype=torch.float64)
    expected = run(fw.DCFW([copy.deepcopy(x)], constraint=BALL), 2)
    with pytest.warns(UserWarning, match="torch.compile failed") as caught:
        torch.testing.assert_close(run(fw.DCFW([x], constraint=BALL, fused=True), 2), expected)
    assert len(caught) == 1


def test_a_kernel_that_cannot_be_loaded_counts_as_one_that_cannot_be_built(monkeypatch, tmp_path):
    monkeypatch.setattr(native, "cache_folder", lambda: tmp_path)
    monkeypatch.setattr(native, "_compile", lambda source, target: target.write_text("no library"))
    with pytest.raises(native.BuildError, match="cannot be loaded"):
        native.load(Path(_kernel.__file__).with_suffix(".cpp"))


@pytest.mark.parametrize(
    ("text", "windows", "words"),
    [
        (r"C:\mingw\bin\g++.exe -m64", True, [r"C:\mingw\bin\g++.exe", "-m64"]),
        (r'"C:\Program Files\LLVM\clang++.exe" -O2', True, [r"C:\Program Files\LLVM\clang++.exe", "-O2"]),
        ("ccache '/opt/my gcc/g++'", False, ["ccache", "/opt/my gcc/g++"]),
    ],
)
def test_the_compilers_command_is_split_as_its_system_does(text, windows, words):
    assert native.compiler_command(text, windows) == words


@pytest.mark.parametrize(("hip", "driver"), [(None, "gesvd"), ("6.2", None)])
def test_cuda_gets_the_exact_svd_driver(hip, driver, monkeypatch):
    monkeypatch.setattr(torch.version, "hip", hip)
    assert _linalg._exact_driver(SimpleNamespace(is_cuda=True)) == driver
    assert _linalg._exact_driver(torch.eye(2, device="cpu")) is None
