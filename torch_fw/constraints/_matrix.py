"""Sets that constrain singular values or eigenvalues. A weight is seen as (out, everything else)."""

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Annotated, Any

import torch
from torch import Tensor

from . import _linalg as linalg
from . import _shrinking
from ._balls import L1Ball, LpBall, NormBall
from ._base import Constraint, LowRankVertex
from ._cones import PositiveSemidefinite
from ._linalg import decompose, finite_matrices, symmetric_part
from ._multipliers import settled
from ._polar import gram_of, polar_factor
from ._simplex import Simplex
from ._sparse import KSupportBall
from .arguments import Accuracy, CountOrShare, Exponent, Positive, integer, optional, resolve_k
from .numerics import divide, full_precision, lp_norm, matrices, normalized, peak, spread, tuned_for_cpu
from .stacked import Slack, StackedSet, option

_FAR = 3  # times the radius


def matrix_shape(shape: Sequence[int]) -> tuple[int, int]:
    return shape[0], math.prod(shape[1:])


class _Iterative(StackedSet):
    """A set whose oracle aims at a relative error `tol`, and is exact if that is 0."""

    def lmo_error(self: Any, direction: Tensor, answer: Tensor) -> float:
        if direction.numel() == 0 or self._is_exact(direction.shape):
            return 0.0
        exact = self
        while (sharper := exact.sharpened()) is not exact:
            exact = sharper
        direction = self._stack(direction)[0]
        return max(0.0, float((direction * (answer - exact.lmo(direction))).sum()))

    def sharpened(self: Any) -> Constraint:
        return dataclasses.replace(self, tol=self.tol / 4 if self.tol > 1e-6 else 0.0) if self.tol else self


class _LowRankVertices(_Iterative):
    @abstractmethod
    def _factors(self, direction: Tensor) -> tuple[Tensor, Tensor]:
        """Return two factors of the oracle's answer, for a stack of finite, normalised matrices."""

    def _rank(self, size: int) -> int:
        return 1

    def _is_exact(self, shape: Sequence[int]) -> bool:
        return self._depth(min(matrix_shape(shape))) is None

    def _depth(self: Any, size: int) -> int | None:
        return linalg.krylov_depth(size, self._rank(size), self.tol)

    def lmo_stack(self, direction: Tensor) -> Tensor:
        left, right = self._factors(matrices(normalized(direction)))
        return (left @ right.mT).view(direction.shape)

    @full_precision()
    def vertex(self, direction: Tensor) -> Tensor | LowRankVertex:
        if direction.numel() == 0:
            return self.lmo(direction)
        left, right = self._factors(matrices(normalized(self._stack(direction))))
        return LowRankVertex(left[0].to(direction.dtype), right[0].to(direction.dtype))


class MatrixBall(NormBall):
    """The matrices whose singular values lie in a ball of vectors."""

    solid = False
    check_shape = StackedSet._check_matrix

    @property
    @abstractmethod
    def _spectra(self) -> NormBall: ...

    def norm_stack(self, x: Tensor) -> Tensor:
        return self._spectra.norm_stack(linalg.singular_values(matrices(normalized(x)))) * peak(x)

    def _error_norm(self, slack: Slack) -> Tensor:
        # Rounding is mostly noise, whose spectrum is flat. What follows a pattern in the matrix adds a
        # few large singular values, which the second term allows for.
        rank = min(matrix_shape(slack.error.shape[1:]))
        frobenius = lp_norm(slack.error, 2)
        flat = (frobenius / math.sqrt(rank))[:, None].expand(-1, rank)
        return self._spectra.norm_stack(flat) + frobenius.clamp(max=self.radius * slack.eps)

    def lmo_stack(self, direction: Tensor) -> Tensor:
        u, sigma, vh = linalg.svd(matrices(normalized(direction)))
        # Vectors of the null space are arbitrary, so the answer leaves them out.
        sigma = sigma * (sigma > sigma[:, :1] * torch.finfo(sigma.dtype).eps * 8)
        answer = ((u * self._spectra.lmo_stack(sigma)[:, None]) @ vh).view(direction.shape)
        return answer.mul_(self.support_stack(direction))  # an SVD leaves noise in rows of zeros

    def support_stack(self, direction: Tensor) -> Tensor:
        a = matrices(direction)
        return (a.any(2, keepdim=True).to(a.dtype) * a.any(1, keepdim=True)).view(direction.shape)

    def project_stack(self, x: Tensor) -> Tensor:
        u, sigma, vh = linalg.svd(finite_matrices(x))
        kept = self._spectra.project_stack(sigma)
        projected = ((u * kept[:, None]) @ vh).view(x.shape).mul_(self.support_stack(x))
        return torch.where(spread((kept == sigma).all(1), x), x, projected)

    def diameter(self, shape: Sequence[int]) -> float:
        self.check_shape(shape)
        return self._spectra.diameter((min(matrix_shape(shape)),))


