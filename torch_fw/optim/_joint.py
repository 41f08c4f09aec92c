"""The size of the tensors of a joint rule, found without joining them where the set allows."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ..constraints import L1Ball, L2Ball, LpBall, Simplex, Sparse, Sum
from ..constraints.adapter import as_stacked
from ..constraints.numerics import lp_norm
from ._ranks.layout import whole
from ._step.settings import State, step_count
from .options import Group, constraint_of, joint_name, names_of

#: A set needs a size, so this share of its radius is always left. `contains` allows far more.
_LEAST = 1e-10


def _exponent(constraint: Any) -> float | None:
    """Return p for a box or an ℓp ball, where the size of the whole is the ℓp norm of its parts' sizes."""
    if as_stacked(constraint).limits:
        return math.inf
    return constraint.p if type(constraint) is LpBall else {L1Ball: 1, L2Ball: 2}.get(type(constraint))


def joint_usage(constraint: Any, tensors: Iterable[Tensor]) -> float:
    if (p := _exponent(constraint)) is None:
        return constraint.usage(torch.cat([each.flatten() for each in tensors]))
    usages = torch.tensor([list(map(constraint.usage, tensors))], dtype=torch.float64, device="cpu")
    return float(lp_norm(usages, p))


def room_left(group: Group, states: dict[Tensor, State]) -> Any:
    """Return the set that is left to the others by tensors that were frozen after they had trained."""
    constraint: Any = constraint_of(group)
    live, frozen = [], []
    for param in group["params"]:
        if param.requires_grad or param.grad is not None:
            live.append(param)
        elif "settled" in (state := states.get(param, {})) or ("step" in state and step_count(state)):
            frozen.append(param)
    if not (frozen and live and constraint) or (p := _exponent(constraint)) == math.inf:
        return constraint
    xs = (whole(x.detach() - (states[x]["center"] if group["centered"] else 0)).double() for x in frozen)
    if p and (usage := joint_usage(constraint, xs)) < 1.01:  # rounding to half precision can add so much
        return constraint.scaled(max(_LEAST, max(0, 1 - usage**p) ** (1 / p)))
    if type(constraint) is Simplex:
        return constraint.scaled(max(_LEAST, 1 - sum(float(x.sum()) for x in xs) / constraint.radius))
    if type(constraint) is Sum:
        return Sum(constraint.total - sum(float(x.sum()) for x in xs))
    if type(constraint) is Sparse:
        used = sum(int(x.count_nonzero()) for x in xs)
        kept = constraint.kept(sum(map(Tensor.numel, frozen + live))) - used
        if kept > 0:
            return Sparse(max(0, 1 - kept / sum(map(Tensor.numel, live))))
    names = joint_name(names_of(group, 0).values())
    advice = "leave requires_grad on, and set their gradients to None before each step"
    raise ValueError(f"the vector of {names} cannot be kept in {constraint!r} with some frozen: {advice}")
