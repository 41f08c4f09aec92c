"""Bounds on several tensors together, which may be less than what each allows alone.

The two halves of a tensor together move no further than the tensor. Nor do a maximum and a minimum of the
same two tensors, since between them they hold each entry once.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._trace import Memory, Step, Value

_UPPER = ("amax", "clamp_min", "max", "maximum", "relu")
_LOWER = ("amin", "clamp_max", "min", "minimum")


class Unbounded(Exception):
    """An operation that is known, in a use that has no bound."""


class Piece(NamedTuple):
    """Entries of a storage as it stood. The two sides of one `source` together obey `bound`."""

    source: Hashable
    side: bool
    storage: Hashable
    bound: float
    counts: Tensor


def coverage(view: Tensor) -> Tensor:
    """Count how often the view shows each entry of its storage."""
    size = view.untyped_storage().nbytes() // view.element_size()
    positions = torch.arange(size).as_strided(view.shape, view.stride(), view.storage_offset())
    return positions.flatten().bincount(minlength=size)


def pieces_of(*values: Any) -> list[Piece]:
    """Return a piece for each argument that depends on the input."""
    pieces = []
    for x in values:
        if not isinstance(x, Value) or not x.sample.numel():
            continue
        if not x.sample.is_floating_point():
            raise Unbounded(f"it uses {x.sample.dtype} values, which jump as the input moves")
        counts, storage = coverage(x.sample), (x.memory, x.memory.writes)
        if x.memory.unwritten is not None and counts[x.memory.unwritten].any():
            raise Unbounded("it reads entries of an empty tensor that were never written")
        source, side = x.memory.half or (storage, True)
        pieces.append(Piece(source, side, storage, x.memory.bound, counts))
    return pieces


def joint_bound(pieces: Iterable[Piece]) -> float:
    """Return the bound on all the pieces side by side. An entry that is shown c times adds √c."""
    counts: dict[tuple[Hashable, bool, Hashable], Any] = defaultdict(int)
    bounds: dict[Hashable, float] = defaultdict(float)
    for piece in pieces:
        counts[piece[:3]] = counts[piece[:3]] + piece.counts
        bounds[piece.source] = max(bounds[piece.source], piece.bound)
    copies: dict[tuple[Hashable, bool], int] = defaultdict(int)
    for (source, side, _), each in counts.items():
        copies[source, side] += int(each.max())
    most = {source: max(copies[source, True], copies[source, False]) for source in bounds}
    return math.hypot(*(bound * math.sqrt(most[source]) for source, bound in bounds.items()))


def bound_of(*values: Any) -> float:
    """Return the bound on one argument, or on several side by side."""
    return joint_bound(pieces_of(*values))


def identity(x: Value) -> Hashable:
    """Return what two values share only if they are the same view of a storage that has not changed."""
    return x.memory, x.memory.writes, x.sample.shape, x.sample.stride(), x.sample.storage_offset()


def made_by(x: Any, name: str) -> Any:
    """Return the identity of the argument from which an operation of this name made `x`, if one did."""
    origin = x.memory.origin if isinstance(x, Value) else None
    return origin[2] if origin and origin[:2] == (name, identity(x)) else None


def _half(step: Step) -> tuple[Hashable, bool] | None:
    """Say of a maximum or a minimum what it is taken over, and which of the two it is."""
    given, name, shape = step.arguments, step.name, step.outputs[0].sample.shape
    if name == "clamp" and (given["min"] is None) != (given["max"] is None):
        name = "clamp_max" if given["min"] is None else "clamp_min"
    if name not in _UPPER + _LOWER or not isinstance(x := given["self"], Value):
        return None
    upper = name in _UPPER
    if name in ("amax", "amin", "max", "min"):
        dims = torch.tensor(given.get("dim", [])).flatten().tolist()
        over = frozenset(dim % max(x.sample.ndim, 1) for dim in dims)
        return (("over", identity(x), over), upper) if x.sample.numel() > math.prod(shape) else None
    other: Any = 0 if name == "relu" else given.get("other", given.get("min" if upper else "max"))
    if x.sample.shape != shape or isinstance(other, Tensor):
        return None
    if isinstance(other, Value):
        return (frozenset(map(identity, (x, other))), upper) if other.sample.shape == shape else None
    if negated := made_by(x, "neg"):  # max(−x, c) is −min(x, −c)
        return ("at", negated, -other), not upper
    return ("at", identity(x), other), upper


def write(step: Step, bound: float) -> None:
    """Record on the storage of a step's result what is now known of it."""
    result, source = step.outputs[0], step.arguments.get("self")
    memory: Memory = result.memory
    written = coverage(result.sample) > 0
    half = origin = pieces = None
    if written.all():
        half, memory.unwritten = _half(step), written if "empty" in step.name else None
        kept = step.name == "neg" or (step.name == "mean" and step.arguments.get("keepdim"))
        origin = identity(source) if kept and isinstance(source, Value) else None
    else:  # the rest of the storage is as it was
        alone = [Piece(object(), True, None, each, torch.ones(1)) for each in (memory.bound, bound)]
        new = step.arguments.get("src") if step.name == "copy" else None
        plain = isinstance(new, Value) and new.sample.numel() == result.sample.numel()
        pieces = (memory.pieces or alone[:1]) + (pieces_of(new) if plain else alone[1:])
        bound = joint_bound(pieces)
        memory.unwritten = None if memory.unwritten is None else memory.unwritten & ~written
    memory.bound, memory.writes, memory.half, memory.pieces = bound, memory.writes + 1, half, pieces
    memory.origin = origin and (step.name, identity(result), origin)
