"""What the stages of a step know of a parameter group."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...constraints.adapter import as_stacked
from ...constraints.stacked import StackedSet
from ..options import Group, check_option, constraint_of

State = dict[str, Any]
START = {"step": torch.zeros((), device="cpu")}  # the state of one that has not moved


def step_count(state: State) -> int:
    return int(state["step"].tolist())  # the counter lives on the CPU, unless the step is capturable


def capturing() -> bool:
    return torch.cuda.is_available() and torch.cuda.is_current_stream_capturing()


def refusal(what: str, cause: str) -> RuntimeError:
    advice = "Otherwise capture the forward and backward passes, and step outside the graph"
    return RuntimeError(f"{what} cannot be captured in a CUDA graph: {cause}. {advice}")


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
    def momentum(beta: float, nesterov: bool = False) -> "Averaging":
        return Averaging("momentum_buffer" if beta else None, float(beta), nesterov=bool(nesterov and beta))

    def biases(self, t: int) -> tuple[float, float]:
        """Return the bias at step t of the direction, and of √v. A plain sum of squares has none."""
        bias = 1 - self.beta**t
        if self.nesterov:
            bias /= (1 - self.beta) * bias + self.beta
        return bias, math.sqrt(1 - self.decay**t) if self.decay < 1 else 1.0


NO_AVERAGE = Averaging.momentum(0)


class JointRule(NamedTuple):
    """What a step knows of a group whose tensors are one vector."""

    dtype: torch.dtype  # the coarsest of theirs
    #: Under `constrain`, the `maximize` and `penalty` of those that this optimizer steps, by id.
    stepped: dict[int, tuple[bool, float]] | None

    @staticmethod
    def of(group: Group) -> "JointRule | None":
        if not (group.get("joint") and group["params"]):
            return None
        dtypes = {param.dtype for param in group["params"]}
        return JointRule(max(dtypes, key=lambda dtype: torch.finfo(dtype).eps), group.get("stepped"))


class Settings(NamedTuple):
    """A group's options for one step. Parameters with equal settings can step together."""

    lr: float
    averaging: Averaging = NO_AVERAGE
    method: str | None = None  # the value of `subproblem` or `rescale`, or None if `update` is to be called
    max_inner_steps: int = 1
    inner_tol: float | str = 0
    maximize: bool = False
    centered: bool = False
    fused: bool | None = False
    capturable: bool = False
    weight_decay: float = 0.0
    rate: Tensor | None = None  # the tensor lr of a capturable step, which the device reads itself
    joint: JointRule | None = None
    scalars: tuple[str, ...] = ()  # the names of the single numbers in the state
    remembers: tuple[str, ...] = ()  # and of what a projection keeps there
    own_move: Callable[..., Any] | None = None  # stands in for `method` on the batched path, with no kernel
    beta_at: Callable[[float, int], float] | None = None  # from the option and the step's number
    # The rest differ only under `constrain`.
    penalty: float = 0.0  # this multiple of the weights counts towards the gradient
    carries: bool = True  # whether the state keeps what rounding the weights has lost
    correction: str | None = None  # how the gradient is corrected
    by_rows: bool = False  # whether the optimizer moves only the rows that a sparse gradient has
    hides: bool = False  # whether the optimizer moves other weights than the model runs with

    @property
    def keep(self) -> float:
        """The share of the weights that weight decay leaves."""
        return max(0.0, 1 - self.lr * self.weight_decay)

    @property
    def reads_back(self) -> bool:
        """Whether the cap is so large that the inner loop asks the device if it could stop."""
        return self.max_inner_steps > 8

    def at(self, step: int) -> "Settings":
        if self.beta_at is None:
            return self
        return self._replace(averaging=self.averaging._replace(beta=self.beta_at(self.averaging.beta, step)))

    @staticmethod
    def of(
        group: Group, averaging: Averaging = NO_AVERAGE, method: Any = None, cap: int = 1, inner_tol: Any = 0
    ) -> "Settings":
        lr, weight_decay, rate = group["lr"], float(group.get("weight_decay", 0)), None
        joint = JointRule.of(group)
        capturable = group.get("capturable", False) and not joint
        if isinstance(lr, Tensor):
            if capturable and all(param.device == lr.device for param in group["params"][:1]):
                rate = lr
            lr = 1.0 if capturing() else lr
        lr = float(lr)
        if not (0 <= lr < math.inf and 0 <= weight_decay < math.inf and 0 <= averaging.beta < 1):
            for name in group.keys() & {"lr", "weight_decay", "momentum", "betas"}:
                check_option(name, group[name])
        return Settings(
            lr,
            averaging,
            method,
            max_inner_steps=cap,
            inner_tol=inner_tol,
            maximize=group["maximize"],
            centered=group["centered"],
            fused=False if joint else group["fused"],
            capturable=capturable,
            weight_decay=weight_decay,
            rate=rate,
            joint=joint,
            scalars=("tolerance",) if inner_tol == "adaptive" else (),
        )


class Task(NamedTuple):
    """Parameters of one group that are to move, with their state."""

    settings: Settings
    constraint: StackedSet | None
    params: list[Tensor]
    states: list[State]
    group: Any = None

    @staticmethod
    def of(group: Group, settings: Settings, params: Any = None, states: Any = None) -> "Task":
        """Return the task for a group, or for some of its parameters. It makes no entry in `states`."""
        params, constraint = group["params"] if params is None else params, constraint_of(group)
        own = [] if states is None else [states.get(param, {}) for param in params]
        return Task(settings, None if constraint is None else as_stacked(constraint), params, own, group)

    def at(self, places: list[int]) -> "Task":
        params = [self.params[at] for at in places]
        return self._replace(params=params, states=[self.states[at] for at in places])

    def select(self, chosen: set[int]) -> "Task":
        """Return the task for the parameters of these ids."""
        return self.at([place for place, param in enumerate(self.params) if id(param) in chosen])
