"""Getting weights into their set, and keeping rounding from carrying them out."""

import zlib
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...constraints.numerics import show_non_finite
from ...constraints.stacked import DRIFT, Slack, StackedSet, mended
from .._ranks.layout import has_values
from .._step.settings import Task
from ..choices import choices
from .buckets import Bucket, Stack
from .load import load_weights
from .plan import plan

#: Rounding moves a point out by at most half a float32 ulp a move; this many stay within `contains`.
_MOVES_BETWEEN_TRIMS = 128


def outside(bucket: Bucket, x: list[Tensor], stored: list[Tensor], dtype: torch.dtype) -> list[Tensor]:
    """Return the parameters that lie outside by more than rounding `stored` to `dtype` explains."""
    marks = bucket.measure(
        lambda each, x, stored: ~each.contains_stack(x, Slack.of(stored, dtype)), x, stored
    )
    return [param for param, mark in zip(bucket.params, marks, strict=True) if mark]


def find_outside(task: Task, process_group: Any) -> tuple[set[int], set[int]]:
    """Return the ids of the parameters outside, and of those that their own rounding does not excuse."""
    near: set[int] = set()
    far: set[int] = set()
    if task.settings.lr and task.constraint is not None:
        for bucket in plan([task.select({id(p) for p in task.params if has_values(p)})], process_group):
            x, _, stored, *_ = load_weights(bucket)
            if found := outside(bucket, x, x, x[0].dtype):
                near.update(map(id, found if task.settings.carries else ()))
                far.update(map(id, outside(bucket, x, stored, bucket.dtype)))
    return near | far, far


def mend(bucket: Bucket, x: list[Tensor], share: float = 1.0) -> None:
    """Repair the weights that lie outside by more than `share` of the tolerance."""
    torch._foreach_copy_(x, bucket.on_whole(partial(mended, share=share), x))


def nearest(constraint: StackedSet, x: Tensor) -> Tensor:
    """Return the nearest members, or near ones where the set has no projection."""
    found = constraint.project_stack(x) if constraint.supports("project") else mended(constraint, x)
    return show_non_finite(found, x)


def retracted(constraint: StackedSet, x: Tensor) -> Tensor:
    return constraint.retract_stack(x)


def projected(bucket: Bucket, z: list[Tensor], *start_and_metric: Any) -> list[Tensor]:
    """Return the projections of z, by searches that begin at the members `start`."""
    return bucket.on_whole(lambda each, *stacks: each.project_from_stack(*stacks), z, *start_and_metric)


def project(bucket: Bucket, x: list[Tensor]) -> None:
    """Project weights that are a step away from their set."""
    if limits := bucket.constraint.limits:
        for each in x:
            each.clamp_(*limits)
    else:
        torch._foreach_copy_(x, bucket.on_whole(retracted, x))


def trim(bucket: Bucket, x: list[Tensor]) -> None:
    """Undo rounding drift after a step, and writes through `.data`, which PyTorch does not count.

    A tiny move adds the vertex's share but is too small to shrink the other entries, so errors add up.
    """
    constraint, period = bucket.constraint, max(1, _MOVES_BETWEEN_TRIMS // bucket.settings.max_inner_steps)
    if constraint.entrywise:  # rounding can overshoot by a unit in the last place
        return project(bucket, x)

    def is_due(stack: Stack) -> bool:
        if choices(stack.constraint).tested:
            return True
        # Measuring a matrix is costly, so the shapes take turns.
        turn = zlib.crc32(repr(stack.params[0].shape).encode()) if choices(stack.constraint).costly else 0
        return (bucket.step + turn) % period == 0

    due = [index for index, stack in enumerate(bucket.stacks) if is_due(stack)]
    if due and constraint.supports("repair"):
        mend(bucket.part(due), [x[index] for index in due], DRIFT)
