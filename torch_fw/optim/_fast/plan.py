"""Sorts the parameters of a step into buckets."""

import math
from collections import Counter
from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import torch

from ...constraints import KSparsePolytope, KSupportBall, L1Ball, L2Ball, PerSlice
from ...constraints.adapter import acts_as
from ...constraints.numerics import tuned_for_cpu
from .._ranks.layout import Ranks, local
from .._ranks.owners import deal
from .._step.settings import Settings, Task, step_count
from ..choices import choices, oracle_cost
from .buckets import SMALL, Bucket, Stack
from .joint import Joint
from .packing import Pack

#: The entries of a bucket. A CPU wants it in its cache; a GPU wants few launches, and shards few exchanges.
_CACHED, ROOM = 2**18, 2**25
_OF_VECTORS = (L1Ball, L2Ball, KSparsePolytope, KSupportBall)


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
        self._key: Any = None
        self._kept: list[tuple[Bucket, int]] = []  # each with the place of a task that has its settings

    def plan(self, tasks: list[Task], is_new: bool, process_group: Any = None) -> Iterator[Bucket]:
        yield from plan([task for task in tasks if task.settings.joint], process_group)
        tasks, first = [task for task in tasks if not task.settings.joint], dict[Settings, int]()
        counts = [step_count(state) for task in tasks for state in task.states]
        alike = [first.setdefault(task.settings, at) for at, task in enumerate(tasks)]
        key = [_key(task.constraint) for task in tasks], alike, [count - counts[0] for count in counts]
        if is_new or key != self._key:
            buckets = plan(tasks, process_group, packs=True)
            self._key, self._kept = key, [(each, first[each.settings]) for each in buckets]
        for bucket, place in self._kept:
            step = step_count(bucket.states[0]) + 1
            yield replace(bucket, settings=tasks[place].settings.at(step), step=step)


def plan(tasks: list[Task], process_group: Any, packs: bool = False) -> Iterator[Bucket]:
    """Yield buckets that are small enough to take turns with the memory. With `packs`, boxes are packed."""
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
        travels = kind.ranks and kind.ranks.exchanges() and not acts_as(stacks[0].constraint, L2Ball)
        for each in _deal(stacks, kind.ranks, work) if travels else _divide(stacks, kind, packs):
            yield Bucket(kind.settings, kind.ranks, kind.step, each)


def _sort(tasks: list[Task], process_group: Any) -> dict[_Kind, dict[Any, Stack]]:
    """Return a stack for each set and shape, by the kind of bucket that it belongs in."""
    kinds: dict[_Kind, dict[Any, Stack]] = {}
    for task in (task for task in tasks if task.params):
        constraint, alike = task.constraint, {}
        sets = key = _key(constraint)
        costly = constraint is not None and choices(constraint).costly
        by_rows = task.settings.by_rows and isinstance(constraint, PerSlice)  # `Rows` reads the bucket's set
        if costly and constraint and constraint.at_origin and not by_rows:
            # Matrix balls of any size share a bucket, so that ranks have many oracles to divide at once.
            abilities = map(constraint.supports, ("repair", "project"))
            sets = (constraint.solid, constraint.smooth, *abilities)
        elif isinstance(constraint, _OF_VECTORS) and not any(map(Ranks.of, task.params)):
            sets = type(constraint)  # a radius for each layer is usual, and a bucket for each would be slow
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
    with suppress(TypeError):
        if "__dataclass_fields__" in vars(type(constraint)):
            return frozenset([constraint])
    return id(constraint)


def _divide(stacks: list[Stack], kind: _Kind, packs: bool) -> list[list[Stack]]:
    """Return the stacks of each bucket. All ranks go by the sizes of whole tensors, and so agree."""
    constraint, cached = stacks[0].constraint, tuned_for_cpu(kind.device)
    long_loop = kind.settings.reads_back  # each stack then has a bucket, and so stops on its own
    room = ROOM * (kind.ranks.shards() if kind.ranks else 1)
    most, pieces = _CACHED if cached else room, list[Stack]()
    below = SMALL if cached or long_loop else math.inf  # larger tensors are not copied together
    if packs and (constraint is None or constraint.limits) and kind.device.type in ("cpu", "cuda", "meta"):
        small = [each for s in stacks if s.params[0].numel() < below for each in _cut(s, 1)]
        pieces = list(map(_packed, _fill(small, most)))
        stacks = [each for each in stacks if each.params[0].numel() >= below]
    for stack in stacks:
        size, costly = stack.params[0].numel(), cached and choices(stack.constraint).costly
        pieces += _cut(stack, max(1, (_CACHED // 2 if costly else most * (size < below)) // size))
    return _fill(sorted(pieces, key=_size), 0 if long_loop else room if kind.ranks else most)


def _size(stack: Stack) -> int:
    return sum(map(torch.numel, stack.params))


def _cut(stack: Stack, count: int) -> list[Stack]:
    spans = (slice(start, start + count) for start in range(0, len(stack.params), count))
    return [Stack(stack.constraint, stack.params[span], stack.states[span]) for span in spans]


def _packed(singles: list[Stack]) -> Stack:
    params, states = [each.params[0] for each in singles], [each.states[0] for each in singles]
    pack = Pack([local(param).shape for param in params], params[0].device) if params[1:] else None
    return Stack(singles[0].constraint, params, states, pack=pack)


def _fill(stacks: list[Stack], room: int) -> list[list[Stack]]:
    filled, used = list[list[Stack]](), math.inf
    for stack in stacks:
        if (used := used + _size(stack)) > room:
            filled.append([])
            used = _size(stack)
        filled[-1].append(stack)
    return filled


def _deal(stacks: list[Stack], ranks: Any, work: Counter[int]) -> list[list[Stack]]:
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
