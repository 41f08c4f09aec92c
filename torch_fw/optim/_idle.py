"""Keeps the entries that have no gradient from growing.

One move towards a vertex only shrinks them, in a set that is centred on the origin. But a second move
overshoots as it pulls them back, and in any other set the first draws them to the centre. So in a box they
stay still, in another solid set they are put back afterwards, and a matrix ball's oracle does not see them.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..constraints.stacked import StackedSet
from ._settings import Settings

if TYPE_CHECKING:
    from ._inner_loop import Subproblem


def keep_where_nonzero(values: Tensor, of: Tensor, out: Tensor) -> Tensor:
    """Write `values` where `of` is not zero, and zero elsewhere."""
    if values.is_mps:
        return torch.mul(values, of != 0, out=out)
    return torch.ops.aten.hardshrink_backward.grad_input(values, of, 0, grad_input=out)  # one pass, no mask


def freezes(constraint: Any, settings: Settings) -> bool:
    """Tell whether the loop leaves an entry where it is while its direction is zero."""
    return constraint.entrywise and (settings.method == "frank_wolfe" or not constraint.at_origin)


def _overshoots(settings: Settings) -> bool:
    return settings.method == "frank_wolfe" and settings.max_inner_steps > 1


def supports(problem: Subproblem) -> list[Tensor]:
    """Return the masks that hide rows and columns without a gradient from a matrix ball's oracle."""
    bucket = problem.bucket
    if bucket.constraint.at_origin and not bucket.constraint.solid and _overshoots(bucket.settings):
        return bucket.on_whole(lambda constraint, m: constraint.support_stack(m), problem.m)
    return []


def bounds(problem: Subproblem) -> list[Tensor]:
    """Return what `hold` needs of x before it moves, or nothing if no entry can grow."""
    bucket, constraint = problem.bucket, problem.bucket.constraint
    if constraint is None or constraint.entrywise or not constraint.solid:
        return []
    if not constraint.at_origin:
        return [problem.scratch.take_like(x).copy_(x) for x in problem.x]
    if not _overshoots(bucket.settings) or (bucket.shortcut.holds_idle and problem.h[0] is None):
        return []
    return [torch.abs(x, out=problem.scratch.take_like(x)) for x in problem.x]


def hold(problem: Subproblem, bounds: list[Tensor]) -> None:
    """Put back the entries without a gradient that the move has grown."""
    if bounds and problem.bucket.constraint.at_origin:
        signs = [torch.sign(m, out=problem.scratch.take_like(m)) for m in problem.m]
        torch._foreach_addcmul_(bounds, signs, signs, torch.finfo(signs[0].dtype).max / 2)
        torch._foreach_clamp_max_(problem.x, bounds)
        torch._foreach_neg_(bounds)
        torch._foreach_clamp_min_(problem.x, bounds)
    elif bounds:
        torch._foreach_copy_(problem.x, problem.bucket.on_whole(_held, problem.x, bounds, problem.m))


def _held(constraint: StackedSet, y: Tensor, x: Tensor, m: Tensor) -> Tensor:
    """Away from the origin, putting entries back takes up room, which the others give up."""
    idle, center = m == 0, constraint.lmo_stack(torch.zeros_like(m))
    fitted = constraint.approach_stack(torch.where(idle, x, center), torch.where(idle, x, y))
    return torch.where(idle, x, fitted).add_(y, alpha=0)  # NaN stays NaN
