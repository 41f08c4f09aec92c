"""The walks of a whole batch, seen as one, with a gap and a step size for each parameter."""

from __future__ import annotations

from itertools import islice

import torch
from torch import Tensor

from ..constraints._walk import Walk
from ..constraints.stacked import Total

#: With a cap up to this, the loop runs to its end and never asks the device whether it could stop.
SMALL_CAP = 8


class Walks:
    def __init__(self, walks: list[Walk], total: Total) -> None:
        self._walks, self._total = walks, total
        self._sizes = [len(walk.y) for walk in walks]
        self._going = list(range(len(walks)))
        self._aims: dict[int, tuple[Tensor, Tensor]] = {}
        self.oracle_calls = 0

    def aim(self) -> tuple[Tensor, Tensor]:
        """Call the oracle, and return the gap ⟨r, y − s⟩ and the curvature ⟨s − y, H(s − y)⟩."""
        parts = [self._walks[index].sums() for index in self._going]
        totals = iter(self._total([value for part in parts for value in part]))
        for index, part in zip(self._going, parts, strict=True):
            self._aims[index] = self._walks[index].aim(list(islice(totals, len(part))))
            self.oracle_calls += self._sizes[index]
        if len(self._aims) == 1:
            return self._aims[0]
        gaps, curvatures = zip(*self._aims.values(), strict=True)
        return torch.cat(gaps), torch.cat(curvatures)

    def move(self, step: Tensor, last: bool) -> None:
        """Do y += step·(s − y)."""
        steps = step.split(self._sizes) if len(self._sizes) > 1 else [step]
        for index in self._going:
            self._walks[index].move(steps[index], last)

    def all_stopped(self, active: Tensor, done: int, cap: int) -> bool:
        """Every so often under a large cap, read `active` once and leave the finished walks alone."""
        if cap <= SMALL_CAP or (done not in (4, 8) and done % 16):
            return False
        flags = iter(active.tolist())
        self._going = [index for index, size in enumerate(self._sizes) if any(list(islice(flags, size)))]
        return not self._going

    def finish(self) -> None:
        for walk in self._walks:
            walk.finish()
