"""`minimize_dc`."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
from torch import Tensor

from ..constraints import Constraint, parse_constraint
from ._dc_methods import DCFrankWolfe, Difference, Differenced, FiniteDifference
from ._loop import Run
from ._method import Method, Oracle
from ._minimize import build_method, objective_of, starting_point
from ._objective import counter, scalar
from ._result import Counts, Iterate, Result
from ._steps import Backtracking, StepRule, require_positive


def minimize_dc(
    f: Callable[..., Any],
    g: Callable[..., Any],
    x0: Any,
    constraint: Constraint | str,
    *,
    method: str = "dcfw",
    jac_f: Callable[..., Any] | bool | None = None,
    jac_g: Callable[..., Any] | bool | None = None,
    inner: str = "blended_pairwise",
    step: StepRule | str = "auto",
    inner_tol: float | str = "adaptive",
    max_inner_steps: int = 1000,
    lipschitz: float = 1.0,
    tol: float = 1e-6,
    max_iter: int = 10_000,
    callback: Callable[[Iterate], object] | None = None,
    time_limit: float | None = None,
    progress: bool = False,
) -> Result:
    """Find a stationary point of f − g, where both are convex and f is smooth.

    The result's gap is max ⟨∇f(x) − u, x − s⟩ for a subgradient u of g, which bounds `dc_gap`. The arguments
    not listed here are those of `minimize`.

    Args:
        method: `"dcfw"` is Algorithm 1 of Maskan et al. (2025). `"adaptive"` and `"finite_difference"` are
            Algorithms 1 and 2 of Díaz Millán et al. (2023). The last needs only values of f, but takes
            them slightly outside the set too, and on NumPy arrays if g is called on those.
        jac_f: The gradient of f, as `jac` in `minimize`.
        jac_g: A subgradient of g.
        inner: For `"dcfw"`, the method of `minimize` that solves the subproblems, with the rule `step`.
        inner_tol: For `"dcfw"`, the ε of the paper: subproblems are solved to a gap of ε/2. `"adaptive"`
            keeps ε at 0.8 of a recent gap.
        max_inner_steps: For `"dcfw"`, the cap on iterations for each subproblem.
        lipschitz: For the other two, the first and least estimate L₀ of the Lipschitz constant of ∇f.
    """
    run = Run(tol, max_iter, time_limit, callback, progress, numpy=isinstance(x0, np.ndarray))
    require_positive("lipschitz", lipschitz)
    if inner_tol != "adaptive":
        require_positive("inner_tol, unless 'adaptive',", inner_tol)
    if not isinstance(max_inner_steps, Integral) or max_inner_steps < 1:
        raise ValueError(f"max_inner_steps must be a positive integer, got {max_inner_steps!r}")
    counts, constraint = Counts(), parse_constraint(constraint)
    x = starting_point(x0, constraint)
    oracle = Oracle(constraint, counts, x)
    smooth = objective_of(f, jac_f, x, run.numpy, counter(counts), oracle.envelope)
    subtracted = objective_of(g, jac_g, x, run.numpy, counter(counts, subtracted=True), oracle.envelope)

    def value(at: Tensor) -> float:
        counts.nfev += 1
        return scalar(f(at.numpy().copy() if run.numpy and jac_g is not None else at))

    if method == "dcfw":
        solver = build_method(inner, smooth, x, oracle, step, False, run.deadline)
        epsilon = None if isinstance(inner_tol, str) else inner_tol
        return run(
            DCFrankWolfe(Difference(smooth, subtracted), solver, epsilon, max_inner_steps, run.deadline)
        )
    if method == "adaptive":
        return run(
            Method(Difference(smooth, subtracted), x, oracle, Backtracking(lipschitz, 0.5, floor=lipschitz))
        )
    if method == "finite_difference":
        return run(FiniteDifference(Differenced(value), subtracted, x, oracle, lipschitz))
    raise ValueError(f"unknown method {method!r}: choose from dcfw, adaptive, finite_difference")
