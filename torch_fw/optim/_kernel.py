"""`fused=True` on a CPU: hands whole steps on a box to the C++ kernel."""

from __future__ import annotations

import array
import ctypes
import functools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .. import native
from ..constraints import Constraint
from ..constraints._walk import Scratch
from ..constraints.adapter import as_stacked
from ._batch import Batch, State
from ._record import Record
from ._recurrence import Recurrence
from .options import Group

_METHODS = {"frank_wolfe": 0, "projection": 1, "gradient": 2, "diameter": 3, None: 4}
_REPLAY = 4  # kReplay in the kernel
_PLAIN = (Tensor, torch.nn.Parameter)


class _Options(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_double) for name in ("lower", "upper", "lr", "beta", "decay", "weight", "eps")),
        *((name, ctypes.c_double) for name in ("inner_tol", "sign")),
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


def serves(device: torch.device) -> bool:
    """Tell whether the kernel is the fused path here. TORCH_FW_FUSED=compile gives a CPU the GPU's path."""
    return device.type == "cpu" and os.environ.get("TORCH_FW_FUSED") != "compile"


def require(params: list[Tensor]) -> None:
    """Build the kernel now if these parameters will need it, so that a missing compiler shows early."""
    if any(map(serves, {param.device for param in params})):
        _function()


class Kernel:
    """One group's step. Whatever the kernel cannot take is left to the plain path."""

    def __init__(self, options: _Options, names: list[str | None], scratch: Scratch) -> None:
        self._options, self._names, self._scratch = options, names, scratch
        self.records: list[Record] = []
        self.oracle_calls = 0

    @staticmethod
    def of(
        constraint: Constraint | None, group: Group, recurrence: Recurrence, scratch: Scratch
    ) -> Kernel | None:
        limits = None if constraint is None else as_stacked(constraint).limits
        if not limits or not serves(torch.device("cpu")):
            return None
        sliding = "subproblem" in group
        adaptive = sliding and group["inner_tol"] == "adaptive"
        options = _Options(
            *limits,
            float(group["lr"]),
            recurrence.beta,
            recurrence.decay,
            recurrence.weight,
            recurrence.eps,
            float(group["inner_tol"]) if sliding and not adaptive else 0,
            -1 if group["maximize"] else 1,
            _METHODS[group["subproblem" if sliding else "rescale"]],
            group["max_inner_steps"] if sliding else 1,
            torch.get_num_threads(),
        )
        return Kernel(
            options, [recurrence.average, recurrence.squares, "tolerance" if adaptive else None], scratch
        )

    def step_in_place(self, params: list[Tensor], states: list[State]) -> list[Tensor]:
        """Step the parameters that need no staging, and return the others."""
        others = []
        ready: dict[torch.dtype, tuple[list[Tensor], list[int]]] = {}
        for param, state in zip(params, states, strict=True):
            slot = "residual" not in state and self._slot(param, param.grad, state)
            if slot:
                taken, slots = ready.setdefault(param.dtype, ([], []))
                taken.append(param)
                slots += slot
            else:
                others.append(param)
        for dtype, (taken, slots) in ready.items():
            self._call(taken, slots, dtype)
            self._scratch.release()
            torch.autograd.graph.increment_version(taken)
        return others

    def step_batch(self, batch: Batch) -> bool:
        """Step the working weights of a batch, if it is whole and on the CPU."""
        if batch.sharding or not batch.params[0].is_cpu:
            return False
        weights, gradients = [x for stack in batch.x for x in stack], batch.gradients(negate=False)
        slots = [self._slot(*each) for each in zip(weights, gradients, batch.states, strict=True)]
        if all(slots):
            self._call(batch.params, [word for slot in slots for word in slot], batch.dtype)
            torch.autograd.graph.increment_version(batch.x)
        return all(slots)

    def _slot(self, x: Tensor, g: Any, state: State) -> Sequence[int]:
        """Return the size and addresses, or nothing unless the kernel can safely use them as they are."""
        size, dtype, step = x.numel(), x.dtype, state["step"]
        if dtype not in (torch.float32, torch.float64) or step.dtype != torch.float32 or not step.is_cpu:
            return ()
        average, squares, tolerance = (state[name] if name else None for name in self._names)
        slot = [size]
        for tensor, wanted in ((x, size), (g, size), (average, size), (squares, size), (tolerance, 1)):
            if tensor is None:
                slot.append(0)
            elif (
                type(tensor) in _PLAIN
                and tensor.is_cpu
                and tensor.dtype is dtype
                and tensor.layout is torch.strided
                and tensor.is_contiguous()
                and tensor.numel() == wanted > 0
            ):
                slot.append(tensor.data_ptr())
            else:
                return ()
        return [*slot, step.data_ptr()]

    def _call(self, params: list[Tensor], slots: list[int], dtype: torch.dtype) -> None:
        options, table = self._options, array.array("Q", slots)
        options.is_double = dtype == torch.float64
        room = max(slots[::7]) * ((options.cap > _REPLAY) + bool(self._names[1]))
        scratch = self._scratch.take((room,), dtype, params[0].device)
        report = torch.empty(len(params), 2, dtype=torch.float64, device="cpu")
        self.oracle_calls += _function()(
            options, table.buffer_info()[0], len(params), scratch.data_ptr(), report.data_ptr()
        )
        if options.method != _METHODS["projection"]:
            gap, moves = report.unbind(1)
            self.records.append(Record(params, gap, 1.0, [moves]))
