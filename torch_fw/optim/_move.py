"""The fourth stage of a step: from x, m and H to the new x, by the optimizer's update rule."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..constraints.stacked import StackedSet
from . import _feasibility as feasibility
from . import _idle as idle
from ._buckets import Bucket
from ._inner_loop import Subproblem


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
    bounds = idle.bounds(problem)
    if bucket.settings.keep != 1:
        _decay(bucket, x)
    if bucket.constraint is None:
        descend(problem)
        return []
    record = update(problem)
    idle.hold(problem, bounds)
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
