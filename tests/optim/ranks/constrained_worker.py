"""What a rank does for the tests of `constrain`, and of ranks that differ, in test_distributed.py."""

import warnings

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.fsdp import fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.nn.parallel import DistributedDataParallel

import torch_fw as fw
from tests.optim.ranks.rules import FITTED, LATER, STEPS, Network, constrained, train, weights

WAYS = ["ddp", "fsdp", "zero", "checkpoint"]


def zero(kind, params, **options):
    return ZeroRedundancyOptimizer(params, kind, **options)


def with_rules(name, folder, mesh, rank, size):
    first, second = range(2), range(2, STEPS)
    model = DistributedDataParallel(Network())
    found = {"ddp": train(model, constrained(name, model), range(STEPS), rank, size)}

    model = DistributedDataParallel(Network())
    train(model, optimizer := constrained(name, model, zero), first, rank, size)
    optimizer.consolidate_state_dict()
    if rank == 0:
        torch.save(optimizer.state_dict(), folder / "rules.pt")
    dist.barrier()
    (optimizer := constrained(name, model, zero)).load_state_dict(torch.load(folder / "rules.pt"))
    found["zero"] = train(model, optimizer, second, rank, size)

    def checkpoint(action):
        state = dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))
        action(state, checkpoint_id=folder / f"rules-{name}")
        return {"model_state_dict": state["model"], "optim_state_dict": state["optimizer"]}

    model = fully_shard(Network(), mesh=mesh)
    train(model, optimizer := constrained(name, model), first, rank, size)
    if size == 2:
        checkpoint(dcp.save)
    found["fsdp"] = train(model, optimizer, second, rank, size)
    optimizer = constrained(name, model)  # on other weights, so the centre and the radius must be loaded
    model.zero_grad()
    set_state_dict(model, optimizer, **checkpoint(dcp.load))
    return found | {"checkpoint": train(model, optimizer, second, rank, size)}


def finished_early(folder, mesh, rank, size):
    """Stop while the Gram matrices are being gathered. Return the weights that `finish` leaves."""

    def build(model, make=lambda kind, params, **options: kind(params, **options)):
        optimizer = make(torch.optim.AdamW, list(model.parameters()), lr=1e-3)
        return model, optimizer, fw.constrain(optimizer, model, FITTED | LATER, within=9)

    def ended(model, optimizer, handle, steps=2):
        train(model, optimizer, range(steps), rank, size)
        handle.finish()
        return weights(model)

    if mesh is None:
        return ended(*build(Network()))
    found = {"zero": ended(*build(DistributedDataParallel(Network()), zero))}
    for action in (dcp.save, dcp.load):
        model, optimizer, handle = build(fully_shard(Network(), mesh=mesh))
        train(model, optimizer, range(2 * (action is dcp.save)), rank, size)
        state = dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))
        action(state, checkpoint_id=folder / f"early-{size}")
        set_state_dict(model, optimizer, model_state_dict=state["model"], optim_state_dict=state["optimizer"])
        found[action.__name__] = ended(model, optimizer, handle, 0)
    return found


JOINT = {
    "ball": fw.Rule("*", fw.L2Ball(0.05), centered=True, joint=True),
    "lasso": fw.Rule("*", fw.L1Ball(1), relative=0.5, joint=True),
    "simplex": fw.Rule("*", fw.Simplex(9), joint=True),
    "zeros": fw.Rule("*", fw.Sparse(0.6), joint=True),
    "filters": fw.Rule("0.weight", fw.Sparse(0.5, block="outputs")),
}


def with_joint_rules(wrap=lambda model: model, rank=0, size=1):
    found = {}
    for name, rule in JOINT.items():
        model = wrap(Network())
        optimizer = torch.optim.AdamW(model.parameters(), 0.002)
        fw.constrain(optimizer, model, rule, within=2 * (not rule.constraint.convex))
        found[name] = train(model, optimizer, range(3), rank, size), fw.report(optimizer)[0].zeros
        if rule.constraint.convex:
            optimizer = fw.DCFW(fw.parameter_groups(model := wrap(Network()), rule))
            found[f"{name}, DCFW"] = train(model, optimizer, range(3), rank, size)
    return found


