"""Generalised Frank-Wolfe, for a smooth function plus a convex penalty that stays inside the oracle."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from .. import constraints as sets
from ._atoms import Atom, dot
from ._method import Method, Oracle
from ._objective import Line, Objective
from ._steps import StepRule, require_positive


class Penalty(ABC):
    """A convex function h, which need not be smooth."""

    @abstractmethod
    def __call__(self, x: Tensor) -> float:
        """Return h(x)."""

    @abstractmethod
    def lmo(self, direction: Tensor, constraint: sets.Constraint) -> Tensor:
        """Return the member s of the set that minimises ⟨direction, s⟩ + h(s)."""


@dataclass(frozen=True)
class _Weighted(Penalty):
    weight: float

    def __post_init__(self) -> None:
        require_positive("weight", self.weight)


class L1Penalty(_Weighted):
    """weight·‖x‖₁, on a box, an ℓp ball or one of the sparse balls."""

    _SIGN_BLIND = (
        *(sets.LinfBall, sets.L1Ball, sets.L2Ball, sets.LpBall),
        *(sets.KSparsePolytope, sets.KSupportBall, sets.GroupKSupportBall),
    )

    def __call__(self, x: Tensor) -> float:
        return self.weight * float(x.abs().sum())

    def lmo(self, direction: Tensor, constraint: sets.Constraint) -> Tensor:
        # An entry is worth moving off 0 only for what its direction exceeds the weight by.
        shrunk = torch.nn.functional.softshrink(direction, self.weight)
        if isinstance(constraint, sets.Box):
            return torch.where(
                shrunk == 0, constraint.project(torch.zeros_like(shrunk)), constraint.lmo(shrunk)
            )
        if not isinstance(constraint, self._SIGN_BLIND):
            raise ValueError(f"L1Penalty needs a box or a ball of entries, got {constraint!r}")
        return constraint.lmo(shrunk)


class L2Penalty(_Weighted):
    """weight·½‖x‖², on a set that has `project`."""

    def __call__(self, x: Tensor) -> float:
        return self.weight * dot(x, x) / 2

    def lmo(self, direction: Tensor, constraint: sets.Constraint) -> Tensor:
        if not constraint.supports("project"):
            raise ValueError(f"L2Penalty needs project(), which {constraint!r} lacks")
        return constraint.project(direction / -self.weight)


class Generalized(Method):
    """The gap is ⟨∇f, x − s⟩ + h(x) − h(s). Steps are chosen on the chord of h, which lies above it."""

    def __init__(
        self, objective: Objective, x: Tensor, oracle: Oracle, rule: StepRule, penalty: Penalty
    ) -> None:
        super().__init__(objective, x, oracle, rule)
        self.penalty = penalty

    @property
    def value(self) -> float:
        return self.point.value + float(self.penalty(self.point.x))

    def examine(self, certify: bool = False) -> float:
        self.oracle.counts.nlmo += 1
        x, s = self.point.x, self.penalty.lmo(self.point.gradient, self.oracle.constraint)
        self.toward, self._chord = Atom.of(s, x.shape), float(self.penalty(s)) - float(self.penalty(x))
        self.oracle.envelope.include(s)
        return max(dot(self.point.gradient, x - s) - self._chord, 0.0)

    def line(self, toward: Atom | None, away: Atom | None) -> Line:
        line = super().line(toward, away)
        line.tilt(self._chord)
        return line