class _TruncatedBall(_LowRankVertices, MatrixBall):
    """A ball whose vertices are the matrices of some rank with Frobenius norm `radius`."""

    def _factors(self: Any, direction: Tensor) -> tuple[Tensor, Tensor]:
        left, right = linalg.leading_factors(direction, self._rank(min(direction.shape[1:])), self.tol)
        # Scaled by the product's own norm, so it is a member however inexact the vectors are.
        norm = ((left.mT @ left) * (right.mT @ right)).sum((1, 2), keepdim=True).sqrt_()
        return divide(left, norm) * -self.radius, right

    def project_from_stack(self, x: Tensor, start: Any, h: Tensor | None = None) -> Tensor:
        return _shrinking.project(self._spectra, matrices(x), matrices(start)).reshape(x.shape)

    def basis_stack(self, x: Tensor, start: Tensor) -> Tensor:
        return _shrinking.new_basis(self._spectra, matrices(x), matrices(start)).view(x.shape)

    def project_in_basis(self, x: Tensor, start: Tensor, basis: Tensor) -> Tensor:
        return _shrinking.project_in(self._spectra, *map(matrices, (x, start, basis))).reshape(x.shape)


class NuclearBall(_TruncatedBall):
    """Σσᵢ ≤ radius. A vertex is −radius·u·vᵀ for the direction's top singular pair.

    Lanczos finds the pair to a relative error of about `tol` in the value; `tol=0` is exact.
    """

    tol: Accuracy = option(0.01)

    @cached_property
    def _spectra(self) -> NormBall:
        return L1Ball(self.radius)


class SpectralKSupportBall(_TruncatedBall):
    """The convex hull of the matrices with rank at most k and Frobenius norm at most `radius`.

    A share k is a share of the smaller dimension. `tol` is as for `NuclearBall`.
    """

    k: CountOrShare
    tol: Accuracy = option(0.01)

    @cached_property
    def _spectra(self) -> NormBall:
        return KSupportBall(self.radius, self.k)

    def _rank(self, size: int) -> int:
        return resolve_k(self.k, size)


