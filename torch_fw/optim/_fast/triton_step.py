"""Describes a step's tensors to the Triton kernels in one table, and launches them."""

import math
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
import torch
import triton.language as tl
from torch import Tensor

from ...constraints.numerics import working_dtype
from .._ranks.layout import Ranks, local, shards
from .._step.idle import freezes
from .._step.settings import Task, capturing, refusal
from .._step.whole import Record
from . import triton_kernels as k
from .buckets import dense_gradient
from .slots import COLUMNS, Slots

_TYPES = {
    torch.float16: (tl.float16, tl.int16),
    torch.bfloat16: (tl.bfloat16, tl.int16),
    torch.float32: (tl.float32, tl.int32),
    torch.float64: (tl.float64, tl.int64),
}
_METHODS = {"frank_wolfe": k.SLIDING, "gradient": k.BY_GRADIENT, "projection": k.CLAMPED}
#: Where each inner step is a launch, the loop asks the device this often whether it may stop.
_STEPS_BETWEEN_READS = 16


class Kind(NamedTuple):
    """What the tensors of a launch have in common."""

    device: torch.device
    stored: torch.dtype
    given: torch.dtype
    ranks: Ranks | None
    projects: bool
    capturable: bool

    @property
    def resident(self) -> int:
        """The programs that the device runs at once, or 0 if the inner loop needs a launch for each step."""
        if self.ranks or torch.version.hip:
            return 0
        if self.device.type == "cpu":
            return 1  # Triton's interpreter runs one after the other
        processors = torch.cuda.get_device_properties(self.device).multi_processor_count
        return processors * 16 // working_dtype(self.stored).itemsize  # as `maxnreg` allows

    def launch(self, kernel: Any, programs: int, *arguments: Any) -> None:
        """Every sweep must replay to the same bits, so fusing is never left to the compiler."""
        options: dict[str, Any] = {"num_warps": 8, "enable_fp_fusion": False}
        if not torch.version.hip:  # that many registers suffice, and leave room for twice as many threads
            options["maxnreg"] = 16 * working_dtype(self.stored).itemsize
            options["launch_cooperative_grid"] = kernel is k.inner_loop
        dtypes = () if kernel is k.decide else (*_TYPES[self.stored], _TYPES[self.given][0])
        with torch.cuda.device(self.device) if self.device.type == "cuda" else nullcontext():
            kernel[(programs,)](*arguments, *dtypes, **options)

    def compile(self) -> None:
        """Launch each kernel on no tensors, so that none can fail in the middle of a step."""
        dtypes = torch.int64, torch.float64, torch.int32, torch.int32, *[working_dtype(self.stored)] * 2
        tensors = tuple(torch.zeros(k.WIDTH.value, dtype=dtype, device=self.device) for dtype in dtypes)
        for which in (k.PROJECT, k.WRITE) if self.projects else (k.FIRST, k.NEXT, k.WRITE):
            self.launch(k.sweep, 0, tensors, which.value)
        self.launch(k.decide, 0, *tensors[:2], *tensors[3:5], tensors[0])
        if self.resident and not self.projects:
            self.launch(k.inner_loop, self.resident, tensors, tensors[0], 0)


