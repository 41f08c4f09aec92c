"""The plain Frank-Wolfe method, which the others build on."""

import torch
from torch import Tensor

from ..constraints import Constraint
from ._active_set import Combination
from ._atoms import Atom, dot
from ._loop import Solver
from ._objective import Envelope, Line, Objective, Point
from ._result import ActiveSet, Counts, Status, Stop
from ._steps import StepRule


class Oracle:
    """A set's oracle, counted, and sharpened when its error stands in the way of a certificate."""

    def __init__(self, constraint: Constraint, counts: Counts, x: Tensor) -> None:
        self.constraint, self.counts, self.envelope = constraint, counts, Envelope(x)
        # The error of an oracle that can be sharpened is costly to find, so only certificates include it.
        self._fixed = constraint.sharpened() is constraint
        self._exact = type(constraint).lmo_error is Constraint.lmo_error
        # A subclass that overrides `lmo` alone must not be bypassed by the `vertex` that it inherits.
        owner = next(kind for kind in type(constraint).__mro__ if {"lmo", "vertex"} & vars(kind).keys())
        self._compact = "vertex" in vars(owner)
        self._known: tuple[Tensor, Atom, float] | None = None

    def remember(self, gradient: Tensor, atom: Atom, gap: float) -> None:
        """Answer the next call with this, if it asks about this very tensor."""
        self._known = gradient, atom, gap

    def __call__(self, x: Tensor, gradient: Tensor, certify: bool = False) -> tuple[Atom, float]:
        """Return a vertex s and the gap ⟨gradient, x − s⟩."""
        known, self._known = self._known, None
        if known is not None and known[0] is gradient:
            return known[1:]
        self.counts.nlmo += 1
        atom = Atom.of((self.constraint.vertex if self._compact else self.constraint.lmo)(gradient), x.shape)
        self.envelope.include(atom)
        score = atom.score(gradient)
        gap = dot(gradient, x) - score
        if not self._exact and (certify or self._fixed):
            error = self.constraint.lmo_error(gradient, atom.dense())
            rounding = 100 * torch.finfo(x.dtype).eps * abs(score)
            if error > max(gap, rounding) and (sharper := self.constraint.sharpened()) is not self.constraint:
                self.constraint = sharper
                return self(x, gradient, certify)
            gap += error
        return atom, max(gap, 0.0)


class Method(Solver):
    """Frank-Wolfe: step towards the oracle's vertex."""

    _before: Tensor | None = None  # x before the last step
    combination: Combination | None = None
    toward: Atom
    gap: float

    def __init__(self, objective: Objective, x: Tensor | Point, oracle: Oracle, rule: StepRule) -> None:
        self.objective, self.oracle, self.rule, self.counts = objective, oracle, rule, oracle.counts
        self.point = x if isinstance(x, Point) else objective.at(x)

    @property
    def x(self) -> Tensor:
        return self.point.x

    @property
    def value(self) -> float:
        return self.point.value

    @property
    def finite(self) -> bool:
        return self.point.finite

    @property
    def lipschitz(self) -> float | None:
        return getattr(self.rule, "lipschitz", None)

    def active_set(self) -> ActiveSet | None:
        return None if self.combination is None else self.combination.frozen()

    def restart(self, objective: Objective, point: Point) -> None:
        """Go on from the same x, and the same active set, with another objective."""
        self.objective, self.point, self.iteration = objective, point, 0

    def examine(self, certify: bool = False) -> float:
        self.toward, self.gap = self.oracle(self.point.x, self.point.gradient, certify)
        return self.gap

    def certify(self) -> float:
        if self.iteration:
            mixed = self.combination
            fresh = self.objective.at(
                self.x if mixed is None else mixed.mix(mixed.weights / mixed.weights.sum())
            )
            self.point = fresh if fresh.finite else self.point
        return self.examine(certify=True)

    def advance(self, tol: float) -> None:
        self.move(self.toward, None, 1.0)

    def line(self, toward: Atom | None, away: Atom | None) -> Line:
        x = self.point.x
        direction = x.clone() if toward is None else -x if away is None else torch.zeros_like(x)
        for atom, sign in ((toward, 1.0), (away, -1.0)):
            if atom is not None:
                atom.add_to(direction, sign)
        return self.objective.line(self.point, direction, toward, away)

    def move(self, toward: Atom | None, away: Atom | None, limit: float) -> None:
        """Step along toward − away, where None stands for x."""
        step = self.search(self.line(toward, away), limit, self.rule)
        if self.combination is not None:
            self.combination.shift(toward, away, step, drop=step == limit)

    def search(self, line: Line, limit: float, rule: StepRule) -> float:
        """Move `point` along the line as far as the rule says, and return the step."""
        line.limit, line.iteration = limit, self.iteration
        step = min(rule(line), limit) if line.slope < 0 else 0.0
        if not step > 0 or (step < limit and self._gets_nowhere(line.at(step).x, step)):
            raise Stop(
                Status.STALLED, f"no step lowers the objective within its domain, in {self.point.x.dtype}"
            )
        self._before = self.point.x
        self.accept(line.at(step))
        return step

    def _gets_nowhere(self, x: Tensor, step: float) -> bool:
        """Rounding can swallow a step, or send tiny ones back and forth between two points."""
        before = self._before if step < 16 * torch.finfo(x.dtype).eps else None
        return torch.equal(x, self.point.x) or (before is not None and torch.equal(x, before))

    def accept(self, point: Point) -> None:
        if not point.finite:
            raise Stop(
                Status.NON_FINITE,
                f"the value ({point.value}) or the gradient at the next point is not finite",
            )
        self.point = point
