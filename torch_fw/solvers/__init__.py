"""Deterministic Frank-Wolfe and difference-of-convex solvers."""

from ._composite import L1Penalty, L2Penalty, Penalty
from ._decompositions import (
    dc_gap,
    projected_gradient_gap,
    proximal_decomposition,
    proximal_point_gap,
    sliding_decomposition,
)
from ._minimize import minimize
from ._minimize_dc import minimize_dc
from ._objective import Line
from ._plot import plot_convergence
from ._quadratic import LeastSquares, Quadratic
from ._result import ActiveSet, Iterate, Result, Status
from ._steps import Armijo, Backtracking, Diminishing, Exact, ShortStep, StepRule, Unit

__all__ = [
    "ActiveSet",
    "Armijo",
    "Backtracking",
    "Diminishing",
    "Exact",
    "Iterate",
    "L1Penalty",
    "L2Penalty",
    "LeastSquares",
    "Line",
    "Penalty",
    "Quadratic",
    "Result",
    "ShortStep",
    "Status",
    "StepRule",
    "Unit",
    "dc_gap",
    "minimize",
    "minimize_dc",
    "plot_convergence",
    "projected_gradient_gap",
    "proximal_decomposition",
    "proximal_point_gap",
    "sliding_decomposition",
]
