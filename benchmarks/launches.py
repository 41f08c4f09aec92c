"""What a step asks of a GPU: its kernel launches, and the bytes that they move for each weight.

python -m benchmarks.launches

It counts on meta tensors and in Triton's interpreter, so it needs no GPU and times nothing.
"""

import os
from unittest.mock import patch

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from benchmarks.contenders import CONTENDERS
from benchmarks.networks import build

PRODUCTS = {"mm", "bmm", "addmm", "baddbmm"}
ALLOCATIONS = {"empty", "empty_like", "empty_strided", "new_empty", "lift_fresh", "_unsafe_view"}
ONLY_WRITE = {"copy_", "_foreach_copy_", "fill_", "zero_"}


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

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result, name = func(*args, **(kwargs or {})), func.overloadpacket.__name__
        read, written = (
            [x for x in tree_leaves(each) if isinstance(x, torch.Tensor)] for each in (args, result)
        )
        written = written or [x for x in tree_leaves(args[:1]) if isinstance(x, torch.Tensor)]
        if name == "_fused_adamw_":
            written = [*args[0], *args[2], *args[3]]
        if func.is_view or name in ALLOCATIONS or all(x.is_cpu for x in read + written):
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


def count_steps(make, model, steps=1):
    """Return the launches and the bytes for each weight, of each step after the first."""
    counts, weights = [], sum(param.numel() for param in model.parameters())
    with (
        patch("torch_fw.constraints._polar.bfloat16_is_quick", bool),
        patch("torch.optim.adam._device_dtype_check_for_fused"),
    ):
        optimizer = make(model)
        for _ in range(steps + 1):
            with Count() as count:
                optimizer.step()
            counts.append((count.launches, count.moved / weights))
    return counts[1:]


def count_kernels(optimizer):
    """Return the same for one step in Triton's interpreter. Each table that is sent counts as a launch.

    The bytes leave out single numbers, which a block reads from its tensor's row of the table.
    """
    from triton.runtime import interpreter

    from torch_fw.optim._fast import triton_step

    def spy(owner, name):
        return patch.object(owner, name, autospec=True, side_effect=getattr(owner, name))

    with patch.dict(os.environ, TORCH_FW_FUSED="triton"):
        optimizer.step()
        with (
            spy(triton_step.Launch, "_send") as tables,
            spy(interpreter.GridExecutor, "__call__") as launches,
            spy(interpreter.InterpreterBuilder, "create_masked_load") as loads,
            spy(interpreter.InterpreterBuilder, "create_masked_store") as stores,
        ):
            optimizer.step()
    accesses = [call.args[1:3] for call in loads.call_args_list]
    accesses += [call.args[1:4:2] for call in stores.call_args_list]
    bits = sum(
        int(mask.data.sum()) * at.get_element_ty().primitive_bitwidth
        for at, mask in accesses
        if at.data.size > 1
    )
    weights = sum(param.numel() for group in optimizer.param_groups for param in group["params"])
    return tables.call_count + launches.call_count, round(bits / 8 / weights, 1)


def stand_in(layers):
    """Return a small model for the interpreter. The kernels' counts do not depend on the tensors."""
    model = torch.nn.ModuleList(torch.nn.Linear(64, 64 + layer, bias=False) for layer in range(layers))
    for param in model.parameters():
        param.grad = torch.randn_like(param)
    return model


def main():
    os.environ["TRITON_INTERPRET"] = "1"
    print(
        "| Optimizer | ResNet-50: launches | Bytes | GPT-2 small: launches | Bytes |\n|---|---|---|---|---|"
    )
    for name, make in CONTENDERS.items():
        if "FW, " in name and name.endswith("fused"):
            counts = [[count_kernels(make(stand_in(3)))]] * 2
        else:  # SpectralFW measures each of its matrices once in 128 steps
            steps = 128 if name == "SpectralFW" else 1
            counts = [count_steps(make, build(network, "meta"), steps) for network in ("ResNet-50", "GPT-2")]
        cells = [
            f"{' to '.join(dict.fromkeys(f'{pick(each)[0]:,}' for pick in (min, max)))} | {min(each)[1]:.0f}"
            for each in counts
        ]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
