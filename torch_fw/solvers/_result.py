"""What a solver returns."""

import enum
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ._atoms import Atom


class Status(str, enum.Enum):
    """Why a solver ended. Each compares equal to its lower-case name."""

    CONVERGED = "converged"
    MAX_ITER = "max_iter"
    TIME_LIMIT = "time_limit"
    CALLBACK = "callback"
    INTERRUPTED = "interrupted"
    NON_FINITE = "non_finite"
    STALLED = "stalled"
    #: A heuristic has done the work that it was given.
    FINISHED = "finished"

    def __str__(self) -> str:
        return self.value


class Stop(Exception):
    """Ends the loop from within a step. The method still holds its last good point."""

    def __init__(self, status: Status, message: str) -> None:
        self.status, self.message = status, message


@dataclass
class Counts:
    nfev: int = 0
    njev: int = 0
    nlmo: int = 0
    nsubgradients: int = 0


class Iterate(NamedTuple):
    """What a callback sees. `gap` is NaN where a lazy method has skipped the oracle."""

    x: Any
    fun: float
    gap: float
    nit: int
    nlmo: int


class ActiveSet(NamedTuple):
    """`x` as a convex combination. An atom's `dense()` is a tensor, and its `data` the compact form."""

    atoms: tuple[Atom, ...]
    weights: np.ndarray

    def point(self) -> Tensor:
        """Return the combination."""
        x = self.atoms[0].zeros()
        for atom, weight in zip(self.atoms, self.weights.tolist(), strict=True):
            atom.add_to(x, weight)
        return x


@dataclass(frozen=True, eq=False)
class Result:
    """The answer of any solver.

    Attributes:
        x: The last point: a NumPy array if the input was one, and otherwise a tensor.
        fun: The objective at `x`.
        gap: The Frank-Wolfe gap at `x`, with the oracle's error added. For a convex objective it bounds
            `fun` minus the minimum; otherwise it measures stationarity.
        nit: The iterations taken.
        status: Why the solver ended.
        message: The same in words.
        nfev: Evaluations of the objective, or of f in f − g.
        njev: Evaluations of its gradient.
        nlmo: Oracle calls.
        nsubgradients: Subgradients of g in f − g.
        history: Arrays `fun`, `gap`, `seconds`, `njev`, `nlmo` and `lipschitz`, with an entry for each point.
        active_set: The atoms and weights of `x`, for methods that keep them.
        permutation: For `solve_qap`, the 0-based answer.
    """

    x: Any = field(repr=False)
    fun: float
    gap: float
    nit: int
    status: Status
    message: str
    nfev: int
    njev: int
    nlmo: int
    nsubgradients: int
    history: Mapping[str, np.ndarray] = field(repr=False)
    active_set: ActiveSet | None = field(default=None, repr=False)
    permutation: np.ndarray | None = field(default=None, repr=False)

    @property
    def success(self) -> bool:
        """Whether the gap reached `tol`, or a heuristic ran to its end."""
        return self.status in (Status.CONVERGED, Status.FINISHED)
