"""What a step asks of a GPU: its kernel launches, and the bytes that they move.

python benchmarks/launches.py                  counts on meta tensors, so it needs no GPU and times nothing
python benchmarks/launches.py --device cuda    also counts the real kernels, and times the steps
"""

import argparse
import os
import time
from contextlib import contextmanager
from unittest.mock import patch

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_fw as fw
from torch_fw.optim._fast import compiled

BOX = fw.LinfBall(100)
PRODUCTS = {"mm", "bmm", "addmm", "baddbmm"}
ALLOCATIONS = {"empty", "empty_like", "empty_strided", "new_empty", "lift_fresh", "_unsafe_view"}
ONLY_WRITE = {"copy_", "_foreach_copy_", "fill_", "zero_"}


def build(name, device):
    with torch.device(device):
        if name == "ResNet-50":
            import torchvision

            model = torchvision.models.resnet50()
        else:
            import transformers

            model = transformers.GPT2LMHeadModel(transformers.GPT2Config())
    for param in model.parameters():
        param.grad = torch.randn_like(param)
    return model


class Muon:
    """PyTorch's, on all that has two dimensions or more but tables, with AdamW for the rest."""

    def __init__(self, model):
        matrices, others = [], []
        for name, param in model.named_parameters():
            if param.ndim < 2 or (
                name.endswith(("wte.weight", "wpe.weight", "fc.weight")) and ".mlp." not in name
            ):
                others.append(param)
            else:
                matrices.append(param.detach().flatten(1))
                matrices[-1].grad = param.grad.flatten(1)
        self.parts = torch.optim.Muon(matrices), torch.optim.AdamW(others, foreach=True)

    def step(self):
        for part in self.parts:
            part.step()


def constrained(rules):
    def make(model):
        optimizer = OPTIMIZERS["AdamW"](model)
        fw.constrain(optimizer, model, rules)
        return optimizer

    return make


OPTIMIZERS = {
    "AdamW": lambda model: torch.optim.AdamW(model.parameters(), foreach=True),
    "AdamW in a box": constrained({"*": BOX}),
    "AdamW with unit rows": constrained({lambda name, param: param.ndim > 1: fw.UnitNorm(1)}),
    "StochasticFW": lambda model: fw.StochasticFW(model.parameters(), constraint=BOX),
    "DCFW": lambda model: fw.DCFW(model.parameters(), constraint=BOX),
    "DCFW, fused": lambda model: fw.DCFW(model.parameters(), constraint=BOX, fused=True),
    "AdamFW": lambda model: fw.AdamFW(model.parameters(), constraint=BOX),
    "Muon": Muon,
    "SpectralFW": fw.SpectralFW,
}


def takes_the_fast_path(name, lists):
    """Tell whether CUDA runs a `foreach` call as one kernel, by the rules of ATen's ForeachUtils.h."""

    def layout(x):
        return x.shape, [stride for size, stride in zip(x.shape, x.stride(), strict=True) if size != 1]

    dtypes = [{x.dtype for x in each} for each in lists]
    one_dtype = max(map(len, dtypes)) == 1 and (name == "_foreach_copy_" or len(set.union(*dtypes)) == 1)
    dense = all(torch._prims_common.is_non_overlapping_and_dense_or_false(x) for each in lists for x in each)
    return (
        one_dtype and dense and all(list(map(layout, each)) == list(map(layout, lists[0])) for each in lists)
    )


class Count(TorchDispatchMode):
    """Counts the calls that would launch a kernel. Reading a meta tensor raises, so none of them waits."""

    launches = moved = 0
    fusing = False

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result, name = func(*args, **(kwargs or {})), func.overloadpacket.__name__
        read, written = (
            [x for x in tree_leaves(each) if isinstance(x, torch.Tensor)] for each in (args, result)
        )
        written = written or [x for x in tree_leaves(args[:1]) if isinstance(x, torch.Tensor)]
        if self.fusing or func.is_view or name in ALLOCATIONS or all(x.is_cpu for x in read + written):
            return result
        lists = (
            [each for each in args if isinstance(each, (list, tuple)) and torch.is_tensor(each[0])]
            if "foreach" in name
            else []
        )
        slow = lists and not takes_the_fast_path(name, lists)
        self.launches += len(lists[0]) if slow else 2 if name == "segment_reduce" else 1
        if name not in PRODUCTS | {"index_fill_"}:
            self.moved += sum(x.nbytes for x in read[len(written) * (name in ONLY_WRITE) :] + written)
        return result


