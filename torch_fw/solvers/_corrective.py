"""Fully corrective Frank-Wolfe."""

import numpy as np
import torch
from torch import Tensor

from ._active_methods import Pairwise
from ._atoms import Atom
from ._hull_model import HullModel
from ._method import Oracle
from ._objective import Objective
from ._quadratic import Quadratic
from ._result import Status, Stop
from ._steps import Armijo, Exact, StepRule

_MOST_CORRECTIONS = 1000
_STALE = 10  # corrections, beyond one for each atom, after which the model is measured anew


class FullyCorrective(Pairwise):
    """Adds the vertex, then minimises over the hull of all known atoms by quasi-Newton steps on the weights.

    On a convex `Quadratic` the model is exact, and this is the minimum-norm-point method of Wolfe (1976).
    """

    def __init__(self, objective: Objective, x: Tensor, oracle: Oracle, rule: StepRule, lazy: bool) -> None:
        super().__init__(objective, x, oracle, rule, lazy)
        self._model = HullModel()

    def advance(self, tol: float) -> None:
        target, combination = max(tol / 2, self.gap / 1000), self.combination
        if self.gap > 0:
            combination.place(self.toward)
            try:
                self._model.cover(combination.atoms, combination.weights, self._measure)
                self.move(self.toward, None, 1.0)
            finally:
                combination.tidy()  # the new atom has no weight if the step failed
        self.survey()
        age = 0
        try:
            for _ in range(_MOST_CORRECTIONS):
                if self.promise() <= target:
                    return
                if (age := age + 1) > len(combination.atoms) + _STALE:
                    age = 0
                    self._model.forget()
                if not self._newton_step():
                    self.transfer(self.best)
                    self.survey()
        except Stop as stop:
            if stop.status != Status.STALLED:  # the hull is solved to rounding, but a new vertex may help
                raise

    def _measure(self, atom: Atom) -> np.ndarray:
        """Return ⟨b, H(atom − x)⟩ for each atom b: a difference of gradients, from within the set."""
        start, objective = self.point, self.objective
        if isinstance(objective, Quadratic):
            return self.combination.scores(objective.image(atom) - start.gradient + objective.c)
        probe = torch.finfo(start.x.dtype).eps ** (1 / 3)
        near = objective.at(atom.add_to(start.x * (1 - probe), probe))
        if not near.finite:  # its gradient may not exist
            return np.zeros(len(self.combination.atoms))
        return self.combination.scores(near.gradient - start.gradient) / probe

    def _newton_step(self) -> bool:
        """Head for the model's minimum and survey there, or return False if that is no way down."""
        combination, model, scores = self.combination, self._model, self.scores
        model.cover(combination.atoms, combination.weights, self._measure)
        change = model.step(combination.atoms, combination.weights, scores)
        line = self.objective.line(self.point, combination.mix(change), None, None)
        try:
            step = self.search(line, 1.0, Armijo() if line.curvature is None else Exact())
        except Stop as stop:
            if stop.status != Status.STALLED:
                raise
            return False
        combination.weights = combination.weights + step * change
        self.survey()
        if line.curvature is None:
            model.learn(step * change, self.scores - scores)
        if combination.weights.min() <= 0:
            combination.tidy()
            self.survey()
        return True
