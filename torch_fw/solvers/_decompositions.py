"""A smooth function as f − g, and the three measures of stationarity of Maskan et al. (2025)."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..constraints import Constraint, parse_constraint
from ._atoms import dot
from ._minimize import minimize, objective_of, starting_point
from ._objective import Envelope, uncounted
from ._quadratic import Quadratic
from ._result import Result
from ._steps import require_positive

Smooth = Callable[[Tensor], Tensor]


def sliding_decomposition(fun: Smooth, lipschitz: float) -> tuple[Smooth, Smooth]:
    """Return f = L/2·‖x‖² and g = f − fun (equation 7). DC-FW then takes one gradient for each subproblem."""
    require_positive("lipschitz", lipschitz)
    return Quadratic(lipschitz), lambda x: lipschitz / 2 * x.square().sum() - fun(x)


def proximal_decomposition(fun: Smooth, lipschitz: float) -> tuple[Smooth, Smooth]:
    """Return f = fun + L/2·‖x‖² and g = L/2·‖x‖² (equation 10). DC-FW is then a proximal point method."""
    require_positive("lipschitz", lipschitz)
    return lambda x: fun(x) + lipschitz / 2 * x.square().sum(), Quadratic(lipschitz)


def _model_minimum(
    f: Smooth, g: Smooth, x: Any, constraint: Constraint | str, tol: float
) -> tuple[Tensor, Result]:
    """Minimise f with g linearised at x. Return x as a tensor, and the run."""
    start = starting_point(x, parse_constraint(constraint))
    u = objective_of(g, None, start, False, uncounted, Envelope(start)).at(start).gradient
    model = (
        f.bound(start, uncounted).tilted(u) if isinstance(f, Quadratic) else lambda y: f(y) - (u * y).sum()
    )
    return start, minimize(model, start, constraint, tol=tol)


def dc_gap(f: Smooth, g: Smooth, x: Any, constraint: Constraint | str, *, tol: float = 1e-9) -> float:
    """Return max over y of f(x) − f(y) − ⟨∇g(x), x − y⟩, from above, by a run of `minimize` to `tol`."""
    _, result = _model_minimum(f, g, x, constraint, tol)
    return float(result.history["fun"][0] - result.fun + result.gap)


def _squared_move(f: Smooth, g: Smooth, x: Any, constraint: Constraint | str, tol: float) -> float:
    start, result = _model_minimum(f, g, x, constraint, tol)
    return dot(result.x - start, result.x - start)


def projected_gradient_gap(
    fun: Smooth, x: Any, constraint: Constraint | str, lipschitz: float, *, tol: float = 1e-9
) -> float:
    """Return L/2·‖x − project(x − ∇fun(x)/L)‖². It is at most `dc_gap` of the sliding decomposition."""
    return lipschitz / 2 * _squared_move(*sliding_decomposition(fun, lipschitz), x, constraint, tol)


def proximal_point_gap(
    fun: Smooth, x: Any, constraint: Constraint | str, lipschitz: float, *, tol: float = 1e-9
) -> float:
    """Return L/2·‖x − prox(x)‖². For a convex `fun` it is at most `dc_gap` of the proximal decomposition."""
    return lipschitz / 2 * _squared_move(*proximal_decomposition(fun, lipschitz), x, constraint, tol)
