"""One rank of test_distributed.py: runs every scenario, and saves what each ended with."""

import itertools
import os
from unittest.mock import patch

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_fw as fw
from tests.optim.ranks import constrained_worker, rules
from tests.processes import fork_ranks

KINDS = ["StochasticFW", "DCFW", "AdamFW", "AdagradFW"]
SETS = ["LinfBall(0.3)", "L2Ball(0.9)", "L1Ball(3)", "KSparsePolytope(0.4, 0.3)", "NuclearBall(1.5)"]
SHARDED = [
    *((kind, {"constraint": constraint}) for kind, constraint in itertools.product(KINDS, SETS)),
    *((kind, {"constraint": SETS[0], "fused": True}) for kind in KINDS),
    *(("DCFW", {"constraint": constraint, "subproblem": "projection"}) for constraint in SETS[:3]),
    *(
        ("DCFW", {"constraint": constraint, "inner_tol": "adaptive", "max_inner_steps": 99})
        for constraint in SETS[:3]
    ),
    *(("AdamFW", {"constraint": constraint, "centered": True}) for constraint in SETS[::2]),
    ("StochasticFW", {"constraint": SETS[0], "rescale": "diameter"}),
    ("AdamFW", {"constraint": None}),
    ("Own", {"constraint": SETS[4]}),
    *(("AdamFW", {"constraint": each, "centered": True, "foreach": False}) for each in SETS[::4]),
]
#: These run in Triton's interpreter.
IN_KERNELS = [
    ("AdamFW", {"constraint": SETS[0], "centered": True}),
    ("StochasticFW", {"constraint": SETS[0], "rescale": "diameter"}),
    ("DCFW", {"constraint": "Box(-0.5, 0.6)"}),
]
REPLICATED = list(itertools.product(KINDS, (False, True)))
SAVED = {"constraint": "L2Ball(0.05)", "centered": True}


class Own(fw.FrankWolfeOptimizer):
    """A user's optimizer, which keeps a tensor of the weights' shape and one of another."""

    def __init__(self, params, lr=0.1, **options):
        super().__init__(params, lr, **options)

    def update(self, x, grad, constraint, group, state):
        state["mean"] = (state.get("mean", grad) + grad) / 2
        state["rows"] = state.get("rows", 1) + grad.square().sum(1, keepdim=True)
        return x + group["lr"] * (constraint.lmo(state["mean"] / state["rows"]) - x)


def class_of(kind):
    return Own if kind == "Own" else getattr(fw, kind)


def network(width=7):
    """Seven rows shard unevenly, and the last layer's one row leaves other ranks empty."""
    torch.manual_seed(0)
    layers = [
        nn.Linear(5, width, False),
        nn.Tanh(),
        nn.Linear(width, width, False),
        nn.Tanh(),
        nn.Linear(width, 1, False),
    ]
    return nn.Sequential(*layers).double()


def train(model, optimizer, steps, rank=0, size=1):
    for step in steps:
        x = torch.randn(12, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(step))[rank::size]
        optimizer.zero_grad()
        (model(x) - x[:, :1]).square().mean().backward()
        optimizer.step()
    return [
        p.detach().full_tensor() if hasattr(p, "full_tensor") else p.detach().clone()
        for p in model.parameters()
    ]


def mixed_groups(model):
    """The first set's oracle is iterative at width 100."""
    return fw.parameter_groups(model, {"2.*": fw.NuclearBall(60), "*": fw.LinfBall(0.5)})


def with_a_basis(name, folder=None, mesh=None, rank=0, size=1):
    """Two ranks save between two renewals of a nuclear ball's basis, and three go on from there."""
    model = fully_shard(network(40), mesh=mesh) if mesh else network(40)
    optimizer = (
        torch.optim.Adam(model.parameters())
        if name == "Adam"
        else fw.AdamFW(model.parameters(), constraint=None)
    )
    fw.constrain(optimizer, model, {"2.weight": fw.NuclearBall(15)})
    if size != 3:
        train(model, optimizer, range(4), rank, size)
    if mesh:
        state = dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))
        (dcp.save if size == 2 else dcp.load)(state, checkpoint_id=folder / f"basis of {name}")
        set_state_dict(model, optimizer, model_state_dict=state["model"], optim_state_dict=state["optimizer"])
    return train(model, optimizer, range(4, 12), rank, size)


