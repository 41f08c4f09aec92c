"""The unit set of each role: what a step at lr = 1 spans."""

import math
from typing import NamedTuple

from torch import Tensor, nn

from ...constraints import Blocks, Constraint, L2Ball, LinfBall, PerSlice, SpectralBall
from ...layers import shape_of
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
