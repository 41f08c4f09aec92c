"""The nearest doubly stochastic matrix is max(z − a·1ᵀ − 1·bᵀ, 0), for multipliers a and b."""

from typing import Any

import torch
from torch import Tensor

from ._linalg import decompose, finite_matrices
from ._multipliers import find_root, settled
from .numerics import matrices, peak, widest_dtype

_ROUNDS, _ROUNDS_FROM_AFAR = 20, 1000


def nearest_doubly_stochastic(x: Tensor, start: Tensor | None) -> Tensor:
    """Take damped Newton steps on the multipliers, from those that suit the support of `start`."""
    z = finite_matrices(x).to(widest_dtype(x.device) if start is None else x.dtype)
    if start is None:
        z = z - z.amax(2, keepdim=True)
        z -= z.amax(1, keepdim=True) - 1 / z.shape[1]
    else:
        support = (matrices(start) - 1e-3 / z.shape[1]).sign_().clamp_(min=0)
        a, b = _newton(support, _sums((z - matrices(start)).mul_(support)), 1e-3)
        z = (z - a).sub_(b.mT)
    tol = torch.finfo(z.dtype).eps ** (0.75 if start is None else 0.6)
    for _ in range(_ROUNDS_FROM_AFAR if start is None else _ROUNDS):
        excess = _sums(y := z.clamp(min=0)) - 1
        if settled(done := (error := peak(excess, keepdim=True)) <= tol):
            break
        a, b = _newton(y.sign_(), excess, error.clamp(1e-3, 1))
        z = _searched(z, a * ~done, b * ~done, excess)
    return z.clamp_(min=0)


def _sums(y: Tensor) -> Tensor:
    """Return the sums of the rows and then of the columns, as one column."""
    return torch.cat([y.sum(2), y.sum(1)], 1)[..., None]


def _newton(support: Tensor, sums: Tensor, damping: Any) -> tuple[Tensor, Tensor]:
    """Return the a and b for which a·1ᵀ + 1·bᵀ has these sums on the support, by one Schur complement."""
    (in_rows, in_columns), (of_rows, of_columns) = (_sums(support) + damping).chunk(2, 1), sums.chunk(2, 1)
    shares = support / in_rows
    system = in_columns[..., 0].diag_embed().baddbmm_(shares.mT, support, alpha=-1)
    root = decompose(torch.linalg.cholesky_ex, system)[0]
    b = torch.linalg.solve_triangular(root, of_columns - shares.mT @ of_rows, upper=False)
    b = torch.linalg.solve_triangular(root.mT, b, upper=True).nan_to_num_(0.0, 0.0, 0.0)
    return of_rows / in_rows - shares @ b, b


def _searched(z: Tensor, a: Tensor, b: Tensor, excess: Tensor) -> Tensor:
    """Move the multipliers along (a, b), until the dual has lost most of its slope."""
    step, both = a + b.mT, torch.cat([a, b], 1).mT
    first = both @ excess

    def slope(length: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        y = (moved := torch.addcmul(z, length, step, value=-1)).clamp(min=0)
        left = both @ (_sums(y) - 1) / first
        return left, y.sign_().mul_(step).square_().sum((1, 2), keepdim=True) / first, moved

    farthest = (1 + (peak(z, True) + 1) / peak(step, True)).nan_to_num_(posinf=1)
    return find_root(slope, torch.ones_like(first), 0, farthest, tol=0.3)
