"""Structures that make a layer small: zeros, low rank and few levels. They are not convex."""

import math
import operator
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar

import torch
from torch import Tensor

from . import numerics
from ._base import Constraint
from ._composite import Blocks, PerSlice, Transposed
from ._gram import prune_by_admm, round_in_turn, times_root
from ._linalg import finite_matrices, leading_range, singular_values, svd
from ._matrix import SpectralBall
from ._sparse import neighbours, pattern_mask
from .arguments import Count, Unfit, integer, number
from .numerics import divide, largest_mask, lp_norm, matrices, normalized, peak, rows, tuned_for_cpu
from .stacked import Slack, StackedSet, option
from .text import parse_pattern

_MOST_SEARCHED = 16
_SORTED_AT_ONCE = 2**22
#: Under a joint rule, each tensor keeps at least this share of the density of all.
_THINNEST = 0.1


class Structure(StackedSet):
    """A structure of a weight (outputs, inputs, ...). `constrain` reads other layouts from the model."""

    convex, cone, reads_shape = False, True, True
    #: Whether each output has the structure on its own.
    by_rows: ClassVar[Any] = True

    def independent_dims(self, ndim: int) -> frozenset[int]:
        return frozenset([0] if self.by_rows and ndim > 1 else [])

    def as_stored(self, transposed: bool, stacked: bool, ndim: int, groups: int = 1) -> Constraint:
        turned = Transposed(self) if transposed else self
        if transposed and groups > 1 and self.by_rows:  # each group has outputs of its own
            return Blocks(turned, groups)
        return PerSlice(turned) if stacked else turned


def _share_or_pattern(value: Any) -> float | str:
    wanted = "a share of at least 0 and below 1, or a pattern such as '2:4'"
    return value if isinstance(value, str) else number(lambda share: 0 <= share < 1, wanted)(value)


def _a_block(block: Any) -> Any:
    if isinstance(block, (list, tuple)) and len(block) == 2:
        return tuple(map(integer(least=1), block))
    if block not in (None, "outputs"):
        raise Unfit("'outputs' or two positive integers", block)
    return block


