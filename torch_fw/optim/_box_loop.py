"""The inner loop on a box, which allocates nothing of a parameter's size and needs no whole tensor."""

from typing import Any

import torch
from torch import Tensor

from ._inner_loop import Iterate

#: The entries of a block. A CPU takes a tensor of more than two of them block by block.
BLOCK = 2**19


class BoxIterate(Iterate):
    def offset(self) -> Tensor:
        lower, upper = self.constraint.limits
        d = torch.sign(self.r, out=self.buffer("d"))
        torch.add(self.y, d, alpha=(upper - lower) / 2, out=d)
        return d if lower == -upper else d.sub_((upper + lower) / 2)

    def finish(self) -> None:
        self.y.clamp_(*self.constraint.limits)  # rounding can overshoot by a unit in the last place


class BlockedIterate(Iterate):
    """A move waits until the next sums are due, so an inner step fetches each block from memory once."""

    def __init__(self, *given: Any) -> None:
        super().__init__(*given)
        self._move: tuple[Any, ...] = ()
        ys, rs = self.y.split(BLOCK, 1), self.r.split(BLOCK, 1)
        hs = [None] * len(ys) if self.h is None else self.h.split(BLOCK, 1)
        self._blocks = [BoxIterate(given[0], *each, self.scratch) for each in zip(ys, rs, hs, strict=True)]

    def sums(self) -> list[Tensor]:
        parts = []
        for block in self._blocks:
            block.freezes, block.curved = self.freezes, self.curved
            if self._move:
                block.move(*self._move)
            parts += block.sums()
        return list(torch.stack(parts).unflatten(0, (-1, 2)).sum(0))

    def move(self, step: Tensor, step_over_lr: Tensor | None) -> None:
        self._move = step, step_over_lr

    def finish(self) -> None:
        for block in self._blocks:
            block.move(self._move[0], None)
            block.finish()
