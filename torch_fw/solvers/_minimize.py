"""`minimize`, and the input handling that all solvers share."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..constraints import Constraint, parse_constraint
from ._active_methods import ActiveMethod, Away, BlendedPairwise, Pairwise
from ._blocks import BlockCoordinate
from ._composite import Generalized, Penalty
from ._corrective import FullyCorrective
from ._loop import Run
from ._method import Method, Oracle
from ._objective import Envelope, Function, Objective, counter
from ._quadratic import Quadratic, as_float_tensor
from ._result import Counts, Iterate, Result
from ._sliding import Sliding
from ._steps import StepRule, step_rule

_ACTIVE = {
    "away": Away,
    "pairwise": Pairwise,
    "blended_pairwise": BlendedPairwise,
    "fully_corrective": FullyCorrective,
}
METHODS = ("vanilla", *_ACTIVE, "sliding", "block_coordinate", "generalized")


def starting_point(x0: Any, constraint: Constraint) -> Tensor:
    """Return a private copy of `x0`, or say why it will not do."""
    x = as_float_tensor(x0).clone(memory_format=torch.contiguous_format)
    if x.dtype not in (torch.float32, torch.float64) or x.numel() == 0:
        raise ValueError(
            f"x0 must be float32 or float64 and not empty, got {x.dtype} of shape {tuple(x.shape)}"
        )
    if not constraint.supports("lmo"):
        raise ValueError(f"the solvers need a bounded convex set with an oracle, and {constraint!r} has none")
    constraint.check_shape(x.shape)
    if not x.isfinite().all():
        raise ValueError(f"x0 must be finite, got {x[~x.isfinite()][0].item()}")
    if constraint.supports("contains") and not constraint.contains(x):
        raise ValueError(
            f"x0 is infeasible: it lies outside {constraint!r}; the set's repair(x0) is a member"
        )
    return x


def objective_of(
    fun: Any, jac: Any, x: Tensor, numpy: bool, count: Callable[[str], None], envelope: Envelope
) -> Objective:
    return fun.bound(x, count) if isinstance(fun, Quadratic) else Function(fun, jac, numpy, count, envelope)


def build_method(
    name: str,
    objective: Objective,
    x: Tensor,
    oracle: Oracle,
    step: StepRule | str,
    lazy: bool,
    deadline: float,
    penalty: Penalty | None = None,
) -> Method:
    if name not in METHODS:
        raise ValueError(f"unknown method {name!r}: choose from {', '.join(METHODS)}")
    if (name == "generalized") != (penalty is not None):
        raise ValueError(
            f"a penalty goes with method='generalized', got method={name!r}, penalty={penalty!r}"
        )
    given = objective, x, oracle, step_rule(step)
    if name == "sliding":
        return Sliding(*given, lazy, deadline)
    if name in _ACTIVE or (name == "vanilla" and lazy):
        return _ACTIVE.get(name, ActiveMethod)(*given, lazy)
    if lazy:
        raise ValueError(f"lazy=True needs a method with an active set, got method={name!r}")
    if penalty is not None:
        return Generalized(*given, penalty)
    return BlockCoordinate(*given) if name == "block_coordinate" else Method(*given)


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    constraint: Constraint | str,
    *,
    jac: Callable[..., Any] | bool | None = None,
    method: str | None = None,
    step: StepRule | str = "auto",
    tol: float = 1e-6,
    max_iter: int = 10_000,
    callback: Callable[[Iterate], object] | None = None,
    lazy: bool = False,
    penalty: Penalty | None = None,
    time_limit: float | None = None,
    progress: bool = False,
) -> Result:
    """Minimise a smooth function over a set.

    Args:
        fun: Maps a tensor to a number. A `Quadratic` or `LeastSquares` is much faster than a plain function.
        x0: Any member of the set, as a tensor or a NumPy array. It sets the dtype and the device.
        constraint: A set or its string form.
        jac: The gradient, True if `fun` returns (value, gradient), or None for autograd. With a `jac` and a
            NumPy `x0`, both functions are called on NumPy arrays.
        method: `"away"` (the default), `"vanilla"`, `"pairwise"`, `"blended_pairwise"`, `"fully_corrective"`,
            `"sliding"`, `"block_coordinate"` or `"generalized"` (the default with a `penalty`).
        step: A `StepRule`, or `"backtracking"`, `"exact"`, `"armijo"`, `"diminishing"`, `"unit"` or
            `"short(L)"`. `"auto"` is exact for a `Quadratic` and backtracks otherwise.
        tol: Stop once the gap is at most this.
        max_iter: Stop after this many iterations.
        callback: Called with an `Iterate` at each point. Return True, or raise StopIteration, to stop.
        lazy: Skip the oracle while a known atom is good enough.
        penalty: A convex term to add to `fun`.
        time_limit: Stop after this many seconds.
        progress: Show a progress bar.

    Examples:
        >>> target = torch.tensor([1.0, 0.5, -1.0])
        >>> result = fw.minimize(lambda x: (x - target).square().sum(), torch.ones(3) / 3, fw.Simplex(1))
        >>> result.x.round(decimals=2)
        tensor([0.7500, 0.2500, 0.0000])
    """
    run = Run(tol, max_iter, time_limit, callback, progress, numpy=isinstance(x0, np.ndarray))
    counts, constraint = Counts(), parse_constraint(constraint)
    x = starting_point(x0, constraint)
    oracle = Oracle(constraint, counts, x)
    objective = objective_of(fun, jac, x, run.numpy, counter(counts), oracle.envelope)
    method = method or ("away" if penalty is None else "generalized")
    return run(build_method(method, objective, x, oracle, step, lazy, run.deadline, penalty))
