"""The sets of a group of `SpectralFW`.

Its `unit` is the set that a step at lr = 1 spans, as text. `chosen` is how many times as wide its own set
is, or None if the user has named that.
"""

import dataclasses
import functools
from typing import Any

import torch
from torch import Tensor

from ...constraints import Constraint, LinfBall, parse_constraint
from .._ranks.layout import has_values
from ..options import Group, constraint_of, flattened_by_deepspeed
from .sets import VECTOR_UNIT, WIDTHS


def own_key(group: Group, name: str) -> str:
    """Return the key of `unit` or `chosen`. They make way for a user's keys."""
    return f"fw_{name}" if "fw_unit" in group else name


def is_split(group: Group) -> bool:
    """Tell a group that we have made, as ZeRO hands back."""
    return {"role", own_key(group, "unit"), own_key(group, "chosen")} <= group.keys()


def unit_of(group: Group) -> Constraint:
    return parse_constraint(group[own_key(group, "unit")] or VECTOR_UNIT)


def radius_of(constraint: Any) -> float:
    return radius_of(constraint.set) if hasattr(constraint, "set") else constraint.radius


def head_step_of(group: Group) -> float | None:
    """Return the unit step of each entry, for a head that steps in a box."""
    is_boxed = group["role"] == "head" and isinstance(unit := unit_of(group), LinfBall)
    return radius_of(unit) if is_boxed else None


def chosen_width(group: Group) -> float | None:
    """Return `chosen`, if the group still has the set that we chose."""
    chosen = group[own_key(group, "chosen")]
    return chosen if chosen and constraint_of(group) == _scaled(unit_of(group), chosen) else None


def widen(group: Group, width: float) -> None:
    """Give a group the set that is so many times as wide as its unit."""
    group[own_key(group, "chosen")], group["constraint"] = float(width), _scaled(unit_of(group), float(width))


@functools.lru_cache(maxsize=1024)
def _scaled(unit: Any, factor: float) -> Constraint:
    """Return a scaled set, without the digits that rounding adds."""
    if hasattr(unit, "set"):
        return dataclasses.replace(unit, set=_scaled(unit.set, factor))
    return dataclasses.replace(unit, radius=float(f"{unit.radius * factor:.12g}"))


def width_of(group: Group, constraint: Constraint) -> float:
    """Return how many times as wide as the group's unit a set is, so that any set gets steps as long."""
    if not (group.get(own_key(group, "unit")) and group["params"]):
        return WIDTHS["matrix"]
    first = group["params"][0]
    if flattened_by_deepspeed(first, group):
        raise ValueError(
            "DeepSpeed hides the shapes that SpectralFW goes by; "
            "use torch.distributed.fsdp.fully_shard (FSDP2)"
        )
    size = constraint.diameter(first.shape) if constraint.supports("diameter") else _span(constraint, first)
    unit = unit_of(group).diameter(first.shape)
    return (
        float(f"{size / unit:.9g}") if size and unit else WIDTHS["matrix"]
    )  # rounded, so shapes share steps


def _span(constraint: Constraint, like: Tensor) -> float:
    """Estimate a diameter, by ascent on the distance between two opposite vertices."""
    if not has_values(like):
        return 0.0
    noise = torch.randn(like.shape, generator=torch.Generator().manual_seed(0), device="cpu")
    span = noise.to(like.device, torch.promote_types(like.dtype, torch.float32))
    for _ in range(4):
        span = constraint.lmo(-span) - constraint.lmo(span)
    return float(f"{float(span.norm()):.3g}")  # so few digits that devices agree