class Traffic(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.sizes = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if "c10d" in func.namespace:
            self.sizes.append(
                max(each.numel() for each in tree_leaves(args) if isinstance(each, torch.Tensor))
            )
        return func(*args, **(kwargs or {}))


def replicated(kind, fused, folder, rank, size):
    model = nn.parallel.DistributedDataParallel(network(100))
    found = {"ddp": train(model, kind(mixed_groups(model), fused=fused), range(4), rank, size)}

    def zero():
        return ZeroRedundancyOptimizer(
            list(model.parameters()), kind, constraint=fw.LinfBall(0.5), fused=fused
        )

    model = nn.parallel.DistributedDataParallel(network())
    train(model, optimizer := zero(), range(2), rank, size)
    optimizer.consolidate_state_dict()
    if rank == 0:
        torch.save(optimizer.state_dict(), folder / "zero.pt")
    dist.barrier()
    (optimizer := zero()).load_state_dict(torch.load(folder / "zero.pt", weights_only=True))
    return found | {"zero": train(model, optimizer, range(2, 4), rank, size)}


def sharded(kind, options, mesh):
    model = fully_shard(network(), mesh=mesh)
    return model, class_of(kind)(model.parameters(), **options)


def in_kernels(model, optimizer, rank, size):
    """Return the weights, the exchanges of a step in which one rank's gradient is infinite, and its NaNs."""
    weights = train(model, optimizer, range(4), rank, size)
    model[0].weight.grad.to_local()[:rank, 0] = torch.inf
    with (
        Traffic() as traffic,
        patch("torch_fw.optim._fast.buckets.Bucket.gradients", None),  # batches would need that
    ):
        optimizer.step()
    return (
        weights,
        traffic.sizes,
        [float(p.full_tensor().isnan().double().mean()) for p in model.parameters()],
    )


def main(folder, rank, size):
    mesh, found = init_device_mesh("cpu", (size,)), {}
    for name in rules.OPTIMIZERS:
        found["rules", name] = constrained_worker.with_rules(name, folder, mesh, rank, size)
    found["gain"] = constrained_worker.with_a_large_gain(lambda model: fully_shard(model, mesh=mesh))
    found["joint"] = constrained_worker.with_joint_rules(
        lambda model: fully_shard(model, mesh=mesh), rank, size
    )
    found["early"] = constrained_worker.finished_early(folder, mesh, rank, size)
    found["disputes"] = constrained_worker.disputes(mesh, rank)
    for kind, fused in REPLICATED:
        found[kind, fused] = replicated(getattr(fw, kind), fused, folder, rank, size)
    for index, (kind, options) in enumerate(SHARDED):
        model, optimizer = sharded(kind, options, mesh)
        weights = train(model, optimizer, range(4), rank, size)
        gaps = [row.gap for row in fw.report(optimizer)]
        with Traffic() as traffic:
            optimizer.step()
        found[index] = weights, gaps, traffic.sizes
    for kind, options in IN_KERNELS if size == 2 and os.environ.get("TRITON_INTERPRET") else ():
        with patch.dict(os.environ, TORCH_FW_FUSED="triton"):
            found["kernels", kind] = in_kernels(*sharded(kind, {**options, "fused": True}, mesh), rank, size)
    for kind in [*KINDS, "Own"]:
        # Saved by two ranks, and loaded by three into an optimizer with other options.
        model, optimizer = sharded(
            kind, SAVED if size == 2 else {**SAVED, "lr": 7, "constraint": "L1Ball(1)"}, mesh
        )
        if size == 2:
            train(model, optimizer, range(2), rank, size)
        state = dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))
        (dcp.save if size == 2 else dcp.load)(state, checkpoint_id=folder / kind)
        set_state_dict(model, optimizer, model_state_dict=state["model"], optim_state_dict=state["optimizer"])
        found[kind] = train(model, optimizer, range(2, 4), rank, size)
    found["basis"] = [with_a_basis(name, folder, mesh, rank, size) for name in ("Adam", "AdamFW")]
    for original in (False, True):
        model = FullyShardedDataParallel(network(), device_id=torch.device("cpu"), use_orig_params=original)
        try:
            fw.DCFW(model.parameters(), constraint=SETS[1])
        except ValueError as error:
            found["flat", original] = str(error)
    return found


if __name__ == "__main__":
    fw.DCFW(network().parameters(), constraint=SETS[0], fused=True)  # builds the kernel once for all ranks
    fork_ranks(main)
