"""Makes all ranks plan the same step, or stop together. Ranks with different plans would hang."""

import dataclasses
import sys
import zlib
from collections import Counter
from numbers import Real
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parameter import is_lazy

from ...constraints import Constraint
from ..options import Group, constraint_of, describe, parameter_name
from .exchange import all_reduce, carrier
from .layout import holds_replicas, is_distributed

_known: dict[int, tuple[Any, int]] = {}  # a set is held, so that no other takes its id
_asked: Counter[int] = Counter()  # the optimizers so far that hold parameters of the same names and shapes


def agree(groups: list[Group], process_group: Any, skipped: set[int], changed: set[int]) -> None:
    """Add to both sets of parameter ids those that any rank has in them. Raise if the ranks' sets differ."""
    by_mesh: dict[Any, list[tuple[Tensor, int, int, int]]] = {}
    if process_group is not None or "torch.distributed.tensor" in sys.modules:
        for index, group in enumerate(groups):
            for place, param in enumerate(group["params"]):
                if is_distributed(param) or process_group is not None:
                    mark = hash((_mark(group), *(() if is_lazy(param) else param.shape))) % 2**30
                    by_mesh.setdefault(getattr(param, "device_mesh", None), []).append(
                        (param, mark, index, place)
                    )
    disputed = []
    for mesh, members in by_mesh.items():
        own = [(id(param) in skipped, id(param) in changed, mark, -mark) for param, mark, _, _ in members]
        flags = torch.tensor(own, dtype=torch.int32, device="cpu")
        replicas = [process_group] if holds_replicas(process_group, mesh) else []
        for ranks in ([] if mesh is None else mesh.get_all_groups()) + replicas:
            # Where the group has a back end for the CPU, the device is not waited for.
            device = flags.device if carrier(ranks, flags.device) == flags.device else members[0][0].device
            flags = all_reduce(flags.to(device), ranks, largest=True).cpu()
        for (param, _, *where), (skip, change, most, negated_least) in zip(
            members, flags.tolist(), strict=True
        ):
            skipped.update([id(param)] * skip)
            changed.update([id(param)] * change)
            disputed += [where] * (most != -negated_least)
    if disputed:
        index, place = disputed[0]
        raise ValueError(
            f"the ranks disagree on the set of {describe(groups[index], index, place)}, which here is "
            f"{constraint_of(groups[index])!r}: give every rank the same sets. One that goes by the weights, "
            "as with relative=, must be made once every rank has them"
        )


def _mark(group: Group) -> int:
    within = getattr(group.get("deadline"), "within", 0)
    return (
        4 * (fingerprint(constraint_of(group)) + within) + 2 * group.get("joint", False) + group["centered"]
    )


def fingerprint(constraint: Constraint | None) -> int:
    if id(constraint) not in _known:
        if len(_known) > 2**12:
            _known.clear()
        _known[id(constraint)] = constraint, zlib.crc32(repr(_essence(constraint)).encode())
    return _known[id(constraint)][1]


def _essence(value: Any) -> Any:
    """Return what ranks must have in common. That leaves out addresses, devices and the last digits."""
    if isinstance(value, Constraint):
        fields: list[str] = (
            [each.name for each in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
        )
        own = [
            (name, each) for name, each in vars(value).items() if name in fields or isinstance(each, float)
        ]
        return type(value).__name__, [_essence(each) for _, each in sorted(own)]
    if isinstance(value, (list, tuple)):
        return list(map(_essence, value))
    if isinstance(value, Tensor) and not (value.is_meta or is_distributed(value)):
        return zlib.crc32(value.detach().to("cpu", torch.float32).contiguous().numpy().tobytes())
    return f"{float(value):.6g}" if isinstance(value, Real) else value if isinstance(value, str) else None


def differs_elsewhere(groups: list[Group]) -> bool:
    """Tell whether a rank that got here sooner has other sets, for parameters that `agree` does not cover.

    Under plain DDP we are given no group, and a collective could hang. So this asks the job's store.
    """
    if not (dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1):
        return False
    # Names tell replicas from the parts that ZeRO or a pipeline gives each rank.
    members = [
        (parameter_name(group, index, place), param.shape, _mark(group))
        for index, group in enumerate(groups)
        for place, param in enumerate(group["params"])
        if not (is_distributed(param) or is_lazy(param))
    ]
    shapes = zlib.crc32(repr([member[:2] for member in members]).encode())
    own = str(hash(tuple(mark for *_, mark in members)))
    _asked[shapes] += 1
    try:
        store = dist.distributed_c10d._get_default_store()
        return store.compare_set(f"torch_fw/{shapes}/{_asked[shapes]}", "", own) != own.encode()
    except RuntimeError:  # the store has ended, or is a fake
        return False
