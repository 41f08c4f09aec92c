"""Counts, and does not time, a step of SpectralFW on a sharded transformer of 7 billion parameters.

python benchmarks/many_ranks.py [--ranks 8 64 512]

The ranks are PyTorch's fake process group and the tensors are meta tensors, so this runs on a laptop.
"""

import argparse
from collections import Counter
from unittest.mock import patch

import torch
import torch.distributed as dist
from step_cost import Census
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import DTensor, Shard
from torch.testing._internal.distributed.fake_pg import FakeStore
from torch.utils.flop_counter import FlopCounterMode

import torch_fw as fw
from torch_fw.optim._fast.plan import plan
from torch_fw.optim.choices import oracle_cost

WIDTH, HIDDEN, TOKENS, LAYERS = 4096, 11008, 32000, 32
BLOCK = [("matrix", (WIDTH, WIDTH))] * 4 + [("matrix", (HIDDEN, WIDTH))] * 2 + [("matrix", (WIDTH, HIDDEN))]
SHAPES = [("embedding", (TOKENS, WIDTH)), ("head", (TOKENS, WIDTH)), ("vector", (WIDTH,))]
SHAPES += (BLOCK + [("vector", (WIDTH,))] * 2) * LAYERS


class Wire(Census):
    """Also counts collectives, and the bytes that they send to other ranks."""

    collectives = sent = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.namespace != "c10d":
            return super().__torch_dispatch__(func, types, args, kwargs)
        self.collectives += 1
        if "alltoall" in func.__name__:
            self.sent += (args[1].numel() - args[4][dist.get_rank()]) * args[1].element_size()
        else:  # an all-reduce, which on a ring sends everything twice
            self.sent += 2 * args[0][0].nbytes
        return func(*args, **(kwargs or {}))


def build(rank, size):
    mesh = init_device_mesh("cpu", (size,)) if size > 1 else None
    groups = {}
    for role, shape in SHAPES:
        x = torch.empty(shape, device="meta")
        if mesh:
            most = -(-shape[0] // size)
            shard = torch.empty_like(x[rank * most : (rank + 1) * most])
            x = DTensor.from_local(shard, mesh, [Shard(0)], shape=x.shape, stride=x.stride())
        groups.setdefault(role, []).append(param := nn.Parameter(x))
        param.grad = torch.empty_like(param)
    return fw.SpectralFW([{"params": params, "role": role} for role, params in groups.items()])


def count(rank, size):
    """Return one rank's figures, and the ranks that own the most and the least."""
    if size > 1:
        dist.init_process_group("fake", store=FakeStore(), rank=rank, world_size=size)
    optimizer, work = build(rank, size), Counter(dict.fromkeys(range(size), 0))
    optimizer.step()
    with torch.no_grad():
        tasks = optimizer._checker.check(optimizer)
        for stack in (stack for bucket in plan(tasks, None) for stack in bucket.stacks):
            for owner in stack.owners:
                work[owner] += oracle_cost(stack.constraint, stack.params[0].shape)
    with FlopCounterMode(display=False) as products, Wire() as wire:
        optimizer.step()
    state = sum(
        getattr(each["momentum_buffer"], "_local_tensor", each["momentum_buffer"]).nbytes
        for each in optimizer.state.values()
    )
    if size > 1:
        dist.destroy_process_group()
    figures = products.get_total_flops(), wire.collectives, wire.sent, state, wire.peak
    return figures, {"busiest": max(work, key=work.get), "idlest": min(work, key=work.get)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ranks", nargs="+", type=int, default=[8, 64, 512])
    print(f"{sum(torch.Size(shape).numel() for _, shape in SHAPES):,} parameters in float32")
    print("ranks  rank       TFLOP   share  collectives  sent GB  state GB  peak GB beyond the state")
    with patch("torch_fw.constraints._polar.bfloat16_is_quick", lambda device: True):  # as on a GPU
        total = None
        for size in [1, *parser.parse_args().ranks]:
            first, ranks = count(0, size)
            for name, rank in ranks.items() if size > 1 else [("only", 0)]:
                flops, collectives, *sizes = count(rank, size)[0] if rank else first
                total = total or flops
                gigabytes = "".join(f"{each / 1e9:9.2f}" for each in sizes)
                print(f"{size:5}  {name:8}{flops / 1e12:8.1f}{flops / total:8.2%}{collectives:13}{gigabytes}")


if __name__ == "__main__":
    main()
