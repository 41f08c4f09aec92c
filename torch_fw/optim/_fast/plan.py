"""Sorts the parameters of a step into buckets."""

import functools
import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import torch

from ...constraints import L2Ball
from ...constraints.adapter import acts_as
from ...constraints.numerics import tuned_for_cpu
from .._ranks.layout import Ranks, local
from .._ranks.owners import deal
from .._step.settings import Settings, Task, step_count
from ..choices import choices, oracle_cost
from .buckets import SMALL, Bucket, Stack
from .joint import Joint
from .packing import WIDTH, Pack, rows_for

#: The entries of a bucket. A CPU wants it in its cache; a GPU wants few launches, and shards few exchanges.
_CACHED, ROOM = 2**18, 2**25

_Item = TypeVar("_Item")


class _Kind(NamedTuple):
    """What the stacks of a bucket have in common."""

    settings: Settings
    ranks: Ranks | None
    step: int
    device: torch.device
    dtype: torch.dtype
    sets: Hashable


class Planner:
    """Keeps the buckets for as long as the same parameters have equal settings and equal step counts."""

    def __init__(self) -> None:
        self._make_pack = functools.lru_cache(maxsize=64)(Pack)
        self._key: Any = None
        self._kept: list[tuple[Bucket, int]] = []  # each with the place of a task that has its settings

    def plan(self, tasks: list[Task], is_new: bool, process_group: Any = None) -> Iterator[Bucket]:
        joint = [task for task in tasks if task.settings.joint]
        yield from plan(joint, process_group)
        tasks, first = [task for task in tasks if not task.settings.joint], dict[Settings, int]()
        counts = [step_count(state) for task in tasks for state in task.states]
        alike = [first.setdefault(task.settings, at) for at, task in enumerate(tasks)]
        key = [_key(task.constraint) for task in tasks], alike, [count - counts[0] for count in counts]
        if is_new or key != self._key:
            buckets = plan(tasks, process_group, self._make_pack)
            self._key, self._kept = key, [(each, first[each.settings]) for each in buckets]
        for bucket, place in self._kept:
            step = step_count(bucket.states[0]) + 1
            yield replace(bucket, settings=tasks[place].settings.at(step), step=step)


def plan(tasks: list[Task], process_group: Any, make_pack: Any = None) -> Iterator[Bucket]:
    """Yield buckets that are small enough to take turns with the memory. `make_pack` has boxes packed."""
    work: Counter[int] = Counter()
    for task in (task for task in tasks if task.settings.joint):
        pairs = zip(task.params, task.states, strict=True)
        if stacks := [Stack(task.constraint, [param], [state]) for param, state in pairs if param.numel()]:
            bucket = Bucket(task.settings, Joint([s.params[0] for s in stacks]), 0, stacks)
            counts = (step_count(state) for part in bucket.stepped() for state in part.states)
            bucket.step = 1 + max(counts, default=0)
            yield bucket
    for kind, alike in _sort([task for task in tasks if not task.settings.joint], process_group).items():
        if not (stacks := [stack for stack in alike.values() if stack.params[0].numel()]):
            continue
        if kind.ranks and kind.ranks.exchanges() and not acts_as(stacks[0].constraint, L2Ball):
            filled = _deal(stacks, kind.ranks, work)
        else:
            filled = _divide(stacks, kind, make_pack)
        for each in filled:
            yield Bucket(kind.settings, kind.ranks, kind.step, each)


def _sort(tasks: list[Task], process_group: Any) -> dict[_Kind, dict[Any, Stack]]:
    """Return a stack for each set and shape, by the kind of bucket that it belongs in."""
    kinds: dict[_Kind, dict[Any, Stack]] = {}
    for task in (task for task in tasks if task.params):
        constraint, alike = task.constraint, {}
        sets = key = _key(constraint)
        costly = constraint is not None and choices(constraint).costly
        if costly and constraint and constraint.at_origin:
            # Matrix balls of any size share a bucket, so that ranks have many oracles to divide at once.
            abilities = map(constraint.supports, ("repair", "project"))
            sets = (constraint.solid, constraint.smooth, *abilities)
        for param, state in zip(task.params, task.states, strict=True):
            place = (Ranks.of(param), step_count(state) + 1, param.device, param.dtype, param.shape)
            if place not in alike:
                ranks = (place[0] or Ranks()).sharing(process_group) if costly else place[0]
                if ranks:
                    dims = constraint.independent_dims(param.ndim) if constraint else range(param.ndim)
                    ranks = ranks._replace(local=frozenset(dims))
                stacks = kinds.setdefault(_Kind(task.settings, ranks, *place[1:4], sets), {})
                alike[place] = stacks.setdefault((key, param.shape), Stack(constraint, [], []))
            alike[place].params.append(param)
            alike[place].states.append(state)
    return kinds


def _key(constraint: Any) -> Hashable:
    """Return what equal sets share. A user's set need not be hashable, nor compare all that it holds."""
    try:
        if "__dataclass_fields__" in vars(type(constraint)):
            return frozenset([constraint])
    except TypeError:
        pass
    return id(getattr(constraint, "wrapped", constraint))


def _divide(stacks: list[Stack], kind: _Kind, make_pack: Any) -> list[list[Stack]]:
    """Return the stacks of each bucket. All ranks go by the sizes of whole tensors, and so agree."""
    constraint, settings, cached = stacks[0].constraint, kind.settings, tuned_for_cpu(kind.device)
    shards = kind.ranks.shards() if kind.ranks else 1
    # A long inner loop leaves a stack alone once it has finished, and asks about many stacks at once.
    long_loop = settings.reads_back
    most = _CACHED if cached else ROOM * shards
    pieces: list[tuple[int, Stack]] = []
    boxes = constraint is None or constraint.limits is not None
    if make_pack and boxes and kind.device.type in ("cpu", "cuda", "meta"):
        below = SMALL if cached or long_loop else math.inf
        pieces += _pack([each for each in stacks if each.params[0].numel() < below], most, make_pack)
        stacks = [each for each in stacks if each.params[0].numel() >= below]
    for stack in stacks:
        size = stack.params[0].numel()
        if cached and stack.constraint and choices(stack.constraint).costly:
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


def _pack(stacks: list[Stack], most: int, make_pack: Any) -> Iterator[tuple[int, Stack]]:
    def size(member: Any) -> int:
        return rows_for(member[0].numel()) * WIDTH

    for members in _fill([each for s in stacks for each in zip(s.params, s.states, strict=True)], size, most):
        params, states = map(list, zip(*members, strict=True))
        shapes = tuple(local(param).shape for param in params)
        pack = make_pack(shapes, params[0].device) if params[1:] else None
        yield sum(map(size, members)), Stack(stacks[0].constraint, params, states, pack=pack)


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
    costs = [oracle_cost(stack.constraint, stack.params[0].shape) for stack, _ in members]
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
