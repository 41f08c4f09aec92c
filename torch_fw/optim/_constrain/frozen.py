"""A tensor that has trained under a joint rule still counts when it is frozen, and stays as it is."""

import math
from typing import Any

from torch import Tensor

from ...constraints import Simplex, Sparse, Sum
from .._ranks.layout import whole
from .._step.settings import State, step_count
from .._step.weights import exponent_of, joint_usage
from ..options import Group, describe_joint
from .filters import Filters

#: A set needs a size, so this share of its radius is always left. `contains` allows far more.
_LEAST = 1e-10


def room_left(group: Group, states: dict[Tensor, State]) -> Any:
    """Return the set that such tensors leave to the others of the group."""
    constraint, live = (
        group["constraint"],
        [p for p in group["params"] if p.requires_grad or p.grad is not None],
    )
    frozen = [
        p for p in group["params"] if p not in set(live) and "step" in states[p] and step_count(states[p])
    ]
    if not (frozen and live) or (p := exponent_of(constraint)) == math.inf or isinstance(constraint, Filters):
        return constraint
    xs = (whole(x.detach() - states[x].get("center", 0)).double() for x in frozen)
    if p:
        return constraint.scaled(max(_LEAST, max(0, 1 - joint_usage(constraint, xs) ** p) ** (1 / p)))
    if type(constraint) is Simplex:
        return constraint.scaled(max(_LEAST, 1 - sum(float(x.sum()) for x in xs) / constraint.radius))
    if type(constraint) is Sum:
        return Sum(constraint.total - sum(float(x.sum()) for x in xs))
    if type(constraint) is Sparse:
        kept = constraint.kept(sum(map(Tensor.numel, frozen + live))) - sum(
            int(x.count_nonzero()) for x in xs
        )
        if kept > 0:
            return Sparse(max(0, 1 - kept / sum(map(Tensor.numel, live))))
    raise ValueError(
        f"{describe_joint(group, 0)} cannot be kept in {constraint!r} now that some are frozen: leave "
        "requires_grad on, and set their gradients to None before each step"
    )
