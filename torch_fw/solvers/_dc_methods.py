"""Methods for f − g, with f smooth and g convex."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ._atoms import dot
from ._loop import solve_inner
from ._method import Method, Oracle
from ._objective import Objective, Point, tilt
from ._result import Status, Stop
from ._steps import Backtracking


class DifferencePoint(Point):
    def __init__(self, f: Point, g: Point) -> None:
        super().__init__(f.x, f.value - g.value, lambda: f.gradient - g.gradient)
        self.f, self.g = f, g


class Difference(Objective):
    def __init__(self, f: Objective, g: Objective) -> None:
        self.f, self.g = f, g

    def at(self, x: Tensor) -> DifferencePoint:
        return DifferencePoint(self.f.at(x), self.g.at(x))


class DCFrankWolfe(Method):
    """Algorithm 1 of Maskan et al. (2025): linearise g, and minimise what is left to a gap of ε/2."""

    point: DifferencePoint
    objective: Difference

    def __init__(
        self, objective: Difference, inner: Method, epsilon: float | None, max_inner: int, deadline: float
    ) -> None:
        start = DifferencePoint(inner.point, objective.g.at(inner.x))  # the inner solver has evaluated f
        super().__init__(objective, start, inner.oracle, inner.rule)
        self._inner, self._max_inner, self._deadline = inner, max_inner, deadline
        self._adaptive, self._epsilon = epsilon is None, epsilon or math.inf

    def advance(self, tol: float) -> None:
        if self._adaptive and self.gap < self._epsilon:
            self._epsilon = 0.8 * self.gap
        if self.gap <= self._epsilon / 2:
            raise Stop(
                Status.STALLED, f"the gap is at most half of inner_tol={self._epsilon}, so no step is taken"
            )
        inner, u = self._inner, self.point.g.gradient
        inner.restart(self.objective.f.tilted(u), tilt(self.point.f, u))
        # The oracle has just answered this very question.
        self.oracle.remember(inner.point.gradient, self.toward, self.gap)
        solve_inner(inner, self._epsilon / 2, self._max_inner, self._deadline)
        if inner.iteration == 0:
            raise Stop(Status.STALLED, f"no step lowers the convex model, in {self.point.x.dtype}")
        self.accept(DifferencePoint(tilt(inner.point, -u), self.objective.g.at(inner.point.x)))


class Differenced(Objective):
    """A function known by its values alone. Its "gradient" is a central difference, good for certificates."""

    def __init__(self, value: Callable[[Tensor], float]) -> None:
        self.value = value

    def at(self, x: Tensor) -> Point:
        increment = torch.finfo(x.dtype).eps ** (1 / 3) * max(1.0, float(x.abs().max()))
        return Point(
            x,
            self.value(x),
            lambda: (self._around(x, increment) - self._around(x, -increment)) / (2 * increment),
        )

    def forward_difference(self, point: Point, increment: float) -> Tensor:
        return (self._around(point.x, increment) - point.value) / increment

    def _around(self, x: Tensor, increment: float) -> Tensor:
        values = []
        for index in range(x.numel()):
            moved = x.clone()
            moved.view(-1)[index] += increment
            values.append(self.value(moved))
        return x.new_tensor(values).view(x.shape)


class FiniteDifference(Method):
    """Algorithm 2 of Díaz Millán, Ferreira and Ugon (2023): differences shrink with the steps."""

    point: DifferencePoint
    objective: Difference

    def __init__(self, f: Differenced, g: Objective, x: Tensor, oracle: Oracle, first: float) -> None:
        super().__init__(Difference(f, g), x, oracle, Backtracking(first))
        self._f, self._first, self._estimate = f, first, first
        self._moved = 1e-3  # ‖xᵏ − xᵏ⁻¹‖; the paper starts from any two points

    @property
    def lipschitz(self) -> float:
        return self._estimate

    @property
    def finite(self) -> bool:
        return math.isfinite(self.point.value)

    def _aim(self, trial: float) -> float:
        """Steps 2 to 4: halve the increment until a direction of descent shows, or rounding takes over."""
        x = self.point.x
        least = math.sqrt(torch.finfo(x.dtype).eps) * max(1.0, float(x.abs().max()))
        increment = 2 * self._first * self._moved / (trial * math.sqrt(x.numel()))
        while True:
            gradient = self._f.forward_difference(self.point.f, max(increment, least)) - self.point.g.gradient
            if not gradient.isfinite().all():
                raise Stop(
                    Status.NON_FINITE, "a finite difference of f, or the subgradient of g, is not finite"
                )
            self.toward, gap = self.oracle(x, gradient)
            if gap > 0 or increment <= least:
                return gap
            increment /= 2

    def examine(self, certify: bool = False) -> float:
        self._trial = self._estimate if self._estimate >= 2 * self._first else 2 * self._estimate
        self.gap = super().examine(certify) if certify else self._aim(self._trial)
        return self.gap

    def advance(self, tol: float) -> None:
        trial, gap, start = self._trial, self.gap, self.point
        for _ in range(60):
            direction = self.toward.dense() - start.x
            if gap == 0 or (squared := dot(direction, direction)) == 0:
                break
            step = min(1.0, gap / (trial * squared))
            point = self.objective.at(start.x + step * direction)
            allowed = -gap * step / 2 - trial * squared * step**2 / 4 + self._first * self._moved**2 / 4
            if -math.inf < point.value - start.value <= allowed:
                self.point, self._estimate, self._moved = point, trial / 2, step * math.sqrt(squared)
                return
            trial *= 2
            gap = self._aim(trial)
        raise Stop(Status.STALLED, f"finite differences in {start.x.dtype} show no way down")
