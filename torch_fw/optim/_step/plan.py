"""Sorts the parameters of a step into buckets."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, TypeVar

import torch

from ...constraints.numerics import tuned_for_cpu, working_dtype
from ...constraints.sizes import Sizes, unit_of
from .._ranks.layout import Ranks, local
from .._ranks.owners import deal
from .buckets import Bucket, Stack
from .joint import Joint
from .packing import WIDTH, Pack, rows_for
from .scratch import SMALL, Scratch
from .settings import Settings, Task, step_count

#: The entries of a bucket. A CPU wants it in its cache; a GPU wants few launches, and shards few exchanges.
_CACHED, ROOM = 2**18, 2**25

#: From so many stacks on, those whose sets differ only in radius are joined.
_MANY_SIZES = 32

_Item = TypeVar("_Item")


class _Kind(NamedTuple):
    """What the stacks of a bucket have in common."""

    settings: Settings
    repair: bool
    ranks: Ranks | None
    step: int
    device: torch.device
    dtype: torch.dtype
    sets: Hashable


def plan(tasks: list[Task], process_group: Any, scratch: Scratch | None = None) -> Iterator[Bucket]:
    """Yield buckets that are small enough to take turns with the memory. With `scratch`, boxes are packed."""
    work: Counter[int] = Counter()
    for task in (task for task in tasks if task.settings.joint):
        pairs = zip(task.params, task.states, strict=True)
        if each_alone := [
            Stack(task.constraint, [param], [state]) for param, state in pairs if param.numel()
        ]:
            bucket = Bucket(
                task.settings, task.repair, Joint([s.params[0] for s in each_alone]), 0, each_alone
            )
            bucket.step = 1 + max((step_count(s) for part in bucket.held() for s in part.states), default=0)
            yield bucket
    kinds = _sort([task for task in tasks if not task.settings.joint], process_group)
    yield from _of_many_sizes(kinds, scratch or Scratch()) if len(kinds) >= _MANY_SIZES else ()
    for kind, stacks in kinds.items():
        members = [stack for stack in stacks.values() if stack.params[0].numel()]
        if (
            members
            and kind.ranks
            and kind.ranks.exchanges()
            and members[0].constraint.vertex_form != "sphere"
        ):
            filled = _deal(members, kind.ranks, work)
        else:
            filled = _divide(members, kind, scratch) if members else []
        for each in filled:
            yield Bucket(kind.settings, kind.repair, kind.ranks, kind.step, each)


def _sort(tasks: list[Task], process_group: Any) -> dict[_Kind, dict[Any, Stack]]:
    """Return a stack for each set and shape, by the kind of bucket that it belongs in."""
    kinds: dict[_Kind, dict[Any, Stack]] = {}
    for task in (task for task in tasks if task.params):
        constraint, mixes, alike = task.constraint, _mixes(task), {}
        sets = key = _key(constraint)
        if (costly := constraint and constraint.costly) and constraint and constraint.at_origin:
            # Matrix balls of any size share a bucket, so that ranks have many oracles to divide at once.
            abilities = map(constraint.supports, ("repair", "project"))
            sets = (constraint.solid, constraint.smooth, constraint.vertex_form, *abilities)
        for param, state in zip(task.params, task.states, strict=True):
            place = (Ranks.of(param), step_count(state) + 1, param.device, param.dtype, param.shape)
            if place not in alike:
                ranks = (place[0] or Ranks()).sharing(process_group) if costly else place[0]
                if ranks:
                    dims = constraint.independent_dims(param.ndim) if constraint else range(param.ndim)
                    ranks = ranks._replace(local=frozenset(dims))
                shared = "mixed" if mixes and not ranks else sets
                stacks = kinds.setdefault(_Kind(task.settings, task.repair, ranks, *place[1:4], shared), {})
                alike[place] = stacks.setdefault((key, param.shape), Stack(constraint, [], []))
            alike[place].params.append(param)
            alike[place].states.append(state)
    return kinds


def _of_many_sizes(kinds: dict[_Kind, dict[Any, Stack]], scratch: Scratch) -> Iterator[Bucket]:
    """Take out small tensors that each have a radius of their own, and would each cost a bucket's calls."""
    alike = defaultdict(list)
    for kind, stacks in kinds.items():
        settings, half = kind.settings, kind.dtype.itemsize < 4
        for key, stack in (
            stacks.items()
            if not (kind.ranks or settings.fused or settings.method in ("paced", "diameter"))
            else ()
        ):
            unit, radius = unit_of(stack.constraint)
            rounded_inwards = unit and unit.limits and (half or settings.centered)
            if unit and not rounded_inwards and 0 < stack.params[0].numel() < SMALL:
                alike[kind._replace(sets=unit), key[1]].append((stacks, key, radius))
    for (kind, _), places in alike.items():
        if len(places) < _MANY_SIZES:
            continue
        taken = [(stacks.pop(key), radius) for stacks, key, radius in places]
        members = [
            (*each, radius)
            for stack, radius in taken
            for each in zip(stack.params, stack.states, strict=True)
        ]
        for part in _fill(members, lambda member: member[0].numel(), _CACHED):
            params, states, radii = zip(*part, strict=True)
            if (key := (radii, kind.device, kind.dtype)) not in scratch.constants:
                scratch.constants[key] = torch.tensor(
                    radii, dtype=working_dtype(kind.dtype), device=kind.device
                )
            stack = Stack(Sizes(kind.sets, scratch.constants[key]), list(params), list(states))
            yield Bucket(kind.settings, kind.repair, None, kind.step, [stack])


