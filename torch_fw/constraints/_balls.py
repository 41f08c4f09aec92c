"""The ℓp balls, and what all norm balls share."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any

from torch import Tensor

from ._box import LinfBall
from ._multipliers import into_ball, lp_prox, soft_threshold
from .arguments import Exponent, Positive
from .numerics import divide, lp_norm, normalized, rows, spread, top_indices
from .stacked import Slack, SparseVertices, StackedSet


class NormBall(StackedSet):
    """‖x‖ ≤ radius in some norm. Repair scales towards the origin."""

    at_origin = solid = True

    radius: Positive

    @abstractmethod
    def norm_stack(self, x: Tensor) -> Tensor: ...

    def _error_norm(self, slack: Slack) -> Tensor:
        """Return what the rounding of the entries can add to the norm."""
        return self.norm_stack(slack.error)

    def usage_stack(self, x: Tensor) -> Tensor:
        return self.norm_stack(x) / self.radius

    def contains_stack(self, x: Tensor, slack: Slack) -> Tensor:
        return self.norm_stack(x) <= self.radius * (1 + slack.rtol) + self._error_norm(slack)

    def repair_stack(self, x: Tensor) -> Tensor:
        return x / spread(self.usage_stack(x).clamp_(min=1), x)

    def diameter(self, shape: Sequence[int]) -> float:
        """Return twice the radius, which is right if the farthest members lie on the ℓ2 sphere."""
        self.check_shape(shape)
        return 2 * self.radius if math.prod(shape) else 0.0


class L1Ball(SparseVertices, NormBall):
    """‖x‖₁ ≤ radius. A vertex has one non-zero entry, where the direction is largest in magnitude."""

    _has_metric = True

    def norm_stack(self, x: Tensor) -> Tensor:
        return lp_norm(x, 1)

    def entries(self, direction: Tensor) -> tuple[Tensor, Tensor]:
        where = top_indices(direction.abs(), 1)
        return where, direction.gather(1, where).sign() * -self.radius

    def project_from_stack(self, x: Tensor, start: Any, h: Tensor | None = None) -> Tensor:
        return soft_threshold(x, self.radius, None, start, h)


class L2Ball(NormBall):
    """‖x‖₂ ≤ radius. The oracle answers −radius·direction/‖direction‖₂.

    Examples:
        >>> fw.L2Ball(5).project(torch.tensor([6.0, 8.0]))
        tensor([3., 4.])
    """

    def norm_stack(self, x: Tensor) -> Tensor:
        return lp_norm(x, 2)

    def lmo_stack(self, direction: Tensor) -> Tensor:
        unit = normalized(direction)
        squared = rows(unit).square().sum(1).clamp_(min=1)  # below 1 only if it is 0
        return unit.mul_(spread(-self.radius / squared.sqrt_(), unit))

    project_stack = NormBall.repair_stack


class LpBall(NormBall):
    """‖x‖ₚ ≤ radius for 1 ≤ p ≤ ∞. The oracle's entries go as |direction|^(1/(p−1)), by Hölder."""

    p: Exponent

    _has_metric = property(lambda self: self.p == 1)

    @property
    def _special(self) -> StackedSet | None:
        kind: Any = {1.0: L1Ball, 2.0: L2Ball, math.inf: LinfBall}.get(self.p)
        return kind and kind(self.radius)

    def norm_stack(self, x: Tensor) -> Tensor:
        return lp_norm(x, self.p)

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