def with_a_large_gain(wrap=lambda model: model):
    """The gain lies in one shard, and outside the set that a vector gets by default."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(5, 7), nn.LayerNorm(7), nn.Linear(7, 1)).double()
    model[1].weight.data[0] = 14
    optimizer = fw.SpectralFW(model := wrap(model))
    for _ in range(2):
        optimizer.zero_grad()
        model(torch.eye(5).double()).square().mean().backward()
        optimizer.step()
    return [repr(group["constraint"]) for group in optimizer.param_groups], weights(model)


def _ruled(model, optimizer, rules, within=0):
    fw.constrain(optimizer, model, rules, within=within)
    return optimizer


def _ours(model, **options):
    return fw.AdamFW(model.parameters(), **{"constraint": fw.L2Ball(9), **options})


def _adam(model):
    return torch.optim.Adam(model.parameters())


#: Each builds an optimizer, which is another on the odd rank.
DISPUTES = {
    "radius": lambda model, odd: _ours(model, constraint=fw.L2Ball(9 + odd)),
    "kind": lambda model, odd: _ours(model, constraint=fw.NuclearBall(9) if odd else fw.LinfBall(9)),
    "centre": lambda model, odd: _ours(model, centered=odd),
    "rule": lambda model, odd: _ruled(model, _adam(model), {"*": fw.L2Ball(9) if odd else fw.Box(-9, 9)}),
    "within": lambda model, odd: _ruled(model, _adam(model), {"*": fw.Sparse(0.5)}, 5 + odd),
    "names": lambda model, odd: _ruled(model, _adam(model), {"*" if odd else "0.*": fw.L2Ball(9)}),
    "convexity": lambda model, odd: _ruled(model, _ours(model), {"0.*": fw.UnitNorm(1) if odd else None}),
}


def _outcome(model, optimizer):
    """Return the error or the warnings of a step, and whether it moved the weights."""
    before = weights(model)
    model(torch.ones(3)).sum().backward()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            optimizer.step()
            said = [str(each.message) for each in caught if "rank" in str(each.message)]
        except ValueError as error:
            said = [f"ValueError: {error}"]
    return said, not all(map(torch.equal, before, weights(model)))


def disputes(mesh, rank):
    def network():
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(3, 3, False), nn.Linear(3, 3, False))

    found, odd = {}, rank == 1
    for name, build in DISPUTES.items():
        model = fully_shard(network(), mesh=mesh)
        found[name] = _outcome(model, build(model, odd))
    for name, group in (("group", dist.group.WORLD), ("ddp", None)):
        model = DistributedDataParallel(network())
        found[name] = _outcome(model, _ours(model, constraint=fw.L2Ball(9 + odd), process_group=group))
    for name in ("rule", "within"):
        model = DistributedDataParallel(network())
        found[f"ddp {name}"] = _outcome(model, DISPUTES[name](model, odd))
    model = DistributedDataParallel(network())
    found["agreed"] = _outcome(model, _ours(model))
    # Each rank steps one matrix of the same shape, in a set of its own.
    rules = {"0.*": fw.L2Ball(8), "1.*": fw.L2Ball(9)}
    model = DistributedDataParallel(network())
    found["zero rules"] = _outcome(
        model, _ruled(model, zero(torch.optim.Adam, list(model.parameters())), rules)
    )
    groups = [
        {"params": [p], "constraint": each}
        for p, each in zip(model.parameters(), rules.values(), strict=True)
    ]
    found["zero groups"] = _outcome(model, zero(fw.AdamFW, groups, constraint=None))
    return found
