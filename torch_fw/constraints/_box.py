"""Sets that bound each entry on its own."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Annotated, Any

import torch
from torch import Tensor

from ._base import Constraint
from .arguments import Positive, Unfit, array, cast_like, number_or_array
from .numerics import divide, peak, rows
from .stacked import Slack, StackedSet

Bound = Annotated[float | Tensor, partial(number_or_array, infinite=True)]


class Entrywise(StackedSet):
    """lower ≤ x ≤ upper. With an infinite bound it has no oracle, and no size."""

    entrywise = solid = True
    at_origin = property(lambda self: self.limits is not None and sum(self.limits) == 0)
    reads_shape = property(lambda self: self.limits is None)

    @property
    @abstractmethod
    def _bounds(self) -> tuple[Any, Any]: ...

    def _bounds_like(self, x: Tensor) -> tuple[Any, Any]:
        return self.limits or self._tensors_like(x)

    def _tensors_like(self, x: Tensor) -> tuple[Tensor, Tensor]:
        lower, upper = (cast_like(b, x) if torch.is_tensor(b) else x.new_full((), b) for b in self._bounds)
        return lower, upper

    @property
    def limits(self) -> tuple[float, float] | None:
        lower, upper = self._bounds
        return None if isinstance(lower, Tensor) or isinstance(upper, Tensor) else (lower, upper)

    @cached_property
    def _bounded(self) -> bool:
        return all(_all(abs(bound) < math.inf) for bound in self._bounds)

    @cached_property
    def cone(self) -> bool:
        return all(_all((bound == 0) | (abs(bound) == math.inf)) for bound in self._bounds)

    def supports(self, member: str) -> bool:
        return member not in ("lmo", "diameter", "usage") or self._bounded

    def lmo_stack(self, direction: Tensor) -> Tensor:
        self._require("lmo")
        lower, upper = self._bounds_like(direction)
        if self.limits and lower == -upper:
            return direction.sign().mul_(lower)
        # `lerp` is exact at both ends, which centre ± half-width is not.
        return torch.lerp(*self._tensors_like(direction), direction.sign().mul_(-0.5).add_(0.5))

    def contains_stack(self, x: Tensor, slack: Slack) -> Tensor:
        lower, upper = self._tensors_like(x)
        allowed = slack.error + (upper - lower).nan_to_num_(posinf=0) * (slack.rtol / 2)
        return rows((x - x.clamp(lower, upper)).abs_() <= allowed).all(1)

    def project_stack(self, x: Tensor) -> Tensor:
        return x.clamp(*self._bounds_like(x))

    def usage_stack(self, x: Tensor) -> Tensor:
        self._require("usage")
        lower, upper = self._bounds_like(x)
        return peak(divide(2 * x - (lower + upper), torch.zeros_like(x) + (upper - lower)))

    def diameter(self, shape: Sequence[int]) -> float:
        self._require("diameter")
        self.check_shape(shape)
        lower, upper = self._bounds
        if isinstance(width := upper - lower, Tensor):
            return float(width.cpu().double().expand(*shape).norm())
        return width * math.sqrt(math.prod(shape))

    check_shape = StackedSet._check_broadcasts


def _all(truth: bool | Tensor) -> bool:
    return bool(truth.all()) if isinstance(truth, Tensor) else truth


class LinfBall(Entrywise):
    """‖x‖∞ ≤ radius. The oracle answers −radius·sign(direction).

    Examples:
        >>> fw.LinfBall(2).lmo(torch.tensor([0.3, -5.0]))
        tensor([-2.,  2.])
    """

    radius: Positive

    @property
    def _bounds(self) -> tuple[float, float]:
        return -self.radius, self.radius


class Box(Entrywise):
    """lower ≤ x ≤ upper, entry by entry. A bound is a number, or a tensor that broadcasts to x.

    A bound may be infinite, as in `Box(1e-3, math.inf)`. Otherwise it has an oracle, which answers the
    midpoint where the direction is zero.

    Examples:
        >>> fw.Box(0, float("inf")).project(torch.tensor([-1.0, 2.0]))
        tensor([0., 2.])
    """

    lower: Bound
    upper: Bound

    def __post_init__(self) -> None:
        super().__post_init__()
        given = f"lower={self.lower}, upper={self.upper}" if self.limits else repr(self)
        try:
            ordered = _all(self.lower <= self.upper)
        except RuntimeError as error:
            raise ValueError(f"the bounds of {self!r} do not broadcast together") from error
        if not ordered:
            raise ValueError(f"Box: lower must not exceed upper, got {given}")
        if not (_all(self.lower < math.inf) and _all(self.upper > -math.inf)):
            raise ValueError(f"Box: no number lies between the bounds, got {given}")

    @property
    def _bounds(self) -> tuple[float | Tensor, float | Tensor]:
        return self.lower, self.upper

    def scaled(self, factor: float) -> Constraint:
        """Return the box with the same centre and `factor` times the width."""
        if not self._bounded:
            raise ValueError(f"{self!r} has no width to scale")
        center, half = (self.lower + self.upper) / 2, (self.upper - self.lower) / 2 * factor
        return Box(center - half, center + half)


class NonNegative(Entrywise):
    """x ≥ 0.

    Examples:
        >>> fw.NonNegative().project(torch.tensor([-1.0, 2.0]))
        tensor([0., 2.])
    """

    _bounds = 0.0, math.inf


def _booleans(mask: Any) -> Tensor:
    values = array(mask)
    if len(other := values[(values != 0) & (values != 1)]):
        raise Unfit("booleans, or 0 and 1", other[0].item())
    return values.bool()


class Masked(Entrywise):
    """x is zero wherever `mask` is false: a triangle, a band, the edges of a graph. It broadcasts to x.

    Examples:
        >>> fw.Masked(torch.tensor([True, False])).project(torch.tensor([3.0, 4.0]))
        tensor([3., 0.])
    """

    at_origin = cone = smooth = True
    limits, _bounded = None, False

    mask: Annotated[Tensor, _booleans]

    @property
    def _bounds(self) -> tuple[Tensor, Tensor]:
        upper = torch.where(self.mask, math.inf, 0.0)
        return 0 - upper, upper

    def project_stack(self, x: Tensor) -> Tensor:
        return torch.where(cast_like(self.mask, x), x, 0)
