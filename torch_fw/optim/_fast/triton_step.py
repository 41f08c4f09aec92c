"""Describes a step's tensors to the Triton kernels in one table, and launches them."""

import math
import struct
from contextlib import nullcontext
from itertools import accumulate
from typing import Any, NamedTuple

import torch
import triton.language as tl
from torch import Tensor

from ...constraints.numerics import working_dtype
from .._ranks.layout import Ranks, local
from .._step.capture import STEPS_BETWEEN_READS, refusal
from .._step.idle import freezes
from .._step.move import Record
from .._step.scratch import Scratch
from .._step.settings import State, Task, capturing
from . import triton_kernels as k

_TYPES = {
    torch.float16: (tl.float16, tl.int16),
    torch.bfloat16: (tl.bfloat16, tl.int16),
    torch.float32: (tl.float32, tl.int32),
    torch.float64: (tl.float64, tl.int64),
}
_METHODS = {"frank_wolfe": k.SLIDING, "gradient": k.BY_GRADIENT, "projection": k.CLAMPED}
_ROW = struct.Struct(f"{k.INTEGERS.value}q{k.DOUBLES.value}d")


class Member(NamedTuple):
    task: Task
    param: Tensor
    state: State
    addresses: list[int]  # of its state, in the order of the table's columns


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
        with self._current():
            kernel[(programs,)](*arguments, *dtypes, **options)

    def _current(self) -> Any:
        return torch.cuda.device(self.device) if self.device.type == "cuda" else nullcontext()

    def compile(self) -> None:
        """Launch each kernel on no blocks, so that none can fail to build in the middle of a step."""
        dtypes = torch.int64, torch.float64, torch.int32, torch.int32, *[working_dtype(self.stored)] * 2
        tensors = [torch.empty(1, dtype=dtype, device=self.device) for dtype in dtypes]
        for which in (k.PROJECT, k.WRITE) if self.projects else (k.FIRST, k.NEXT, k.WRITE):
            self.launch(k.sweep, 0, *tensors, which.value)
        self.launch(k.decide, 0, *tensors[:2], *tensors[3:5], tensors[0])
        if self.resident and not self.projects:
            self.launch(k.inner_loop, 0, *tensors, tensors[0], 0)


def step(kind: Kind, members: list[Member], scratch: Scratch) -> list[Record]:
    params, dtype = [member.param for member in members], working_dtype(kind.stored)
    weights = [local(param) for param in params]
    given: Any = [kind.ranks.align(param.grad) if kind.ranks else param.grad for param in params]
    xs, gs = [_readable(x) for x in weights], [_readable(g.to_dense()) for g in given]
    owners, starts = _blocks(tuple(x.numel() for x, _ in xs), kind.device, scratch)
    rows = b"".join(_row(*each) for each in zip(members, xs, gs, strict=True))
    table = _sent(torch.frombuffer(bytearray(rows), dtype=torch.int64), kind, members, scratch)
    doubles, cap = table.view(torch.float64), max(member.task.settings.max_inner_steps for member in members)
    columns = _columns(table)

    sums = scratch.take((len(owners), 3), dtype, kind.device)
    kept = (
        scratch.take((len(owners), 2 * k.BLOCK.value), dtype, kind.device) if cap > k.REPLAY.value else sums
    )
    tensors, records = [table, doubles, owners, starts, sums, kept], []
    if kind.projects:
        kind.launch(k.sweep, len(owners), *tensors, k.PROJECT.value)
        if kind.ranks:
            columns[k.DUE].copy_(kind.ranks.total([columns[k.DUE]])[0])
    else:
        if kind.device not in scratch.calls:
            scratch.calls[kind.device] = torch.zeros(1, dtype=torch.int64, device=kind.device)
        _inner_loop(kind, tensors, cap, scratch.calls[kind.device])
        records.append(Record(params, columns[k.GAP], 1.0, [columns[k.MOVES]], 0))
    kind.launch(k.sweep, len(owners), *tensors, k.WRITE.value)

    for weight, (x, _) in zip(weights, xs, strict=True):
        if x is not weight:
            weight.copy_(x)
    torch.autograd.graph.increment_version(weights)
    if capturing():
        scratch.captured += tensors
    return records


def _inner_loop(kind: Kind, tensors: list[Tensor], cap: int, calls: Tensor) -> None:
    table, doubles, owners, starts, sums, _ = tensors
    count = len(starts) - 1
    kind.launch(k.sweep, len(owners), *tensors, k.FIRST.value)
    if cap > 1 and kind.resident:
        return kind.launch(k.inner_loop, min(kind.resident, len(owners)), *tensors, calls, count)
    for done in range(1, cap + 1):
        if kind.ranks:
            own = torch.segment_reduce(sums, "sum", offsets=starts, unsafe=True, initial=0)
            one_each = torch.arange(count + 1, dtype=starts.dtype, device=kind.device)
            kind.launch(
                k.decide, count, table, doubles, one_each, kind.ranks.total([own.flatten()])[0], calls
            )
        else:
            kind.launch(k.decide, count, table, doubles, starts, sums, calls)
        if done == cap or (done % STEPS_BETWEEN_READS == 0 and not _columns(table)[k.GOING].any()):
            break
        kind.launch(k.sweep, len(owners), *tensors, k.NEXT.value)