def _mixes(task: Task) -> bool:
    """Tell whether the step asks only for the set's oracle, and a repair now and then. Such sets share."""
    constraint = task.constraint
    if constraint is None or task.settings.method != "paced" or constraint.entrywise:
        return False
    return constraint.at_origin and constraint.vertex_form != "sparse" and constraint.supports("repair")


def _key(constraint: Any) -> Hashable:
    """Return what equal sets share. A user's set need not be hashable, nor compare all that it holds."""
    try:
        if "__dataclass_fields__" in vars(type(constraint)):
            return frozenset([constraint])
    except TypeError:
        pass
    return id(getattr(constraint, "wrapped", constraint))


def _divide(stacks: list[Stack], kind: _Kind, scratch: Scratch | None) -> list[list[Stack]]:
    """Return the stacks of each bucket. All ranks go by the sizes of whole tensors, and so agree."""
    constraint, settings, cached = stacks[0].constraint, kind.settings, tuned_for_cpu(kind.device)
    shards = kind.ranks.shards() if kind.ranks else 1
    # A long inner loop leaves a stack alone once it has finished, and asks about many stacks at once.
    long_loop = settings.reads_back and not settings.fused
    most = _CACHED if cached else ROOM * shards
    pieces: list[tuple[int, Stack]] = []
    boxes = constraint is None or constraint.vertex_form == "box"
    if scratch and boxes and not kind.repair and kind.device.type in ("cpu", "cuda", "meta"):
        below = SMALL if cached or long_loop else math.inf
        pieces += _pack([each for each in stacks if each.params[0].numel() < below], most, scratch)
        stacks = [each for each in stacks if each.params[0].numel() >= below]
    for stack in stacks:
        size = stack.params[0].numel()
        if cached and stack.constraint and stack.constraint.costly:
            count = _CACHED // 2 // size
        else:
            count = most // size if size < SMALL or not (cached or long_loop) else 1
        for start in range(0, len(stack.params), max(1, count)):
            span = slice(start, start + max(1, count))
            piece = Stack(stack.constraint, stack.params[span], stack.states[span])
            pieces.append((size * len(piece.params), piece))
    room = ROOM * shards if kind.ranks or long_loop else most
    filled = _fill(sorted(pieces, key=lambda each: each[0]), lambda each: each[0], room)
    return [[stack for _, stack in each] for each in filled]


def _pack(stacks: list[Stack], most: int, scratch: Scratch) -> Iterator[tuple[int, Stack]]:
    def size(member: Any) -> int:
        return rows_for(member[0].numel()) * WIDTH

    for members in _fill([each for s in stacks for each in zip(s.params, s.states, strict=True)], size, most):
        params, states = map(list, zip(*members, strict=True))
        key = tuple(local(param).shape for param in params), params[0].device
        if key not in scratch.constants:
            scratch.constants[key] = Pack(*key)
        yield (
            sum(map(size, members)),
            Stack(stacks[0].constraint, params, states, pack=scratch.constants[key]),
        )


def _fill(items: list[_Item], size: Callable[[_Item], int], room: int) -> list[list[_Item]]:
    filled: list[list[_Item]] = []
    used = 0
    for item in items:
        if (used := used + size(item)) > room or not filled:
            filled.append([])
            used = size(item)
        filled[-1].append(item)
    return filled


def _deal(stacks: list[Stack], ranks: Ranks, work: Counter[int]) -> list[list[Stack]]:
    """Return the stacks of each round of owners."""
    members = [(stack, place) for stack in stacks for place in range(len(stack.params))]
    costs = [stack.constraint.oracle_cost(stack.params[0].shape) for stack, _ in members]
    filled = []
    for owners in deal(costs, [stack.params[0].numel() for stack, _ in members], ranks, work):
        parts: dict[int, Stack] = {}
        for index in sorted(owners, key=owners.__getitem__):
            stack, place = members[index]
            part = parts.setdefault(id(stack), Stack(stack.constraint, [], [], []))
            part.params.append(stack.params[place])
            part.states.append(stack.states[place])
            part.owners.append(owners[index])
        filled.append(list(parts.values()))
    return filled
