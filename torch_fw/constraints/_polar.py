"""The polar factor U·Vᵀ from matrix products alone."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .numerics import normalized

Cubic = tuple[float, float]  # the a and b of a·σ + b·σ³

_LONGEST_GRAM_RUN = 5  # each cubic magnifies the rounding in a Gram matrix almost sevenfold
_BFLOAT16_MARGIN = 0.98
_BFLOAT16_SIDE = 256  # on a CPU, converting smaller matrices costs more than it saves
_PANEL = 128


def _cubic(floor: float) -> tuple[Cubic, float]:
    """Return the cubic that lifts [floor, 1] highest, and the new floor.

    This is the scaled iteration of Chen and Chow (2014). Each cubic maps [0, 1] into [0, 1], so unlike
    faster-growing polynomials it never overshoots.
    """
    scale = math.sqrt(3 / (1 + floor + floor**2))
    a, b = 1.5 * scale, -0.5 * scale**3
    return (a, b), a * floor + b * floor**3


def _newton_schulz_steps(tol: float) -> list[Cubic]:
    """Return the cubics that bring every σ in [tol, 1] to within tol of 1."""
    steps: list[Cubic] = []
    floor = min(tol, 0.5)
    while not steps or 1 - floor > max(tol, 1e-12):
        cubic, floor = _cubic(floor)
        steps.append(cubic)
    return steps


def polar_factor(x: Tensor, tol: float) -> Tensor:
    """Return about U·Vᵀ for x = U·Σ·Vᵀ, with no singular value above 1. The largest entry of x is 1 or 0."""
    if x.shape[1] > x.shape[2]:
        return polar_factor(x.mT, tol).mT
    gram = x @ x.mT
    # ‖XXᵀ‖_F bounds the top singular value's square; the margin covers rounding.
    bound = (1.01 * torch.linalg.matrix_norm(gram, keepdim=True)).clamp_(min=1)
    gram, steps = gram / bound, _newton_schulz_steps(tol)
    # For a wide matrix it is cheaper to multiply the small factors together and apply them once. That
    # magnifies the rounding in XXᵀ by the squared growth, so the answer shrinks by as much to stay inside.
    rounding = 8 * torch.finfo(x.dtype).eps * math.prod(a for a, _ in steps) ** 2
    if x.shape[2] >= 2 * x.shape[1] and rounding < tol / 4:
        product = None
        for count, (a, b) in enumerate(steps, 1):
            factor = gram * b
            factor.diagonal(dim1=1, dim2=2).add_(a)
            product = factor if product is None else factor @ product
            if count < len(steps):
                gram = factor @ gram @ factor
        return (product * (bound.rsqrt() * (1 - rounding))) @ x
    x = x * bound.rsqrt()
    for count, (a, b) in enumerate(steps):
        x = torch.baddbmm(x, x @ x.mT if count else gram, x, beta=a, alpha=b)
    return x


@functools.cache
def _schedule(steps: int, margin: float) -> tuple[Cubic, ...]:
    """Return `steps` cubics that lift as wide a range of σ as they can to about 0.7 or more.

    The range stops at 0.001, so further steps add accuracy. Each cubic is scaled by `margin`: a σ that
    rounding took above 1 would change sign in the next one.
    """
    floor, cubics = max(0.01 * 2.5 ** (5 - min(steps, 9)), 0.001), []
    for _ in range(steps):
        (a, b), floor = _cubic(floor)
        cubics.append((a * margin, b * margin))
        floor *= margin
    return tuple(cubics)


@functools.cache
def _has_quick_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device)[0] >= 8
    probes = ("_is_avx512_bf16_supported", "_is_amx_tile_supported")
    return device.type == "cpu" and any(getattr(torch.cpu, probe, bool)() for probe in probes)


def _prefers_bfloat16(x: Tensor) -> bool:
    large = not x.is_cpu or min(x.shape[1:]) >= _BFLOAT16_SIDE
    return x.dtype == torch.float32 and large and _has_quick_bfloat16(x.device)


def _symmetric_product(left: Tensor, right: Tensor) -> Tensor:
    """Return a product that is known to be symmetric. A CPU computes one triangle of a large one."""
    side = left.shape[1]
    if not left.is_cpu or side < 3 * _PANEL or left.dtype == torch.bfloat16:
        return torch.bmm(left, right)
    product = left.new_empty(len(left), side, side)
    for start in range(0, side, _PANEL):
        end = start + _PANEL
        product[:, start:end, start:].baddbmm_(left[:, start:end], right[:, :, start:], beta=0)
        product[:, end:, start:end] = product[:, start:end, end:].mT
    return product


def _gram(x: Tensor) -> Tensor:
    """Return the smaller of XXᵀ and XᵀX."""
    return _symmetric_product(x.mT, x) if x.shape[1] > x.shape[2] else _symmetric_product(x, x.mT)


def _in_order(small: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """Return the factors of the product that applies `small` to the shorter side of `x`."""
    return (x, small.mT) if x.shape[1] > x.shape[2] else (small, x)


def _combined(gram: Tensor, cubics: Sequence[Cubic]) -> Tensor:
    """Return the small matrix whose product with X does all these cubics at once."""
    product = None
    for count, (a, b) in enumerate(cubics, 1):
        factor = gram * b
        factor.diagonal(dim1=1, dim2=2).add_(a)
        product = factor if product is None else torch.bmm(factor, product)
        if count < len(cubics):
            gram = _symmetric_product(_symmetric_product(factor, gram), factor)
    assert product is not None
    return product


def rough_polar_factor(direction: Tensor, steps: int, scale: float) -> Tensor:
    """Return `scale` times a rough U·Vᵀ from `steps` cubics, with no singular value above |scale|."""
    x, low = normalized(direction), _prefers_bfloat16(direction)
    x = x.bfloat16() if low else x
    gram = _gram(x)
    # ‖XXᵀ‖_F bounds the top singular value's square; the margin covers rounding.
    bound = torch.linalg.vector_norm(gram, dim=(1, 2), keepdim=True, dtype=direction.dtype)
    bound.mul_(1.04 if low else 1.01).clamp_(min=1)
    gram.div_(bound)
    cubics = _schedule(steps, _BFLOAT16_MARGIN if low else 1.0)
    if not low and 2 * max(x.shape[1:]) > 3 * min(x.shape[1:]):
        # Away from square it is cheaper to work on the Gram matrix alone. That magnifies its rounding by
        # the squared growth, so the answer shrinks by as much to stay inside.
        run, cubics = cubics[:_LONGEST_GRAM_RUN], cubics[_LONGEST_GRAM_RUN:]
        rounding = 8 * torch.finfo(x.dtype).eps * math.prod(a for a, _ in run) ** 2
        shrink = bound.rsqrt_().mul_((1 - rounding) * (1 if cubics else scale))
        x = torch.bmm(*_in_order(_combined(gram, run).mul_(shrink), x))
        if not cubics:
            return x
        gram = _gram(x)
    else:
        x.mul_(bound.rsqrt_())
    for count, (a, b) in enumerate(cubics, 1):
        last = scale if count == len(cubics) and not low else 1
        x = torch.baddbmm(x, *_in_order(_gram(x) if count > 1 else gram, x), beta=a * last, alpha=b * last)
    return x.to(direction.dtype).mul_(scale) if low else x
