"""What the four optimizers share: the one `step`, state, and the contract with PyTorch."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..constraints import Constraint
from ..constraints._walk import Scratch, Subproblem
from ..constraints.adapter import as_stacked
from ..constraints.numerics import working_dtype
from ..constraints.stacked import StackedSet
from . import _feasibility as feasibility
from . import _kernel as kernel
from . import _state_dict
from ._batch import Batch, State, batches, step_count
from ._compiled import start_compiled
from ._record import Record
from ._recurrence import Recurrence
from ._walks import SMALL_CAP, Walks
from .options import (
    FORMAT,
    REQUIRED,
    Group,
    check_group,
    check_option,
    constraint_of,
    describe,
    parameter_name,
)


@dataclass
class _Memory:
    """What is neither saved nor copied, because it can be rebuilt."""

    scratch: Scratch = field(default_factory=Scratch)
    #: The set that each parameter was last left in, and its version counter then.
    inside: dict[int, tuple[Constraint | None, int]] = field(default_factory=dict)
    records: list[Record] = field(default_factory=list)
    oracle_calls: int = 0


class _Job(NamedTuple):
    """One group's part in a step."""

    group: Group
    params: list[Tensor]
    lr: float
    constraint: Constraint | None
    outside: list[Tensor]
    complaints: list[str]


