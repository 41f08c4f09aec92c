"""Plans which parameters step together, and which of them are stacked into one tensor."""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._owners import Call, deal, on_whole
from ._ranks import Ranks
from ._scratch import SMALL
from ._settings import Settings, State, Task, step_count
from ._shortcuts import Shortcut, independent_dims, oracle_cost, shortcut_for


class Stack(NamedTuple):
    """Parameters of one shape in one set. The stages see them as one tensor, with a new first dimension."""

    constraint: Any
    params: list[Tensor]
    states: list[State]
    owners: Any = ()  # the rank that sees each one whole, in ascending order


@dataclass
class Bucket:
    """Stacks that share their settings, dtype, device, sharding and step count."""

    settings: Settings
    repair: bool
    shortcut: Shortcut
    ranks: Ranks | None
    step: int  # the number of this step, from 1
    stacks: list[Stack]

    def __post_init__(self) -> None:
        self.constraint = self.stacks[0].constraint  # the others are of its kind
        self.params = [param for stack in self.stacks for param in stack.params]
        self.states = [state for stack in self.stacks for state in stack.states]

    def total(self, values: list[Tensor]) -> list[Tensor]:
        """Turn sums over this rank's entries into sums over whole parameters."""
        return self.ranks.total(values) if self.ranks else values

    def on_whole(self, function: Callable[..., Tensor], *tensors: list[Tensor]) -> list[Tensor]:
        """Return `function(set, *tensors)` for each stack, as if it were whole. It must keep the shape."""
        given = zip(self.stacks, zip(*tensors, strict=True), strict=True)
        if self.ranks is None:
            return [function(stack.constraint, *each) for stack, each in given]
        calls = [
            Call(partial(function, s.constraint), each, s.params[0].shape, s.owners) for s, each in given
        ]
        return on_whole(self.ranks, calls)


class _Kind(NamedTuple):
    """What the stacks of a bucket have in common."""

    settings: Settings
    repair: bool
    shortcut: Shortcut
    ranks: Ranks | None
    step: int
    device: torch.device
    dtype: torch.dtype
    sets: Hashable


def plan(tasks: list[Task], process_group: Any) -> Iterator[Bucket]:
    """Yield buckets that are small enough to take turns with the scratch memory."""
    work: Counter[int] = Counter()
    for kind, stacks in _sort(tasks, process_group).items():
        settings, shortcut, ranks, on_cpu = (
            kind.settings,
            kind.shortcut,
            kind.ranks,
            kind.device.type == "cpu",
        )
        if ranks and not shortcut.by_sums and ranks.exchanges():
            filled = _deal(list(stacks.values()), ranks, work)
        else:
            pieces = [
                piece for each in stacks.values() for piece in _cut(each, shortcut.stack_size[not on_cpu])
            ]
            # A CPU wants a bucket to stay in cache, a GPU wants few launches, and shards want few exchanges.
            room: float = 2**18 if on_cpu else max([2**22, *map(_size, pieces)])
            filled = _fill(
                pieces, math.inf if ranks or (settings.reads_back and not settings.fused) else room
            )
        for members in filled:
            yield Bucket(settings, kind.repair, shortcut, ranks, kind.step, members)


def _sort(tasks: list[Task], process_group: Any) -> dict[_Kind, dict[Any, Stack]]:
    """Return a stack for each set and shape, by the kind of bucket that it belongs in."""
    kinds: dict[_Kind, dict[Any, Stack]] = {}
    for task in (task for task in tasks if task.params):
        constraint, alike = task.constraint, {}
        key, shortcut = _key(constraint), shortcut_for(constraint)
        # Matrix balls of any size share a bucket, so that ranks have many oracles to divide at once.
        sets = None if shortcut.dear and constraint is not None and constraint.at_origin else key
        for param, state in zip(task.params, task.states, strict=True):
            place = (Ranks.of(param), step_count(state) + 1, param.device, param.dtype, param.shape)
            if place not in alike:
                ranks = (place[0] or Ranks()).sharing(process_group) if shortcut.dear else place[0]
                ranks = ranks and ranks._replace(local=independent_dims(constraint, param.ndim))
                stacks = kinds.setdefault(
                    _Kind(task.settings, task.repair, shortcut, ranks, *place[1:4], sets), {}
                )
                alike[place] = stacks.setdefault((key, param.shape), Stack(constraint, [], []))
            alike[place].params.append(param)
            alike[place].states.append(state)
    return kinds


def _key(constraint: Any) -> Hashable:
    try:
        return frozenset([constraint])
    except TypeError:  # it is built from a user's set, which need not be hashable
        return id(constraint)


def _size(stack: Stack) -> int:
    return len(stack.params) * stack.params[0].numel()


def _cut(stack: Stack, most: int) -> Iterator[Stack]:
    """Cut a stack into those of at most `most` entries. By default only small tensors stay together."""
    size = stack.params[0].numel()
    if size:
        count = max(1, most // size) if most else 8 * SMALL // size if size < SMALL else 1
        for start in range(0, len(stack.params), count):
            span = slice(start, start + count)
            yield Stack(stack.constraint, stack.params[span], stack.states[span])


def _fill(stacks: list[Stack], room: float) -> list[list[Stack]]:
    filled: list[list[Stack]] = []
    used = 0
    for stack in sorted(stacks, key=_size):
        if not filled or used + _size(stack) > room:
            filled.append([])
            used = 0
        filled[-1].append(stack)
        used += _size(stack)
    return filled


def _deal(stacks: list[Stack], ranks: Ranks, work: Counter[int]) -> list[list[Stack]]:
    """Return the stacks of each round of owners."""
    members = [(stack, place) for stack in stacks if _size(stack) for place in range(len(stack.params))]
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
