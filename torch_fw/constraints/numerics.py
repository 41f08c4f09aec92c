"""Row-wise arithmetic that neither overflows nor reads a value back from an accelerator."""

import functools
import math
import os
from typing import Any

import torch
from torch import Tensor

_BLOCK = 512
_GROUP = 16
_SHORT = 2**16  # on a row this short, few calls count for more than a wider copy
_FEW = 1024  # so few entries are sorted sooner than they are passed over several times


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """Return the dtype that we compute in: at least float32."""
    return torch.float64 if dtype == torch.float64 else torch.float32


def widest_dtype(device: torch.device) -> torch.dtype:
    """Return float64 wherever the device has it."""
    return torch.float32 if device.type == "mps" else torch.float64


def tuned_for_cpu(device: torch.device) -> bool:
    """Tell whether to suit a CPU's cache, or else to launch little and read nothing back, as suits a GPU.

    TORCH_FW_FUSED=triton gives a CPU the ways of a GPU, so that they can be checked without one.
    """
    return device.type == "cpu" and os.environ.get("TORCH_FW_FUSED") != "triton"


@functools.cache
def bfloat16_is_quick(device: torch.device) -> bool:
    """Go by the hardware and not by a timing, so that a resumed run chooses as it did before."""
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device)[0] >= 8
    probes = ("_is_avx512_bf16_supported", "_is_amx_tile_supported")
    return device.type == "cpu" and any(getattr(torch.cpu, probe, bool)() for probe in probes)


def rows(stack: Tensor) -> Tensor:
    """See a stack of tensors as a matrix with one tensor in each row."""
    return stack if stack.ndim == 2 else stack.reshape(stack.shape[0], math.prod(stack.shape[1:]))


def matrices(stack: Tensor) -> Tensor:
    """See each tensor of a stack as (out, everything else)."""
    if stack.ndim == 3:
        return stack
    return stack.reshape(stack.shape[0], math.prod(stack.shape[1:2]), math.prod(stack.shape[2:]))


def spread(values: Tensor, stack: Tensor) -> Tensor:
    """Shape one value per tensor so that it broadcasts against the stack."""
    return values.reshape(-1, *[1] * (stack.ndim - 1))


def peak(stack: Tensor, keepdim: bool = False) -> Tensor:
    """Return each tensor's largest magnitude, which is finite only if all its entries are."""
    dims = tuple(range(1, stack.ndim))
    if not (dims and stack.numel()):
        sums = rows(stack).abs().sum(1)
        return spread(sums, stack) if keepdim else sums
    if not tuned_for_cpu(stack.device):
        return torch.linalg.vector_norm(stack, math.inf, dims, keepdim)
    # A CPU vectorises these passes, but not the norm's.
    if stack.numel() <= _SHORT:
        return stack.abs().amax(dims, keepdim)
    return torch.maximum(stack.amax(dims, keepdim), -stack.amin(dims, keepdim))


def show_non_finite(answer: Tensor, stack: Tensor) -> Tensor:
    """Turn each answer into NaN, in place, if its tensor is not finite. A projection could hide that."""
    return answer.add_(peak(stack, keepdim=True) * 0)


def divide(top: Tensor, bottom: Tensor) -> Tensor:
    """Divide, leaving `top` as it is where `bottom` is zero."""
    return top / bottom.masked_fill(bottom == 0, 1)


