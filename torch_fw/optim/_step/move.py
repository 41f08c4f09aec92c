"""The fourth stage of a step: from x, m and H to the new x, by the optimizer's update rule."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...constraints.numerics import peak
from ...constraints.stacked import StackedSet
from . import feasibility, idle
from .buckets import Bucket
from .inner_loop import Subproblem


class Record(NamedTuple):
    """For diagnostics: values that a move needed anyway, with an entry for each of `params`."""

    params: list[Tensor]
    gap: Tensor  # the first gap, times `correction`
    correction: float
    moves: list[Tensor]  # these add up to the inner steps used
    oracle_calls: int


def move(update: Callable[[Subproblem], Record | None], problem: Subproblem) -> list[Record]:
    """Overwrite x with the new weights, which lie in their sets."""
    bucket, x = problem.bucket, problem.x
    if bucket.repair:
        feasibility.mend(bucket, x)
    bounds = [] if problem.loop.holds_idle else idle.bounds(bucket, x, problem.scratch)
    if bucket.settings.keep != 1:
        _decay(bucket, x)
    if bucket.constraint is None:
        descend(problem)
        return []
    record = update(problem)
    if bounds:
        idle.hold(bucket, x, problem.m, bounds, problem.scratch)
    feasibility.trim(bucket, x)
    return [record] if record else []


def _decay(bucket: Bucket, x: list[Tensor]) -> None:
    """Shrink x towards the origin, or towards a member near it if the set might not hold it."""
    constraint, keep = bucket.constraint, bucket.settings.keep
    if constraint is None or constraint.at_origin:
        torch._foreach_mul_(x, keep)
    elif constraint.entrywise:
        torch._foreach_mul_(x, keep)
        feasibility.project(bucket, x)
    else:
        torch._foreach_lerp_(x, bucket.on_whole(_near_origin, x), 1 - keep)


def _near_origin(constraint: StackedSet, like: Tensor) -> Tensor:
    zero = torch.zeros_like(like)
    if constraint.supports("repair"):
        return constraint.repair_stack(zero)
    return (constraint.lmo_stack(zero + 1) + constraint.lmo_stack(zero - 1)) / 2


def descend(problem: Subproblem) -> None:
    """Solve the subproblem with no set: x ← x − lr·m/H."""
    for x, m, h in zip(problem.x, problem.m, problem.h, strict=True):
        if h is None:
            x.add_(m, alpha=-problem.lr)
        else:
            x.addcdiv_(m, h, value=-problem.lr)


def descend_and_project(problem: Subproblem) -> None:
    """Solve the subproblem exactly: take the free step, then project."""
    bucket, xs = problem.bucket, problem.x
    before = [] if bucket.constraint.entrywise else [problem.scratch.take_like(x).copy_(x) for x in xs]
    sizes = bucket.by_stack(bucket.sum([peak(m) for m in problem.m]))
    descend(problem)
    if problem.h[0] is None or bucket.constraint.entrywise:
        feasibility.project(bucket, xs)
    else:
        torch._foreach_copy_(
            xs, bucket.on_whole(lambda each, x, h: each.project_in_metric(x, h), xs, problem.h)
        )
    for stack, x, size, start in zip(bucket.stacks, xs, sizes, before, strict=False):
        torch.where(stack.spread(size == 0, x), start, x, out=x)  # projecting a member would round it
    for stack, x, size in zip(bucket.stacks, xs, sizes, strict=True):
        x.add_(stack.spread(size * 0, x))  # projecting would hide an infinite gradient
