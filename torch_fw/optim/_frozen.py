"""A tensor that has trained under a joint rule still counts when it is frozen, and stays as it is."""

import math
from typing import Any

from torch import Tensor

from ..constraints import Simplex, Sparse, Sum
from ._ranks.layout import whole
from ._step.settings import State, step_count
from ._step.weights import exponent_of, joint_usage
from .options import Group, constraint_of, describe_joint

#: A set needs a size, so this share of its radius is always left. `contains` allows far more.
_LEAST = 1e-10


def room_left(group: Group, states: dict[Tensor, State]) -> Any:
    """Return the set that such tensors leave to the others of the group."""
    constraint: Any
    constraint, live, frozen = constraint_of(group), [], []
    for param in group["params"]:
        if param.requires_grad or param.grad is not None:
            live.append(param)
        elif "settled" in (state := states.get(param, {})) or ("step" in state and step_count(state)):
            frozen.append(param)
    if not (frozen and live and constraint) or (p := exponent_of(constraint)) == math.inf:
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
    raise ValueError(
        f"{describe_joint(group, 0)} cannot be kept in {constraint!r} now that some are frozen: leave "
        "requires_grad on, and set their gradients to None before each step"
    )
