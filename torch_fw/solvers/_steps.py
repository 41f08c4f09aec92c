"""Step rules."""

import copy
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from ._objective import Line

_MOST_TRIALS = 200


def require_positive(name: str, value: object, below: float = math.inf) -> None:
    if isinstance(value, bool) or not hasattr(value, "__float__") or not 0 < float(value) < below:
        wanted = "positive and finite" if below == math.inf else f"between 0 and {below}"
        raise ValueError(f"{name} must be {wanted}, got {value!r}")


def short_step(line: Line, curvature: float) -> float:
    """Return the step that minimises a parabola with the line's slope and this curvature."""
    return min(line.limit, -line.slope / curvature) if curvature > 0 else line.limit


def first_lipschitz(line: Line) -> float:
    """Measure the curvature at the start of the line (Pedregosa, Negiar, Askari and Jaggi, 2020)."""
    probe, least = 1e-3 * line.limit, _least_lipschitz(line)
    measured = (line.slope_at(probe) - line.slope) / (probe * line.squared_length)
    return measured if least < measured < math.inf else least


def _least_lipschitz(line: Line) -> float:
    """Return the estimate at which the short step is the longest one. Any less gives the same."""
    return -line.slope / (line.limit * line.squared_length)


class StepRule(ABC):
    """Chooses how far to go. Each run works on its own copy, so a rule may keep state in its attributes."""

    @abstractmethod
    def __call__(self, line: Line) -> float:
        """Return a step in [0, line.limit]. A step of 0 ends the run as stalled."""


@dataclass
class Diminishing(StepRule):
    """2/(k + 2), whatever the objective does."""

    def __call__(self, line: Line) -> float:
        return min(line.limit, 2 / (line.iteration + 2))


@dataclass
class Unit(StepRule):
    """The longest step, which suits a concave objective."""

    def __call__(self, line: Line) -> float:
        return line.limit


@dataclass
class ShortStep(StepRule):
    """gap/(L·‖d‖²), for a known Lipschitz constant L of the gradient."""

    lipschitz: float

    def __post_init__(self) -> None:
        require_positive("lipschitz", self.lipschitz)

    def __call__(self, line: Line) -> float:
        return short_step(line, self.lipschitz * line.squared_length)


@dataclass
class Exact(StepRule):
    """The minimiser along the line: a formula for a `Quadratic`, and otherwise a root of the slope."""

    def __call__(self, line: Line) -> float:
        if line.curvature is not None:
            return short_step(line, line.curvature)
        from scipy.optimize import brentq

        low, high = 0.0, line.limit
        for _ in range(_MOST_TRIALS):  # bisect until the far end is finite and uphill, or is the answer
            slope = line.slope_at(high)
            if 0 < slope < math.inf:
                step = brentq(line.slope_at, low, high, xtol=1e-300, rtol=1e-9, disp=False)
            else:
                step = high
            if line.rises_at_most(step, 0):
                return step
            high = (low + step) / 2
        return 0.0


@dataclass
class Armijo(StepRule):
    """The first of limit, limit·shrink, limit·shrink², … that gains `share` of what the slope promises."""

    shrink: float = 0.5
    share: float = 0.1

    def __post_init__(self) -> None:
        require_positive("shrink", self.shrink, 1)
        require_positive("share", self.share, 1)

    def __call__(self, line: Line) -> float:
        step = line.limit
        while step > 1e-40 * line.limit:
            if line.rises_at_most(step, self.share * step * line.slope):
                return step
            step *= self.shrink
        return 0.0


@dataclass
class Backtracking(StepRule):
    """The short step with an estimate of L that doubles until it bounds the objective.

    After each step the estimate is multiplied by `decay`, but kept above `floor`. With no `lipschitz` to
    start from, it is measured along the first direction (Pedregosa, Negiar, Askari and Jaggi, 2020).
    """

    lipschitz: float | None = None
    decay: float = 0.9
    floor: float = 0.0

    def __post_init__(self) -> None:
        require_positive("decay", self.decay, 1)
        if self.lipschitz is not None:
            require_positive("lipschitz", self.lipschitz)

    def __call__(self, line: Line) -> float:
        if self.lipschitz is None:
            self.lipschitz = first_lipschitz(line)
        estimate = (
            self.lipschitz if self.lipschitz * self.decay >= self.floor else self.lipschitz / self.decay
        )
        for _ in range(_MOST_TRIALS):
            curvature = estimate * line.squared_length
            step = short_step(line, curvature)
            if line.rises_at_most(step, step * (line.slope + step * curvature / 2)):
                self.lipschitz = max(estimate * self.decay, 1e-100)
                return step
            estimate = 2 * (estimate if self.floor else max(estimate, _least_lipschitz(line)))
        return 0.0


class _Automatic(Backtracking):
    def __call__(self, line: Line) -> float:
        return super().__call__(line) if line.curvature is None else short_step(line, line.curvature)


_NAMED: dict[str, type[StepRule]] = {
    "auto": _Automatic,
    "backtracking": Backtracking,
    "exact": Exact,
    "armijo": Armijo,
    "diminishing": Diminishing,
    "2/(k+2)": Diminishing,
    "unit": Unit,
}


def step_rule(step: StepRule | str) -> StepRule:
    """Return a fresh rule for one run."""
    if isinstance(step, StepRule):
        return copy.deepcopy(step)
    if isinstance(step, str) and step in _NAMED:
        return _NAMED[step]()
    if isinstance(step, str) and step.startswith("short"):
        try:
            return ShortStep(float(step.removeprefix("short(").removesuffix(")")))
        except ValueError:
            raise ValueError(
                f"the short step needs a positive L, as in step='short(2.5)', got {step!r}"
            ) from None
    raise ValueError(f"unknown step {step!r}: choose from {', '.join(_NAMED)}, short(L), or pass a StepRule")
