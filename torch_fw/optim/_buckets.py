"""Plans which parameters step together, and which of them are stacked into one tensor."""

import heapq
import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from ._ranks import Ranks
from ._scratch import SMALL
from ._settings import Settings, State, Task, step_count
from ._shortcuts import Shortcut, independent_dims, oracle_cost, shortcut_for

#: A rank holds whole tensors of at most this many entries in all, or a single larger one.
GATHERED = 2**26
#: The entries of its own that a rank loads at once for the owners. It binds where ranks hold replicas.
_LOADED = 2**28


class Stack(NamedTuple):
    """Parameters of one shape in one set. The stages see them as one tensor, with a new first dimension."""

    constraint: Any
    params: list[Tensor]
    states: list[State]
    owners: tuple[int, ...] = ()  # the rank that sees each one whole, in ascending order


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
        calls = [partial(function, stack.constraint) for stack in self.stacks]
        given = list(zip(*tensors, strict=True))
        if self.ranks is None:
            return [call(*each) for call, each in zip(calls, given, strict=True)]
        shapes, owners = [s.params[0].shape for s in self.stacks], [s.owners for s in self.stacks]
        return self.ranks.on_whole(calls, given, shapes, owners)


def plan(tasks: list[Task], process_group: Any) -> Iterator[Bucket]:
    """Yield buckets that are small enough to take turns with the scratch memory."""
    kinds: dict[tuple[Any, ...], dict[Any, Stack]] = {}
    for task in (task for task in tasks if task.params):
        constraint, alike = task.constraint, {}
        key, shortcut = _key(constraint), shortcut_for(constraint)
        # Matrix balls of any size share a bucket, so that ranks have many oracles to divide at once.
        kind = constraint.solid if constraint is not None and shortcut.dear and constraint.at_origin else key
        for param, state in zip(task.params, task.states, strict=True):
            place = (Ranks.of(param), step_count(state) + 1, param.device, param.dtype, param.shape)
            if place not in alike:
                ranks = (place[0] or Ranks()).sharing(process_group) if shortcut.dear else place[0]
                ranks = ranks and ranks._replace(local=independent_dims(constraint, param.ndim))
                stacks = kinds.setdefault(
                    (task.settings, task.repair, shortcut, ranks, *place[1:4], kind), {}
                )
                alike[place] = stacks.setdefault((key, param.shape), Stack(constraint, [], []))
            alike[place].params.append(param)
            alike[place].states.append(state)
    work: Counter[int] = Counter()
    for (settings, repair, shortcut, ranks, step, device, *_), stacks in kinds.items():
        if ranks and not shortcut.by_sums and ranks.exchanges():
            filled = _deal(list(stacks.values()), ranks, work)
        else:
            on_cpu = device.type == "cpu"
            pieces = [
                piece for each in stacks.values() for piece in _cut(each, shortcut.stack_size[not on_cpu])
            ]
            # A CPU wants a bucket to stay in cache, a GPU wants few launches, and shards want few exchanges.
            room: float = 2**18 if on_cpu else max([2**22, *map(_size, pieces)])
            filled = _fill(
                pieces, math.inf if ranks or (settings.reads_back and not settings.fused) else room
            )
        for members in filled:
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


def _deal(stacks: list[Stack], ranks: Ranks, work: Counter[int]) -> list[list[Stack]]:
    """Give each tensor an owner, the dearest first to the rank with least to do, and cut into buckets.

    Ranks wait for each other in every bucket, so each is balanced; the step's `work` so far breaks ties.
    """
    costs = [oracle_cost(stack.constraint, stack.params[0].shape) for stack in stacks]
    dealt: list[dict[int, list[tuple[int, int]]]] = []
    queue: list[tuple[int, int, int, int]] = []  # work in this bucket, work before it, rank, entries held
    loaded = 0.0
    for index in sorted(range(len(stacks)), key=lambda index: -costs[index]):
        size = stacks[index].params[0].numel()
        for place in range(len(stacks[index].params) if size else 0):
            loaded += size / ranks.shards()
            if not queue or 0 < queue[0][3] > GATHERED - size or loaded > _LOADED:
                dealt.append({})
                queue, loaded = (
                    sorted((0, work[r], r, 0) for r in range(ranks.owners())),
                    size / ranks.shards(),
                )
            busy, before, rank, held = queue[0]
            heapq.heapreplace(queue, (busy + costs[index], before, rank, held + size))
            work[rank] += costs[index]
            dealt[-1].setdefault(index, []).append((rank, place))
    return [[_pick(stacks[index], sorted(chosen)) for index, chosen in each.items()] for each in dealt]


def _pick(stack: Stack, chosen: list[tuple[int, int]]) -> Stack:
    owners, places = zip(*chosen, strict=True)
    return Stack(
        stack.constraint, [stack.params[i] for i in places], [stack.states[i] for i in places], owners
    )
