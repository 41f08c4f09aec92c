"""What the stages of a step know of a parameter group."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...constraints.stacked import StackedSet
from ..options import Group, check_option

State = dict[str, Any]


def step_count(state: State) -> int:
    return int(state["step"].tolist())  # the counter lives on the CPU, unless the step is capturable


def capturing() -> bool:
    return torch.cuda.is_available() and torch.cuda.is_current_stream_capturing()


class Averaging(NamedTuple):
    """m ← β·m + (1 − β)·g, and v ← decay·v + weight·g² for the metric H = √v + eps."""

    average: str | None  # the name of m in the state; None if β = 0
    beta: float
    squares: str | None = None  # the name of v in the state; None if H = 1
    decay: float = 1.0
    weight: float = 1.0
    eps: float = 0.0
    nesterov: bool = False

    @staticmethod
    def momentum(beta: float, nesterov: bool = False) -> Averaging:
        return Averaging("momentum_buffer" if beta else None, float(beta), nesterov=bool(nesterov and beta))

    def corrections(self, t: int) -> tuple[float, float]:
        """Return the bias at step t of the direction, and of √v. A plain sum of squares has none."""
        bias = 1 - self.beta**t
        if self.nesterov:
            bias /= (1 - self.beta) * bias + self.beta
        return bias, math.sqrt(1 - self.decay**t) if self.decay < 1 else 1.0


class Together(NamedTuple):
    """What a step knows of a group whose tensors are one vector."""

    dtype: torch.dtype  # the coarsest of theirs
    #: Under `constrain`, the `maximize` and `penalty` of those that the stepping optimizer holds, by id.
    held: dict[int, tuple[bool, float]] | None

    @staticmethod
    def of(group: Group) -> Together | None:
        if not (group.get("joint") and group["params"]):
            return None
        dtypes = {param.dtype for param in group["params"]}
        return Together(max(dtypes, key=lambda dtype: torch.finfo(dtype).eps), group.get("held"))


class Settings(NamedTuple):
    """A group's options for one step. Parameters with equal settings can step together."""

    lr: float
    keep: float  # the share of the weights that weight decay leaves
    averaging: Averaging
    method: str | None  # the value of `rescale` or `subproblem`, or "paced" for `SpectralFW`
    max_inner_steps: int
    inner_tol: float | str
    maximize: bool
    centered: bool
    fused: bool
    capturable: bool = False
    decay: float = 0.0  # the option `weight_decay`
    rate: Tensor | None = None  # the tensor lr of a capturable step, which the device reads itself
    joint: Together | None = None
    # The rest differ only under `constrain`.
    penalty: float = 0.0  # this multiple of the weights counts towards the gradient
    carries: bool = True  # whether the state keeps what rounding the weights has lost
    correction: str | None = None
    hides: bool = False  # whether the optimizer moves other weights than the model runs with

    @property
    def reads_back(self) -> bool:
        """Whether the cap is so large that the inner loop asks the device if it could stop."""
        return self.max_inner_steps > 8

    @staticmethod
    def of(group: Group, averaging: Averaging, method: str | None, cap: int = 1, tol: Any = 0) -> Settings:
        capturable, lr, decay = (
            group.get("capturable", False),
            group["lr"],
            float(group.get("weight_decay", 0)),
        )
        lr_is_tensor = isinstance(lr, Tensor)
        beside = (
            capturable and lr_is_tensor and all(param.device == lr.device for param in group["params"][:1])
        )
        rate, lr = lr if beside else None, 1.0 if lr_is_tensor and capturing() else float(lr)
        if not (0 <= lr < math.inf and 0 <= decay < math.inf and 0 <= averaging.beta < 1):
            for name in ("lr", "weight_decay", "momentum", "betas"):
                check_option(name, group.get(name, (0, 0) if name == "betas" else 0))
        joint = Together.of(group)
        fused, capturable = group["fused"] and not joint, capturable and not joint
        flags = group["maximize"], group["centered"], fused, capturable, decay, rate, joint
        return Settings(lr, max(0.0, 1 - lr * decay), averaging, method, cap, tol, *flags)


class Task(NamedTuple):
    """Parameters of one group that are to move, with their state."""

    settings: Settings
    constraint: StackedSet | None
    params: list[Tensor]
    states: list[State]
    repair: bool = False  # they start outside the set

    def select(self, chosen: set[int]) -> Task:
        """Return the task for the parameters of these ids."""
        places = [place for place, param in enumerate(self.params) if id(param) in chosen]
        return self._replace(
            params=[self.params[at] for at in places], states=[self.states[at] for at in places]
        )
