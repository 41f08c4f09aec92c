"""Getting weights into their set, and keeping rounding from carrying them out."""

import torch
from torch import Tensor

from ..constraints.numerics import rows, spread
from ..constraints.stacked import Slack, StackedSet
from ._buckets import Bucket

#: Rounding moves a point out by at most half a float32 ulp a move; this many stay within `contains`.
_MOVES_BETWEEN_TRIMS = 128


def outside(bucket: Bucket, x: list[Tensor], stored: list[Tensor], dtype: torch.dtype) -> list[Tensor]:
    """Return the parameters that lie outside by more than rounding `stored` to `dtype` explains."""

    def marks(constraint: StackedSet, x: Tensor, stored: Tensor) -> Tensor:
        return spread(~constraint.contains_stack(x, Slack.of(stored, dtype)), x).to(x.dtype).expand_as(x)

    counts = bucket.total([rows(each).sum(1) for each in bucket.on_whole(marks, x, stored)])
    return [param for param, count in zip(bucket.params, torch.cat(counts).tolist(), strict=True) if count]


def usage(bucket: Bucket, x: list[Tensor]) -> list[float]:
    """Return the share of the radius that each parameter uses."""
    filled = bucket.on_whole(lambda constraint, x: spread(constraint.usage_stack(x), x).expand_as(x), x)
    sums = torch.cat(bucket.total([rows(each).sum(1) for each in filled])).tolist()
    return [total / param.numel() for param, total in zip(bucket.params, sums, strict=True)]


def mend(bucket: Bucket, x: list[Tensor], share: float = 1.0) -> None:
    """Repair the weights that lie outside by more than `share` of the tolerance."""

    def mended(constraint: StackedSet, x: Tensor) -> Tensor:
        slack = Slack.of(x)
        return constraint.mend_stack(x, slack._replace(rtol=slack.rtol * share))

    bucket.shortcut.adjust(bucket, mended, x)


def project(bucket: Bucket, x: list[Tensor]) -> None:
    if limits := bucket.constraint.limits:
        for each in x:
            each.clamp_(*limits)
    else:
        bucket.shortcut.adjust(bucket, lambda constraint, x: constraint.project_stack(x), x)


def trim(bucket: Bucket, x: list[Tensor]) -> None:
    """Undo rounding drift after a step.

    A tiny move adds the vertex's share but is too small to shrink the other entries, so errors add up.
    """
    constraint, period = bucket.constraint, max(1, _MOVES_BETWEEN_TRIMS // bucket.settings.max_inner_steps)
    if constraint.limits:
        return  # its inner loop clamps
    if constraint.entrywise:
        project(bucket, x)
    elif bucket.step % period == 0 and constraint.supports("repair"):
        mend(bucket, x, share=1 / 8)
