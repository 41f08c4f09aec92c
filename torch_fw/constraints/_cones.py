"""Unbounded sets that tie entries to each other. They have a projection, and no oracle."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ._linalg import decompose, finite_matrices, symmetric_part
from ._on_cpu import to_numpy
from .arguments import Dim, Finite
from .numerics import lp_norm, matrices, peak, rows, spread
from .stacked import Slack, StackedSet, option


class Increasing(StackedSet):
    """Along `dim`, each entry is at least the one before it. The projection is SciPy's, on the CPU."""

    at_origin = cone = reads_shape = True

    dim: Dim = option(-1)

    def check_shape(self, shape: Sequence[int]) -> None:
        self._check_dims(shape, [self.dim])

    def independent_dims(self, ndim: int) -> frozenset[int]:
        return frozenset(range(ndim)) - {self.dim % ndim}

    def contains_stack(self, x: Tensor, slack: Slack) -> Tensor:
        dim = self.dim % (x.ndim - 1) + 1
        allowed = slack.error + slack.rtol * x.abs().amax(dim, keepdim=True)
        return rows(x + allowed >= (x - slack.error).cummax(dim).values).all(1)

    def project_stack(self, x: Tensor) -> Tensor:
        from scipy.optimize import isotonic_regression

        dim = self.dim % (x.ndim - 1) + 1
        lines = x.nan_to_num(0.0, 0.0, 0.0).movedim(dim, -1)
        values = to_numpy(lines).reshape(-1, x.shape[dim]).copy()
        for index in np.flatnonzero((values[:, 1:] < values[:, :-1]).any(1)):
            values[index] = isotonic_regression(values[index]).x
        found = torch.as_tensor(values, dtype=x.dtype, device=x.device)
        return found.view(lines.shape).movedim(-1, dim).contiguous()


class Symmetric(StackedSet):
    """x = xᵀ."""

    at_origin = cone = smooth = True
    check_shape = StackedSet._check_square
    _sign = 1

    def contains_stack(self, x: Tensor, slack: Slack) -> Tensor:
        return peak(x - self.project_stack(x)) <= slack.rtol / 2 * peak(x) + peak(slack.error)

    def project_stack(self, x: Tensor) -> Tensor:
        half = matrices(x) / 2
        return half.add(half.mT, alpha=self._sign).reshape(x.shape)


class Skew(Symmetric):
    """x = −xᵀ."""

    _sign = -1


class PositiveSemidefinite(StackedSet):
    """x = xᵀ, and no eigenvalue lies below `least`. A positive one keeps x fit for Cholesky."""

    at_origin = property(lambda self: self.least <= 0)
    cone = property(lambda self: self.least == 0)
    check_shape = StackedSet._check_square

    least: Finite = option(0.0)

    def contains_stack(self, x: Tensor, slack: Slack) -> Tensor:
        values = decompose(torch.linalg.eigvalsh, symmetric_part(finite_matrices(x)))
        allowed = slack.rtol * peak(values) + lp_norm(slack.error, 2)
        return Symmetric().contains_stack(x, slack) & (values[:, 0] >= self.least - allowed)

    def project_stack(self, x: Tensor) -> Tensor:
        a = symmetric_part(finite_matrices(x))
        values, vectors = decompose(torch.linalg.eigh, a)
        # Rounding would swallow a positive eigenvalue that is tiny beside the largest.
        rounding = 4 * math.sqrt(a.shape[1]) * torch.finfo(a.dtype).eps * (self.least > 0)
        least = (values[:, -1:] * rounding).clamp_(min=self.least) if rounding else self.least
        lifted = symmetric_part((vectors * values.clamp(min=least)[:, None]) @ vectors.mT)
        return torch.where(spread((values >= least).all(1), a), a, lifted).reshape(x.shape)
