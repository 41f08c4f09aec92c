"""Nearness as a layer's loss sees it: tr(Δ·H·Δᵀ), where H is a Gram matrix of the layer's inputs.

H is kept as blocks on its diagonal, (matrices, blocks, width, width), for matrices (outputs, inputs).
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ._linalg import decompose
from .numerics import divide, matrices, normalized

#: A few inputs are far larger than the rest, so a share of the mean alone would drown the others.
_DAMPING, _FLOOR = 0.05, 1e-3  # shares of each diagonal entry, and of their mean
_ROUNDS, _ROUNDS_THAT_CHOOSE, _PENALTY = 8, 6, 0.5
_COLUMNS_AT_ONCE = 32


def gram_of(gradient: Tensor, width: int) -> Tensor:
    """Return GᵀG with a trace of 1. A gradient's rows are sums of inputs, so it stands in for them."""
    g = normalized(matrices(gradient))
    blocks = _in_blocks(divide(g, torch.linalg.matrix_norm(g, keepdim=True)), width)
    return blocks.mT @ blocks


def damped(gram: Tensor) -> Tensor:
    """Return a matrix that is positive definite, and a multiple of the identity if `gram` is zero."""
    mean = gram.diagonal(dim1=2, dim2=3).mean((1, 2))
    h = divide(gram, mean[:, None, None, None])
    h.diagonal(dim1=2, dim2=3).mul_(1 + _DAMPING).add_(_FLOOR)
    return h


def importance(x: Tensor, h: Tensor) -> Tensor:
    """Return what an error costs in each entry of x, if no other entry makes up for it."""
    return h.diagonal(dim1=2, dim2=3).reshape(len(x), 1, *x.shape[2:]).expand_as(x)


def times_root(x: Tensor, h: Tensor) -> Tensor:
    """Return x·L, where L·Lᵀ = H."""
    return (_in_blocks(matrices(x), h.shape[-1]) @ _cholesky(h)).transpose(1, 2).flatten(2)


def prune_by_admm(x: Tensor, h: Tensor, project: Callable[[Tensor], Tensor]) -> Tensor:
    """Choose the zeros by `project`, and fit all the other entries to make up for them (Boža, 2024)."""
    roots = h.diagonal(dim1=2, dim2=3).sqrt()
    system = h / roots[..., None] / roots[..., None, :]
    system.diagonal(dim1=2, dim2=3).add_(_PENALTY)
    inverse = decompose(torch.cholesky_inverse, _cholesky(system)).mul_(_PENALTY)
    sizes = importance(x, h).sqrt()
    start = guess = x * sizes
    for done in range(_ROUNDS):
        if done < _ROUNDS_THAT_CHOOSE:
            kept = project(guess) != 0
        dual = guess * ~kept
        change = _in_blocks(matrices(guess - 2 * dual - start), h.shape[-1]) @ inverse
        guess = dual.add_(start).add_(change.transpose(1, 2).reshape(x.shape))
    return guess.sub_(start).div_(sizes).add_(x).mul_(kept)  # a member keeps its bits


def round_in_turn(x: Tensor, h: Tensor, rounded: Callable[..., Tensor], *grid: Tensor) -> Tensor:
    """Round one input after another, and let the later ones make up for each error (Frantar et al., 2023).

    The inputs that matter most go first. `rounded` takes a column of x, and that of each tensor in `grid`.
    """
    width, h = h.shape[-1], h.flatten(0, 1)
    order = h.diagonal(dim1=1, dim2=2).argsort(dim=1, descending=True, stable=True)[..., None]
    effects = _effects(h.take_along_dim(order, 1).take_along_dim(order.mT, 2))
    w, *columns = (
        _in_blocks(matrices(each), width).flatten(0, 1).mT.take_along_dim(order, 1).contiguous()
        for each in (x, *grid)
    )
    for start in range(0, width, _COLUMNS_AT_ONCE):
        end, errors = min(width, start + _COLUMNS_AT_ONCE), []
        for j in range(start, end):
            member = rounded(w[:, j], *(each[:, j] for each in columns))
            errors.append(w[:, j] - member)
            w[:, j] = member
            w[:, j + 1 : end].addcmul_(effects[:, j, j + 1 : end, None], errors[-1][:, None], value=-1)
        w[:, end:].baddbmm_(effects[:, start:end, end:].mT, torch.stack(errors, 1), alpha=-1)
    w = w.take_along_dim(order.argsort(1), 1)
    return w.view(len(x), -1, w.shape[2]).mT.reshape(x.shape)


def _effects(h: Tensor) -> Tensor:
    """Return the upper Cholesky factor of H⁻¹, with each row divided by its diagonal entry."""
    upper = _cholesky(h.flip(1, 2)).flip(1, 2)
    unit = upper / upper.diagonal(dim1=1, dim2=2)[:, None]
    identity = torch.eye(h.shape[1], dtype=h.dtype, device=h.device)
    return torch.linalg.solve_triangular(unit, identity, upper=True, unitriangular=True)


def _cholesky(h: Tensor) -> Tensor:
    return decompose(torch.linalg.cholesky_ex, h)[0]


def _in_blocks(a: Tensor, width: int) -> Tensor:
    return a.unflatten(2, (-1, width)).transpose(1, 2)
