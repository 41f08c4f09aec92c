"""One set at a radius for each tensor of a stack, so that they share their operator calls."""

import dataclasses
import functools
from typing import Any

import torch
from torch import Tensor

from ._balls import NormBall
from ._box import LinfBall
from ._composite import PerOutput, PerSlice
from ._simplex import Simplex
from .numerics import spread
from .stacked import Slack, StackedSet


def unit_of(constraint: Any) -> tuple[Any, float]:
    """Return the set at radius 1 and its radius, or None unless it is one of ours of vectors."""
    inner: Any = constraint.set if type(constraint) in (PerSlice, PerOutput) else constraint
    ours = type(inner).__module__.startswith(__package__) and isinstance(inner, (NormBall, LinfBall, Simplex))
    return (_unit(constraint), inner.radius) if ours and not inner.costly else (None, 0.0)


@functools.lru_cache(maxsize=2**14)
def _unit(constraint: Any) -> Any:
    changes = {"set": _unit(constraint.set)} if isinstance(constraint, PerSlice) else {"radius": 1.0}
    return dataclasses.replace(constraint, **changes)


class Sizes(StackedSet):
    def __init__(self, unit: Any, radii: Tensor) -> None:
        self.unit, self.radii = unit, radii
        self.entrywise, self.at_origin, self.solid = unit.entrywise, unit.at_origin, unit.solid
        self.quick_test = unit.quick_test

    def supports(self, member: str) -> bool:
        return self.unit.supports(member)

    def independent_dims(self, ndim: int) -> frozenset[int]:
        return self.unit.independent_dims(ndim)

    def _moved(self, method: Any, x: Tensor, *others: Tensor) -> Tensor:
        scaled = x / spread(self.radii, x)
        found = method(scaled, *others)
        return torch.where(found == scaled, x, found * spread(self.radii, x))  # members keep their bits

    def lmo_stack(self, direction: Tensor) -> Tensor:
        return self.unit.lmo_stack(direction) * spread(self.radii, direction)

    def contains_stack(self, x: Tensor, slack: Slack) -> Tensor:
        radii = spread(self.radii, x)
        return self.unit.contains_stack(x / radii, slack._replace(error=slack.error / radii))

    def repair_stack(self, x: Tensor) -> Tensor:
        return self._moved(self.unit.repair_stack, x)

    def project_stack(self, x: Tensor) -> Tensor:
        return self._moved(self.unit.project_stack, x)

    def project_in_metric(self, x: Tensor, h: Tensor) -> Tensor:
        return self._moved(self.unit.project_in_metric, x, h)

    def usage_stack(self, x: Tensor) -> Tensor:
        return self.unit.usage_stack(x) / self.radii
