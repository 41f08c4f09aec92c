"""Plans which parameters step together, and which of them are stacked into one tensor."""

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from ._ranks import Ranks
from ._scratch import SMALL
from ._settings import Settings, State, Task, step_count
from ._shortcuts import Shortcut, shortcut_for


class Stack(NamedTuple):
    """Parameters of one shape in one set. The stages see them as one tensor, with a new first dimension."""

    constraint: Any
    params: list[Tensor]
    states: list[State]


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
        calls = zip(self.stacks, *tensors, strict=True)
        if self.ranks is None or self.shortcut.local:
            return [function(stack.constraint, *given) for stack, *given in calls]
        return [self.ranks.on_whole(function, s.constraint, s.params[0].shape, *x) for s, *x in calls]


def plan(tasks: list[Task]) -> Iterator[Bucket]:
    """Yield buckets that are small enough to take turns with the scratch memory."""
    kinds: dict[tuple[Any, ...], dict[Any, Stack]] = {}
    for task in tasks:
        key, shortcut = _key(task.constraint), shortcut_for(task.constraint)
        alike: dict[tuple[Any, ...], Stack] = {}
        for param, state in zip(task.params, task.states, strict=True):
            place = (Ranks.of(param), step_count(state) + 1, param.device, param.dtype, param.shape)
            if (stack := alike.get(place)) is None:
                stacks = kinds.setdefault((task.settings, task.repair, shortcut, *place[:4], key), {})
                stack = alike[place] = stacks.setdefault(place[4], Stack(task.constraint, [], []))
            stack.params.append(param)
            stack.states.append(state)
    for (settings, repair, shortcut, ranks, step, device, *_), stacks in kinds.items():
        on_cpu = device.type == "cpu"
        most = shortcut.stack_size[not on_cpu]
        pieces = [piece for stack in stacks.values() for piece in _cut(stack, most)]
        # A CPU wants a bucket to stay in cache, a GPU wants few launches, and shards want few exchanges.
        room: float = 2**18 if on_cpu else max([2**22, *map(_size, pieces)])
        if ranks or (settings.reads_back and not settings.fused):
            room = math.inf
        for members in _fill(pieces, room):
            yield Bucket(settings, repair, shortcut, ranks, step, members)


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
