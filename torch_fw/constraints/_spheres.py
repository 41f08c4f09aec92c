"""Structures that are the boundary, or the vertices, of a ball. They are not convex."""

import math
from collections.abc import Sequence
from typing import Annotated, Any

import torch
from torch import Tensor

from ._linalg import decompose, finite_matrices, orthogonalized, singular_values, svd, symmetric_part
from ._matrix import SpectralBall
from ._polar import gram_of, in_order
from .arguments import Positive, integer, one_or_several
from .numerics import lp_norm, matrices, peak, rows, spread, tuned_for_cpu
from .stacked import Slack, StackedSet, rtol_of

_MOST_ROUNDS = 5  # enough for singular values from 0.5 to 1.5, on sides up to 4096


class UnitNorm(StackedSet):
    """`x.norm(dim=dim)` is 1. `UnitNorm(0)` means the columns of a matrix, and `UnitNorm(1)` its rows.

    Examples:
        >>> fw.UnitNorm(dim=1).project(torch.tensor([[3.0, 4.0]]))
        tensor([[0.6000, 0.8000]])
    """

    convex, smooth, reads_shape = False, True, True

    dim: Annotated[int | Sequence[int], one_or_several(integer())]

    @property
    def _listed(self) -> Any:
        return [self.dim] if isinstance(self.dim, int) else self.dim

    def _sum(self, x: Tensor) -> Tensor:
        return x.sum(self._dims(x), keepdim=True)

    def _dims(self, stack: Tensor) -> list[int]:
        return sorted({dim % (stack.ndim - 1) + 1 for dim in self._listed})

    def check_shape(self, shape: Sequence[int]) -> None:
        self._check_dims(shape, self._listed)

    def independent_dims(self, ndim: int) -> frozenset[int]:
        return frozenset(range(ndim)) - {dim % ndim for dim in self._listed}

    def contains_stack(self, x: Tensor, slack: Slack) -> Tensor:
        norm, error = (self._sum(each.square()).sqrt_() for each in (x, slack.error))
        return rows((norm - 1).abs_() <= slack.rtol + error).all(1)

    def project_stack(self, x: Tensor) -> Tensor:
        # Every member is as near to a slice of zeros, which gets equal entries.
        unit = (x / x.abs().amax(self._dims(x), keepdim=True)).nan_to_num_(1.0)
        return unit.div_(self._sum(unit.square()).sqrt_())

    def normal_stack(self, x: Tensor, direction: Tensor) -> Tensor:
        return x * self._sum(x * direction)


class Sphere(StackedSet):
    """‖x‖₂ = radius. In a `Rule` with `relative=1`, a tensor keeps the norm that it starts with.

    Examples:
        >>> fw.Sphere(10).project(torch.tensor([3.0, 4.0]))
        tensor([6., 8.])
    """

    convex, smooth = False, True

    radius: Positive

    def usage_stack(self, x: Tensor) -> Tensor:
        return lp_norm(x, 2) / self.radius

    def contains_stack(self, x: Tensor, slack: Slack) -> Tensor:
        return (self.usage_stack(x) - 1).abs_() <= slack.rtol + self.usage_stack(slack.error)

    def project_stack(self, x: Tensor) -> Tensor:
        return UnitNorm(0).project_stack(rows(x)).mul_(self.radius).view(x.shape)

    def normal_stack(self, x: Tensor, direction: Tensor) -> Tensor:
        return UnitNorm(0).normal_stack(rows(x) / self.radius, rows(direction)).view(x.shape)


class Orthogonal(StackedSet):
    """Orthonormal rows or columns, whichever are fewer, of a weight seen as (out, everything else).

    Examples:
        >>> w = fw.Orthogonal().project(torch.randn(2, 5))
        >>> torch.allclose(w @ w.T, torch.eye(2), atol=1e-5)
        True
    """

    convex, smooth = False, True
    check_shape = StackedSet._check_matrix

    def contains_stack(self, x: Tensor, slack: Slack) -> Tensor:
        farthest = peak(singular_values(finite_matrices(x)) - 1) + 0 * peak(x)
        return farthest <= slack.rtol + SpectralBall(1)._error_norm(slack)

    def project_stack(self, x: Tensor) -> Tensor:
        if not tuned_for_cpu(x.device):  # an SVD would wait for the device
            return orthogonalized(matrices(x)).view(x.shape)
        u, _, vh = svd(finite_matrices(x))
        return (u @ vh).view(x.shape)

    def retract_stack(self, x: Tensor) -> Tensor:
        """Multiply by the series of (1 + E)^−½, for E = XᵀX − 1, until a CPU sees that it is enough."""
        if not tuned_for_cpu(x.device):
            return self.project_stack(x)
        a, tol = matrices(x), rtol_of(x.dtype) / 4
        going = a.new_ones(len(a), 1, 1)
        for done in range(_MOST_ROUNDS):
            error = gram_of(a)
            error.diagonal(dim1=1, dim2=2).sub_(1)
            size = torch.linalg.matrix_norm(error, keepdim=True)
            if not (done or size.max() <= 1):  # the series needs σ² ≤ 2
                shrink = (2 / (1 + size)).clamp_(max=1)
                a = a * shrink.sqrt()
                error.mul_(shrink).diagonal(dim1=1, dim2=2).add_(shrink[:, 0] - 1)
            far = going * ~(size <= math.sqrt(tol * 8 / 3))  # for the others, the first term will do
            series = error * (going * -0.5)
            if far.any():
                square = gram_of(error)
                rest = torch.add(error * (-5 / 16), square, alpha=35 / 128)
                rest.diagonal(dim1=1, dim2=2).add_(3 / 8)
                series.baddbmm_(square, rest.mul_(far))
                # The next term is E⁵/4.
                far *= ~(torch.linalg.matrix_norm(square, keepdim=True) <= (3 * tol) ** 0.4)
            a, going = torch.baddbmm(a, *in_order(series, a)), far
            if not going.any():
                return a.reshape(x.shape)
        return torch.where(spread(going > 0, x), self.project_stack(x), a.reshape(x.shape))

    def normal_stack(self, x: Tensor, direction: Tensor) -> Tensor:
        a, g = matrices(x), matrices(direction)
        small = symmetric_part(a.mT @ g if a.shape[1] > a.shape[2] else g @ a.mT)
        return torch.bmm(*in_order(small, a)).view(x.shape)


class Rotation(Orthogonal):
    """Orthogonal with determinant 1. Short steps cannot take a square `Orthogonal` from −1 to there."""

    check_shape = StackedSet._check_square

    def contains_stack(self, x: Tensor, slack: Slack) -> Tensor:
        return super().contains_stack(x, slack) & (_orientation(finite_matrices(x)) > 0)

    def project_stack(self, x: Tensor) -> Tensor:
        u, _, vh = svd(finite_matrices(x))
        u[..., -1] *= _orientation(u @ vh)[:, None]
        return (u @ vh).view(x.shape)

    def retract_stack(self, x: Tensor) -> Tensor:
        """Only a step as long as a column can give a reflection, and then any rotation will do."""
        a = matrices(Orthogonal().retract_stack(x))
        a[:, -1] *= _orientation(a)[:, None]
        return a.view(x.shape)


def _orientation(a: Tensor) -> Tensor:
    return decompose(torch.linalg.slogdet, a)[0]
