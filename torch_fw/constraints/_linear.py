"""Linear rules: a fixed sum, and the projection on inequalities."""

from typing import Any

import numpy as np
from torch import Tensor

from ._on_cpu import Array
from .arguments import Finite
from .numerics import rows, spread
from .stacked import Slack, StackedSet

TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
UNFINISHED = "the projection on a Polytope cannot finish: drop or merge rows that are nearly parallel"
_RIDGE, _MOST_ROUNDS = 1e-9, 1000
#: Rules are often written in float32, so rows that differ by less than this share are taken to agree.
_ROUNDING = 3e-6
#: A metric counts for at least this share of its largest entry, or the rows would be parallel in it.
_LIGHTEST = 1e-10


class Sum(StackedSet):
    """The entries add up to `total`, with any signs.

    Examples:
        >>> fw.Sum(0).project(torch.tensor([3.0, 1.0]))
        tensor([ 1., -1.])
    """

    smooth = _has_metric = True
    at_origin = cone = property(lambda self: self.total == 0)

    total: Finite

    def contains_stack(self, x: Tensor, slack: Slack) -> Tensor:
        allowed = rows(slack.error).sum(1) + slack.rtol * rows(x).abs().sum(1)
        return (rows(x).sum(1) - self.total).abs() <= allowed

    def project_stack(self, x: Tensor) -> Tensor:
        for _ in range(2):  # from afar, the first leaves the rounding of what it took away
            x = self.project_from_stack(x, None)
        return x

    def project_from_stack(self, x: Tensor, start: Any, h: Tensor | None = None) -> Tensor:
        if h is not None:
            x = x - spread((rows(x).sum(1) - self.total) / rows(1 / h).sum(1), x) / h
        return x - _excess(x, self.total)

    def normal_stack(self, x: Tensor, direction: Tensor) -> Tensor:
        return _excess(direction, 0.0).expand_as(x)


def _excess(x: Tensor, total: float) -> Tensor:
    """Return each entry's share of what the sum has too much."""
    return spread((rows(x).sum(1) - total) / rows(x).shape[1], x)


def reconciled(program: dict[str, Array]) -> dict[str, Array]:
    """Return the arguments of `linprog` with rows of one size, less the contradictions that rounding made."""
    from scipy.linalg import qr
    from scipy.optimize import linprog

    size, found = len(program["bounds"]), dict(program)
    for kind in ("ub", "eq"):
        a, b = program.get(f"A_{kind}", np.zeros((0, size))), program.get(f"b_{kind}", np.zeros(0))
        sizes = np.abs(a).max(1) + ~a.any(1)
        found[f"A_{kind}"], found[f"b_{kind}"] = a / sizes[:, None], b / sizes
    # Drop the equations that follow from the others.
    a, b = found["A_eq"], found["b_eq"]
    triangle, order = qr(a.T, mode="r", pivoting=True)
    given = program.get("A_eq", a)
    noise = _ROUNDING if np.array_equal(given, given.astype(np.float32)) else 1e-12
    kept = order[: (np.abs(triangle.diagonal()) > noise).sum()]
    x = np.linalg.lstsq(a[kept], b[kept], rcond=None)[0]
    if (np.abs(a @ x - b) > _ROUNDING * np.abs(a).sum(1) * np.abs(x).max()).any():
        return found
    found["A_eq"], found["b_eq"] = a[kept], b[kept]
    # Loosen all rules by the least share of their limits that lets a point in.
    a, b = _inequalities(*(found[name] for name in ("A_ub", "b_ub", "A_eq", "b_eq")))
    bounds, costs = np.vstack([program["bounds"], [0, _ROUNDING]]), np.r_[np.zeros(size), 1]
    best = linprog(costs, np.c_[a, -np.abs(b)], b, bounds=bounds, options=TIGHT).x
    if best is not None and best[-1] > 0:
        found["b_ub"] = found["b_ub"] + 2 * best[-1] * np.abs(found["b_ub"])
        found["b_eq"] = found["A_eq"] @ best[:-1]
    return found


def _inequalities(a_ub: Array, b_ub: Array, a_eq: Array, b_eq: Array) -> tuple[Array, Array]:
    return np.vstack([a_ub, a_eq, -a_eq]), np.r_[b_ub, b_eq, -b_eq]


def nearest_in_metric(y: Array, h: Any, program: dict[str, Array]) -> Array:
    roots = np.sqrt(np.maximum(h / np.max(h), _LIGHTEST))
    basis, triangle = np.linalg.qr((program["A_eq"] / roots).T)  # no two of these equations are near parallel
    equations = basis.T, np.linalg.solve(triangle.T, program["b_eq"])
    a, b = _inequalities(program["A_ub"] / roots, program["b_ub"], *equations)
    return nearest_within(y * roots, a, b, *program["bounds"].T * roots) / roots


def nearest_within(y: Array, a: Array, b: Array, lower: Array, upper: Array) -> Array:
    """Return the nearest x with a·x ≤ b within the bounds, by Newton's method on the multipliers λ ≥ 0.

    That x is clamp(y − aᵀλ), so each system has only one unknown for each row that binds.
    """
    from scipy.optimize import nnls

    lengths = np.linalg.norm(a, axis=1) + ~a.any(1)
    a, b = a / lengths[:, None], b / lengths
    weights, tol = np.zeros(len(a)), 1e-14 * (np.linalg.norm(y) + np.linalg.norm(y.clip(lower, upper)))
    for _ in range(_MOST_ROUNDS):
        x = (free := y - weights @ a).clip(lower, upper)
        excess = a @ x - b
        errors = np.abs(excess[binding := (weights > 0) | (excess > 0)])
        if (errors <= tol + 1e-15 * (np.abs(b[binding]) + weights.sum())).all():
            return x
        moving = a[binding][:, x == free]
        root = np.transpose(np.linalg.qr(np.vstack([moving.T, _RIDGE * np.eye(len(moving))]), mode="r"))
        target = root.T @ weights[binding] + np.linalg.solve(root, excess[binding])
        step = nnls(root.T, target, maxiter=100 * len(root))[0] - weights[binding]
        if not (length := _best_length(free, step @ a[binding], step @ excess[binding], lower, upper)):
            return x
        weights[binding] += length * step
    raise RuntimeError(UNFINISHED)


def _best_length(free: Array, change: Array, slope: float, lower: Array, upper: Array) -> float:
    """Return the t in [0, 1] at which the dual is highest. Its slope bends where an entry meets a bound."""
    free, lower, upper, change = (each[change != 0] for each in (free, lower, upper, change))
    knots = np.sort([(free - lower) / change, (free - upper) / change], axis=0).clip(0, 1).ravel()
    order = knots.argsort()
    knots, curvatures = np.r_[0, knots[order], 1], np.r_[0, np.r_[change**2, -(change**2)][order].cumsum()]
    lost = np.r_[0, (curvatures.clip(0) * np.diff(knots)).cumsum()]
    return float(np.interp(slope, lost, knots)) if slope > 0 else 0.0
