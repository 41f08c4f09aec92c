"""Deterministic, batched ways to the few singular vectors or the polar factor that an oracle needs."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor


def _start_block(like: Tensor, size: int, width: int) -> Tensor:
    """Return vectors that look random, from an integer hash: no generator, and the same on every device."""
    state = torch.arange(1, size * width + 1, device=like.device)
    for multiplier in (1103515245, 1664525017, 1140671485):
        state = (state * multiplier + 12345) % 2**31
        state ^= state >> 15
    return (state.to(like.dtype) / 2**30 - 1).view(1, size, width).expand(len(like), -1, -1)


def krylov_depth(size: int, k: int, tol: float) -> int | None:
    """Return the Lanczos steps for a relative error `tol`, or None if a direct method is no dearer.

    From a random start the error falls as (log size / depth)² whatever the spectrum (Kuczyński and
    Woźniakowski, 1992), so the count is fixed and the device is never asked about convergence.
    """
    if tol == 0:
        return None
    depth = math.ceil(math.log(size) / math.sqrt(8 * tol)) + 1
    return depth if 4 * k * depth <= size else None


def leading_vectors(apply: Callable[[Tensor], Tensor], like: Tensor, k: int, depth: int) -> Tensor:
    """Return k orthonormal vectors near the top eigenvectors of a symmetric operator, by block Lanczos."""
    basis = block = torch.linalg.qr(_start_block(like, like.shape[1], k)).Q
    for _ in range(depth - 1):
        block = apply(block)
        for _ in range(2):  # once is not enough in floating point
            block = block - basis @ (basis.mT @ block)
        block = torch.linalg.qr(block).Q
        basis = torch.cat([basis, block], 2)
    basis = torch.linalg.qr(basis).Q  # a low-rank operator runs out of new directions
    return basis @ top_eigenvectors(basis.mT @ apply(basis), k)


def top_eigenvectors(symmetric: Tensor, k: int) -> Tensor:
    # Single-precision LAPACK can fail to converge on the repeated zeros of a low-rank matrix.
    wide = symmetric.double() if symmetric.device.type != "mps" else symmetric
    return torch.linalg.eigh(wide).eigenvectors[..., -k:].to(symmetric.dtype)


def leading_factors(a: Tensor, k: int, tol: float) -> tuple[Tensor, Tensor]:
    """Return (left, right) such that left·rightᵀ is near the best approximation of rank k."""
    if a.shape[1] > a.shape[2]:
        right, left = leading_factors(a.mT, k, tol)
        return left, right
    depth = krylov_depth(a.shape[1], k, tol)
    if depth is None:
        left = top_eigenvectors(a @ a.mT, k)
    else:
        # The search is bound by memory traffic, and an error in the vectors enters the value squared.
        rough = a.float()
        left = leading_vectors(lambda v: rough @ (v.mT @ rough).mT, rough, k, depth).to(a.dtype)
    return left, (left.mT @ a).mT


def _newton_schulz_steps(tol: float) -> list[tuple[float, float]]:
    """Return the (a, b) of the cubics a·σ + b·σ³ that bring every σ in [tol, 1] to within tol of 1.

    This is the scaled iteration of Chen and Chow (2014). Each cubic maps [0, 1] into [0, 1], so unlike
    faster-growing polynomials it never overshoots.
    """
    steps: list[tuple[float, float]] = []
    floor = min(tol, 0.5)
    while not steps or 1 - floor > max(tol, 1e-12):
        scale = math.sqrt(3 / (1 + floor + floor**2))
        steps.append((1.5 * scale, -0.5 * scale**3))
        floor = steps[-1][0] * floor + steps[-1][1] * floor**3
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
