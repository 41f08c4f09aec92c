"""The fourth stage of a step: from x, m and H to the new x, by the optimizer's update rule."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from . import _feasibility as feasibility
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
    if bucket.constraint is None:
        descend(problem)
        return []
    if bucket.repair:
        feasibility.mend(bucket, x)
    record = update(problem)
    feasibility.trim(bucket, x)
    return [record] if record else []


def descend(problem: Subproblem) -> None:
    """Solve the subproblem with no set: x ← x − lr·m/H."""
    for x, m, h in zip(problem.x, problem.m, problem.h, strict=True):
        if h is None:
            x.add_(m, alpha=-problem.lr)
        else:
            x.addcdiv_(m, h, value=-problem.lr)