class FrankWolfeOptimizer(torch.optim.Optimizer):
    """The base of our optimizers. A subclass says how it averages gradients and how it moves."""

    def __init__(self, arguments: dict[str, Any]) -> None:
        """Take the arguments of a subclass's constructor: `params`, and the defaults of every group."""
        defaults = {
            name: arguments[name] for name in arguments if name not in ("self", "params", "__class__")
        }
        for name, value in defaults.items():
            check_option(name, value)
        if defaults["constraint"] is REQUIRED:
            del defaults["constraint"]
        else:
            defaults["constraint"] = constraint_of(defaults)
        super().__init__(arguments["params"], {**defaults, "format": FORMAT})

    def _recurrence(self, group: Group) -> Recurrence:
        """Read from the group, at each step, how gradients are averaged."""
        raise NotImplementedError

    def _solve(self, batch: Batch, problems: list[Subproblem], group: Group, correction: float) -> None:
        """Move within the set. Each problem's m is `correction` times the bias-corrected average."""
        raise NotImplementedError

    @cached_property
    def _memory(self) -> _Memory:
        return _Memory()

    @property
    def oracle_calls(self) -> int:
        """The oracle calls made since this object was built, one for each tensor and inner step."""
        return self._memory.oracle_calls

    def add_param_group(self, param_group: Group) -> None:
        """Add a group, or raise `ValueError` and leave the optimizer as it was."""
        group = dict(param_group) if isinstance(param_group, dict) else param_group
        if self.param_groups and "param_names" in self.param_groups[0]:
            group.setdefault("param_names", [])  # PyTorch wants names in all groups or none
        super().add_param_group(group)
        index = len(self.param_groups) - 1
        try:
            check_group(group, index, self.defaults)
            if group["fused"]:
                kernel.require(group["params"])
        except Exception:
            self.param_groups.pop()
            raise
        group["constraint"] = constraint_of(group)
        if isinstance(group["lr"], Tensor):
            group["lr"] = group["lr"].clone()  # schedulers fill it in place
        if "param_names" in group:
            group["param_names"] = [parameter_name(group, index, i) for i in range(len(group["params"]))]

    def state_dict(self) -> dict[str, Any]:
        """Return the state, with each set as a string, fit for `torch.load(weights_only=True)`."""
        saved = super().state_dict()
        return {**saved, "param_groups": [_state_dict.encode(group) for group in saved["param_groups"]]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load state, options and sets, or raise `ValueError` and leave the optimizer as it was."""
        saved = _state_dict.decode(state_dict, self)
        # PyTorch deep-copies the groups, which a user's set may not survive.
        super().load_state_dict(
            {**saved, "param_groups": [{**g, "constraint": None} for g in saved["param_groups"]]}
        )
        for group, source in zip(self.param_groups, saved["param_groups"], strict=True):
            group["constraint"] = source["constraint"]
            for param, key in zip(group["params"], source["params"], strict=True):
                _state_dict.restore(self.state.get(param, {}), saved["state"].get(key, {}), param)
        self._memory.inside.clear()

    @torch._disable_dynamo
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step. `closure`, if given, computes the gradients and returns the loss."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        with torch.no_grad(), torch._C._DisableAutocast():
            # Everything that can be refused is refused before anything changes.
            jobs = [self._prepare(group, index) for index, group in enumerate(self.param_groups)]
            for complaint in (complaint for job in jobs for complaint in job.complaints):
                warnings.warn(f"{complaint}, and is moved inside", stacklevel=2)
            if any(job.lr for job in jobs):
                self._memory.records = []
            for job in jobs:
                self._run(job)
        return loss

    def _prepare(self, group: Group, index: int) -> _Job:
        lr, constraint = float(group["lr"]), constraint_of(group)
        if not 0 <= lr < math.inf:
            check_option("lr", lr)
        places = {id(param): place for place, param in enumerate(group["params"]) if param.grad is not None}
        job = _Job(group, [group["params"][place] for place in places.values()], lr, constraint, [], [])
        # Weights are checked when they are new to us: at the start, or changed since by someone else.
        known = self._memory.inside
        new = [param for param in job.params if known.get(id(param)) != (constraint, param._version)]
        if new:
            check_group(group, index, self.defaults)
        if new and lr and constraint is not None and constraint.supports("contains"):
            stacked = as_stacked(constraint)
            for batch in self._batches(job, list(filter(feasibility.has_values, new))):
                if outside := feasibility.outside(batch, stacked):
                    job.outside.extend(outside)
                    for param in feasibility.outside(batch, stacked, as_stored=True):
                        name = describe(group, index, places[id(param)])
                        job.complaints.append(f"{name} lies outside {constraint!r}")
        if job.complaints and group["infeasible"] == "raise":
            raise ValueError(f"{job.complaints[0]}; infeasible='repair' would move it inside")
        return job

    def _batches(self, job: _Job, params: list[Tensor], together: bool = False) -> Iterator[Batch]:
        stacked = None if job.constraint is None else as_stacked(job.constraint)
        return batches(params, self.state, stacked, job.group["centered"], self._memory.scratch, together)

    def _run(self, job: _Job) -> None:
        group, recurrence = job.group, self._recurrence(job.group)
        states = [self._allocate(param, group, recurrence) for param in job.params]
        if job.lr == 0:
            return
        for batch in self._batches(job, job.outside):
            assert batch.constraint is not None
            feasibility.mend(batch, batch.constraint)
            batch.store()
        params = job.params
        # A group may hold the options of another optimizer; they are none of our business.
        options = {name: group[name] for name in self.defaults if name in group}
        scratch = self._memory.scratch
        fused = kernel.Kernel.of(job.constraint, options, recurrence, scratch) if group["fused"] else None
        if fused:
            params = fused.step_in_place(params, states)
        for batch in self._batches(job, params, options.get("max_inner_steps", 1) > SMALL_CAP and not fused):
            if not (fused and fused.step_batch(batch)):
                self._update(batch, job, recurrence)
            batch.store()
        if fused:
            self._memory.records += fused.records
            self._memory.oracle_calls += fused.oracle_calls
        self._memory.inside.update((id(param), (job.constraint, param._version)) for param in job.params)

    def _allocate(self, param: Tensor, group: Group, recurrence: Recurrence) -> State:
        state, dtype = self.state[param], working_dtype(param.dtype)
        if "step" not in state:
            state["step"] = torch.tensor(0.0, dtype=torch.float32, device="cpu")
        if "tolerance" not in state and group.get("inner_tol") == "adaptive":
            state["tolerance"] = torch.zeros((), dtype=dtype, device=param.device)
        if "center" not in state and group["centered"]:
            state["center"] = param.detach().to(dtype, copy=True, memory_format=torch.contiguous_format)
        residual = "residual" if group["centered"] or dtype != param.dtype else None
        for name in (recurrence.average, recurrence.squares, residual):
            if name and name not in state:
                state[name] = torch.zeros_like(param, dtype=dtype, memory_format=torch.contiguous_format)
        return state

    def _update(self, batch: Batch, job: _Job, recurrence: Recurrence) -> None:
        torch._foreach_add_([state["step"] for state in batch.states], 1)
        t = step_count(batch.states[0])
        m, h = recurrence.advance(batch, batch.gradients(job.group["maximize"]), t)
        correction, root = recurrence.corrections(t)
        lr = job.lr * root / correction  # bias correction costs no pass when it is folded in here
        problems = [Subproblem(*each, lr, batch.scratch) for each in zip(batch.x, m, h, strict=True)]
        if batch.constraint is None:
            for problem in problems:
                descend(problem)
        else:
            self._solve(batch, problems, job.group, correction)
            feasibility.trim(batch, batch.constraint, job.group.get("max_inner_steps", 1))

    def _start(self, batch: Batch, problems: list[Subproblem], group: Group) -> Walks:
        constraint: StackedSet | None = batch.constraint
        assert constraint is not None
        compiled = group["fused"] and not kernel.serves(batch.x[0].device)
        walks = [start_compiled(constraint, each) if compiled else constraint.walk(each) for each in problems]
        return Walks(walks, batch.total)

    def _finish(self, walks: Walks, record: Record) -> None:
        walks.finish()
        self._memory.records.append(record)
        self._memory.oracle_calls += walks.oracle_calls


def descend(problem: Subproblem) -> None:
    """Solve the subproblem with no set: x ← x − lr·m/H."""
    if problem.h is None:
        problem.x.add_(problem.m, alpha=-problem.lr)
    else:
        problem.x.addcdiv_(problem.m, problem.h, value=-problem.lr)
