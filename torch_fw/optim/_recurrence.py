"""The running averages of the gradient, and the metric that they give."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ._batch import Batch


class Recurrence(NamedTuple):
    """m ← β·m + (1 − β)·g, and v ← decay·v + weight·g² for the metric H = √v + eps."""

    average: str | None  # the name of m in the state; None if β = 0
    beta: float
    squares: str | None = None  # the name of v in the state; None if H = 1
    decay: float = 1.0
    weight: float = 1.0
    eps: float = 0.0

    @staticmethod
    def momentum(beta: float) -> Recurrence:
        return Recurrence("momentum_buffer" if beta else None, float(beta))

    def corrections(self, t: int) -> tuple[float, float]:
        """Return Adam's bias at step t, of m and of √v. A plain sum of squares has none."""
        return 1 - self.beta**t, math.sqrt(1 - self.decay**t) if self.decay < 1 else 1.0

    def advance(self, batch: Batch, g: list[Tensor], t: int) -> tuple[list[Tensor], Sequence[Tensor | None]]:
        """Update the state, and return the stacks of m and H, both still biased."""
        m = g
        if self.average:
            m = batch.buffers(self.average)
            torch._foreach_lerp_(m, g, 1 - self.beta)
        if not self.squares:
            return batch.stacks(m), [None] * len(batch.x)
        v = batch.buffers(self.squares)
        if self.decay != 1:
            torch._foreach_mul_(v, self.decay)
        torch._foreach_addcmul_(v, g, g, self.weight)
        h = [torch.sqrt(stack, out=batch.scratch.take_like(stack)) for stack in batch.stacks(v)]
        torch._foreach_add_(h, self.eps * self.corrections(t)[1])
        if batch.constraint is not None:  # the square of a huge gradient is infinite, and 0·∞ is NaN
            torch._foreach_clamp_max_(h, torch.finfo(batch.dtype).max * 1e-8)
        return batch.stacks(m), h
