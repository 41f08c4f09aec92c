"""What the stages of a step know of a parameter group."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from torch import Tensor

from ..constraints.stacked import StackedSet
from .options import Group

State = dict[str, Any]


def step_count(state: State) -> int:
    return int(state["step"].tolist())  # the counter lives on the host


class Averaging(NamedTuple):
    """m ← β·m + (1 − β)·g, and v ← decay·v + weight·g² for the metric H = √v + eps."""

    average: str | None  # the name of m in the state; None if β = 0
    beta: float
    squares: str | None = None  # the name of v in the state; None if H = 1
    decay: float = 1.0
    weight: float = 1.0
    eps: float = 0.0

    @staticmethod
    def momentum(beta: float) -> Averaging:
        return Averaging("momentum_buffer" if beta else None, float(beta))

    def corrections(self, t: int) -> tuple[float, float]:
        """Return Adam's bias at step t, of m and of √v. A plain sum of squares has none."""
        return 1 - self.beta**t, math.sqrt(1 - self.decay**t) if self.decay < 1 else 1.0


class Settings(NamedTuple):
    """A group's options for one step. Parameters with equal settings can step together."""

    lr: float
    averaging: Averaging
    method: str | None  # the value of `rescale` or `subproblem`
    max_inner_steps: int
    inner_tol: float | str
    maximize: bool
    centered: bool
    fused: bool

    @property
    def reads_back(self) -> bool:
        """Whether the cap is so large that the inner loop asks the device if it could stop."""
        return self.max_inner_steps > 8

    @staticmethod
    def of(group: Group, averaging: Averaging, method: str | None, cap: int = 1, tol: Any = 0) -> Settings:
        flags = group["maximize"], group["centered"], group["fused"]
        return Settings(float(group["lr"]), averaging, method, cap, tol, *flags)


class Task(NamedTuple):
    """Parameters of one group that are to move, with their state."""

    settings: Settings
    constraint: StackedSet | None
    params: list[Tensor]
    states: list[State]
    repair: bool = False  # they start outside the set
