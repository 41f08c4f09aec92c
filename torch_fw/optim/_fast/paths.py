"""Decides which path each parameter takes, and keeps that plan until something changes."""

import functools
from collections import defaultdict
from typing import Any

import torch
from torch import Tensor

from ...constraints.numerics import tuned_for_cpu
from .._callers import warn
from .._ranks.layout import Ranks, has_values, is_distributed
from .._step import whole
from .._step.settings import Settings, Task, capturing, refusal, step_count
from . import kernel
from .move import Subproblem
from .plan import Planner
from .slots import fits

#: From so many weights on, the CPU's kernel repays its build within a few thousand steps.
REPAYS = 2**20
failures: list[str] = []  # of Triton, which is not tried again after one
_warned: set[str] = set()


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


def _launch_for(index: int, task: Task, param: Any, state: Any) -> tuple[Any, ...] | None:
    """Return what makes the parameter's launch, and the kind that its members share. None is for batches."""
    settings = task.settings
    if settings.own_move or not fits(param, state, settings):
        return None
    if tuned_for_cpu(param.device):  # what has to be loaded first meets the kernel as a batch
        plain = param.is_contiguous() and "residual" not in state and not is_distributed(param)
        return (kernel.Launch, index, param.dtype) if plain and kernel.takes(task) else None
    wanted = settings.fused or settings.capturable or (settings.fused is None and _is_proven(param))
    boxed = task.constraint is None or task.constraint.limits is not None
    if not (wanted and boxed and (param.is_cuda or param.is_cpu)):
        return None
    projects, ranks = task.constraint is None or settings.method == "projection", Ranks.of(param)
    return _triton_launch, param.device, param.dtype, param.grad.dtype, ranks, projects, settings.capturable


def _is_proven(param: Tensor) -> bool:
    """The Triton kernels have not been timed between ranks, nor on other makers' cards."""
    alone_on_nvidia = param.is_cuda and not torch.version.hip and not is_distributed(param)
    return alone_on_nvidia and torch.cuda.get_device_capability(param.device)[0] >= 8


def _triton_launch(kind: Any, tasks: list[Task], members: list[tuple[int, int]], *shared: Any) -> Any:
    """Return the launch for these places of the tasks, or None if Triton does not work here."""
    if _compiles(kind):
        from .triton_step import Kind, Launch

        return Launch(Kind(*kind), tasks, members, *shared)
    if any(tasks[index].settings.fused or tasks[index].settings.capturable for index, _ in members):
        cause = failures[0] if failures else "another rank cannot build the kernels"
        warn(f"fused=True takes the batched path, as {cause}", _warned, cause)
    return None


@functools.cache
def _compiles(kind: tuple[Any, ...]) -> bool:
    if not failures:
        try:
            from .triton_step import Kind

            Kind(*kind).compile()
        except Exception as error:  # a missing Triton, driver or C compiler each raise their own
            failures.append(f"Triton's kernels cannot be built ({error!r:.300})")
    device, _, _, ranks, *_ = kind
    if ranks is None:
        return not failures
    # Shards on different paths would wait for different exchanges.
    return not ranks.total([torch.full((1,), float(len(failures)), device=device)])[0]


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
            for param in (param for task in batched for param in task.params if param.numel()):
                cause = failures[0] if failures else "only Triton's kernels can be, and only on a GPU"
                raise refusal(f"a parameter of shape {tuple(param.shape)} on {param.device}", cause)
        records = [record for launch in self._launches for record in launch.step(tasks)]
        for task in (task for task in tasks if task.settings.method is None):
            records += whole.step(task, update)
        for bucket in self._planner.plan(batched, is_new, process_group):
            x, g = bucket.load(), bucket.gradients()
            found = kernel.step_loaded(bucket, x, g)
            records += Subproblem(bucket, x, g).solve() if found is None else found
            bucket.store(x)
        self.records = records
        self._calls += sum(record.oracle_calls for record in records)

    def _divide(self, tasks: list[Task]) -> None:
        members: dict[Any, list[tuple[int, int]]] = defaultdict(list)
        for index, task in enumerate(tasks):
            for place, (param, state) in enumerate(zip(task.params, task.states, strict=True)):
                if task.settings.method is not None:
                    members[_launch_for(index, task, param, state)].append((index, place))
        self._launches, self._batched = [], defaultdict(list)
        for key, own in members.items():
            if launch := key and key[0](key[1:], tasks, own, self._counters, self._captured):
                self._launches.append(launch)
            else:
                for index, place in own:
                    self._batched[index].append(place)
