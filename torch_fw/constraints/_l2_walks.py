"""Inner loops on the ℓ2 ball that know their tensors only through sums, and so work on shards."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ._walk import SMALL, Scratch, Subproblem, Walk
from .numerics import divide, widest_dtype


def _inner_products(a: Tensor, b: Tensor, h: Tensor | None = None) -> list[Tensor]:
    """Return ⟨a,a⟩, ⟨a,b⟩ and ⟨b,b⟩ by rows; with `h`, ⟨a,a⟩, ⟨a,b⟩, ⟨a,Ha⟩, ⟨a,Hb⟩ and ⟨b,Hb⟩.

    They are in double precision, since it is their differences that count.
    """
    vectors = [a, b] if h is None else [a, b, h]
    # Pieces bound the memory of the wide copies; on a CPU they also stay in cache.
    length = 2**16 if a.device.type == "cpu" else 2**22
    alone = len(a) == 1 and a.shape[1] >= SMALL
    found = []
    for pieces in zip(*(vector.split(length, 1) for vector in vectors), strict=True):
        u, v, *metric = (piece.to(widest_dtype(a.device)) for piece in pieces)
        pairs = [(u, u), (u, v), (v, v)]
        if metric:
            hu = metric[0] * u
            pairs[2:] = [(hu, u), (hu, v), (metric[0] * v, v)]
        found += [torch.dot(p[0], q[0])[None] if alone else (p * q).sum(1) for p, q in pairs]
    return list(torch.stack(found).unflatten(0, (-1, len(pairs))).sum(0))


class _BallWalk(Walk):
    def __init__(self, lmo: Callable[[Tensor], Tensor], problem: Subproblem, radius: float) -> None:
        super().__init__(lmo, problem)
        self.radius = radius


class SpanWalk(_BallWalk):
    """With H = 1 every iterate lies in the span of x and m, so the walk happens in that plane."""

    plane: Walk | None = None

    def sums(self) -> list[Tensor]:
        return [] if self.plane else _inner_products(self.y, self.r)

    def aim(self, sums: list[Tensor]) -> tuple[Tensor, Tensor]:
        if self.plane is None:
            xx, xm, mm = sums
            # In an orthonormal basis whose first vector is along x: x = (length, 0), m = (along, across).
            self.length = xx.sqrt()
            self.along = divide(xm, self.length)
            self.across = (mm - self.along.square()).clamp_(min=0).sqrt_()
            x = torch.stack([self.length, torch.zeros_like(xx)], 1)
            m = torch.stack([self.along, self.across], 1)
            self.plane = Walk(self._lmo, Subproblem(x, m, None, self.problem.lr, Scratch()))
        return self.plane.aim(self.plane.sums())

    def _lmo(self, r: Tensor) -> Tensor:
        return divide(r, torch.hypot(r[:, :1], r[:, 1:])) * -self.radius

    def move(self, step: Tensor, last: bool) -> None:
        assert self.plane is not None
        self.plane.move(step, last)

    def finish(self) -> None:
        assert self.plane is not None
        first, second = self.plane.y.unbind(1)
        of_m = divide(second, self.across)
        of_x = divide(first - self.length - of_m * self.along, self.length)
        dtype = self.y.dtype
        self.y.addcmul_(self.y, of_x[:, None].to(dtype)).addcmul_(self.r, of_m[:, None].to(dtype))


class SphereWalk(_BallWalk):
    """With a metric, y − s = y + c·r for c = radius/‖r‖, so five sums give gap and curvature."""

    def sums(self) -> list[Tensor]:
        return _inner_products(self.r, self.y, self.h)

    def aim(self, sums: list[Tensor]) -> tuple[Tensor, Tensor]:
        rr, ry, rhr, rhy, yhy = sums
        self.c = torch.where(rr > 0, self.radius * rr.rsqrt(), 0)
        return ry + self.c * rr, (yhy + 2 * self.c * rhy + self.c.square() * rhr).clamp_(min=0)

    def move(self, step: Tensor, last: bool) -> None:
        assert self.h is not None
        c = self.c[:, None].clamp(max=torch.finfo(self.y.dtype).max).to(self.y.dtype)
        self.d = torch.addcmul(self.y, self.r, c, out=self.buffer("d"))
        if not last:
            self.hd = torch.mul(self.h, self.d, out=self.buffer("hd"))
        super().move(step.to(self.y.dtype), last)
