"""One rank of test_sharing.py: runs every scenario, and saves what each ended with."""

import itertools
from unittest.mock import patch

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.distributed.tensor import Replicate, Shard, distribute_tensor
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module
from torch.distributed.tensor.placement_types import _StridedShard
from torch.utils.flop_counter import FlopCounterMode

import torch_fw as fw
from tests.optim.helpers import gradient, parameters_of
from tests.optim.ranks.distributed_worker import Traffic
from tests.processes import fork_ranks

LAYOUTS = {2: ["ddp", "fsdp", "tp"], 4: ["ddp", "fsdp", "hsdp", "fsdp+tp"]}
PLACEMENTS = {
    "rows": [Shard(0), Shard(0)],
    "rows and columns": [Shard(1), Shard(0)],
    "replicas of columns": [Replicate(), Shard(1)],
    "interleaved": [Replicate(), _StridedShard(0, split_factor=2)],
}
METHODS = [
    ("StochasticFW", {"constraint": "SpectralBall(0.3, steps=5)", "nesterov": True, "weight_decay": 0.1}),
    ("DCFW", {"constraint": "NuclearBall(1)", "max_inner_steps": 20, "centered": True}),
    ("AdamFW", {"constraint": "PerSlice(L1Ball(0.3))"}),
    ("AdamFW", {"constraint": "Shifted(L2Ball(1), 0.1)", "weight_decay": 0.1}),
    ("DCFW", {"constraint": "L2Ball(0.1)", "max_inner_steps": 64}),
    ("SpectralFW", {"constraint": "PerSlice(SpectralBall(0.3))"}),
]
#: Interleaved shards must be even, which those of the last method's shapes are not.
BY_HAND = list(itertools.product(PLACEMENTS, range(len(METHODS))))[:-1]
FAULTS = ["missing", "nan", "write"]


class Block(nn.Module):
    def __init__(self):
        super().__init__()
        self.attention, self.out = nn.MultiheadAttention(8, 2, bias=False), nn.Linear(8, 8)
        self.up, self.down = nn.Linear(8, 24), nn.Linear(24, 8)

    def forward(self, x):
        x = x + self.out(self.attention(x[None], x[None], x[None])[0][0])
        return x + self.down(self.up(x).tanh())


def network(layers=4):
    """Nine tokens shard unevenly, and the head's two rows leave other ranks empty."""
    torch.manual_seed(0)
    return nn.Sequential(nn.Embedding(9, 8), *(Block() for _ in range(layers)), nn.Linear(8, 2)).double()


