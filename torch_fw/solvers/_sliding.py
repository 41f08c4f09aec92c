"""Conditional gradient sliding."""

import torch
from torch import Tensor

from ._active_methods import BlendedPairwise
from ._loop import solve_inner
from ._method import Method, Oracle
from ._objective import Objective, uncounted
from ._quadratic import Quadratic
from ._result import Status, Stop
from ._steps import Exact, StepRule, first_lipschitz

_MOST_INNER_STEPS = 1000


class Sliding(Method):
    """An accelerated gradient method whose projections are Frank-Wolfe runs (Lan and Zhou, 2016).

    L starts from the step rule's, if it has one, and doubles whenever it fails to bound the objective. The
    point on show is the one where the gradient is taken, so its gap costs no second gradient.
    """

    def __init__(
        self, objective: Objective, x: Tensor, oracle: Oracle, rule: StepRule, lazy: bool, deadline: float
    ) -> None:
        super().__init__(objective, x, oracle, rule)
        self._inner = BlendedPairwise(Quadratic(1.0).bound(x, uncounted), x, oracle, Exact(), lazy)
        self._y, self._deadline = x, deadline
        self._estimate = super().lipschitz

    @property
    def lipschitz(self) -> float | None:
        return self._estimate

    def advance(self, tol: float) -> None:
        k, z, inner = self.iteration + 1, self.point, self._inner
        if k == 1:
            self._first_gap, self._y, self._x = self.gap, z.x, inner.point.x
        if self._estimate is None:
            line = self.line(self.toward, None)
            if not line.slope < 0:  # the gap is the oracle's error alone
                raise Stop(Status.STALLED, "the oracle's vertex does not lie downhill")
            self._estimate = first_lipschitz(line)
        for _ in range(100):
            beta = 3 * self._estimate / (k + 1)
            prox = Quadratic(beta, z.gradient - beta * self._x).bound(z.x, uncounted)
            inner.restart(prox, prox.at(inner.point.x))
            accuracy = min(self._first_gap / (k * (k + 1)), self.gap / 2)
            solve_inner(inner, accuracy, _MOST_INNER_STEPS, self._deadline)
            y = torch.lerp(self._y, inner.point.x, 3 / (k + 2))
            line = self.objective.line(z, y - z.x, None, None)
            if line.rises_at_most(1.0, line.slope + self._estimate * line.squared_length / 2):
                self._x, self._y = inner.point.x, y
                return self.accept(self.objective.at(torch.lerp(y, self._x, 3 / (k + 3))))
            self._estimate *= 2
        raise Stop(Status.STALLED, "no Lipschitz constant bounds the objective here")