class Sparse(Structure):
    """At least that share of the tensor is zero. Or, for `"2:4"`, at most 2 of each 4 neighbours are not.

    Neighbours run along the inputs, where PyTorch's semi-structured tensors want them.

    Args:
        sparsity: A share, or a pattern.
        block: With `(outputs, inputs)`, the share is of blocks of that size. With `"outputs"` it is of whole
            rows or filters, and a rule takes their biases and batch norm along, for `prune_filters`.

    Examples:
        >>> fw.Sparse("2:4").project(torch.tensor([[1.0, 4.0, 3.0, 2.0]]))
        tensor([[0., 4., 3., 0.]])
    """

    reads_shape = property(lambda self: isinstance(self.sparsity, str) or self.block is not None)
    by_rows = property(lambda self: isinstance(self.sparsity, str))

    sparsity: Annotated[float | str, _share_or_pattern]
    block: Annotated[Any, _a_block] = option(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.sparsity, str):
            parse_pattern(self.sparsity, "Sparse: ")
            if self.block:
                raise ValueError(f"Sparse: a block needs a share, got the pattern {self.sparsity!r}")

    def check_shape(self, shape: Sequence[int]) -> None:
        if isinstance(self.sparsity, str):
            self._check_inputs(shape, parse_pattern(self.sparsity)[1])
        if isinstance(self.block, tuple) and (len(shape) < 2 or any(map(operator.mod, shape, self.block))):
            raise self._refuse(shape, "outputs and inputs that its block divides")
        if self.block and 0 not in shape:
            blocks = self._blocks(torch.empty(1, *shape, device="meta"))
            if not self.kept(blocks.shape[1] * blocks.shape[3]):
                raise self._refuse(shape, "so many blocks that one of them stays")

    def over(self, shapes: Sequence[torch.Size]) -> StackedSet:
        return _SparseInAll(self.sparsity, sizes=[shape.numel() for shape in shapes])

    def kept(self, count: int) -> int:
        """Return how many of so many entries or blocks stay."""
        return count - math.ceil(round(float(self.sparsity) * count, 6))

    def _blocks(self, x: Tensor) -> Tensor:
        """See a stack as (tensors, blocks down, their rows, blocks across, their entries in a row)."""
        if self.block == "outputs":
            return x.reshape(len(x), math.prod(x.shape[1:2]), 1, 1, -1)
        return x.reshape(len(x), x.shape[1] // self.block[0], self.block[0], x.shape[2] // self.block[1], -1)

    def contains_stack(self, x: Tensor, slack: Slack) -> Tensor:
        if not isinstance(self.sparsity, str):
            used = rows(self._blocks(x != 0).any(4).any(2) if self.block else x != 0)
            return used.sum(1) <= self.kept(used.shape[1])
        n, m = parse_pattern(self.sparsity)
        return rows(neighbours(x != 0, m).sum(0) <= n).all(1)

    def project_stack(self, x: Tensor) -> Tensor:
        if self.block:
            squares = self._blocks(normalized(x)).square().sum((2, 4), keepdim=True)
            kept = largest_mask(rows(squares), self.kept(rows(squares).shape[1])).view(squares.shape)
            return (self._blocks(x) * kept).reshape(x.shape)
        if not isinstance(self.sparsity, str):
            return largest_mask(rows(x).abs(), self.kept(rows(x).shape[1])).view(x.shape).mul_(x)
        n, m = parse_pattern(self.sparsity)
        entries, kept = neighbours(x, m), torch.empty_like(x)
        torch.mul(entries, pattern_mask(entries.contiguous().abs(), n), out=neighbours(kept, m))
        return kept

    def project_by_gram(self, x: Tensor, h: Tensor) -> Tensor:
        return prune_by_admm(x, h, self.project_stack)


class _SparseInAll(Sparse):
    """A few entries of each tensor stay, and then the largest of all, against their own tensor's norm.

    A layer's scale says nothing of its worth, least of all before batch norm.
    """

    sizes: Sequence[int] = ()

    def project_stack(self, x: Tensor) -> Tensor:
        sizes, density = normalized(x).abs_(), self.kept(x.shape[1]) / x.shape[1]
        for part in sizes.split(list(self.sizes), 1):
            part.copy_(divide(part, lp_norm(part, 2)[:, None]))
            least = math.ceil(round(_THINNEST * density * part.shape[1], 6))
            part.add_(largest_mask(part.clone(), least))
        return largest_mask(sizes, self.kept(x.shape[1])).mul_(x)


class LowRank(Structure):
    """A weight, seen as (out, everything else), has at most that rank, so `factorize` loses nothing.

    Examples:
        >>> int(torch.linalg.matrix_rank(fw.LowRank(2).project(torch.randn(5, 5))))
        2
    """

    by_rows = False

    rank: Count

    def check_shape(self, shape: Sequence[int]) -> None:
        self._check_matrix(shape)
        if self.rank > min(shape[0], math.prod(shape[1:])):
            raise self._refuse(shape, f"a matrix whose smaller side is at least {self.rank}")

    def contains_stack(self, x: Tensor, slack: Slack) -> Tensor:
        sigma = singular_values(finite_matrices(x))
        beyond = peak(sigma[:, self.rank :]) + 0 * peak(x)
        return beyond <= slack.rtol * sigma[:, 0] + SpectralBall(1)._error_norm(slack)

    def project_stack(self, x: Tensor) -> Tensor:
        u, sigma, vh = svd(finite_matrices(x))
        return ((u * sigma[:, None])[..., : self.rank] @ vh[:, : self.rank]).view(x.shape)

    def project_by_gram(self, x: Tensor, h: Tensor) -> Tensor:
        basis = svd(times_root(finite_matrices(x), h))[0][..., : self.rank]
        return (basis @ (basis.mT @ matrices(x))).view(x.shape)

    def retract_stack(self, x: Tensor) -> Tensor:
        """Return a member that is the nearer to the nearest, the wider the gap below its singular values."""
        a = matrices(x)
        wide = a.shape[1] <= a.shape[2]
        basis = leading_range(a if wide else a.mT, self.rank)
        return (basis @ (basis.mT @ a) if wide else (a @ basis) @ basis.mT).view(x.shape)


class Quantized(Structure):
    """Each row or filter takes that many evenly spaced values about zero, at a spacing of its own.

    2 is binary and 3 ternary. An even number of levels leaves out zero. A vector is one row.
    For four bits that a runtime executes, take `Integers`. Above 16 levels, `project` tries a few spacings,
    and gives a near member.

    Examples:
        >>> fw.Quantized(3).project(torch.tensor([[0.9, 0.1, -1.1]]))
        tensor([[ 1.,  0., -1.]])
    """

    levels: Annotated[int, integer(least=2, most=256)]

    @staticmethod
    def _rows(x: Tensor) -> Tensor:
        return matrices(x).flatten(0, 1) if x.ndim > 2 else rows(x)

    @property
    def _top(self) -> float:
        return (self.levels - 1) / 2

    def _rounded(self, flat: Tensor, spacing: Tensor) -> Tensor:
        """Return the nearest levels, as multiples of the spacing."""
        steps = divide(flat, spacing)
        return (steps.round_() if self.levels % 2 else steps.floor_().add_(0.5)).clamp_(-self._top, self._top)

    def _fitted(self, flat: Tensor, spacing: Tensor) -> Tensor:
        """Round, and then take the spacing that fits those levels best."""
        steps = self._rounded(flat, spacing)
        square = torch.linalg.vector_norm(steps, dim=1, keepdim=True).square_()
        return steps.mul_(divide(torch.linalg.vecdot(steps, flat)[:, None], square))

    def contains_stack(self, x: Tensor, slack: Slack) -> Tensor:
        flat, error = self._rows(x), self._rows(slack.error)
        largest = peak(flat)[:, None]
        allowed = error + peak(error)[:, None] + slack.rtol * largest

        def fits(below: int, chosen: Any, entries: int | None = None) -> Tensor:
            part, spacing = flat[chosen, :entries], largest[chosen] / (self._top - below)
            errors = self._rounded(part, spacing).mul_(spacing).sub_(part).abs_()
            return (errors <= allowed[chosen, :entries]).all(1)

        inside = largest.new_zeros(len(flat), dtype=torch.bool)
        for below in range(self.levels // 2):  # the largest entry need not be on the top level
            chosen: Any = slice(None)
            if tuned_for_cpu(x.device):  # a few entries rule most rows out
                chosen = (fits(below, chosen, 16) & ~inside).nonzero()[:, 0]
            inside[chosen] |= fits(below, chosen)
        return inside.view(len(x), -1).all(1)

    def project_stack(self, x: Tensor) -> Tensor:
        flat = self._rows(x)
        if self.levels > _MOST_SEARCHED:
            tried = [self._fitted(flat, peak(flat, True) * (share / self._top)) for share in (1, 0.9, 0.8)]
            best = torch.stack([lp_norm(each - flat, 2) for each in tried]).argmin(0)[:, None]
            near = torch.where(best == 0, tried[0], torch.where(best == 1, tried[1], tried[2]))
            return torch.where(self.contains_stack(flat, Slack.of(flat))[:, None], flat, near).view(x.shape)
        parts = normalized(flat).split(max(1, _SORTED_AT_ONCE // (flat.shape[1] * self.levels)))
        nearest = torch.cat([self._fitted(part, self._best_spacing(part)) for part in parts])
        return nearest.mul_(peak(flat, keepdim=True)).view(x.shape)

    def _best_spacing(self, flat: Tensor) -> Tensor:
        """Let the spacing fall. Entries move up a level one at a time, so all roundings are running sums."""
        sizes, lowest = flat.abs().to(numerics.widest_dtype(flat.device)), self._top % 1
        halfway = torch.arange(int(self._top), dtype=sizes.dtype, device=sizes.device) + lowest + 0.5
        order = (sizes[..., None] / halfway).flatten(1).argsort(dim=1, descending=True, stable=True)
        moves = sizes.gather(1, order // max(1, len(halfway))), 2 * halfway[order % max(1, len(halfway))]
        inner, square = (torch.nn.functional.pad(each.cumsum(1), (1, 0)) for each in moves)
        inner, square = inner + lowest * sizes.sum(1, keepdim=True), square + lowest**2 * flat.shape[1]
        spacing = divide(inner, square)
        return spacing.gather(1, (spacing * inner).argmax(1, keepdim=True)).to(flat.dtype)

    def retract_stack(self, x: Tensor) -> Tensor:
        """Round with the largest entry on the top level, but at a spacing of at most 1.5 mean magnitudes."""
        sizes = (flat := self._rows(x)).abs()
        spacing = torch.minimum(sizes.amax(1, keepdim=True) / self._top, 1.5 * sizes.mean(1, keepdim=True))
        return self._fitted(flat, spacing).view(x.shape)

    def project_by_gram(self, x: Tensor, h: Tensor) -> Tensor:
        """The largest entry keeps its level, so that the next step finds the same spacing."""
        near = self._rows(self.retract_stack(x))
        largest, place = near.abs().max(1, keepdim=True)
        level = near.gather(1, place).sign_().mul_(self._top)
        bounds = (torch.full_like(near, end).scatter_(1, place, level) for end in (-self._top, self._top))
        grid = (largest / self._top).expand_as(near), *bounds
        return round_in_turn(x, h, *(each.reshape(x.shape) for each in grid))