@contextmanager
def as_on_a_gpu(count, kernels):
    """Count a compiled function as its `kernels`, and let the products be in bfloat16."""

    def fused(function):
        def call(*tensors):
            count.fusing, answer = True, None
            answer = function(*tensors)
            count.fusing, count.launches = False, count.launches + kernels[function.__name__]
            written = tensors[:1] if function.__name__ == "_move" else ()
            count.moved += sum(x.nbytes for x in (*tensors, *written, answer) if x is not None)
            return answer

        return call

    with (
        patch.object(compiled, "_compiled", fused),
        patch("torch_fw.constraints._polar.bfloat16_is_quick", bool),
    ):
        yield


def compiled_kernels():
    """Return the most kernels that Inductor makes of each compiled function, here for a CPU."""
    from torch._inductor import config, metrics

    kernels, compile_once = {}, compiled._compiled

    def counted(function):
        def call(*tensors):
            before, answer = metrics.generated_kernel_count, compile_once(function)(*tensors)
            made = metrics.generated_kernel_count - before
            kernels[function.__name__] = max(made, kernels.get(function.__name__, 0))
            return answer

        return call

    weights = [torch.nn.Parameter(torch.zeros(size)) for size in (40_000, 7)]
    for weight in weights:
        weight.grad = torch.randn_like(weight)
    with (
        patch.dict(os.environ, TORCH_FW_FUSED="compile"),
        patch.object(compiled, "_compiled", counted),
        config.patch(fx_graph_cache=False),
    ):
        fw.DCFW(weights, constraint=BOX, fused=True).step()
    return kernels


def count_steps(optimizer, kernels, steps=1):
    """Return the launches and bytes of each step after the first."""
    counts = []
    for _ in range(steps + 1):
        with as_on_a_gpu(count := Count(), kernels), count:
            optimizer.step()
        counts.append((count.launches, count.moved))
    return counts[1:]


def on_device(optimizer, device):
    """Return the kernels that the profiler sees in a step, and its least time."""
    wait, times = getattr(torch, device.type).synchronize, []
    for _ in range(8):
        wait()
        start = time.perf_counter()
        optimizer.step()
        wait()
        times.append(time.perf_counter() - start)
    with torch.profiler.profile() as profile:
        optimizer.step()
        wait()
    return sum(event.device_type != torch.autograd.DeviceType.CPU for event in profile.events()), min(times)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--device", type=torch.device, help="also run and time the steps there")
    parser.add_argument("--models", nargs="+", default=["ResNet-50", "GPT-2"], choices=["ResNet-50", "GPT-2"])
    parser.add_argument("--only", nargs="+", default=list(OPTIMIZERS), choices=list(OPTIMIZERS))
    options = parser.parse_args()
    kernels = compiled_kernels() if "DCFW, fused" in options.only else {}
    for model in options.models:
        print(f"\n{model:34}launches  at most  GB moved" + "  kernels       ms" * bool(options.device))
        for name in options.only:
            # SpectralFW measures each of its matrices once in 128 steps.
            counts = count_steps(
                OPTIMIZERS[name](build(model, "meta")), kernels, 128 if name == "SpectralFW" else 1
            )
            (usual, moved), most = min(counts), max(counts)[0]
            line = f"{name:34}{usual:8}{most:9}{moved / 1e9:10.1f}"
            if options.device:
                seen, seconds = on_device(OPTIMIZERS[name](build(model, options.device)), options.device)
                line += f"{seen:9}{seconds * 1e3:9.2f}"
            print(line, flush=True)


if __name__ == "__main__":
    main()
