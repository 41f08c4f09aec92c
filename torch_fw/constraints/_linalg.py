"""Deterministic, batched ways to the few singular vectors that an oracle needs."""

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