def spread(model, layout, size):
    """Return the model laid out over the ranks, and the options that its optimizer needs."""
    if layout == "ddp":
        return nn.parallel.DistributedDataParallel(model), {"process_group": dist.group.WORLD}
    if layout == "fsdp":
        return fully_shard(model, mesh=init_device_mesh("cpu", (size,))), {}
    mesh = init_device_mesh("cpu", (size // 2, 2), mesh_dim_names=("dp", "tp"))
    if "tp" in layout:
        for block in model[1:-1]:
            parallelize_module(block, mesh["tp"], {"up": ColwiseParallel(), "down": RowwiseParallel()})
        model = model if layout == "tp" else fully_shard(model, mesh=mesh["dp"])
        return model, {"process_group": mesh.get_group("tp")}  # for the matrices that it leaves whole
    return fully_shard(model, mesh=mesh), {}


def weights(optimizer):
    return [getattr(p, "full_tensor", p.detach)().detach().clone() for p in parameters_of(optimizer)]


def backward(model, step):
    model.zero_grad()
    (model((torch.arange(12) * (step + 1)) % 7) - 1).square().mean().backward()


def train(model, optimizer, steps):
    for step in steps:
        backward(model, step)
        optimizer.step()
    return weights(optimizer)


def cost(optimizer):
    """Return the products and the collectives of one more step."""
    with FlopCounterMode(display=False) as products, Traffic() as traffic:
        optimizer.step()
    return products.get_total_flops(), len(traffic.sizes)


def by_hand(kind, options, place=lambda x: x):
    """Step tensors that no model would have, with empty and uneven shards. One row has no gradient."""
    shapes = [(3, 4, 5), (1, 2, 3)] * 2 if kind == "SpectralFW" else [(8, 4)] * 3 + [(5, 3), (1, 7)]
    shapes = shapes[:3] if getattr(place, "even", False) and kind != "SpectralFW" else shapes
    starts = [
        gradient(torch.empty(shape, dtype=torch.float64), 9 + index) for index, shape in enumerate(shapes)
    ]
    optimizer = getattr(fw, kind)(params := [nn.Parameter(place(x)) for x in starts], **options)
    for step in range(3):
        for index, (param, start) in enumerate(zip(params, starts, strict=True)):
            param.grad = place(gradient(start, step + 20 * index).index_fill(0, torch.tensor([0]), index % 2))
        optimizer.step()
    return weights(optimizer)


def placer(mesh, name):
    def place(x):
        return distribute_tensor(x, mesh, PLACEMENTS[name])

    place.even = name == "interleaved"
    return place


def with_a_fault(layout, fault, rank, size):
    model, options = spread(network(2), layout, size)
    optimizer = fw.AdamFW(
        fw.parameter_groups(model, {"*up.weight": "SpectralBall(1)", "*": "L2Ball(9)"}),
        max_inner_steps=12,
        **options,
    )
    before, victim = train(model, optimizer, range(1)), parameters_of(optimizer)[0]
    backward(model, 1)
    if rank == 1 and fault == "missing":
        victim.grad = None
    elif rank == 1:
        target = victim.grad if fault == "nan" else victim
        with torch.no_grad():
            getattr(target, "to_local", lambda: target)().mul_(
                torch.nan if fault == "nan" else 1 if layout == "ddp" else 9
            )
    optimizer.step()
    return before, weights(optimizer)


def most_gathered(size):
    """Return the most entries that the oracle is given between two exchanges, when 200 are allowed."""
    model, _ = spread(network(), "fsdp", size)
    optimizer, held, collect = fw.SpectralFW(model), [], fw.optim._ranks.owners._collect

    def counted(*given):
        stacks = collect(*given)
        held.append(sum(each.numel() for each in stacks))
        return stacks

    with patch("torch_fw.optim._ranks.owners.GATHERED", 200):
        train(model, optimizer, range(1))
        with patch("torch_fw.optim._ranks.owners._collect", counted):
            return train(model, optimizer, range(1, 3)), max(held)


def main(folder, rank, size):
    found = {"gathered": most_gathered(size)}
    for layout in LAYOUTS[size]:
        for layers in (4, 8):
            model, options = spread(network(layers), layout, size)
            optimizer = fw.SpectralFW(model, **options)
            found[layout, layers] = train(model, optimizer, range(3)), *cost(optimizer)
    for layout, fault in itertools.product(["ddp", "fsdp"], FAULTS):
        found[layout, fault] = with_a_fault(layout, fault, rank, size)
    for index, (kind, options) in enumerate(METHODS):
        found["replicas", index] = by_hand(kind, options | {"process_group": dist.group.WORLD})
    mesh = init_device_mesh("cpu", (size // 2, 2))
    for name, index in BY_HAND if size == 4 else ():
        found[name, index] = by_hand(*METHODS[index], placer(mesh, name))

    # Saved by two ranks, and loaded by four.
    model, _ = spread(network(), "fsdp", size)
    optimizer = fw.SpectralFW(model)
    train(model, optimizer, range(2 if size == 2 else 0))
    state = dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))
    (dcp.save if size == 2 else dcp.load)(state, checkpoint_id=folder / "saved")
    set_state_dict(model, optimizer, model_state_dict=state["model"], optim_state_dict=state["optimizer"])
    found["resumed"] = train(model, optimizer, range(2, 3))

    model, _ = spread(network(), "ddp", size)
    for steps in (range(2), range(2, 3)):
        optimizer = ZeroRedundancyOptimizer(fw.SpectralFW(model).param_groups, fw.SpectralFW)
        if steps[0]:
            optimizer.load_state_dict(torch.load(folder / "zero.pt", weights_only=True))
        found["zero"] = train(model, optimizer, steps)
        optimizer.consolidate_state_dict()
        if rank == 0:
            torch.save(optimizer.state_dict(), folder / "zero.pt")
        dist.barrier()
    return found


if __name__ == "__main__":
    fork_ranks(main)
