"""Keeps the entries that have no gradient from growing.

One move towards a vertex only shrinks them, in a set that is centred on the origin. But a second move
overshoots as it pulls them back, and in any other set the first draws them to the centre. So in a box they
stay still, in another solid set they are put back afterwards, and a matrix ball's oracle does not see them.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ...constraints import Constraint
from ...constraints.adapter import as_stacked
from ...constraints.numerics import spread
from ...constraints.stacked import Slack, StackedSet
from .settings import Settings


def oracle(constraint: Constraint, x: Tensor, m: Tensor) -> Callable[[Tensor], Tensor]:
    """Return the set's oracle for a loop of several moves."""
    stacked = as_stacked(constraint)
    if stacked.entrywise:  # where the direction is 0 every value is as good, so the vertex takes x's own
        return lambda r: torch.where(m == 0, x, constraint.lmo(r))
    if is_masked(stacked):
        support = stacked.support_stack(m[None])[0]
        return lambda r: constraint.lmo(r * support)
    return constraint.lmo


def pin(s: Tensor, x: Tensor, m: Tensor, constraint: Constraint) -> Tensor:
    """Return the vertex s for a single move."""
    stacked = as_stacked(constraint)
    return torch.where(m == 0, x, s) if stacked.entrywise and not stacked.at_origin else s


def restore(y: Tensor, x: Tensor, m: Tensor, constraint: Constraint) -> Tensor:
    """Return y with those entries put back that the moves from x have grown."""
    stacked = as_stacked(constraint)
    return restored(stacked, y[None], x[None], m[None])[0] if is_restored(stacked) else y


def freezes(constraint: StackedSet, settings: Settings) -> bool:
    """Tell a quick path whether to leave them still, as `oracle` and `pin` do."""
    return constraint.entrywise and (settings.method == "frank_wolfe" or not constraint.at_origin)


def is_masked(constraint: StackedSet) -> bool:
    return constraint.at_origin and not constraint.solid


def is_restored(constraint: StackedSet, loops: bool = True) -> bool:
    return constraint.solid and not constraint.entrywise and (loops or not constraint.at_origin)


def restored(constraint: StackedSet, y: Tensor, x: Tensor, m: Tensor) -> Tensor:
    """Away from the origin, putting entries back takes up room, which the others give up."""
    if constraint.at_origin:
        bound = x.abs().add_(m.sign().abs_(), alpha=torch.finfo(x.dtype).max / 2)
        return y.clamp(-bound, bound)
    idle, center = m == 0, constraint.lmo_stack(torch.zeros_like(m))
    fitted = constraint.by_parts(_approach, torch.where(idle, x, center), torch.where(idle, x, y))
    return torch.where(idle, x, fitted).add_(y, alpha=0)  # NaN stays NaN


def _approach(constraint: StackedSet, member: Tensor, target: Tensor) -> Tensor:
    """Return `target` if it is a member, and otherwise a member on the way there."""
    start, end = constraint.usage_stack(member), constraint.usage_stack(target)
    # Usage is convex, so it stays below the line between its ends.
    share = spread(((1 - start) / (end - start)).clamp_(0, 1), target)
    outside = spread((end > 1 + Slack.of(end).rtol / 8) & (end > start), target)
    return torch.where(outside, member.lerp(target, share), target)


def keep_where_nonzero(values: Tensor, of: Tensor, out: Tensor) -> Tensor:
    """Write `values` where `of` is not zero, and zero elsewhere."""
    if values.is_mps:
        return torch.mul(values, of != 0, out=out)
    return torch.ops.aten.hardshrink_backward.grad_input(values, of, 0, grad_input=out)  # one pass, no mask
