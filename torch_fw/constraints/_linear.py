"""Linear rules: a fixed sum, and the projection on inequalities."""

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from . import _arguments as arguments
from ._on_cpu import Array
from .numerics import rows, spread
from .stacked import Slack, StackedSet

_RIDGE, _MOST_ROUNDS = 1e-10, 1000


@dataclass(frozen=True, repr=False)
class Sum(StackedSet):
    """The entries add up to `total`, with any signs.

    Examples:
        >>> fw.Sum(0).project(torch.tensor([3.0, 1.0]))
        tensor([ 1., -1.])
    """

    smooth = True
    at_origin = cone = property(lambda self: self.total == 0)

    total: float

    def __post_init__(self) -> None:
        arguments.number(self, "total", math.isfinite, "finite")

    def contains_stack(self, x: Tensor, slack: Slack) -> Tensor:
        allowed = rows(slack.error).sum(1) + slack.rtol * rows(x).abs().sum(1)
        return (rows(x).sum(1) - self.total).abs() <= allowed

    def project_stack(self, x: Tensor) -> Tensor:
        for _ in range(2):  # from afar, the first leaves the rounding of what it took away
            x = self.retract_stack(x)
        return x

    def retract_stack(self, x: Tensor) -> Tensor:
        return x - _excess(x, self.total)

    def project_in_metric_stack(self, x: Tensor, h: Tensor) -> Tensor:
        return self.retract_stack(x - spread((rows(x).sum(1) - self.total) / rows(1 / h).sum(1), x) / h)

    def normal_stack(self, x: Tensor, direction: Tensor) -> Tensor:
        return _excess(direction, 0.0).expand_as(x)


def _excess(x: Tensor, total: float) -> Tensor:
    """Return each entry's share of what the sum has too much."""
    return spread((rows(x).sum(1) - total) / rows(x).shape[1], x)


def nearest_within(y: Array, a: Array, b: Array, lower: Array, upper: Array) -> Array:
    """Return the nearest x with a·x ≤ b within the bounds, by Newton's method on the multipliers λ ≥ 0.

    That x is clamp(y − aᵀλ), so each system has only one unknown for each row that binds.
    """
    from scipy.optimize import nnls

    lengths = np.linalg.norm(a, axis=1)
    a, b = a[lengths > 0] / lengths[lengths > 0, None], b[lengths > 0] / lengths[lengths > 0]
    weights, tol = np.zeros(len(a)), 1e-14 * (np.linalg.norm(y) + np.linalg.norm(y.clip(lower, upper)))
    for _ in range(_MOST_ROUNDS):
        x = (free := y - weights @ a).clip(lower, upper)
        excess = a @ x - b
        errors = np.abs(excess[binding := (weights > 0) | (excess > 0)])
        if (errors <= tol + 1e-14 * (np.abs(b[binding]) + weights.sum())).all():
            break
        moving = a[binding][:, x == free]
        root = np.linalg.cholesky(moving @ moving.T + _RIDGE * np.eye(len(moving)))
        target = root.T @ weights[binding] + np.linalg.solve(root, excess[binding])
        step = nnls(root.T, target, maxiter=100 * len(root))[0] - weights[binding]
        if not (length := _best_length(free, step @ a[binding], step @ excess[binding], lower, upper)):
            break
        weights[binding] += length * step
    return x


def _best_length(free: Array, change: Array, slope: float, lower: Array, upper: Array) -> float:
    """Return the t in [0, 1] at which the dual is highest. Its slope bends where an entry meets a bound."""
    free, lower, upper, change = (each[change != 0] for each in (free, lower, upper, change))
    knots = np.sort([(free - lower) / change, (free - upper) / change], axis=0).clip(0, 1).ravel()
    order = knots.argsort()
    knots, curvatures = np.r_[0, knots[order], 1], np.r_[0, np.r_[change**2, -(change**2)][order].cumsum()]
    lost = np.r_[0, (curvatures.clip(0) * np.diff(knots)).cumsum()]
    return float(np.interp(slope, lost, knots)) if slope > 0 else 0.0
