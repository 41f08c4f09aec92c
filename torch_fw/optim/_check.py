"""The first stage of a step: finds the parameters to move, and refuses before anything has changed."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor
from torch._subclasses import FakeTensor

from ..constraints.adapter import as_stacked
from ..constraints.numerics import working_dtype
from . import _feasibility as feasibility
from ._buckets import plan
from ._load import load_weights
from ._scratch import Scratch
from ._settings import Settings, State, Task
from .options import check_group, check_option, constraint_of, describe


class Checker:
    """Remembers where each step left the weights, so that only those changed since are measured again."""

    def __init__(self) -> None:
        self._left: dict[int, tuple[Any, int]] = {}
        self._moving: list[tuple[Tensor, Any]] = []
        self.diameters: dict[Tensor, float] = {}  # forgotten when a set or a parameter changes

    def check(self, optimizer: Any, scratch: Scratch) -> list[Task]:
        """Return what is to move, and allocate the state of every parameter that has a gradient."""
        tasks, complaints, self._moving = [], [], []
        for index, group in enumerate(optimizer.param_groups):
            options = optimizer._settings(group)
            if not 0 <= options.lr < math.inf:
                check_option("lr", options.lr)
            constraint = constraint_of(group)
            places = {param: place for place, param in enumerate(group["params"]) if param.grad is not None}
            new = {param for param in places if self._left.get(id(param)) != (constraint, param._version)}
            if new:
                check_group(group, index, optimizer.defaults)
                self.diameters.clear()
            states = [_complete(optimizer.state.get(param, {}), param, options) for param in places]
            task = Task(options, None if constraint is None else as_stacked(constraint), [*places], states)
            outside, far = _outside(_select(task, new), scratch) if new and options.lr else (set(), [])
            complaints += [f"{describe(group, index, places[p])} lies outside {constraint!r}" for p in far]
            if far and group["infeasible"] == "raise":
                raise ValueError(f"{complaints[-len(far)]}; infeasible='repair' would move it inside")
            if outside:
                tasks.append(_select(task, outside)._replace(repair=True))
            tasks.append(_select(task, places.keys() - outside) if outside else task)
            self._moving += [(param, constraint) for param in places if options.lr]
        for complaint in complaints:
            warnings.warn(f"{complaint}, and is moved inside", stacklevel=3)
        for task in tasks:
            optimizer.state.update(zip(task.params, task.states, strict=True))
        return [task for task in tasks if task.settings.lr]

    def remember(self) -> None:
        """Note the weights as the step has left them."""
        self._left.update((id(param), (constraint, param._version)) for param, constraint in self._moving)


def _select(task: Task, params: set[Tensor]) -> Task:
    states = [state for param, state in zip(task.params, task.states, strict=True) if param in params]
    return task._replace(params=[param for param in task.params if param in params], states=states)


def _complete(state: State, param: Tensor, settings: Settings) -> State:
    """Return the state, or a copy with what it lacks."""
    dtype, missing = working_dtype(param.dtype), {}
    if "step" not in state:
        missing["step"] = torch.tensor(0.0, dtype=torch.float32, device="cpu")
    if "tolerance" not in state and settings.inner_tol == "adaptive":
        missing["tolerance"] = torch.zeros((), dtype=dtype, device=param.device)
    if "center" not in state and settings.centered:
        missing["center"] = param.detach().to(dtype, copy=True, memory_format=torch.contiguous_format)
    residual = "residual" if settings.centered or dtype != param.dtype else None
    for name in (settings.averaging.average, settings.averaging.squares, residual):
        if name and name not in state:
            missing[name] = torch.zeros_like(param, dtype=dtype, memory_format=torch.contiguous_format)
    return state | missing if missing else state


def _outside(task: Task, scratch: Scratch) -> tuple[set[Tensor], list[Tensor]]:
    """Return the parameters that lie outside, and those of them that their own rounding does not excuse."""
    outside, far = set(), set()
    if task.constraint is not None and task.constraint.supports("contains"):
        have_values = {p for p in task.params if not (p.is_meta or isinstance(p, FakeTensor))}
        for bucket in plan([_select(task, have_values)]):
            with scratch:
                x, _, stored = load_weights(bucket, scratch)
                if found := feasibility.outside(bucket, x, x, x[0].dtype):
                    outside.update(found)
                    far.update(feasibility.outside(bucket, x, stored, bucket.params[0].dtype))
    return outside, [param for param in task.params if param in far]
