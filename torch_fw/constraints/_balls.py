"""The ℓp balls, and what all norm balls share."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ._arguments import Exponent, Positive
from ._box import LinfBall
from ._multipliers import into_ball, lp_prox, soft_threshold
from .numerics import divide, lp_norm, normalized, rows, spread, top_indices
from .stacked import Searched, Slack, SparseVertices, StackedSet


@dataclass(frozen=True, repr=False)
class NormBall(StackedSet):
    """‖x‖ ≤ radius in some norm. Repair scales towards the origin."""

    at_origin = solid = True

    radius: Positive

    @abstractmethod
    def norm_stack(self, x: Tensor) -> Tensor: ...

    def _error_norm(self, slack: Slack) -> Tensor:
        """Return what the rounding of the entries can add to the norm."""
        return self.norm_stack(slack.error)

    def _within(self, norm: Tensor, slack: Slack) -> Tensor:
        return norm <= self.radius * (1 + slack.rtol) + self._error_norm(slack)

    def usage_stack(self, x: Tensor) -> Tensor:
        return self.norm_stack(x) / self.radius

    def contains_stack(self, x: Tensor, slack: Slack) -> Tensor:
        return self._within(self.norm_stack(x), slack)

    def repair_stack(self, x: Tensor) -> Tensor:
        return x / spread(self.usage_stack(x).clamp_(min=1), x)

    def mend_stack(self, x: Tensor, slack: Slack) -> Tensor:
        norm = self.norm_stack(x)  # once only: a matrix norm is costly
        if self.solid:  # rounding changes such a norm by no larger share than it changes the entries
            within = norm <= self.radius * (1 + slack.rtol + slack.eps)
        else:
            within = self._within(norm, slack)
        return x / spread(torch.where(within, 1, norm / self.radius), x)

    def diameter(self, shape: Sequence[int]) -> float:
        """Return twice the radius, which is right if the farthest members lie on the ℓ2 sphere."""
        self.check_shape(shape)
        return 2 * self.radius if math.prod(shape) else 0.0


@dataclass(frozen=True, repr=False)
class L1Ball(Searched, SparseVertices, NormBall):
    """‖x‖₁ ≤ radius. A vertex has one non-zero entry, where the direction is largest in magnitude."""

    _has_metric = True

    def norm_stack(self, x: Tensor) -> Tensor:
        return lp_norm(rows(x), 1)

    def entries(self, direction: Tensor) -> tuple[Tensor, Tensor]:
        where = top_indices(direction.abs(), 1)
        return where, direction.gather(1, where).sign() * -self.radius

    def project_from_stack(self, x: Tensor, start: Any, h: Tensor | None = None) -> Tensor:
        return soft_threshold(x, self.radius, None, start, h)


@dataclass(frozen=True, repr=False)
class L2Ball(NormBall):
    """‖x‖₂ ≤ radius. The oracle answers −radius·direction/‖direction‖₂.

    Examples:
        >>> fw.L2Ball(5).project(torch.tensor([6.0, 8.0]))
        tensor([3., 4.])
    """

    def norm_stack(self, x: Tensor) -> Tensor:
        return lp_norm(rows(x), 2)

    def lmo_stack(self, direction: Tensor) -> Tensor:
        unit = normalized(direction)
        squared = rows(unit).square().sum(1).clamp_(min=1)  # below 1 only if it is 0
        return unit.mul_(spread(-self.radius / squared.sqrt_(), unit))

    def project_stack(self, x: Tensor) -> Tensor:
        return self.repair_stack(x)


@dataclass(frozen=True, repr=False)
class LpBall(Searched, NormBall):
    """‖x‖ₚ ≤ radius for 1 ≤ p ≤ ∞. The oracle's entries go as |direction|^(1/(p−1)), by Hölder."""

    p: Exponent

    _has_metric = property(lambda self: self.p == 1)

    @property
    def _special(self) -> StackedSet | None:
        kinds: dict[float, Callable[[float], StackedSet]] = {1: L1Ball, 2: L2Ball, math.inf: LinfBall}
        return kinds[self.p](self.radius) if self.p in kinds else None

    def norm_stack(self, x: Tensor) -> Tensor:
        return lp_norm(rows(x), self.p)

    def lmo_stack(self, direction: Tensor) -> Tensor:
        if self._special:
            return self._special.lmo_stack(direction)
        size = normalized(direction).abs_().pow_(1 / (self.p - 1))
        return divide(size, spread(self.norm_stack(size), size)).mul_(direction.sign()).mul_(-self.radius)

    def project_from_stack(self, x: Tensor, start: Any, h: Tensor | None = None) -> Tensor:
        if self._special:
            return self._special.project_from_stack(x, start, h)
        return into_ball(x, self.radius, start, partial(lp_prox, p=self.p))

    def diameter(self, shape: Sequence[int]) -> float:
        return super().diameter(shape) * math.prod(shape) ** max(0.0, 0.5 - 1 / self.p)
