"""What every set offers."""

from abc import ABC
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor


class SparseVertex(NamedTuple):
    """A point that is zero but for `values` at the flat positions `indices`."""

    indices: Tensor
    values: Tensor


class LowRankVertex(NamedTuple):
    """The point `left @ right.T`, seen as a matrix (out, everything else)."""

    left: Tensor
    right: Tensor


class Constraint(ABC):  # noqa: B024 - either of two methods will do
    """A closed set: an immutable value with no state and no shape of its own. `a & b` is both at once.

    A subclass needs only `lmo` or `project`. With `project` or `contains` it also gets `repair`. With `lmo`
    alone, optimizers move the weights that they start from inside if the oracle proves them to be outside.
    """

    #: Only `constrain` takes a set that is not convex. It then keeps hidden weights, as for `Quantized`.
    convex: Any = True

    def lmo(self, direction: Tensor) -> Tensor:
        """Return a member s that minimises ⟨direction, s⟩, with the same shape, dtype and device."""
        raise self._lacks("lmo")

    def contains(self, x: Tensor) -> bool:
        """Tell whether `x` is a member, to a tolerance that suits its dtype and size."""
        if not self.supports("project"):
            raise self._lacks("contains")
        share = max(torch.finfo(x.dtype).eps, 1e-9 if x.dtype == torch.float64 else 2e-5)
        return bool(((self.project(x) - x).abs() <= share * x.abs().max()).all()) if x.numel() else True

    def diameter(self, shape: Sequence[int]) -> float:
        """Return the Euclidean diameter of the set among tensors of this shape."""
        raise self._lacks("diameter")

    def repair(self, x: Tensor) -> Tensor:
        """Return a member near `x`, not necessarily the nearest; `x` itself if it is one."""
        if self.contains(x):
            return x
        if self.supports("project") or not self.supports("lmo"):
            return self.project(x)
        # Bisect between x and the midpoint of two opposite vertices, which is a member.
        inside, outside = (self.lmo(x) + self.lmo(-x)) / 2, x
        for _ in range(30):
            middle = torch.lerp(inside, outside, 0.5)
            inside, outside = (middle, outside) if self.contains(middle) else (inside, middle)
        return inside

    def project(self, x: Tensor) -> Tensor:
        """Return the nearest member, where a direct method exists."""
        raise self._lacks("project")

    def project_in_metric(self, x: Tensor, h: Tensor) -> Tensor:
        """Return the member y with the least Σ h·(y − x)², for positive weights h of the same shape."""
        raise self._lacks("project_in_metric")

    def project_from(self, x: Tensor, start: Tensor, h: Tensor | None = None) -> Tensor:
        """Return `project(x)`, or `project_in_metric(x, h)`, by a search that begins at the member `start`.

        The answer is a member. It may miss the nearest by a small share of the distance from `start`.
        """
        return self.project(x) if h is None else self.project_in_metric(x, h)

    def usage(self, x: Tensor) -> float:
        """Return the share of the radius that `x` uses: 0 at the centre and 1 on the boundary."""
        raise self._lacks("usage")

    def check_shape(self, shape: Sequence[int]) -> None:  # noqa: B027 - most sets take any shape
        """Raise `ValueError` if the set has no meaning for tensors of this shape."""

    def supports(self, member: str) -> bool:
        """Tell whether the set has a method that not all have, such as `lmo`, `project` or `diameter`."""
        if getattr(type(self), member) is not getattr(Constraint, member):
            return True
        source = {"repair": "contains", "contains": "project"}.get(member)
        return source is not None and self.supports(source)

    def vertex(self, direction: Tensor) -> Tensor | SparseVertex | LowRankVertex:
        """Return the answer of `lmo` in the most compact form that the set knows."""
        return self.lmo(direction)

    def lmo_error(self, direction: Tensor, answer: Tensor) -> float:
        """Bound how far ⟨direction, answer⟩ lies above the minimum; 0 for an exact oracle.

        A certain bound can cost far more than the oracle, so ask only to certify a result.
        """
        return 0.0

    def sharpened(self) -> "Constraint":
        """Return the same set with a more accurate oracle, or `self` if the oracle is exact."""
        return self

    def __and__(self, other: "Constraint") -> "Constraint":
        from ._integers import joined  # these are subclasses
        from ._intersection import Intersection

        return joined(self, other) or Intersection((self, other))

    def _lacks(self, member: str) -> NotImplementedError:
        return NotImplementedError(f"{self!r} has no {member}()")

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"
