"""Makes all ranks plan the same step, or stop together. Ranks with different plans would hang."""

import sys
import zlib
from collections import Counter, defaultdict
from contextlib import suppress
from itertools import compress
from numbers import Real
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parameter import is_lazy

from ...constraints import Constraint
from .._callers import warn
from ..options import Group, constraint_of, describe, named
from .layout import all_reduce, carrier, holds_replicas, is_distributed

_ADVICE = "give every rank the same sets and within=, and use relative= only once every rank has the weights"
_known: dict[int, tuple[Any, int]] = {}  # a set is held, so that no other takes its id
_asked: Counter[int] = Counter()  # the optimizers so far that hold parameters of the same names and shapes


def agree(groups: list[Group], process_group: Any, skipped: set[int], changed: set[int]) -> None:
    """Add to both sets of parameter ids those that any rank has in them. Raise if the ranks' sets differ."""
    by_mesh: dict[Any, dict[Tensor, int]] = defaultdict(dict)
    if process_group is not None or "torch.distributed.tensor" in sys.modules:
        for group in groups:
            for param in (p for p in group["params"] if process_group is not None or is_distributed(p)):
                mark = hash((_mark(group), *(() if is_lazy(param) else param.shape))) % 2**30
                by_mesh[getattr(param, "device_mesh", None)][param] = mark
    disputed: list[Tensor] = []
    for mesh, marks in by_mesh.items():
        own = [(id(param) in skipped, id(param) in changed, mark, -mark) for param, mark in marks.items()]
        flags = torch.tensor(own, dtype=torch.int32, device="cpu")
        replicas = [process_group] if holds_replicas(process_group, mesh) else []
        for ranks in ([] if mesh is None else mesh.get_all_groups()) + replicas:
            # Where the group has a back end for the CPU, the device is not waited for.
            device = "cpu" if carrier(ranks, flags.device) == flags.device else next(iter(marks)).device
            flags = all_reduce(flags.to(device), ranks, largest=True).cpu()
        skipped.update(compress(map(id, marks), flags[:, 0].tolist()))
        changed.update(compress(map(id, marks), flags[:, 1].tolist()))
        disputed += compress(marks, (flags[:, 2] != -flags[:, 3]).tolist())
    if disputed:
        group, param, name = next(each for each in named(groups) if each[1] is disputed[0])
        cause = f"the ranks disagree on the set of {describe(param, name)}"
        raise ValueError(f"{cause}, which here is {constraint_of(group)!r}: {_ADVICE}")


def _mark(group: Group) -> int:
    rule = fingerprint(constraint_of(group)) + getattr(group.get("deadline"), "within", 0)
    return 4 * rule + 2 * group.get("joint", False) + group["centered"]


def fingerprint(constraint: Constraint | None) -> int:
    if id(constraint) not in _known:
        if len(_known) > 2**12:
            _known.clear()
        _known[id(constraint)] = constraint, zlib.crc32(repr(_essence(constraint)).encode())
    return _known[id(constraint)][1]


def _essence(value: Any) -> Any:
    """Return what ranks must have in common. That leaves out addresses, devices and the last digits."""
    if isinstance(value, Constraint):
        fields = getattr(value, "__dataclass_fields__", ())
        own = [each for key, each in sorted(vars(value).items()) if key in fields or isinstance(each, float)]
        return type(value).__name__, _essence(own)
    if isinstance(value, (list, tuple)):
        return list(map(_essence, value))
    if isinstance(value, Tensor) and not (value.is_meta or is_distributed(value)):
        return zlib.crc32(value.detach().to("cpu", torch.float32).contiguous().numpy().tobytes())
    return f"{float(value):.6g}" if isinstance(value, Real) else value if isinstance(value, str) else None


def warn_if_replicas_differ(groups: list[Group]) -> None:
    """Warn if a rank that got here sooner has other sets, for parameters that `agree` does not cover.

    Under plain DDP we are given no group, and a collective could hang. So this asks the job's store.
    """
    if not (dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1):
        return
    # Names tell replicas from the parts that ZeRO or a pipeline gives each rank.
    members = [each for each in named(groups) if not (is_distributed(each[1]) or is_lazy(each[1]))]
    shapes = zlib.crc32(repr([(name, param.shape) for _, param, name in members]).encode())
    own = str(hash(tuple(_mark(group) for group, _, _ in members)))
    _asked[shapes] += 1
    with suppress(RuntimeError):  # the store has ended, or is a fake
        store = dist.distributed_c10d._get_default_store()
        if store.compare_set(f"torch_fw/{shapes}/{_asked[shapes]}", "", own) != own.encode():
            warn(f"another rank has other sets for such parameters, so replicas will drift apart: {_ADVICE}")