def normalized(stack: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Scale each tensor to a largest magnitude of 1, with zeros for whatever is not finite."""
    out = None if dtype is None else torch.empty_like(stack, dtype=dtype)
    return torch.div(stack, peak(stack, keepdim=True), out=out).nan_to_num_(0.0, 0.0, 0.0)


def lp_norm(x: Tensor, p: float) -> Tensor:
    """Return the ℓp norm of each row."""
    if p == 1:
        return x.abs().sum(1)
    if p == 2 and x.dtype == torch.float32 and x.shape[1] <= _SHORT and not x.is_mps:
        return torch.linalg.vector_norm(x, dim=1, dtype=torch.float64).float()  # where no square overflows
    top = peak(x)
    if p == math.inf:
        return top
    # `sum` adds pairwise, whereas `vector_norm` loses digits on long float32 rows.
    scaled = divide(x, top[:, None])
    return (scaled if p == 2 else scaled.abs_()).pow_(p).sum(1).pow_(1 / p) * top


def top_indices(values: Tensor, k: int) -> Tensor:
    """Return the positions of the k largest entries in each row, in no particular order."""
    count, size = values.shape
    blocks = size // _BLOCK
    if blocks < 16 * k:
        return values.topk(k, dim=1, sorted=False).indices
    # The k largest lie in the k blocks with the largest maxima, and `amax` is far cheaper than `topk`.
    maxima = values[:, : blocks * _BLOCK].unflatten(1, (blocks, _BLOCK)).amax(2)
    starts = maxima.topk(k, dim=1, sorted=False).indices * _BLOCK
    inside = (starts[..., None] + torch.arange(_BLOCK, device=values.device)).flatten(1)
    rest = torch.arange(blocks * _BLOCK, size, device=values.device).expand(count, -1)
    candidates = torch.cat([inside, rest], 1)
    return candidates.gather(1, values.gather(1, candidates).topk(k, dim=1, sorted=False).indices)


def fill_level(values: Tensor, total: Any, cap: Any = None, weights: Tensor | None = None) -> Tensor:
    """Return, as a column, the θ of each row at which Σ weights·clamp(values − θ, 0, cap) is `total`."""
    # Newton's method has to look at its result to know when to stop, which is free only on a CPU.
    on_cpu = not torch.compiler.is_compiling() and tuned_for_cpu(values.device)
    if cap is None and on_cpu and values.numel() > _FEW:
        return _level_by_newton(values, total, weights)
    return _level_by_sorting(values, total, cap, weights)


def _level_by_newton(values: Tensor, total: float, weights: Tensor | None) -> Tensor:
    """Raise θ from below until no entry drops out (Michelot, 1986). That takes a few passes over the row."""

    def weighed(each: Tensor) -> Tensor:
        return (each if weights is None else each * weights).sum(1, keepdim=True)

    size = values.shape[1]
    level = (weighed(values) - total) / (size if weights is None else weights.sum(1, keepdim=True))
    if weights is None and size >= 2 * _GROUP:
        # Any subset has a lower level than the row. That of the maxima is close if few entries stay.
        maxima = values[:, : size - size % _GROUP].unflatten(1, (_GROUP, -1)).amax(1)
        level = torch.maximum(level, fill_level(maxima, total))
    elif weights is None:
        level = torch.maximum(level, values.amax(1, keepdim=True) - total)
    above, fewest = torch.empty_like(values), torch.full_like(level, math.inf)
    while True:
        excess = weighed(torch.sub(values, level, out=above).clamp_(min=0)) - total
        count = weighed(above.sign_())
        level += divide(excess, count)
        if not (count < fewest).any():
            return level
        fewest = torch.minimum(fewest, count)


def _level_by_sorting(values: Tensor, total: Any, cap: Any, weights: Tensor | None) -> Tensor:
    # The sum is piecewise linear in θ: its slope changes where an entry leaves 0 or reaches the cap.
    knots = values if cap is None else torch.cat([values, values - cap], 1)
    knots, order = knots.sort(dim=1, descending=True, stable=True)
    turns = torch.where(order < values.shape[1], 1, -1)
    if weights is not None:
        turns = turns * weights.gather(1, order % values.shape[1])
    slope = turns.cumsum(1).to(values.dtype)
    filled = torch.nn.functional.pad((slope[:, :-1] * -knots.diff(dim=1)).cumsum(1), (1, 0))
    last = ((filled < total).sum(1, keepdim=True) - 1).clamp_(min=0)
    return knots.gather(1, last) - (total - filled.gather(1, last)) / slope.gather(1, last)


def shrink(x: Tensor, total: float, cap: float | None = None) -> Tensor:
    """Project each row onto ‖·‖₁ ≤ total, with ‖·‖∞ ≤ cap if given, by soft thresholding."""
    size = x.abs().to(widest_dtype(x.device))
    top = size.amax(1, keepdim=True)  # measured from the top, huge entries keep their differences
    below = size - top
    level = fill_level(below, total, cap)
    kept = torch.where(level > -top, below - level, size)
    return kept.clamp_(0, cap).to(x.dtype).copysign_(x)


def shrink_in_metric(
    x: Tensor, h: Tensor, total: float, cap: float | None = None, exactly: bool = False
) -> Tensor:
    """Return clamp(x − θ/h, 0, cap), for the θ at which a stack's sums are at most `total`, or `exactly`."""
    flat, h = (rows(each).to(widest_dtype(x.device)) for each in (x, h))
    level = fill_level(flat * h, total, None if cap is None else cap * h, 1 / h)
    if not exactly:
        level = level.clamp_(min=0).masked_fill_(flat.clamp(0, cap).sum(1, keepdim=True) <= total, 0)
    return (flat - level / h).clamp_(0, cap).to(x.dtype).view(x.shape)