class Launch:
    """Steps parameters of one kind, from any number of tasks. What no scheduler changes is tabled once."""

    def __init__(self, kind: Kind, tasks: list[Task], members: Any, counters: Any, captured: Any) -> None:
        self._kind, self._captured = kind, captured
        self._params = [tasks[index].params[place] for index, place in members]
        states = [tasks[index].states[place] for index, place in members]
        own = [tasks[index] for index, _ in members]
        self.slots = Slots(self._params, states, [task.settings for task in own])
        self._counts = [state["step"] for state in states]
        self._tasks, self._task_of_row = np.unique([index for index, _ in members], return_inverse=True)
        self._cap = max(task.settings.max_inner_steps for task in own)

        self._table = np.zeros((len(members), k.WIDTH.value), np.int64)
        self._table[:, :COLUMNS] = self.slots.table
        self._copied = []  # the rows whose weights are neither contiguous nor channels-last
        for row, (task, param) in enumerate(zip(own, self._params, strict=True)):
            _describe(self._table[row], task, param.numel())
            if (layout := _layout(local(param))) is None:
                self._copied.append(row)
            self._table[row, k.X_CHANNELS : k.METHOD] = *(layout or (1, 1)), 1, 1
        blocks = -(-np.array(self.slots.sizes) // k.BLOCK.value)
        owners, starts = np.repeat(np.arange(len(blocks)), blocks), np.cumsum([0, *blocks])
        self._blocks = [_sent(torch.from_numpy(each).int(), kind.device) for each in (owners, starts)]
        self._pinned: Tensor | None = None
        self._calls = counters.setdefault(kind.device, torch.zeros(1, dtype=torch.int64, device=kind.device))

    def step(self, tasks: list[Task]) -> list[Record]:
        kind, blocks, dtype = self._kind, len(self._blocks[0]), working_dtype(self._kind.stored)
        table, weights = self._table.copy(), shards(self._params)
        copies = {row: weights[row].contiguous() for row in self._copied}
        for row, copy in copies.items():
            table[row, k.X] = copy.data_ptr()
        grads = self._gradients(table)  # they must outlive the launches
        options = np.array([_options(tasks[index]) for index in self._tasks])
        table.view(np.float64)[:, k.INTEGERS + k.RATE : k.INTEGERS + k.LR] = options[self._task_of_row]
        sent = self._send(torch.from_numpy(table), tasks)

        sums = torch.empty(blocks, 3, dtype=dtype, device=kind.device)
        kept = sums.new_empty(blocks, 2 * k.BLOCK.value) if self._cap > k.REPLAY.value else sums
        tensors = sent, sent.view(torch.float64), *self._blocks, sums, kept
        if kind.projects:
            kind.launch(k.sweep, blocks, tensors, k.PROJECT.value)
        else:
            _inner_loop(kind, tensors, self._cap, self._calls)
        if kind.projects and kind.ranks:
            (due := _column(sent, k.DUE)).copy_(kind.ranks.total([due])[0])
        kind.launch(k.sweep, blocks, tensors, k.WRITE.value)

        for row, copy in copies.items():
            weights[row].copy_(copy)
        torch.autograd.graph.increment_version(weights)
        if capturing():
            self._captured += [*tensors, *grads, *copies.values()]
        if kind.projects:
            return []
        return [Record(self._params, _column(sent, k.GAP), 1.0, [_column(sent, k.MOVES)], 0)]

    def _gradients(self, table: np.ndarray) -> list[Tensor]:
        """Enter the gradients in the table, and return them."""
        grads: list[Any] = [param.grad for param in self._params]
        if not self.slots.are_plain(grads, self._kind.given):
            pairs = zip(map(dense_gradient, self._params), shards(self._params), strict=True)
            grads = [grad.to(x.device, self._kind.given).expand_as(x) for grad, x in pairs]
        for row in [row for row, plain in enumerate(map(Tensor.is_contiguous, grads)) if not plain]:
            if layout := _layout(grads[row]):
                table[row, k.G_CHANNELS : k.METHOD] = layout
            else:
                grads[row] = grads[row].contiguous()
        table[:, k.G] = list(map(Tensor.data_ptr, grads))
        return grads

    def _send(self, table: Tensor, tasks: list[Task]) -> Tensor:
        """Count the step, and return the table on the device. A graph's counts and rates are read there."""
        kind, counts = self._kind, self._counts
        if not kind.capturable:
            one = torch.ones((), device="cpu")  # a number would be wrapped anew for each count
            torch._foreach_add_(counts, one, alpha=1)
            _start(tuple(_doubles(table).numpy().T), torch.stack(counts).numpy(), kind.projects)
            return _sent(table, kind.device)
        columns = _doubles(table := self._send_for_a_graph(table)).unbind(1)
        rates = [tasks[self._tasks[at]].settings.rate for at in self._task_of_row]
        if any(rate is not None for rate in rates):
            pairs = zip(rates, columns[k.RATE].unbind(), strict=True)
            columns[k.RATE].copy_(torch.stack([own if lr is None else lr.view(()) for lr, own in pairs]))
        torch._foreach_add_(counts, (columns[k.RATE] != 0).float().unbind())
        _start(columns, torch.stack(counts), kind.projects)
        return table

    def _send_for_a_graph(self, table: Tensor) -> Tensor:
        """A replay copies from the same pinned memory again, and a capture may not allocate that."""
        device = self._kind.device
        if not capturing():
            if self._pinned is None:
                self._pinned = torch.empty_like(table, pin_memory=device.type == "cuda")
            return _sent(table, device)
        source, self._pinned = self._pinned, None
        if source is None:
            raise refusal("the step", "take one step with the same gradients before each capture")
        source.numpy()[:] = table.numpy()
        self._captured.append(source)
        return source.to(device, non_blocking=True, copy=True)


def _inner_loop(kind: Kind, tensors: tuple[Tensor, ...], cap: int, calls: Tensor) -> None:
    table, doubles, owners, starts, sums, _ = tensors
    count = len(starts) - 1
    kind.launch(k.sweep, len(owners), tensors, k.FIRST.value)
    if cap > 1 and kind.resident:
        return kind.launch(k.inner_loop, min(kind.resident, len(owners)), tensors, calls, count)
    for done in range(1, cap + 1):
        totals = starts, sums
        if kind.ranks:  # each tensor then has a single row of sums
            own = torch.segment_reduce(sums, "sum", offsets=starts, unsafe=True, initial=0)
            one_each = torch.arange(count + 1, dtype=starts.dtype, device=kind.device)
            totals = one_each, kind.ranks.total([own.flatten()])[0]
        kind.launch(k.decide, count, table, doubles, *totals, calls)
        if done == cap or (done % _STEPS_BETWEEN_READS == 0 and not _column(table, k.GOING).any()):
            break
        kind.launch(k.sweep, len(owners), tensors, k.NEXT.value)


def _sent(values: Tensor, device: torch.device) -> Tensor:
    return values.pin_memory().to(device, non_blocking=True) if device.type == "cuda" else values


def _layout(tensor: Tensor) -> tuple[int, int] | None:
    """Return the channels and pixels of a channels-last tensor, ones if it is contiguous, and else None."""
    if tensor.is_contiguous():
        return 1, 1
    if tensor.ndim > 2 and tensor.movedim(1, -1).is_contiguous():
        return tensor.shape[1], math.prod(tensor.shape[2:])
    return None


def _describe(row: np.ndarray, task: Task, size: int) -> None:
    """Fill in a tensor's set and method."""
    settings, constraint = task.settings, task.constraint
    lower, upper = constraint.limits if constraint else (-math.inf, math.inf)
    row[k.METHOD] = (_METHODS.get(settings.method or "", k.FIXED) if constraint else k.FREE).value
    row[k.CAP] = settings.max_inner_steps
    diameter = (upper - lower) * size**0.5 if settings.method == "diameter" else 1
    idle = constraint is not None and not freezes(constraint, settings)
    sign = -1 if settings.maximize else 1
    inner_tol = 0 if settings.inner_tol == "adaptive" else settings.inner_tol
    row.view(np.float64)[k.INTEGERS : k.INTEGERS + k.RATE] = lower, upper, diameter, idle, sign, inner_tol


def _options(task: Task) -> tuple[float, ...]:
    """Return the columns from RATE to AHEAD, which may change at any step."""
    settings, rule = task.settings, task.settings.averaging
    return settings.lr, settings.weight_decay, rule.beta, rule.decay, rule.weight, rule.eps, rule.nesterov


def _doubles(table: Tensor) -> Tensor:
    return table.view(torch.float64)[:, k.INTEGERS.value :]


def _column(table: Tensor, which: Any) -> Tensor:
    return _doubles(table).select(1, which.value)


def _start(columns: Any, t: Any, projects: bool) -> None:
    """Fill in what follows from the step count t, as `Averaging.biases` has it, in NumPy or on the device."""
    rate, beta, decay, nesterov = columns[k.RATE], columns[k.BETA], columns[k.DECAY], columns[k.AHEAD]
    bias, root = 1 - beta**t, (1 - decay**t * (decay < 1)) ** 0.5
    ahead = nesterov * (1 - beta) * bias
    total = ahead + 1 - nesterov * (1 - beta)
    columns[k.AHEAD][:], columns[k.BIAS][:] = ahead / total, bias / total
    columns[k.LR][:] = rate * root / columns[k.BIAS]
    columns[k.KEEP][:] = (1 - rate * columns[k.SHRINK]).clip(0)
    columns[k.EPS][:] = columns[k.EPS] * root
    columns[k.GOING][:] = rate != 0
    if projects:  # one move of NaN is ready, for a tensor whose gradient is not finite
        columns[k.MOVES][:], columns[k.STEPS][:] = 1, math.nan
    else:
        columns[k.DUE][:] = columns[k.GOING]
