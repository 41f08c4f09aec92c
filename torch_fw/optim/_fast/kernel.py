"""`fused=True` on a CPU: hands whole steps on a box to the C++ kernel."""

import array
import ctypes
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ... import native
from ...constraints.numerics import tuned_for_cpu
from .._ranks.layout import PLAIN
from .._step.buckets import Bucket
from .._step.idle import freezes
from .._step.load import Tensors
from .._step.move import Record
from .._step.scratch import Scratch
from .._step.settings import Settings, State, Task

_METHODS = {"frank_wolfe": 0, "projection": 1, "gradient": 2, "diameter": 3, None: 4}
_DTYPES = (torch.float32, torch.float64)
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
        function = native.load(Path(__file__).with_suffix(".cpp")).fw_step
    except native.BuildError as error:
        raise RuntimeError(f"fused=True cannot be used: {error}. fused=False needs no compiler") from None
    function.argtypes = [ctypes.POINTER(_Options), ctypes.c_void_p, ctypes.c_int64, *[ctypes.c_void_p] * 2]
    function.restype = ctypes.c_int64
    return function


def require_kernel(task: Task) -> None:
    """Build the kernel now if the task will need it, so that a missing compiler shows early."""
    if _takes(task) and any(param.is_cpu for param in task.params):
        _function()


def step_in_place(task: Task, scratch: Scratch, records: list[Record]) -> Task:
    """Step the parameters that need no loading, and return the task for the others."""
    if not _takes(task):
        return task
    taken: list[Tensor] = []
    slots: list[int] = []
    rest, names = task._replace(params=[], states=[]), _state_names(task.settings)
    for param, state in zip(task.params, task.states, strict=True):
        alike = param.dtype is task.params[0].dtype and "residual" not in state
        if alike and (slot := _slot(param, param.grad, state, names)):
            taken.append(param)
            slots += slot
        else:
            rest.params.append(param)
            rest.states.append(state)
    if taken:
        with scratch:
            records += _call(task, taken, slots, taken[0].dtype, scratch, task.settings.maximize)
        torch.autograd.graph.increment_version(taken)
    return rest


def step_loaded(bucket: Bucket, tensors: Tensors, scratch: Scratch, records: list[Record]) -> bool:
    """Average and move a loaded bucket, or return False if the kernel cannot."""
    if bucket.ranks or not _takes(bucket):
        return False
    weights = [each for stack, x in zip(bucket.stacks, tensors.x, strict=True) for each in stack.members(x)]
    names = _state_names(bucket.settings)
    slots = [_slot(*each, names) for each in zip(weights, tensors.g, bucket.states, strict=True)]
    if all(slots):
        words = [word for slot in slots for word in slot]
        records += _call(bucket, bucket.params, words, weights[0].dtype, scratch, negate=False)
        torch.autograd.graph.increment_version(tensors.x)
    return all(slots)


def _takes(work: Task | Bucket) -> bool:
    settings = work.settings
    wanted = settings.fused and not (work.repair or settings.averaging.nesterov or settings.method == "paced")
    boxed = work.constraint is not None and work.constraint.vertex_form == "box"
    return wanted and boxed and tuned_for_cpu(torch.device("cpu"))


def _state_names(settings: Settings) -> list[str | None]:
    adaptive = settings.inner_tol == "adaptive"
    return [settings.averaging.average, settings.averaging.squares, "tolerance" if adaptive else None]


def _slot(x: Tensor, g: Any, state: State, names: list[str | None]) -> Sequence[int]:
    """Return the size and addresses, or nothing unless the kernel can safely use them as they are."""
    size, dtype, step = x.numel(), x.dtype, state["step"]
    if (
        dtype not in _DTYPES
        or g.layout is not torch.strided
        or step.dtype is not torch.float32
        or not step.is_cpu
    ):
        return ()
    slot = [size]
    for index, tensor in enumerate((x, g, *map(state.get, names))):  # type: ignore[arg-type]
        if tensor is None:
            slot.append(0)
        elif (
            type(tensor) in PLAIN
            and tensor.is_cpu
            and tensor.dtype is dtype
            and tensor.is_contiguous()
            and tensor.numel() == (size if index < 4 else 1) > 0  # the last is the tolerance
        ):
            slot.append(tensor.data_ptr())
        else:
            return ()
    return [*slot, step.data_ptr()]


def _call(
    work: Any, params: list[Tensor], slots: list[int], dtype: torch.dtype, scratch: Scratch, negate: bool
) -> list[Record]:
    settings, averaging = work.settings, work.settings.averaging
    options = _Options(
        *work.constraint.limits,
        *(settings.lr, averaging.beta, averaging.decay, averaging.weight, averaging.eps),
        0 if settings.inner_tol == "adaptive" else settings.inner_tol,
        *(-1 if negate else 1, settings.keep, not freezes(work.constraint, settings)),
        *(_METHODS[settings.method], settings.max_inner_steps, torch.get_num_threads()),
        dtype == torch.float64,
    )
    room = max(slots[::7]) * ((options.cap > _REPLAY) + bool(averaging.squares))
    table, work_space = array.array("Q", slots), scratch.take((room,), dtype, params[0].device)
    report = torch.empty(len(params), 2, dtype=torch.float64, device="cpu")
    calls = _function()(
        options, table.buffer_info()[0], len(params), work_space.data_ptr(), report.data_ptr()
    )
    gap, moves = report.unbind(1)
    return [Record(params, gap, 1.0, [moves], calls)] if calls else []
