"""What every path does to weights around an update: decay, membership and rounding. Sets get stacks."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ...constraints import L1Ball, L2Ball, LpBall
from ...constraints.adapter import as_stacked
from ...constraints.numerics import lp_norm
from ...constraints.stacked import StackedSet


def decayed(constraint: StackedSet | None, x: Tensor, keep: float) -> Tensor:
    """Shrink x towards the origin, or towards a member near it if the set might not hold it."""
    if constraint is None or constraint.at_origin:
        return x * keep
    if constraint.entrywise:
        return constraint.project_stack(x * keep)
    zero = torch.zeros_like(x)
    if constraint.supports("repair"):
        return x.lerp(constraint.repair_stack(zero), 1 - keep)
    return x.lerp((constraint.lmo_stack(zero + 1) + constraint.lmo_stack(zero - 1)) / 2, 1 - keep)


def round_weights(x: Tensor, center: Tensor | None, dtype: torch.dtype, limits: Any) -> tuple[Tensor, Tensor]:
    """Return the weights in `dtype`, and what that rounding lost."""

    def seen(weights: Tensor) -> Tensor:
        return weights.to(x.dtype) if center is None else weights - center

    weights = (x if center is None else x + center).to(dtype)
    if limits and limits[0] < limits[1]:
        # The nearest value may lie just outside a box; its neighbour does not.
        offset = seen(weights)
        inwards = offset.clamp(*limits).sub_(offset).sign_().to(dtype)
        weights = weights.nextafter(weights.add(inwards, alpha=torch.finfo(dtype).max))
    return weights, x - seen(weights)


def exponent_of(constraint: Any) -> float | None:
    """Return p for a box or an ℓp ball, where the size of the whole is the ℓp norm of its parts' sizes."""
    if as_stacked(constraint).limits:
        return math.inf
    return constraint.p if type(constraint) is LpBall else {L1Ball: 1, L2Ball: 2}.get(type(constraint))


def joint_usage(constraint: Any, tensors: Iterable[Tensor]) -> float:
    if (p := exponent_of(constraint)) is None:
        return constraint.usage(torch.cat([each.flatten() for each in tensors]))
    usages = torch.tensor([list(map(constraint.usage, tensors))], dtype=torch.float64, device="cpu")
    return float(lp_norm(usages, p))
