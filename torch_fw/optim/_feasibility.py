"""Getting weights into their set at the start, and keeping rounding from carrying them out."""

from __future__ import annotations

import torch
from torch import Tensor
from torch._subclasses import FakeTensor

from ..constraints.numerics import spread
from ..constraints.stacked import Slack, StackedSet
from ._batch import Batch, step_count

#: Rounding moves a point out by at most half a float32 ulp a move; this many stay within `contains`.
_MOVES_BETWEEN_TRIMS = 128


def has_values(param: Tensor) -> bool:
    return not (param.is_meta or isinstance(param, FakeTensor))


def outside(batch: Batch, constraint: StackedSet, as_stored: bool = False) -> list[Tensor]:
    """Return the parameters that lie outside; `as_stored` forgives what their own dtype has rounded."""
    if as_stored:
        slacks = [Slack.of(x, batch.params[0].dtype) for x in batch.gathered(batch.stored)]
    else:
        slacks = [Slack.of(x) for x in batch.x]
    inside = torch.cat(constraint.contains_shards(batch.x, slacks, batch.total)).tolist()
    return [param for param, member in zip(batch.params, inside, strict=True) if not member]


def mend(batch: Batch, constraint: StackedSet, share: float = 1.0) -> None:
    """Repair the working weights that lie outside by more than `share` of the tolerance."""
    slacks = [slack._replace(rtol=slack.rtol * share) for slack in map(Slack.of, batch.x)]
    if not constraint.shardable:
        for x, slack in zip(batch.x, slacks, strict=True):
            x.copy_(constraint.mend_stack(x, slack))
        return
    inside = constraint.contains_shards(batch.x, slacks, batch.total)
    projected = [slack.error.copy_(x) for x, slack in zip(batch.x, slacks, strict=True)]
    constraint.project_shards(projected, batch.total)
    for x, member, nearest in zip(batch.x, inside, projected, strict=True):
        torch.where(spread(member, x), x, nearest, out=x)


def trim(batch: Batch, constraint: StackedSet, moves: int) -> None:
    """Undo rounding drift after a step of at most `moves` moves.

    A tiny move adds the vertex's share but is too small to shrink the other entries, so errors add up.
    """
    if constraint.limits:
        return  # its walk clamps
    if constraint.entrywise:
        constraint.project_shards(batch.x, batch.total)
    elif constraint.supports("repair"):
        period = max(1, _MOVES_BETWEEN_TRIMS // moves)
        if step_count(batch.states[0]) % period == 0:
            mend(batch, constraint, share=1 / 8)
