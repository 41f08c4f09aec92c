"""The vertex that `SpectralFW` steps towards."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from ...constraints import SpectralBall
from ...constraints.adapter import as_stacked
from ...constraints.stacked import StackedSet


def balanced_lmo(constraint: StackedSet, direction: Tensor) -> Tensor:
    """Call the oracle on a stack. That of a spectral ball first evens out the rows and columns."""

    def lmo(part: StackedSet, own: Tensor) -> Tensor:
        return part.balanced_lmo_stack(own) if isinstance(part, SpectralBall) else part.lmo_stack(own)

    return constraint.by_parts(lmo, direction) if constraint.at_origin else constraint.lmo_stack(direction)


class StepsOnly(StackedSet):
    """A set that gives the steps, while `constrain` decides where the weights end."""

    at_origin = True
    sets = property(lambda self: [self.set])

    set: Any

    def lmo_stack(self, direction: Tensor) -> Tensor:
        return as_stacked(self.set).lmo_stack(direction)

    def contains_stack(self, x: Tensor, slack: Any) -> Tensor:
        return x.new_ones(len(x)).bool()

    def by_parts(self, function: Callable[..., Tensor], *stacks: Tensor) -> Tensor:
        inner = as_stacked(self.set)
        return inner.by_parts(function, *stacks) if inner.at_origin else function(inner, *stacks)

    def diameter(self, shape: Sequence[int]) -> float:
        return self.set.diameter(shape)

    def supports(self, member: str) -> bool:
        return member in ("lmo", "diameter") and self.set.supports(member)
