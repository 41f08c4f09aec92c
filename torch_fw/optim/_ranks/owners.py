"""Gives each sharded or replicated tensor one owner, who sees it whole and calls the set on it.

Only directions travel to the owner, and only vertices back. Weights and state stay where they are.
"""

import heapq
import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from .layout import Axis, Ranks, all_reduce, carrier, local, scattered, spread_like, whole

#: A rank holds whole tensors of at most this many entries in all, or a single larger one.
GATHERED = 2**26
#: The entries of its own that a rank loads at once for the owners. It binds where ranks hold replicas.
_LOADED = 2**28
_Shapes = list[list[int]]


def deal(costs: list[int], sizes: list[int], ranks: Ranks, work: Counter[int]) -> list[dict[int, int]]:
    """Return rounds that map tensors, by index, to owners. The costliest goes first, to the idlest rank.

    Ranks wait for each other in every round, so each is balanced; the step's `work` so far breaks ties.
    """
    rounds: list[dict[int, int]] = []
    queue: list[tuple[int, int, int, int]] = []  # work in this round, work before it, rank, entries held
    loaded, most_loaded = 0, _LOADED * ranks.shards()
    for index in sorted(range(len(costs)), key=lambda index: -costs[index]):
        cost, size = costs[index], sizes[index]
        if not queue or 0 < queue[0][3] > GATHERED - size or loaded + size > most_loaded:
            rounds.append({})
            queue, loaded = sorted((0, work[rank], rank, 0) for rank in range(ranks.owners())), 0
        busy, before, rank, held = queue[0]
        heapq.heapreplace(queue, (busy + cost, before, rank, held + size))
        rounds[-1][index] = rank
        work[rank] += cost
        loaded += size
    return rounds


class Call(NamedTuple):
    """A function of whole tensors that keeps their shape, and this rank's part of its arguments."""

    function: Callable[..., Tensor]
    stacks: Sequence[Tensor]
    like: Tensor  # one of the parameters
    owners: Sequence[int]  # for each tensor, in ascending order


class _Route(NamedTuple):
    """How one stack crosses one axis. Each list has an entry for each rank of the axis."""

    counts: list[int]  # the tensors that go its way
    lengths: Any  # those of its shards, or None between replicas

    def shape(self, like: Tensor, axis: Axis, owner: int, holder: int) -> list[int]:
        """Return the shape of what one rank holds of the tensors that go to another."""
        sizes = (self.lengths[holder] if dim == axis.dim else size for dim, size in enumerate(like.shape[1:]))
        return [self.counts[owner], *sizes]


def on_whole(ranks: Ranks, calls: list[Call]) -> list[Tensor]:
    """Return this rank's part of each call's answer."""
    if ranks.interleaved() and ranks.exchanges():
        return list(map(_on_every_rank, calls))
    cuts, owners = [ranks.cuts(call.like.shape) for call in calls], [call.owners for call in calls]
    stacks, arity = [stack for call in calls for stack in call.stacks], len(calls[0].stacks)
    stride, journey = ranks.owners(), []
    for axis in ranks.exchanges():
        stride //= axis.size  # an owner's number has a digit for each axis
        digits = ([owner // stride for owner in each] for each in owners)
        counts = [list(map(each.count, range(axis.size))) for each in digits]
        routes = list(map(_Route, counts, (cut.get(axis) for cut in cuts)))
        owners = [[owner % stride for owner in each if owner // stride == axis.rank] for each in owners]
        stacks = _collect(stacks, axis, [route for route in routes for _ in range(arity)])
        journey.append((axis, routes))
    answers = []
    for index, call in enumerate(calls):
        given = stacks[index * arity : (index + 1) * arity]
        answers.append(call.function(*given) if given[0].numel() else given[0])
    for axis, routes in reversed(journey):
        answers = _return(answers, axis, routes)
    return answers


def _collect(stacks: list[Tensor], axis: Axis, routes: list[_Route]) -> list[Tensor]:
    """Trade shards of all tensors for this rank's share of them, whole along this axis."""
    pairs, me = list(zip(stacks, routes, strict=True)), axis.rank
    dealt = [stack.split(route.counts) for stack, route in pairs]
    if axis.dim is None:
        return [each[me] for each in dealt]
    incoming = [[route.shape(x, axis, me, rank) for x, route in pairs] for rank in range(axis.size)]
    received = all_to_all(list(zip(*dealt, strict=True)), incoming, axis.group)
    return [torch.cat(shards, axis.dim + 1) for shards in zip(*received, strict=True)]


def _return(answers: list[Tensor], axis: Axis, routes: list[_Route]) -> list[Tensor]:
    """Undo `_collect`."""
    pairs, me = list(zip(answers, routes, strict=True)), axis.rank
    incoming = [[route.shape(x, axis, rank, me) for x, route in pairs] for rank in range(axis.size)]
    if axis.dim is None:
        received = all_gather(answers, incoming, axis.group)
    else:
        shards = [answer.split(route.lengths, axis.dim + 1) for answer, route in pairs]
        received = all_to_all(list(zip(*shards, strict=True)), incoming, axis.group)
    return [torch.cat(parts) for parts in zip(*received, strict=True)]


def _on_every_rank(call: Call) -> Tensor:
    answers = []
    for shards in zip(*call.stacks, strict=True):
        answer = call.function(*(whole(spread_like(x, call.like)).contiguous()[None] for x in shards))
        answers.append(local(*scattered(answer, [call.like])))
    return torch.stack(answers)


def all_to_all(outgoing: list[Any], incoming: list[_Shapes], group: Any) -> list[list[Tensor]]:
    """Send each rank its list of tensors, and return the list from each, whose shapes are `incoming`."""
    device = outgoing[0][0].device
    sent = _flatten([each for tensors in outgoing for each in tensors]).to(carrier(group, device))
    sizes = [sum(map(math.prod, shapes)) for shapes in incoming]
    received = sent.new_empty(sum(sizes))
    dist.all_to_all_single(received, sent, sizes, [sum(map(Tensor.numel, each)) for each in outgoing], group)
    return list(map(_unflatten, received.to(device).split(sizes), incoming))


def all_gather(own: list[Tensor], incoming: list[_Shapes], group: Any) -> list[list[Tensor]]:
    """Send every rank the same tensors, and return the list from each, whose shapes are `incoming`."""
    device, sizes = own[0].device, [sum(map(math.prod, shapes)) for shapes in incoming]
    sent, longest = _flatten(own).to(carrier(group, device)), max(sizes)
    if longest * len(sizes) <= 2 * sum(sizes):
        received = sent.new_empty(len(sizes), longest)
        dist.all_gather(list(received), torch.nn.functional.pad(sent, (0, longest - len(sent))), group)
        return list(map(_unflatten, received.to(device), incoming))
    # Padding the idle ranks would cost more than adding up zeros, which is as exact.
    received = sent.new_zeros(sum(sizes))
    received.split(sizes)[dist.get_rank(group)].copy_(sent)
    return list(map(_unflatten, all_reduce(received, group).to(device).split(sizes), incoming))


def _flatten(tensors: list[Tensor]) -> Tensor:
    return torch.cat([each.reshape(-1) for each in tensors if each.numel()] or [tensors[0].reshape(0)])


def _unflatten(flat: Tensor, shapes: _Shapes) -> list[Tensor]:
    sizes = list(map(math.prod, shapes))
    return list(map(Tensor.view, flat[: sum(sizes)].split(sizes), shapes))
