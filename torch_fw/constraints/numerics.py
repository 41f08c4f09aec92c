"""Arithmetic on stacks that keeps its digits, does not overflow, and reads nothing from an accelerator."""

import functools
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

_BLOCK = 512
_SHORT = 2**16  # on a row this short, few calls count for more than a wider copy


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


@contextmanager
def full_precision() -> Iterator[None]:
    """Turn off autocast and TF32 or bfloat16 inside float32 products, and put the flags back afterwards."""
    backends: list[Any] = []
    if hasattr(torch.backends, "fp32_precision"):  # since torch 2.9, each back end has a flag of its own
        backends = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]
    flags = [backend.fp32_precision for backend in backends]
    with torch._C._DisableAutocast():
        if set(flags or [torch.get_float32_matmul_precision()]) <= {"none", "ieee", "highest"}:
            yield
            return
        for backend in backends:
            backend.fp32_precision = "ieee"  # the common flag cannot be read while they contradict it
        common = torch.get_float32_matmul_precision()
        torch.set_float32_matmul_precision("highest")
        try:
            yield
        finally:
            torch.set_float32_matmul_precision(common)
            for backend, flag in zip(backends, flags, strict=True):
                backend.fp32_precision = "none"  # if that gives the old value, it was inherited
                if backend.fp32_precision != flag:
                    backend.fp32_precision = flag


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
    """Return the ℓp norm of each tensor of a stack."""
    x = rows(x)
    if p == 1:
        return x.abs().sum(1)
    if p == 2 and x.numel() > _SHORT and tuned_for_cpu(x.device):
        # One pass, in blocks that keep its digits. Only a norm near the ends of the range needs the others.
        whole = x.shape[1] - x.shape[1] % _BLOCK
        blocks = torch.linalg.vector_norm(x[:, :whole].unflatten(1, (whole // _BLOCK, _BLOCK)), dim=2)
        rest = torch.linalg.vector_norm(x[:, whole:], dim=1)
        norm = blocks.square_().sum(1).addcmul_(rest, rest).sqrt_()
        if ((norm > 1e-12) & (norm < math.inf)).all():
            return norm
    if p == 2 and x.dtype == torch.float32 and x.shape[1] <= _SHORT and not x.is_mps:
        return torch.linalg.vector_norm(x, dim=1, dtype=torch.float64).float()  # where no square overflows
    top = peak(x)
    if p == math.inf:
        return top
    # `sum` adds pairwise, whereas `vector_norm` loses digits on long float32 rows.
    scaled = divide(x, top[:, None])
    return (scaled if p == 2 else scaled.abs_()).pow_(p).sum(1).pow_(1 / p) * top


def row_norms(stack: Tensor) -> Tensor:
    """Return the ℓ2 norm of each row of each matrix."""
    return lp_norm(matrices(stack).flatten(0, 1), 2).view(len(stack), -1)


def _suits_numpy(values: Tensor) -> bool:
    return type(values) is Tensor and tuned_for_cpu(values.device) and not torch.compiler.is_compiling()


def top_indices(values: Tensor, k: int) -> Tensor:
    """Return the positions of each row's k largest, in no order. NumPy is quicker, unless k is a few."""
    if not (_suits_numpy(values) and (k == 1 or 64 <= k < values.shape[1])):
        return values.topk(k, dim=1, sorted=False).indices
    array = values.detach().numpy()
    return torch.from_numpy(array.argmax(1)[:, None] if k == 1 else array.argpartition(-k, axis=1)[:, -k:])


def largest_mask(sizes: Tensor, k: int) -> Tensor:
    """Overwrite sizes with 1 at each row's k largest, and 0 elsewhere. A size of zero may get either."""
    if 0 < k < sizes.shape[1] and _suits_numpy(sizes):
        # Finding the threshold is several times quicker than finding the places, but cannot settle a tie.
        ordered = np.partition(sizes.numpy(), -k - 1, axis=1)
        if ((ordered[:, -k - 1] < ordered[:, -k:].min(1)) | (ordered[:, -k - 1] == 0)).all():
            return sizes.sub_(torch.from_numpy(ordered[:, -k - 1, None])).sign_().clamp_(min=0)
    places = sizes.topk(k, dim=1, sorted=False).indices
    return sizes.zero_().scatter_(1, places, 1.0)
