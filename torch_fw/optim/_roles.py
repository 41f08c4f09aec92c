"""The set and the step size that suit each role of a parameter."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor, nn

from ..constraints import Blocks, Constraint, L2Ball, LinfBall, PerSlice, SpectralBall
from ._layouts import Layout, read_model, read_parameter, shape_of

ROLES = ("matrix", "embedding", "head", "vector")
MOMENTUM = 0.9

_RADIUS = 30.0
_CUBICS = 5
# The root mean square of a step's entries at lr = 1: as it stands for tables and vectors, times
# √fan-in for a matrix and times fan-in for a head.
_MATRIX, _EMBEDDING, _HEAD, _VECTOR = 2.0, 1.25, 19.0, 0.5


class Assignment(NamedTuple):
    """A step is x ← (1 − lr/radius)·x + lr·unit.lmo(m), which stays in `unit` scaled by `radius`."""

    role: str
    unit: Constraint
    radius: float


def assign_model(model: nn.Module) -> dict[Tensor, Assignment]:
    """Give every parameter of a model its role and set, going by the types of its modules."""
    return {param: _assignment(layout, shape_of(param)) for param, layout in read_model(model).items()}


def assign(name: str, param: Tensor, role: str | None = None) -> Assignment:
    """Give one parameter its role and set, going by its shape and its name, which may be empty."""
    if role is not None and role not in ROLES:
        raise ValueError(f"role must be one of {', '.join(map(repr, ROLES))}, got {role!r}")
    return _assignment(read_parameter(name, param, role), shape_of(param))


def _assignment(layout: Layout, shape: tuple[int, ...]) -> Assignment:
    unit: Constraint
    if layout.role == "vector" or len(shape) < 2 or 0 in shape:
        unit = LinfBall(_VECTOR)
    elif layout.role == "matrix":
        unit = _matrix_set(layout, shape)
    elif layout.role == "head":
        unit = _bounded_rows(shape, _HEAD / math.prod(shape[1:]))
    else:
        unit = _bounded_rows(shape, _EMBEDDING)
    return Assignment(layout.role, unit, _RADIUS)


def _short(radius: float) -> float:
    """Round a radius to what reads well in a report."""
    return float(f"{radius:.3g}")


def _bounded_rows(shape: tuple[int, ...], rms: float) -> Constraint:
    dim = next((dim for dim, size in enumerate(shape[:-1]) if size > 1), 0)
    return PerSlice(L2Ball(_short(rms * math.sqrt(math.prod(shape) / shape[dim]))), dim)


def _matrix_set(layout: Layout, shape: tuple[int, ...]) -> Constraint:
    if layout.stacked:
        return PerSlice(_matrix_set(layout._replace(stacked=False), shape[1:]))
    outputs = shape[layout.dim] // layout.parts if isinstance(layout.parts, int) else max(layout.parts)
    inputs = math.prod(shape) // shape[layout.dim]
    radius = _short(_MATRIX * math.sqrt(max(outputs, inputs) / (layout.fan_in or inputs)))
    # A single row or column has one singular value, its length.
    ball = L2Ball(radius) if min(outputs, inputs) == 1 else SpectralBall(radius, steps=_CUBICS)
    return ball if layout.parts == 1 else Blocks(ball, layout.parts, layout.dim)
