"""Balls whose vertices have k non-zero entries or k non-zero filters."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ._balls import L2Ball, NormBall
from ._multipliers import into_ball, k_support_prox, soft_threshold
from .arguments import Count, CountOrShare, resolve_k
from .numerics import divide, lp_norm, matrices, normalized, peak, row_norms, rows, spread, top_indices
from .stacked import SparseVertices


def neighbours(stack: Tensor, m: int) -> Tensor:
    """View a stack with a first dimension over each m neighbours along the inputs."""
    dim = min(2, stack.ndim - 1)
    return stack.unflatten(dim, (-1, m)).movedim(dim + 1, 0)


def pattern_mask(sizes: Tensor, n: int) -> Tensor:
    """Return 1 at the n largest along the first dimension, and 0 elsewhere. Ties go to the earlier."""
    # Comparing pairs is several times quicker than `topk` on such short rows.
    places = torch.arange(n, n - len(sizes), -1, dtype=sizes.dtype, device=sizes.device)
    places = spread(places, sizes).expand_as(sizes).contiguous()
    for gap in range(1, len(sizes)):
        later_wins = (sizes[gap:] - sizes[:-gap]).sign_().clamp_(min=0)
        places[:-gap].sub_(later_wins)
        places[gap:].add_(later_wins)
    return places.clamp_(0, 1)


def k_support_norm(x: Tensor, k: float) -> Tensor:
    """Return the k-support norm of each row (Argyriou, Foygel and Srebro, 2012)."""
    k = resolve_k(k, x.shape[1])
    scale = peak(x)
    size = divide(x, scale[:, None]).abs_()
    top, where = size.topk(k, dim=1)
    # Candidate j keeps the j largest entries and shares the sum of all others among k − j places.
    tail = top.flip(1).cumsum(1).flip(1) + size.scatter_(1, where, 0.0).sum(1, keepdim=True)
    head = torch.nn.functional.pad(top[:, :-1].square().cumsum(1), (1, 0))
    share = tail / torch.arange(k, 0, -1, dtype=x.dtype, device=x.device)
    return (head + tail * share).masked_fill_(top > share, math.inf).amin(1).sqrt_() * scale


class KBall(NormBall):
    """A ball with a second argument k: a count if an integer, a share if a float below 1."""

    k: CountOrShare

    def _largest(self, direction: Tensor) -> tuple[Tensor, Tensor]:
        where = top_indices(direction.abs(), resolve_k(self.k, direction.shape[1]))
        return where, direction.gather(1, where)


class KSparsePolytope(SparseVertices, KBall):
    """‖x‖∞ ≤ radius and ‖x‖₁ ≤ k·radius. A vertex has k entries of ±radius."""

    _has_metric = True

    def norm_stack(self, x: Tensor) -> Tensor:
        flat = rows(x)
        return torch.maximum(peak(flat), lp_norm(flat, 1) / resolve_k(self.k, flat.shape[1]))

    def entries(self, direction: Tensor) -> tuple[Tensor, Tensor]:
        where, values = self._largest(direction)
        return where, values.sign_().mul_(-self.radius)

    def project_from_stack(self, x: Tensor, start: Any, h: Tensor | None = None) -> Tensor:
        total = self.radius * resolve_k(self.k, rows(x).shape[1])
        return soft_threshold(x, total, self.radius, start, h)

    def diameter(self, shape: Sequence[int]) -> float:
        return 2 * self.radius * math.sqrt(resolve_k(self.k, math.prod(shape)))


class KSupportBall(SparseVertices, KBall):
    """The convex hull of the points with at most k non-zero entries and ‖x‖₂ ≤ radius."""

    def norm_stack(self, x: Tensor) -> Tensor:
        return k_support_norm(rows(x), self.k)

    def entries(self, direction: Tensor) -> tuple[Tensor, Tensor]:
        where, values = self._largest(direction)
        return where, L2Ball(self.radius).lmo_stack(values)

    def project_from_stack(self, x: Tensor, start: Any, h: Tensor | None = None) -> Tensor:
        return into_ball(x, self.radius, start, partial(k_support_prox, k=resolve_k(self.k, x[0].numel())))


class GroupKSupportBall(KBall):
    """The convex hull of the points with at most k non-zero filters (or rows) and ‖x‖₂ ≤ radius.

    A filter is a slice along the first dimension, and a share k is a share of the filters.
    """

    reads_shape = True

    def norm_stack(self, x: Tensor) -> Tensor:
        return k_support_norm(row_norms(x), self.k)

    def project_from_stack(self, x: Tensor, start: Any, h: Tensor | None = None) -> Tensor:
        kept = KSupportBall(self.radius, self.k).project_stack(norms := row_norms(x))
        return (matrices(x) * divide(kept, norms)[..., None]).view(x.shape)

    def lmo_stack(self, direction: Tensor) -> Tensor:
        groups = matrices(normalized(direction))
        energy = groups.square().sum(2)
        where, kept = self._largest(energy)
        scale = (-self.radius * kept.sum(1, keepdim=True).clamp_(min=1).rsqrt_()).expand_as(kept)
        shares = torch.zeros_like(energy).scatter_(1, where, scale)
        return groups.mul_(shares[..., None]).view(direction.shape)


class NMSupportBall(NormBall):
    """The convex hull of the points with ‖x‖₂ ≤ radius and at most n non-zero entries in each m neighbours.

    Neighbours run along the input, as sparse tensor cores want them: dimension 1 of a weight, which for a
    convolution is its input channels. Its length must be a multiple of m.
    """

    reads_shape = True

    n: Count = 2
    m: Count = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.m < self.n:
            raise ValueError(f"NMSupportBall: m must be at least {self.n}, got {self.m}")

    def check_shape(self, shape: Sequence[int]) -> None:
        self._check_inputs(shape, self.m)

    def norm_stack(self, x: Tensor) -> Tensor:
        # The dual norm is the ℓ2 norm of the groups' top-n norms, so this is that of their k-support norms.
        norms = k_support_norm(neighbours(x, self.m).flatten(1).T, self.n)
        return lp_norm(norms.view(len(x), -1), 2)

    def lmo_stack(self, direction: Tensor) -> Tensor:
        kept = normalized(direction)
        entries = neighbours(kept, self.m)
        size = entries.abs().contiguous()
        mask = pattern_mask(size, self.n)
        # The largest entry is 1 and is kept, so the squares neither overflow nor all vanish.
        energy = rows(size.square_().mul_(mask).sum(0)).sum(1).clamp_(min=1)
        entries.mul_(mask.mul_(spread(energy.rsqrt_().mul_(-self.radius), size[0])))
        return kept
