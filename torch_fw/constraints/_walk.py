"""A Frank-Wolfe walk across a set: the one interface behind which a set keeps its short cuts."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .numerics import rows

#: Tensors below this size are stacked with others of their shape. Larger ones go alone.
SMALL = 2**15


class Scratch:
    """Work tensors cut from an arena that is reused after each `release`, so that steps do not allocate."""

    def __init__(self) -> None:
        self._arenas: dict[tuple[torch.dtype, torch.device], Tensor] = {}
        self._used: dict[tuple[torch.dtype, torch.device], int] = {}

    def take(self, shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
        """Return an uninitialised contiguous tensor."""
        key, size = (dtype, device), math.prod(shape)
        start = self._used.get(key, 0)
        self._used[key] = start + -(-size // 16) * 16  # BLAS results can depend on alignment
        if key in self._arenas and start + size <= len(self._arenas[key]):
            return self._arenas[key][start : start + size].view(shape)
        return torch.empty(shape, dtype=dtype, device=device)

    @property
    def nbytes(self) -> int:
        return sum(arena.nbytes for arena in self._arenas.values())

    def take_like(self, like: Tensor) -> Tensor:
        return self.take(like.shape, like.dtype, like.device)

    def release(self) -> None:
        """Take everything back, and grow to what was asked for."""
        for key, used in self._used.items():
            if used > len(self._arenas.get(key, ())):
                self._arenas.pop(key, None)
                self._arenas[key] = torch.empty(used, dtype=key[0], device=key[1])
        self._used.clear()


@dataclass
class Subproblem:
    """Minimise ⟨m, y − x⟩ + ⟨y − x, H(y − x)⟩ / (2·lr) over y, for each tensor of a contiguous stack.

    `h` is the diagonal of H, or None for the identity. The answer overwrites `x`.
    """

    x: Tensor
    m: Tensor
    h: Tensor | None
    lr: float
    scratch: Scratch


class Walk:
    """Frank-Wolfe steps on a `Subproblem`, from y = x, that need only an oracle.

    Each step is `sums`, `aim` and `move`; `finish` leaves y in x. Between `sums` and `aim` a caller may
    add up the sums of several shards, if the set is `shardable`.
    """

    def __init__(self, lmo: Callable[[Tensor], Tensor], problem: Subproblem) -> None:
        self.lmo, self.problem = lmo, problem
        self.y = rows(problem.x)
        self.r = rows(problem.m)  # the subproblem's gradient m + H(y − x)/lr
        self.h = None if problem.h is None else rows(problem.h)
        self._buffers: dict[str, Tensor] = {}

    def buffer(self, name: str) -> Tensor:
        if name not in self._buffers:
            self._buffers[name] = self.problem.scratch.take_like(self.y)
        return self._buffers[name]

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        """Return the inner product of each pair of rows."""
        if a.shape[0] == 1 and a.shape[1] >= SMALL:
            return torch.dot(a[0], b[0])[None]
        return torch.mul(a, b, out=self.buffer("product")).sum(1)

    def offset(self) -> Tensor:
        """Return y − s for s = lmo(r)."""
        s = self.lmo(self.r.view(self.problem.x.shape))
        return torch.sub(self.y, rows(s), out=self.buffer("d"))

    def sums(self) -> list[Tensor]:
        """Return what `aim` needs to know about the entries, one value per tensor in each."""
        self.d = self.hd = self.offset()
        if self.h is not None:
            self.hd = torch.mul(self.h, self.d, out=self.buffer("hd"))
        return [self.dot(self.r, self.d), self.dot(self.d, self.hd)]

    def aim(self, sums: list[Tensor]) -> tuple[Tensor, Tensor]:
        """Return the gap ⟨r, y − s⟩ and the curvature ⟨s − y, H(s − y)⟩."""
        return sums[0], sums[1]

    def move(self, step: Tensor, last: bool) -> None:
        """Do y += step·(s − y). After the `last` step nobody needs r."""
        step = step[:, None]
        self.y.addcmul_(self.d, step, value=-1)
        if not last:
            self.r = torch.addcmul(self.r, self.hd, step / self.problem.lr, value=-1, out=self.buffer("r"))

    def finish(self) -> None:
        """Leave y in the subproblem's x."""