def _readable(tensor: Tensor) -> tuple[Tensor, tuple[int, int]]:
    """Return the tensor with its channels and pixels if it is channels-last, and else a contiguous one."""
    if not tensor.is_contiguous() and tensor.ndim > 2 and tensor.movedim(1, -1).is_contiguous():
        return tensor, (tensor.shape[1], math.prod(tensor.shape[2:]))
    return tensor.contiguous(), (1, 1)


def _blocks(sizes: tuple[int, ...], device: torch.device, scratch: Scratch) -> tuple[Tensor, Tensor]:
    if (key := ("blocks", sizes, device)) not in scratch.constants:
        counts = [-(-size // k.BLOCK.value) for size in sizes]
        starts = torch.tensor([0, *accumulate(counts)], dtype=torch.int32, device=device)
        scratch.constants[key] = torch.repeat_interleave(starts.diff(), output_size=sum(counts)).int(), starts
    return scratch.constants[key]


def _row(member: Member, x: tuple[Tensor, Any], g: tuple[Tensor, Any]) -> bytes:
    settings, constraint = member.task[:2]
    averaging, (lower, upper) = settings.averaging, constraint.limits if constraint else (-math.inf, math.inf)
    method = _METHODS.get(settings.method or "", k.FIXED) if constraint else k.FREE
    diameter = (upper - lower) * member.param.numel() ** 0.5 if settings.method == "diameter" else 1
    idle = constraint is not None and not freezes(constraint, settings)
    inner_tol = 0 if settings.inner_tol == "adaptive" else settings.inner_tol
    return _ROW.pack(
        *(x[0].data_ptr(), g[0].data_ptr(), *member.addresses, x[0].numel()),
        *(*x[1], *g[1], method.value, settings.max_inner_steps, 0, 0),
        *(
            lower,
            upper,
            diameter,
            idle,
            -1 if settings.maximize else 1,
            inner_tol,
            settings.lr,
            settings.decay,
        ),
        *(averaging.beta, averaging.decay, averaging.weight, averaging.eps, averaging.nesterov),
        *[0] * (k.DOUBLES.value - k.LR.value),
    )


def _columns(table: Tensor) -> tuple[Tensor, ...]:
    return table.view(torch.float64).view(-1, k.WIDTH.value)[:, k.INTEGERS.value :].unbind(1)


def _sent(table: Tensor, kind: Kind, members: list[Member], scratch: Scratch) -> Tensor:
    """Count the step, and return the table on the device. A graph's counts and rates are read there."""
    counts = [member.state["step"] for member in members]
    if not kind.capturable:
        torch._foreach_add_(counts, 1)
        _start(_columns(table), torch.stack(counts), kind.projects)
        return (table.pin_memory() if kind.device.type == "cuda" else table).to(
            kind.device, non_blocking=True
        )
    columns = _columns(table := _sent_for_a_graph(table, kind, scratch))
    rates = [member.task.settings.rate for member in members]
    if any(rate is not None for rate in rates):
        pairs = zip(rates, columns[k.RATE].unbind(), strict=True)
        columns[k.RATE].copy_(torch.stack([own if rate is None else rate.view(()) for rate, own in pairs]))
    torch._foreach_add_(counts, (columns[k.RATE] != 0).float().unbind())
    _start(columns, torch.stack(counts), kind.projects)
    return table


def _sent_for_a_graph(table: Tensor, kind: Kind, scratch: Scratch) -> Tensor:
    """A replay copies from the same pinned memory again, and a capture may not allocate that."""
    key, pinned = ("pinned", kind, len(table)), kind.device.type == "cuda"
    if not capturing():
        source = table.pin_memory() if pinned else table
        if key not in scratch.constants:
            scratch.constants[key] = torch.empty_like(table, pin_memory=pinned)
    elif (source := scratch.constants.pop(key, None)) is None:
        raise refusal("the step", "take one step with the same gradients before each capture")
    else:
        source.numpy()[:] = table.numpy()
        scratch.captured.append(source)
    return source.to(kind.device, non_blocking=True, copy=True)


def _start(columns: tuple[Tensor, ...], t: Tensor, projects: bool) -> None:
    """Fill in what follows from the step count t, as `Averaging.corrections` and `Subproblem` have it."""
    rate, beta, decay = columns[k.RATE], columns[k.BETA], columns[k.DECAY]
    bias, root = 1 - beta**t, torch.where(decay < 1, 1 - decay**t, 1).sqrt_()
    ahead = columns[k.AHEAD] * (1 - beta) * bias  # of Nesterov's momentum, or else 0
    total = torch.where(ahead != 0, ahead + beta, 1)
    torch.div(ahead, total, out=columns[k.AHEAD])
    torch.div(bias, total, out=columns[k.BIAS])
    torch.div(rate * root, columns[k.BIAS], out=columns[k.LR])
    torch.clamp(1 - rate * columns[k.SHRINK], min=0, out=columns[k.KEEP])
    columns[k.EPS].mul_(root)
    columns[k.GOING].copy_(rate != 0)
    if projects:  # one move of NaN is ready, for a tensor whose gradient is not finite
        columns[k.MOVES].fill_(1)
        columns[k.STEPS].fill_(math.nan)
    else:
        columns[k.DUE].copy_(columns[k.GOING])
