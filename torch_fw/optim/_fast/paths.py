"""Decides which path each parameter takes, and keeps that plan until something changes."""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor

from ...constraints.numerics import tuned_for_cpu
from .._ranks.layout import has_values, is_distributed
from .._step import whole
from .._step.capture import refusal
from .._step.settings import Settings, Task, capturing, step_count
from . import gpu, kernel
from .load import gradients, load, store
from .move import move
from .plan import Planner
from .slots import fits
from .subproblem import Subproblem

#: From so many weights on, the CPU's kernel repays its build within a few thousand steps.
REPAYS = 2**20


def with_path(settings: Settings, foreach: bool | None, overridden: bool) -> Settings:
    """Return settings whose `method` is None for `update`, and whose `fused` is False for batches alone."""
    asked = settings.fused or settings.capturable
    if overridden or (foreach is False and not asked):
        return settings._replace(method=None, own_move=None, fused=False, capturable=False)
    return settings._replace(fused=False) if settings.own_move or (foreach and not asked) else settings


def settle_default(optimizer: Any) -> bool:
    """Turn `fused=None` into False if the CPU's kernel is not to be had, so that a resume chooses alike."""
    tasks = [Task.of(group, optimizer._settings(group)) for group in optimizer._groups()]
    tasks = [task for task in tasks if task.settings.fused is None and kernel.takes(task)]
    params = [param for task in tasks for param in task.params if param.is_cpu and param.grad is not None]
    if not (params := [param for param in params if has_values(param) and not is_distributed(param)]):
        return False
    resumed = any(step_count(state) for p in params if "step" in (state := optimizer.state.get(p, {})))
    if kernel.by_default(build=resumed or sum(map(Tensor.numel, params)) >= REPAYS):
        return False
    for group in optimizer.param_groups:
        group["fused"] = bool(group["fused"])
    return True


def _launch_for(index: int, task: Task, param: Tensor, state: Any) -> tuple[Any, ...] | None:
    """Return what the parameter has in common with the others of its launch, or None if it takes none."""
    settings = task.settings
    if settings.own_move or not fits(param, state, settings):
        return None
    if tuned_for_cpu(param.device):  # what has to be loaded first meets the kernel as a batch
        plain = param.is_contiguous() and "residual" not in state and not is_distributed(param)
        return (kernel.Launch, index, param.dtype) if plain and kernel.takes(task) else None
    wanted = settings.fused or settings.capturable or (settings.fused is None and gpu.by_default(param))
    return (gpu.launch, *gpu.kind_of(task, param)) if wanted and gpu.takes(task, param) else None


class Paths:
    def __init__(self) -> None:
        self.records: list[whole.Record] = []
        self._calls, self._planner = 0, Planner()
        self._counters: dict[torch.device, Tensor] = {}  # the oracle calls that kernels have counted
        self._captured: list[Tensor] = []  # what a CUDA graph reads whenever it is replayed
        self._launches: list[Any] = []
        self._batched: dict[int, list[int]] = {}  # the places in each task of those that take no launch

    @property
    def oracle_calls(self) -> int:
        return self._calls + sum(map(int, self._counters.values()))

    def step(self, tasks: list[Task], is_new: bool, update: whole.Update, process_group: Any) -> None:
        if not tasks:
            return
        if is_new := is_new or any(each.slots.moved() for each in self._launches):
            self._divide(tasks)
        batched = [tasks[index].at(places) for index, places in self._batched.items()]
        if capturing():
            _refuse_batches(batched)
        records = [record for launch in self._launches for record in launch.step(tasks)]
        for task in (task for task in tasks if task.settings.method is None):
            records += whole.step(task, update)
        for bucket in self._planner.plan(batched, is_new, process_group):
            x, g = load(bucket), gradients(bucket)
            found = kernel.step_loaded(bucket, x, g)
            records += move(Subproblem(bucket, x, g)) if found is None else found
            store(bucket, x)
        self.records = records
        self._calls += sum(record.oracle_calls for record in records)

    def _divide(self, tasks: list[Task]) -> None:
        members: dict[Any, list[tuple[int, int]]] = defaultdict(list)
        for index, task in enumerate(tasks):
            for place, (param, state) in enumerate(zip(task.params, task.states, strict=True)):
                if task.settings.method is not None:
                    members[_launch_for(index, task, param, state)].append((index, place))
        rest, self._launches = members.pop(None, []), []
        for (make, *kind), own in members.items():
            if launch := make(kind, tasks, own, self._counters, self._captured):
                self._launches.append(launch)
            else:
                rest += own
        self._batched = defaultdict(list)
        for index, place in sorted(rest):
            self._batched[index].append(place)


def _refuse_batches(tasks: list[Task]) -> None:
    for param in (param for task in tasks for param in task.params if param.numel()):
        cause = gpu.failures[0] if gpu.failures else "only Triton's kernels can be, and only on a GPU"
        raise refusal(f"a parameter of shape {tuple(param.shape)} on {param.device}", cause)
