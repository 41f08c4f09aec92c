"""Deterministic, batched linear algebra for the matrix sets, on any device."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ._polar import in_order, polar_factor
from .numerics import matrices, normalized


def finite_matrices(x: Tensor) -> Tensor:
    """Return a stack as matrices that no factorisation chokes on."""
    return matrices(x).nan_to_num(0.0, 0.0, 0.0)


def symmetric_part(a: Tensor) -> Tensor:
    return a / 2 + a.mT / 2


def decompose(routine: Callable[..., Any], a: Tensor, **options: Any) -> Any:
    """Call a routine of `torch.linalg`. MPS lacks most of them, so there the CPU does it."""
    # In float32, cuSOLVER's eigenvalues of a small matrix are less exact than membership demands.
    widens = a.is_cuda and routine in (torch.linalg.eigh, torch.linalg.eigvalsh)
    try:
        found = routine(a.double() if widens else a.cpu() if a.is_mps else a, **options)
    except torch.linalg.LinAlgError:  # in float32, many equal values can keep it from converging
        found = routine((a.cpu() if a.is_mps else a).double(), **options)
    return found.to(a) if isinstance(found, Tensor) else [each.to(a) for each in found]


def _exact_driver(a: Tensor) -> str | None:
    """cuSOLVER's default is iterative, and less exact than membership demands. Others take no driver."""
    by_cusolver = a.is_cuda and not torch.version.hip
    by_magma = by_cusolver and "Magma" in str(torch.backends.cuda.preferred_linalg_library())
    return "gesvd" if by_cusolver and not by_magma else None


def svd(a: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    return decompose(torch.linalg.svd, a, full_matrices=False, driver=_exact_driver(a))


def singular_values(a: Tensor) -> Tensor:
    return decompose(torch.linalg.svdvals, a, driver=_exact_driver(a))


def orthonormal(a: Tensor) -> Tensor:
    return decompose(torch.linalg.qr, a)[0]


def spectral_norm(a: Tensor) -> Tensor:
    """Return the largest singular value from products alone. The largest entry of each matrix is 1 or 0.

    The Frobenius norm of the k-th power of the Gram matrix is within √rank of its top eigenvalue's, so the
    k-th root is an upper bound that squaring makes as tight as the dtype.
    """
    gram = a @ a.mT if a.shape[1] <= a.shape[2] else a.mT @ a
    logarithm = a.new_zeros(len(a), 1, 1)
    squarings = 36 if a.dtype == torch.float64 else 21
    for count in range(1, squarings + 1):
        size = torch.linalg.matrix_norm(gram, keepdim=True).clamp_(min=torch.finfo(a.dtype).tiny)
        if count == 1:
            first = size.sqrt()
        else:
            logarithm.add_(size.log(), alpha=0.5**count)
        gram = gram.div_(size) @ gram if count < squarings else gram
    return (first * logarithm.exp_()).flatten()


def start_block(like: Tensor, size: int, width: int) -> Tensor:
    """Return vectors that look random, from an integer hash: no generator, and the same on every device."""
    state = torch.arange(1, size * width + 1, device=like.device)
    for multiplier in (1103515245, 1664525017, 1140671485):
        state = (state * multiplier + 12345) & (2**31 - 1)
        state ^= state >> 15
    return (state.to(like.dtype) / 2**30 - 1).view(1, size, width).expand(len(like), -1, -1)


def orthogonalized(a: Tensor) -> Tensor:
    """Return U·Vᵀ from products alone. Fixed noise fills in the directions that the rank leaves open."""
    if a.shape[1] > a.shape[2]:
        return orthogonalized(a.mT).mT.contiguous()
    tol = torch.finfo(a.dtype).eps
    q, noise = polar_factor(a, 1, tol=tol), start_block(a, *a.shape[1:]) / math.sqrt(a.shape[2])
    noise = torch.baddbmm(noise, noise @ q.mT, q, alpha=-1)
    return polar_factor(torch.baddbmm(noise, q @ q.mT, noise, alpha=-1).add_(q), 1, tol=tol)


def clipped(a: Tensor, most: float) -> Tensor:
    """Return the matrices with no singular value above `most`, up to rounding, from products alone."""
    tol = 4 * torch.finfo(a.dtype).eps
    q = polar_factor(a, 1, tol=tol)
    excess = symmetric_part(q.mT @ a if a.shape[1] > a.shape[2] else a @ q.mT)
    excess.diagonal(dim1=1, dim2=2).sub_(most)
    # The polar factor of a symmetric matrix holds the signs of its eigenvalues.
    positive = torch.baddbmm(excess, excess, polar_factor(excess, 1, tol=tol), beta=0.5, alpha=0.5)
    return torch.baddbmm(a, *in_order(positive, q), alpha=-1)


def krylov_depth(size: int, k: int, tol: float) -> int | None:
    """Return the Lanczos steps for a relative error `tol`, or None if a direct method costs no more.

    From a random start the error falls as (log size / depth)² whatever the spectrum (Kuczyński and
    Woźniakowski, 1992), so the count is fixed and the device is never asked about convergence.
    """
    if tol == 0:
        return None
    depth = math.ceil(math.log(size) / math.sqrt(8 * tol)) + 1
    return depth if 4 * k * depth <= size else None


def leading_vectors(apply: Callable[[Tensor], Tensor], like: Tensor, k: int, depth: int) -> Tensor:
    """Return k orthonormal vectors near the top eigenvectors of a symmetric operator, by block Lanczos."""
    basis = block = orthonormal(start_block(like, like.shape[1], k))
    for _ in range(depth - 1):
        block = apply(block)
        for _ in range(2):  # once is not enough in floating point
            block = block - basis @ (basis.mT @ block)
        block = orthonormal(block)
        basis = torch.cat([basis, block], 2)
    basis = orthonormal(basis)  # a low-rank operator runs out of new directions
    return basis @ top_eigenvectors(basis.mT @ apply(basis), k)


def times_thin(a: Tensor, thin: Tensor) -> Tensor:
    """Return a·thin. A CPU is twice as quick with the thin factor on the left."""
    return (thin.mT @ a.mT).mT


def leading_range(a: Tensor, k: int) -> Tensor:
    """Return k orthonormal columns near the top left singular vectors, with no wait for the device."""
    basis = orthonormal(times_thin(a, start_block(a, a.shape[2], k)))
    for _ in range(2):
        basis = orthonormal(times_thin(a, normalized((basis.mT @ a).mT)))
    return basis


def top_eigenvectors(symmetric: Tensor, k: int) -> Tensor:
    # Single-precision LAPACK can fail to converge on the repeated zeros of a low-rank matrix.
    wide = symmetric.double() if symmetric.device.type != "mps" else symmetric
    return decompose(torch.linalg.eigh, wide)[1][..., -k:].to(symmetric.dtype)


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
    left = left * a.any(2, keepdim=True)  # a row of zeros has only noise in it
    return left, (left.mT @ a).mT
