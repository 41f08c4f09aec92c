"""Inner loops on the ℓ2 ball that know their tensors only through sums, and so work on shards."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..constraints.numerics import divide, lp_norm, rows, spread, widest_dtype
from ._idle import keep_where_nonzero
from ._inner_loop import InnerLoop, Iterate, Subproblem
from ._scratch import Scratch

if TYPE_CHECKING:
    from ._buckets import Bucket

_CACHED = 2**16  # entries of a piece that stays in a CPU's cache


def _gram(r: Tensor, y: Tensor, h: Tensor | None, by_blas: bool) -> Tensor:
    """Return a row of ⟨r,r⟩, ⟨r,y⟩, ⟨y,r⟩, ⟨y,y⟩ for each tensor, followed by the same in the metric `h`.

    They are in double precision, since it is their differences that count.
    """
    # Pieces bound the memory of the wide copies. On a CPU they stay in cache; a GPU wants few of them.
    count, length = r.shape[0], max(1, min(r.shape[1], (_CACHED if by_blas else 3 * 2**22) // r.shape[0]))
    room = r.new_empty((count, 4 if by_blas and h is not None else 2, length), dtype=widest_dtype(r.device))
    found = []
    for start in range(0, max(1, r.shape[1]), length):
        span, wide = slice(start, start + length), room[..., : r.shape[1] - start]
        pair = wide[:, :2]
        torch._foreach_copy_(pair.unbind(1), [r[:, span], y[:, span]])
        if by_blas:
            if h is not None:
                torch.mul(pair, h[:, None, span].to(pair.dtype), out=wide[:, 2:])
            found.append(wide @ pair.mT)
        else:  # a GPU's matrix product is slow on so few rows
            products = pair[:, :, None] * pair[:, None]
            found.append(products.sum(3))
            if h is not None:
                found.append(products.mul_(h[:, None, None, span]).sum(3))
    sums = torch.cat(found, 1).view(count, -1, 4 if h is None else 8)
    return sums.sum(1) if sums.shape[1] > 1 else sums[:, 0]


class _BallIterate(Iterate):
    scale: Tensor  # radius/‖r‖, so that y − s = y + scale·r

    def sums(self) -> list[Tensor]:
        return [_gram(self.r, self.y, self.h, self.y.is_cpu)]

    def move(self, step: Tensor, step_over_lr: Tensor | None) -> None:
        self.d = torch.addcmul(self.y, self.r, self.scale, out=self.buffer("d"))
        if step_over_lr is not None and self.h is not None:
            self.hd = torch.mul(self.h, self.d, out=self.buffer("hd"))
        super().move(step, step_over_lr)


class SphereLoop(InnerLoop):
    """With a metric, inner products of r and y give the gap and the curvature in one exchange."""

    def __init__(self, problem: Subproblem) -> None:
        super().__init__(problem, _BallIterate)

    def totals(self) -> Sequence[Tensor]:
        gram = self.sums()[0]
        rr, ry, rhr, rhy, yhy = self.problem.bucket.total([gram[:, column] for column in (0, 1, 4, 5, 7)])
        c = (self.problem.bucket.constraint.radius * rr.rsqrt()).nan_to_num_(posinf=0)
        dtype = self.problem.x[0].dtype
        scales = self.by_stack(c.clamp(max=torch.finfo(dtype).max).to(dtype)[:, None])
        for iterate, scale in zip(self.iterates, scales, strict=True):
            iterate.scale = scale
        return ry.addcmul(c, rr), yhy.addcmul(c, (c * rhr).add_(rhy, alpha=2)).clamp_(min=0)

    def advance(self, step: Tensor, last: bool) -> None:
        super().advance(step.to(self.problem.x[0].dtype), last)


class PlaneLoop(InnerLoop):
    """With H = 1 every iterate lies in the span of x and m, so the loop runs in that plane."""

    def __init__(self, problem: Subproblem) -> None:
        super().__init__(problem, _BallIterate)
        mm, xm, _, xx = problem.bucket.total(list(self.sums()[0].unbind(1)))
        # In an orthonormal basis whose first vector is along x: x = (length, 0), m = (along, across).
        self.length = xx.sqrt()
        self.along = divide(xm, self.length)
        self.across = (mm - self.along.square()).clamp_(min=0).sqrt_()
        x, m = torch.stack([self.length, torch.zeros_like(xx)], 1), torch.stack([self.along, self.across], 1)
        self.plane = Iterate(None, x, m, None, Scratch())

    def totals(self) -> Sequence[Tensor]:
        r = self.plane.r
        unit = (r / torch.hypot(r[:, :1], r[:, 1:])).nan_to_num_()
        self.plane.vertex = unit.mul_(-self.problem.bucket.constraint.radius)
        return self.plane.sums()

    def advance(self, step: Tensor, last: bool) -> None:
        self.plane.move(step, None if last else step / self.problem.lr)

    def finish(self) -> None:
        first, second = self.plane.y.unbind(1)
        of_m = divide(second, self.across)
        of_x = divide(first - self.length - of_m * self.along, self.length)
        # An entry without a gradient is only scaled, and the scale is kept within ±1 so that it never grows.
        of_all = of_x.clamp(-2, 0)
        shares = self.by_stack(torch.stack([of_all, of_x - of_all, of_m], 1).to(self.problem.x[0].dtype))
        for each, share in zip(self.iterates, shares, strict=True):
            length = _CACHED if each.y.is_cpu else max(1, each.y.shape[1])
            factors, room = share.split(1, 1), each.scratch.take_like(each.y[:, :length])
            for y, m in zip(each.y.split(length, 1), each.r.split(length, 1), strict=True):
                moved = keep_where_nonzero(y, m, out=room[:, : y.shape[1]])
                y.addcmul_(y, factors[0]).addcmul_(moved, factors[1]).addcmul_(m, factors[2])


def adjust_by_norm(bucket: Bucket, function: Callable[..., Tensor], stacks: list[Tensor]) -> None:
    """Repair or project in place. Both only rescale, so the norm can stand in for the tensor."""
    squares = [lp_norm(rows(x), 2).to(widest_dtype(x.device)).square() for x in stacks]
    for x, square in zip(stacks, bucket.total(squares), strict=True):
        norm = square.sqrt().to(x.dtype)[:, None]
        x.mul_(spread(divide(function(bucket.constraint, norm), norm), x))
