"""Hands whole steps on a box to the CPU's C++ kernel."""

import ctypes
import functools
import sys
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ... import native
from ...constraints.numerics import tuned_for_cpu
from .._step.idle import freezes
from .._step.settings import Settings, Task
from .._step.whole import Record
from .buckets import Bucket
from .slots import G, Slots, fits

_SOURCE = Path(__file__).with_suffix(".cpp")
_METHODS = {"frank_wolfe": 0, "projection": 1, "gradient": 2, "diameter": 3, "fixed": 4}
_REPLAY = 4  # kReplay in the kernel


class _Options(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_double) for name in ("lower", "upper", "lr", "beta", "decay", "weight", "eps")),
        *((name, ctypes.c_double) for name in ("inner_tol", "sign", "keep", "idle")),
        *((name, ctypes.c_int64) for name in ("method", "cap", "threads", "is_double")),
    ]


@functools.cache
def _function() -> Any:
    try:
        function = native.load(_SOURCE).fw_step
    except native.BuildError as error:
        raise RuntimeError(f"fused=True cannot be used: {error}. fused=None needs no compiler") from None
    function.argtypes = [ctypes.POINTER(_Options), ctypes.c_void_p, ctypes.c_int64, *[ctypes.c_void_p] * 2]
    function.restype = ctypes.c_int64
    return function


def require_kernel(task: Task) -> None:
    """Build the kernel now if the task will need it, so that a missing compiler shows early."""
    if takes(task) and any(param.is_cpu for param in task.params):
        _function()


def by_default(build: bool) -> bool:
    """Tell whether the kernel is to be had. Replicas must choose alike, so no rank goes by its cache."""
    built = _function.cache_info().currsize > 0 or native.library_of(_SOURCE).exists()
    if not (build or (built and not (dist.is_available() and dist.is_initialized()))):
        return False
    return _loads(announce=not built)


@functools.cache
def _loads(announce: bool) -> bool:
    try:
        if announce:
            native.compiler()
            print("torch_fw: building the CPU's kernel, once; fused=False goes without", file=sys.stderr)
        return bool(_function())
    except RuntimeError:
        return False


def takes(work: Task | Bucket) -> bool:
    settings, boxed = work.settings, work.constraint is not None and work.constraint.limits is not None
    wanted = settings.fused is not False and not settings.averaging.nesterov
    return wanted and boxed and tuned_for_cpu(torch.device("cpu"))


class Launch:
    """Steps parameters of one task and dtype where they lie."""

    def __init__(self, kind: Any, tasks: list[Task], members: list[tuple[int, int]], *_: Any) -> None:
        self._index, self._dtype = kind
        task = tasks[self._index].at([place for _, place in members])
        self._params, self._room = task.params, _room(task.params, task.settings)
        self.slots = Slots(task.params, task.states, [task.settings] * len(members))

    def step(self, tasks: list[Task]) -> list[Record]:
        task, params = tasks[self._index]._replace(params=self._params), self._params
        grads: list[Any] = [param.grad for param in params]
        if not (self.slots.are_plain(grads, self._dtype) and all(map(Tensor.is_contiguous, grads))):
            grads = [torch.empty_like(param).copy_(param.grad.to_dense()) for param in params]  # type: ignore[union-attr]
        records = _call(task, self.slots, grads, self._room, negate=task.settings.maximize)
        torch.autograd.graph.increment_version(params)
        return records


def step_loaded(bucket: Bucket, xs: list[Tensor], g: list[Tensor]) -> list[Record] | None:
    """Average and move a loaded bucket, or return None if the kernel cannot."""
    if bucket.ranks or not (xs[0].is_cpu and takes(bucket)):
        return None
    weights, settings = bucket.members(xs), bucket.settings._replace(centered=False)
    if not all(fits(x, state, settings) for x, state in zip(weights, bucket.states, strict=True)):
        return None
    slots = Slots(weights, bucket.states, [settings] * len(weights))
    if not slots.are_plain(g, weights[0].dtype):
        return None
    records = _call(bucket, slots, g, _room(weights, settings), negate=False)
    torch.autograd.graph.increment_version(xs)
    return records


def _room(weights: list[Tensor], settings: Settings) -> Tensor:
    copies = (settings.max_inner_steps > _REPLAY) + bool(settings.averaging.squares)
    return weights[0].new_empty(copies * max(map(Tensor.numel, weights)))


def _call(work: Any, slots: Slots, grads: list[Tensor], room: Tensor, negate: bool) -> list[Record]:
    settings, averaging = work.settings, work.settings.averaging
    options = _Options(
        *work.constraint.limits,
        *(settings.lr, averaging.beta, averaging.decay, averaging.weight, averaging.eps),
        0 if settings.inner_tol == "adaptive" else settings.inner_tol,
        *(-1 if negate else 1, settings.keep, not freezes(work.constraint, settings)),
        *(_METHODS[settings.method], settings.max_inner_steps, torch.get_num_threads()),
        grads[0].dtype == torch.float64,
    )
    slots.table[:, G] = list(map(Tensor.data_ptr, grads))
    report = grads[0].new_empty(len(grads), 2, dtype=torch.float64)
    calls = _function()(options, slots.table.ctypes.data, len(grads), room.data_ptr(), report.data_ptr())
    gap, moves = report.unbind(1)
    return [Record(work.params, gap, 1.0, [moves], calls)] if calls else []
