"""Projections on the nuclear ball and its kin, which shrink the singular values into a `ball` of vectors.

In any orthonormal basis the lengths of a matrix's rows bound its norm. So shrinking them gives a member
however inexact the basis is, and the basis may be a subspace, or some steps old.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ._balls import NormBall
from ._linalg import decompose, finite_matrices, leading_range, orthonormal, start_block, times_thin
from ._multipliers import settled
from ._polar import gram_of
from .numerics import divide, lp_norm, normalized, peak, row_norms, rows, spread, widest_dtype

#: Below these sides, a whole decomposition costs little more than the calls that would spare it.
_LEAST_FOR_A_SUBSPACE, _LEAST_FOR_A_BASIS = 128, 32
_SPARE = 8  # the directions beyond those that are needed yet
_THIN = 2 / 3  # a basis with more than this share of the directions is kept whole


def project(ball: NormBall, a: Tensor, start: Tensor) -> Tensor:
    """Return the nearest members. Where `start` has a low rank, a subspace near it suffices."""
    a = finite_matrices(a)
    if min(a.shape[1:]) < _LEAST_FOR_A_SUBSPACE:
        return _shrunk(ball, a)[0]
    return _one_by_one(partial(_in_subspace, ball), a, start)


def new_basis(ball: NormBall, a: Tensor, start: Tensor) -> Tensor:
    """Return the leading singular vectors of the shorter side, end to end and padded to a's shape with zeros.

    A small matrix gets none, and nor does one of low rank, whose subspace is cheap to find at each step.
    """
    padded = a.new_zeros(a.shape)
    if min(a.shape[1:]) < _LEAST_FOR_A_BASIS:
        return padded
    for one, last, out in zip(finite_matrices(a).split(1), start.split(1), _unpadded(padded), strict=True):
        if _range_of(last, one, ball.radius, most=1 / 16) is None:
            sigma, basis = _spectrum(one)
            count = _vectors_needed(ball, sigma, lp_norm(one - last, 2))
            out[:count] = basis[0, :count]
    return padded


def project_in(ball: NormBall, a: Tensor, start: Tensor, padded: Tensor) -> Tensor:
    """As `project`, by two or three products with a basis that `new_basis` gave some steps ago."""
    if min(a.shape[1:]) < _LEAST_FOR_A_BASIS:
        return project(ball, a, start)
    return _one_by_one(partial(_in_basis, ball), a, start, _unpadded(padded))


def _in_subspace(ball: NormBall, a: Tensor, start: Tensor) -> Tensor:
    """Block Frank-Wolfe (Allen-Zhu et al., 2017), in start's directions after a power step, and new ones."""
    if (left := _range_of(start, a, ball.radius, most=0.4)) is not None:
        right = left.mT @ a
        new = leading_range(torch.baddbmm(a, left, right, alpha=-1).mT, _SPARE + left.shape[2] // 4)
        columns = orthonormal(torch.cat([right.mT, new], 2)).mul_(a.abs().amax(1).sign_()[..., None])
        small, inside = _shrunk(ball, times_thin(a, columns))
        if not inside:  # or else there is room for what the subspace lacks
            return small @ columns.mT
    return _shrunk(ball, a)[0]


def _in_basis(ball: NormBall, a: Tensor, start: Tensor, basis: Tensor) -> Tensor:
    side, turned = basis.shape[1], _is_tall(a)
    if count := int(torch.linalg.vector_norm(basis, dim=2).count_nonzero()):
        if count < side:  # the weights could not turn out of its span, so cross to the other side
            basis, turned = orthonormal((basis[:, :count] @ _wide(a)).mT).mT, not turned
        shrunk, inside = _shrunk_in(ball, a, basis, turned)
        if inside and count == side:
            return a.clone()
        # The last answer lay near this basis, unless someone has changed the weights since.
        if lp_norm(a - shrunk, 2) <= 2 * lp_norm(a - start, 2):
            return shrunk
    return project(ball, a, start)


def _shrunk(ball: NormBall, a: Tensor) -> tuple[Tensor, Tensor]:
    """Return the nearest members, by a whole decomposition, and which matrices were inside."""
    if settled(inside := ball.norm_stack(row_norms(_wide(a))) <= ball.radius):
        return a, inside
    sigma, basis = _spectrum(a)
    if sigma.shape[1] > _LEAST_FOR_A_SUBSPACE:  # spare the products for directions that will go
        basis = basis[:, : _SPARE + int(ball.project_stack(sigma).count_nonzero(1).max())]
    shrunk, inside = _shrunk_in(ball, a, basis, _is_tall(a))
    inside &= basis.shape[1] == basis.shape[2]
    return shrunk if settled(~inside) else torch.where(spread(inside, a), a, shrunk), inside


def _shrunk_in(ball: NormBall, a: Tensor, basis: Tensor, turned: bool) -> tuple[Tensor, Tensor]:
    """Shrink the rows of basis·a, or of basis·aᵀ if `turned`, and tell where none had to shrink."""
    a = a.mT if turned else a
    basis = basis * a.abs().amax(2).sign_()[:, None]  # a row of zeros stays one
    kept = ball.project_stack(lengths := row_norms(parts := basis @ a))
    basis.mul_(divide(kept, lengths)[..., None])
    return parts.mT @ basis if turned else basis.mT @ parts, (kept == lengths).all(1)


def _spectrum(a: Tensor) -> tuple[Tensor, Tensor]:
    """Return rough singular values in falling order, and their vectors on the shorter side as rows."""
    small = min(a.shape[1:]) < _LEAST_FOR_A_SUBSPACE
    gram = gram_of(normalized(a.to(widest_dtype(a.device)) if small else a))
    values, vectors = (each.to(a.dtype) for each in decompose(torch.linalg.eigh, gram))
    return values.flip(1).clamp_(min=0).sqrt_() * peak(a)[:, None], vectors.mT.flip(1)


def _vectors_needed(ball: NormBall, sigma: Tensor, distance: Tensor) -> int:
    """A noisy step leaves a tail of small values. Drop it while that costs a sixteenth of the step's gain."""
    kept, side = ball.project_stack(sigma), sigma.shape[1]
    gain = 1 - ((sigma - kept) / distance).square().sum()  # how much nearer the answer is than the last one
    tail = (kept / distance).square_().flip(1).cumsum(1)
    count = side - int((tail <= gain.clamp(min=0) / 16).sum()) + _SPARE
    binds = ball.usage_stack(sigma) > 0.9  # well inside the ball, nothing may hold the rank down
    return count if binds and count <= _THIN * side else side


def _range_of(start: Tensor, a: Tensor, radius: float, most: float) -> Tensor | None:
    """Return orthonormal columns that span one matrix, but for what its step to `a` makes negligible.

    Return None if their number is above `most` of the full rank.
    """
    size = lp_norm(start, 2)
    width = 1.5 * float(radius / size) ** 2 + _SPARE  # on the boundary, the rank is at least that square
    while width <= most * min(a.shape[1:]):
        # Noisy steps leave a long tail of tiny singular values, which the next step replaces anyway.
        tail = min(float(lp_norm(a - start, 2)) / 2, float(size) / 100)
        negligible = max(tail, 100 * torch.finfo(a.dtype).eps * float(size))
        left, triangle = decompose(torch.linalg.qr, times_thin(start, start_block(a, a.shape[2], int(width))))
        # Each diagonal entry is about as long as what the columns before it leave of `start`.
        if (rank := int((triangle[0].diagonal().abs() > negligible).sum())) < width - 4:
            return left[..., :rank]
        width *= 2
    return None


def _is_tall(a: Tensor) -> bool:
    return a.shape[1] > a.shape[2]


def _wide(a: Tensor) -> Tensor:
    return a.mT if _is_tall(a) else a


def _unpadded(padded: Tensor) -> Tensor:
    side = min(padded.shape[1:])
    return rows(padded)[:, : side * side].unflatten(1, (side, side))


def _one_by_one(function: Callable[..., Tensor], *stacks: Tensor) -> Tensor:
    if len(stacks[0]) == 1:
        return function(*stacks)
    return torch.cat(list(map(function, *(each.split(1) for each in stacks))))
