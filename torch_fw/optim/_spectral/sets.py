"""The sets of `SpectralFW`'s roles and groups.

A group's `unit` is the set that a step at lr = 1 spans, as text. `chosen` is how many times as wide its own
set is, or None if the user has named that.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ...constraints import Blocks, Constraint, L2Ball, LinfBall, PerSlice, SpectralBall, parse_constraint
from ...layers import shape_of
from .._ranks.layout import has_values
from ..options import USE_FSDP2, Group, constraint_of, flattened_by_deepspeed
from .layouts import Layout, read_model, read_parameter

#: A role's set is so many times as wide as its unit. Sign steps barely resist shrinking where gradients are
#: noisy, so in a narrower box gains would stay too small, and a head could not fit small features.
WIDTHS = {"matrix": 20.0, "embedding": 20.0, "head": 1000.0, "vector": 200.0}
# The root mean square of a step's entries at lr = 1: as it stands for tables and vectors, times
# √fan-in for a matrix and times fan-in for a head.
MATRIX_STEP, _EMBEDDING, _HEAD, _VECTOR = 3.0, 1.5, 32.0, 0.5
VECTOR_UNIT = LinfBall(_VECTOR)
_SMALL_SIDE = 128  # below this a sixth Newton-Schulz step gains more than the time that it takes
_MANY_ROWS, _VOCABULARY = 1024, 0.5  # a longer table steps as if it had this many rows, of this RMS


class Assignment(NamedTuple):
    role: str
    unit: Constraint  # what a step at lr = 1 spans


def assign_model(model: nn.Module) -> dict[Tensor, Assignment]:
    """Give every parameter of a model its role and set, going by the types of its modules."""
    return {param: _assignment(layout, shape_of(param)) for param, layout in read_model(model).items()}


def assign(name: str, param: Tensor, role: str | None = None) -> Assignment:
    """Give one parameter its role and set, going by its shape and its name, which may be empty."""
    if role is not None and role not in WIDTHS:
        raise ValueError(f"role must be one of {', '.join(map(repr, WIDTHS))}, got {role!r}")
    return _assignment(read_parameter(name, param, role), shape_of(param))


def _assignment(layout: Layout, shape: tuple[int, ...]) -> Assignment:
    unit: Constraint
    if layout.role == "vector" or len(shape) < 2 or 0 in shape:
        unit = VECTOR_UNIT
    elif layout.role == "matrix":
        unit = _matrix_set(layout, shape)
    else:
        unit = _table_set(layout.role, shape)
    return Assignment(layout.role, unit)


def _short(radius: float) -> float:
    """Round a radius to what reads well in a report."""
    return float(f"{radius:.3g}")


def _table_set(role: str, shape: tuple[int, ...]) -> Constraint:
    """Return the set of an embedding or a head, which have a row for each token or class."""
    dim = next((dim for dim, size in enumerate(shape[:-1]) if size > 1), 0) if role == "embedding" else 0
    width = math.prod(shape) // shape[dim]
    head = min(_HEAD / width, _VECTOR)
    if shape[dim] > _MANY_ROWS:
        # Most tokens of a vocabulary are rare. With a bound of its own, a row would go on at full speed
        # along a gradient that it had long ago.
        return L2Ball(_short((head if role == "head" else _VOCABULARY) * math.sqrt(_MANY_ROWS * width)))
    if role == "head":
        return LinfBall(_short(head))
    return PerSlice(L2Ball(_short(_EMBEDDING * math.sqrt(width))), dim)


def _matrix_set(layout: Layout, shape: tuple[int, ...]) -> Constraint:
    if layout.stacked:
        return PerSlice(_matrix_set(layout._replace(stacked=False), shape[1:]))
    outputs = shape[layout.dim] // layout.parts if isinstance(layout.parts, int) else max(layout.parts)
    inputs = math.prod(shape) // shape[layout.dim]
    scale = math.sqrt(max(outputs, inputs) / (layout.fan_in or inputs))
    if len(shape) == 2 and inputs > outputs:  # a layer that narrows bears longer steps
        scale *= min(math.sqrt(inputs / outputs), 2)  # stored groups go by these radii
    radius, side = _short(MATRIX_STEP * scale), min(outputs, inputs)
    # A single row or column has one singular value, its length.
    ball = L2Ball(radius) if side == 1 else SpectralBall(radius, steps=6 if side < _SMALL_SIDE else 5)
    return ball if layout.parts == 1 else Blocks(ball, layout.parts, layout.dim, layout.repeats)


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
    return unit.radius if group["role"] == "head" and isinstance(unit := unit_of(group), LinfBall) else None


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
        raise ValueError(f"DeepSpeed hides the shapes that SpectralFW goes by; {USE_FSDP2}")
    size = constraint.diameter(first.shape) if constraint.supports("diameter") else _span(constraint, first)
    unit = unit_of(group).diameter(first.shape)
    return float(f"{size / unit:.9g}") if size and unit else WIDTHS["matrix"]  # rounded, so shapes step alike


def _span(constraint: Constraint, like: Tensor) -> float:
    """Estimate a diameter, by ascent on the distance between two opposite vertices."""
    if not has_values(like):
        return 0.0
    noise = torch.randn(like.shape, generator=torch.Generator().manual_seed(0), device="cpu")
    span = noise.to(like.device, torch.promote_types(like.dtype, torch.float32))
    for _ in range(4):
        span = constraint.lmo(-span) - constraint.lmo(span)
    return float(f"{float(span.norm()):.3g}")  # so few digits that devices agree
