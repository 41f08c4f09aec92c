"""Sets that bound each entry on its own."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from . import _arguments as arguments
from .numerics import divide, peak, rows
from .stacked import HoldsTensors, Slack, StackedSet


class _Box(StackedSet):
    entrywise = solid = True
    at_origin: Any = property(lambda self: self.limits is not None and sum(self.limits) == 0)

    @property
    @abstractmethod
    def _bounds(self) -> tuple[float | Tensor, float | Tensor]: ...

    def _bounds_like(self, x: Tensor) -> tuple[Any, Any]:
        return self.limits or self._tensors_like(x)

    def _tensors_like(self, x: Tensor) -> tuple[Tensor, Tensor]:
        lower, upper = (b.to(x) if isinstance(b, Tensor) else x.new_full((), b) for b in self._bounds)
        return lower, upper

    @property
    def limits(self) -> tuple[float, float] | None:
        lower, upper = self._bounds
        return None if isinstance(lower, Tensor) or isinstance(upper, Tensor) else (lower, upper)

    def lmo_stack(self, direction: Tensor) -> Tensor:
        lower, upper = self._bounds_like(direction)
        if self.limits and lower == -upper:
            return direction.sign().mul_(lower)
        # `lerp` is exact at both ends, which centre ± half-width is not.
        return torch.lerp(*self._tensors_like(direction), direction.sign().mul_(-0.5).add_(0.5))

    def contains_stack(self, x: Tensor, slack: Slack) -> Tensor:
        lower, upper = self._bounds_like(x)
        allowed = slack.error + slack.rtol * (upper - lower) / 2
        return rows((x - x.clamp(lower, upper)).abs_() <= allowed).all(1)

    def project_stack(self, x: Tensor) -> Tensor:
        return x.clamp(*self._bounds_like(x))

    def repair_stack(self, x: Tensor) -> Tensor:
        return self.project_stack(x)

    def usage_stack(self, x: Tensor) -> Tensor:
        lower, upper = self._bounds_like(x)
        return peak(divide(2 * x - (lower + upper), torch.zeros_like(x) + (upper - lower)))

    def diameter(self, shape: Sequence[int]) -> float:
        self.check_shape(shape)
        lower, upper = self._bounds
        width = upper - lower
        if isinstance(width, Tensor):
            return float(width.cpu().double().expand(*shape).norm())
        return width * math.sqrt(math.prod(shape))

    def check_shape(self, shape: Sequence[int]) -> None:
        if not all(arguments.fits(bound, tuple(shape)) for bound in self._bounds):
            raise self._refuse(shape, "a shape that its bounds broadcast to")


@dataclass(frozen=True, repr=False)
class LinfBall(_Box):
    """‖x‖∞ ≤ radius. The oracle answers −radius·sign(direction)."""

    radius: float

    def __post_init__(self) -> None:
        arguments.positive(self, "radius")

    @property
    def _bounds(self) -> tuple[float, float]:
        return -self.radius, self.radius


@dataclass(frozen=True, repr=False, eq=False)
class Box(HoldsTensors, _Box):
    """lower ≤ x ≤ upper, entry by entry. A bound is a number, or a tensor that broadcasts to x.

    Where the direction is zero the oracle answers the midpoint.
    """

    lower: float | Tensor
    upper: float | Tensor

    def __post_init__(self) -> None:
        arguments.number_or_array(self, "lower")
        arguments.number_or_array(self, "upper")
        try:
            crossed = bool(torch.as_tensor(self.lower > self.upper).any())
        except RuntimeError as error:
            raise ValueError(f"the bounds of {self!r} do not broadcast together") from error
        if crossed:
            raise ValueError(f"Box: lower must not exceed upper, got lower={self.lower}, upper={self.upper}")

    @property
    def _bounds(self) -> tuple[float | Tensor, float | Tensor]:
        return self.lower, self.upper

    def scaled(self, factor: float) -> Box:
        """Return the box with the same centre and `factor` times the width."""
        center, half = (self.lower + self.upper) / 2, (self.upper - self.lower) / 2 * factor
        return Box(center - half, center + half)
