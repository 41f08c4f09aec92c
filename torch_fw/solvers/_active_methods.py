"""Methods that keep x as a convex combination, and so can take weight off a bad atom."""

import math

import numpy as np
from torch import Tensor

from ._active_set import Combination
from ._atoms import Atom
from ._method import Method, Oracle
from ._objective import Objective, Point
from ._steps import StepRule


class ActiveMethod(Method):
    """Frank-Wolfe with an active set. If `lazy`, a good enough atom stands in for the oracle."""

    combination: Combination
    scores: np.ndarray

    def __init__(self, objective: Objective, x: Tensor, oracle: Oracle, rule: StepRule, lazy: bool) -> None:
        super().__init__(objective, x, oracle, rule)
        self.combination, self.lazy = Combination(x), lazy
        self._good_enough = math.inf

    def restart(self, objective: Objective, point: Point) -> None:
        super().restart(objective, point)
        self._good_enough = math.inf

    def survey(self) -> None:
        """Find the best and the worst atom, and how far the score of each lies from that of x."""
        scores, atoms = self.combination.scores(self.point.gradient), self.combination.atoms
        self.scores = scores
        best, worst, own = scores.argmin(), scores.argmax(), scores @ self.combination.weights
        self.best, self.worst = atoms[best], atoms[worst]
        self.below, self.above = float(own - scores[best]), float(scores[worst] - own)

    def promise(self) -> float:
        """Return the slope that a step among the known atoms would go down."""
        return self.below

    def examine(self, certify: bool = False) -> float:
        self.survey()
        if self.lazy and not certify and self.promise() >= self._good_enough > 0:
            self.toward, self.gap = self.best, self.below
            return math.nan
        self._good_enough = min(self._good_enough, super().examine(certify) / 2)
        return self.gap

    def transfer(self, toward: Atom) -> None:
        """Move weight from the worst atom to `toward`."""
        self.move(toward, self.worst, self.combination.weight(self.worst))


class Away(ActiveMethod):
    """Steps towards the vertex or away from the worst atom, whichever is steeper."""

    def promise(self) -> float:
        return max(self.below, self.above)

    def advance(self, tol: float) -> None:
        weight = self.combination.weight(self.worst)
        if self.gap >= self.above or weight >= 1:
            self.move(self.toward, None, 1.0)
        else:
            self.move(None, self.worst, weight / (1 - weight))


class Pairwise(ActiveMethod):
    """Moves weight from the worst atom to the vertex."""

    def promise(self) -> float:
        return self.below + self.above

    def advance(self, tol: float) -> None:
        self.transfer(self.toward)


class BlendedPairwise(Pairwise):
    """Stays among the known atoms while that is as steep as a new vertex (Tsuji et al., 2022)."""

    def advance(self, tol: float) -> None:
        if self.promise() >= self.gap:
            self.transfer(self.best)
        else:
            self.move(self.toward, None, 1.0)