class SpectralBall(_Iterative, MatrixBall):
    """σ_max ≤ radius, so the matrix is radius-Lipschitz. The oracle answers −radius·U·Vᵀ.

    `tol=0` uses an SVD. A positive `tol`, such as 0.05, uses only matrix products, and its answer is
    still a member. So is that of `steps`, which fixes the work in place of the accuracy: that many
    Newton-Schulz steps, in bfloat16 where the device is quick at it. Five are enough for training.

    Examples:
        >>> fw.SpectralBall(1).usage(torch.diag(torch.tensor([0.5, 0.25])))
        0.5
    """

    tol: Accuracy = option(0.0)
    steps: Annotated[int | None, optional(integer(least=1))] = option(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.steps and self.tol:
            raise ValueError(f"SpectralBall takes tol or steps, got tol={self.tol} and steps={self.steps}")

    def _is_exact(self, shape: Sequence[int]) -> bool:
        return self.tol == 0 and self.steps is None

    def sharpened(self) -> Constraint:
        return super().sharpened() if self.steps is None else dataclasses.replace(self, steps=None)

    @cached_property
    def _spectra(self) -> NormBall:
        return LpBall(self.radius, math.inf)

    def lmo_stack(self, direction: Tensor) -> Tensor:
        if self._is_exact(direction.shape):
            return super().lmo_stack(direction)
        return polar_factor(matrices(direction), -self.radius, self.steps, self.tol).view(direction.shape)

    def balanced_lmo_stack(self, direction: Tensor) -> Tensor:
        """Return the oracle's answer for the direction with its rows and columns evened out."""
        if self._is_exact(direction.shape):
            return self.lmo_stack(direction)
        answer = polar_factor(matrices(direction), -self.radius, self.steps, self.tol, balanced=True)
        return answer.view(direction.shape)

    def norm_stack(self, x: Tensor) -> Tensor:
        if self.steps is None:
            return super().norm_stack(x)
        return linalg.spectral_norm(matrices(normalized(x))) * peak(x)

    def project_stack(self, x: Tensor) -> Tensor:
        if self.steps is None or tuned_for_cpu(x.device):
            return super().project_stack(x)
        # An SVD would wait for the device.
        nearest = self.repair_stack(linalg.clipped(finite_matrices(x), self.radius).view(x.shape))
        return torch.where(spread(self.norm_stack(x) <= self.radius, x), x, nearest)

    def project_from_stack(self, x: Tensor, start: Any, h: Tensor | None = None) -> Tensor:
        if self.steps is not None and not tuned_for_cpu(x.device):
            return self.project_stack(x)
        # The Gram matrix tells the singular values near the radius only if none is far above it.
        gram = gram_of((matrices(x) / self.radius).nan_to_num_().clamp_(-_FAR, _FAR))
        room = torch.eye(gram.shape[1], dtype=x.dtype, device=x.device) - gram
        if settled(decompose(torch.linalg.cholesky_ex, room)[1] == 0):
            return x.clone()
        values, vectors = decompose(torch.linalg.eigh, room)
        squares = 1 - values[:, : max(1, int((values < 0).sum(1).max()))]
        if not settled(squares[:, 0] < _FAR**2):
            return self.project_stack(x)
        above, a = vectors[..., : squares.shape[1]] * gram.any(2, keepdim=True), matrices(x)
        excess = above * (1 - squares.clamp_(min=1).rsqrt_())[:, None]
        factors = (a @ above, excess.mT) if a.shape[1] > a.shape[2] else (excess, above.mT @ a)
        return torch.baddbmm(a, *factors, alpha=-1).view(x.shape)


class SchattenBall(MatrixBall):
    """‖σ‖ₚ ≤ radius for 1 ≤ p ≤ ∞, by a full SVD."""

    p: Exponent

    @cached_property
    def _spectra(self) -> NormBall:
        return LpBall(self.radius, self.p)


class Spectrahedron(_LowRankVertices):
    """The symmetric positive semidefinite matrices with trace `radius`.

    A vertex is radius·v·vᵀ for the eigenvector with the least eigenvalue. `tol` is as for `NuclearBall`,
    but relative to the eigenvalue of largest magnitude.
    """

    check_shape = StackedSet._check_square

    radius: Positive = 1.0
    tol: Accuracy = option(0.01)

    def _depth(self, size: int) -> int | None:
        # The spectrum can be twice as wide as its end is large, and no square root halves the error.
        return linalg.krylov_depth(size, 1, self.tol / 4)

    def _factors(self, direction: Tensor) -> tuple[Tensor, Tensor]:
        a = -symmetric_part(direction)
        depth = self._depth(a.shape[1])
        v = linalg.top_eigenvectors(a, 1) if depth is None else linalg.leading_vectors(a.matmul, a, 1, depth)
        v = v * (self.radius / v.square().sum(1, keepdim=True)).sqrt_()
        return v, v

    def contains_stack(self, x: Tensor, slack: Slack) -> Tensor:
        trace, error = (matrices(each).diagonal(dim1=1, dim2=2).sum(1) for each in (x, slack.error))
        has_trace = (trace - self.radius).abs() <= self.radius * slack.rtol + error
        return has_trace & PositiveSemidefinite().contains_stack(x, slack)

    def project_stack(self, x: Tensor) -> Tensor:
        values, vectors = decompose(torch.linalg.eigh, symmetric_part(finite_matrices(x)))
        kept = Simplex(self.radius).project_stack(values)
        return symmetric_part((vectors * kept[:, None]) @ vectors.mT).reshape(x.shape)

    def diameter(self, shape: Sequence[int]) -> float:
        self.check_shape(shape)
        return Simplex(self.radius).diameter(shape[:1])
