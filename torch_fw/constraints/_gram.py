"""Nearness as a layer's loss sees it: tr(Δ·H·Δᵀ), where H is a Gram matrix of the layer's inputs.

H is kept as blocks on its diagonal, (matrices, blocks, width, width), for matrices (outputs, inputs).
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ._linalg import decompose
from .numerics import divide, matrices, normalized

#: A few inputs are far larger than the rest, so a share of the mean alone would drown the others.
_DAMPING, _FLOOR = 0.05, 1e-3  # shares of each diagonal entry, and of their mean
_ROUNDS, _ROUNDS_THAT_CHOOSE, _PENALTY = 8, 6, 0.5
_COLUMNS_AT_ONCE, _STRIPS = 32, 8


def gram_of(gradient: Tensor, width: int) -> Tensor:
    """Return the lower triangle of GᵀG, with a trace of 1. A gradient's rows are sums of inputs."""
    g = normalized(matrices(gradient))
    blocks = _in_blocks(divide(g, torch.linalg.matrix_norm(g, keepdim=True)), width)
    gram, step = g.new_zeros(*blocks.shape[:2], width, width), max(128, width // _STRIPS)
    for end in range(step, width + step, step):
        gram[:, :, end - step : end, :end] = blocks[..., end - step : end].mT @ blocks[..., :end]
    return gram


def damped(gram: Tensor) -> Tensor:
    """Overwrite a lower triangle with a positive definite matrix: a multiple of the identity if it is 0."""
    mean = gram.diagonal(dim1=2, dim2=3).mean((1, 2))
    h = gram.tril_().add_(gram.tril(-1).mT).div_(mean.masked_fill(mean == 0, 1)[:, None, None, None])
    h.diagonal(dim1=2, dim2=3).mul_(1 + _DAMPING).add_(_FLOOR)
    return h


def squared_norms(x: Tensor, h: Tensor) -> Tensor:
    """Return tr(x·H·xᵀ) for each matrix."""
    blocks = _in_blocks(matrices(x), h.shape[-1])
    return (blocks @ h).mul_(blocks).sum((1, 2, 3))


def times_root(x: Tensor, h: Tensor) -> Tensor:
    """Return x·L, where L·Lᵀ = H."""
    return (_in_blocks(matrices(x), h.shape[-1]) @ _cholesky(h)).transpose(1, 2).flatten(2)


def prune_by_admm(x: Tensor, h: Tensor, project: Callable[[Tensor], Tensor]) -> Tensor:
    """Choose the zeros by `project`, and fit all the other entries to make up for them (Boža, 2024)."""
    roots = h.diagonal(dim1=2, dim2=3).sqrt()
    system = h / roots[..., None] / roots[..., None, :]
    system.diagonal(dim1=2, dim2=3).add_(_PENALTY)
    inverse = decompose(torch.cholesky_inverse, _cholesky(system)).mul_(_PENALTY)
    sizes = roots.reshape(len(x), 1, *x.shape[2:])
    start = guess = x * sizes
    for done in range(_ROUNDS):
        if done < _ROUNDS_THAT_CHOOSE:
            kept = project(guess) != 0
        dual = guess * ~kept
        change = _in_blocks(matrices(guess - 2 * dual - start), h.shape[-1]) @ inverse
        guess = dual.add_(start).add_(change.transpose(1, 2).reshape(x.shape))
    return guess.sub_(start).div_(sizes).add_(x).mul_(kept)  # a member keeps its bits


def round_in_turn(x: Tensor, h: Tensor, *given: Tensor, grids: Any = None, group: int = 1) -> Tensor:
    """GPTQ (Frantar et al., 2023): round one input after another, and let the later ones make up for it.

    The inputs that matter most go first, but those of a `group` stay together. `given` has x's shape, and
    holds each row's scale and the lowest and highest multiple of it. Or else `grids` takes a group's turn:
    from those columns of x and of `given` it returns several scales, and the two bounds.
    """
    width, h = h.shape[-1], h.flatten(0, 1)
    sizes = h.diagonal(dim1=1, dim2=2).unflatten(1, (-1, group))
    groups = sizes.amax(2, keepdim=True).argsort(dim=1, stable=True)
    order = (sizes.argsort(dim=2, stable=True).take_along_dim(groups, 1) + group * groups).flatten(1)
    each = torch.arange(len(h), device=h.device)[:, None]
    # With H = U·Uᵀ for an upper triangle U, an input's best value follows from the errors before it.
    upper = _cholesky(h[each[..., None], order[..., None], order[:, None]]).flip(1, 2)
    order, pivots = order.flip(1), upper.diagonal(dim1=1, dim2=2).clone()
    upper /= pivots[:, None]
    columns, *others = (_in_blocks(matrices(a), width).flatten(0, 1).mT for a in (x, *given))
    found, errors = torch.empty_like(columns), columns.new_empty(columns.shape)
    for start in range(0, width, length := group if grids else _COLUMNS_AT_ONCE):
        turn = slice(start, start + length)
        places, own = (each, order[:, turn]), upper[:, turn, turn]
        identity = torch.eye(own.shape[1], dtype=h.dtype, device=h.device)
        effects = torch.linalg.solve_triangular(own, identity, upper=True, unitriangular=True).mT
        targets = columns[places].baddbmm_(effects, upper[:, :start, turn].mT @ errors[:, :start])
        grid = [a[places] for a in others]
        scales, *bounds = grids(targets, *grid) if grids else (grid[0][None, :, :1], *grid[1:])
        found[places] = members = _best_rounding(targets, effects, pivots[:, turn, None], scales, *bounds)
        errors[:, turn] = columns[places] - members
    return found.mT.unflatten(0, (len(x), -1)).transpose(1, 2).reshape(x.shape)


def _best_rounding(
    targets: Tensor, effects: Tensor, pivots: Tensor, scales: Tensor, lowest: Tensor, highest: Tensor
) -> Tensor:
    """Round a few inputs in turn at each of the scales. For each output, keep what costs least."""
    levels, span = divide(targets, scales).sub_(lowest), highest - lowest
    errors = torch.empty_like(levels)
    for j in range(targets.shape[1]):
        wanted = levels[:, :, j] - (effects[:, j, None, :j] @ errors[:, :, :j])[:, :, 0]
        levels[:, :, j] = wanted.round().clamp_(min=0).clamp_(max=span[:, j])
        errors[:, :, j] = wanted - levels[:, :, j]
    costs = errors.mul_(pivots).mul_(scales).square_().sum(2, keepdim=True)
    return levels.add_(lowest).mul_(scales).take_along_dim(costs.argmin(0, keepdim=True), 0)[0]


def _cholesky(h: Tensor) -> Tensor:
    return decompose(torch.linalg.cholesky_ex, h)[0]


def _in_blocks(a: Tensor, width: int) -> Tensor:
    return a.unflatten(2, (-1, width)).transpose(1, 2)
