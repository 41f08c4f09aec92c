"""Frank-Wolfe steps on a whole bucket, for any set with an oracle. Short cuts subclass what is here."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..constraints.numerics import rows
from ._idle import freezes, keep_where_nonzero, supports
from ._scratch import SMALL, Scratch

if TYPE_CHECKING:
    from ._buckets import Bucket


@dataclass
class Subproblem:
    """Minimise ⟨m, y − x⟩ + ⟨y − x, H(y − x)⟩ / (2·lr) over y, for each tensor of each stack of a bucket.

    The answer overwrites `x`. Bias correction costs no pass, because it is folded into `lr`.
    """

    bucket: Bucket
    x: list[Tensor]
    m: list[Tensor]  # `correction` times the bias-corrected average
    h: Sequence[Tensor | None]  # the diagonal of H, or None for the identity
    scratch: Scratch

    def __post_init__(self) -> None:
        self.correction, root = self.bucket.settings.averaging.corrections(self.bucket.step)
        self.lr = self.bucket.settings.lr * root / self.correction

    def start(self) -> InnerLoop:
        return self.bucket.shortcut.start(self)


def dot(a: Tensor, b: Tensor, out: Any = None) -> Tensor:
    """Return the inner product of each pair of rows. `out` gives room for the products if they need it."""
    if a.shape[0] == 1 and a.shape[1] >= SMALL:
        return torch.dot(a[0], b[0])[None]
    return torch.mul(a, b, out=out and out("product")).sum(1)


class Iterate:
    """The point y of one stack, with a tensor in each row, and the subproblem's gradient r there."""

    def __init__(self, constraint: Any, x: Tensor, m: Tensor, h: Tensor | None, scratch: Scratch) -> None:
        self.constraint, self.scratch = constraint, scratch
        self.y, self.r, self.h = rows(x), rows(m), None if h is None else rows(h)
        self.vertex = self.y  # the loop puts lmo(r) here
        self.freezes, self.curved = False, True
        self._buffers: dict[str, Tensor] = {}

    def buffer(self, name: str) -> Tensor:
        if name not in self._buffers:
            self._buffers[name] = self.scratch.take_like(self.y)
        return self._buffers[name]

    def offset(self) -> Tensor:
        """Return y − s for s = lmo(r)."""
        return torch.sub(self.y, self.vertex, out=self.buffer("d"))

    def sums(self) -> list[Tensor]:
        """Return this rank's share of the gap and the curvature."""
        self.d = self.hd = self.offset()
        if self.freezes:  # where r is 0 every value is as good, so the vertex takes y's own
            keep_where_nonzero(self.d, self.r, out=self.d)
        if self.h is not None:
            self.hd = torch.mul(self.h, self.d, out=self.buffer("hd"))
        gap = dot(self.r, self.d, self.buffer)
        return [gap, dot(self.d, self.hd, self.buffer) if self.curved else gap]

    def move(self, step: Tensor, step_over_lr: Tensor | None) -> None:
        """Do y += step·(s − y), and keep r = m + H(y − x)/lr unless this is the last step."""
        if step_over_lr is not None:
            self.r = torch.addcmul(self.r, self.hd, step_over_lr, value=-1, out=self.buffer("r"))
        self.y.addcmul_(self.d, step, value=-1)

    def finish(self) -> None:
        """Leave y in the subproblem's x."""


class InnerLoop:
    """Starts at y = x. Each step is `aim` and `move`, with a number for each parameter."""

    def __init__(self, problem: Subproblem, iterate: Any = Iterate) -> None:
        self.problem, self.oracle_calls = problem, 0
        given = zip(problem.bucket.stacks, problem.x, problem.m, problem.h, strict=True)
        self.iterates = [iterate(stack.constraint, x, m, h, problem.scratch) for stack, x, m, h in given]
        for each in self.iterates:
            each.freezes = freezes(problem.bucket.constraint, problem.bucket.settings)
            each.curved = problem.bucket.settings.method in ("frank_wolfe", "gradient")  # no other reads it
        self.sizes = [x.shape[0] for x in problem.x]
        self.going = list(range(len(self.sizes)))
        self._sums: dict[int, list[Tensor]] = {}

    def aim(self) -> tuple[Tensor, Tensor]:
        """Call the oracle, and return the gap ⟨r, y − s⟩ and the curvature ⟨s − y, H(s − y)⟩."""
        self.oracle_calls += sum(self.sizes[index] for index in self.going)
        self.gap, curvature = self.totals()
        return self.gap, curvature

    def totals(self) -> Sequence[Tensor]:
        return self.problem.bucket.total(self.sums())

    def sums(self) -> list[Tensor]:
        """Return each of the iterates' sums, as one vector for the bucket."""
        self._sums.update((index, self.iterates[index].sums()) for index in self.going)
        columns = zip(*self._sums.values(), strict=True)
        return [torch.cat(each) if each[1:] else each[0] for each in columns]

    def move(self, step: Tensor, active: Tensor, last: bool) -> None:
        """Do y += min(1, step)·(s − y) for the active parameters."""
        # Adding 0·gap turns a non-finite gradient into a NaN step, where the cap would have hidden it.
        self.advance(torch.where(active, step.clamp_(max=1), 0).add_(self.gap, alpha=0)[:, None], last)

    def advance(self, step: Tensor, last: bool) -> None:
        steps = self.by_stack(step)
        scaled = [None] * len(steps) if last else self.by_stack(step / self.problem.lr)
        for index in self.going:
            self.iterates[index].move(steps[index], scaled[index])

    def by_stack(self, values: Tensor) -> Sequence[Tensor]:
        return values.split(self.sizes) if self.sizes[1:] else [values]

    def all_stopped(self, active: Tensor, done: int) -> bool:
        """Every so often under a large cap, read `active` once and leave the finished stacks alone."""
        if not self.problem.bucket.settings.reads_back or (done not in (4, 8) and done % 16):
            return False
        flags = iter(active.tolist())
        self.going = [index for index, size in enumerate(self.sizes) if any(list(islice(flags, size)))]
        return not self.going

    def finish(self) -> None:
        for iterate in self.iterates:
            iterate.finish()


class OracleLoop(InnerLoop):
    """The plain loop, which asks the sets for their vertices. Only the oracle sees whole tensors."""

    def __init__(self, problem: Subproblem) -> None:
        super().__init__(problem)
        self.supports = supports(problem)

    def sums(self) -> list[Tensor]:
        bucket, going = self.problem.bucket, self.going
        if len(going) < len(bucket.stacks):
            bucket = replace(bucket, stacks=[bucket.stacks[index] for index in going])
        directions = [self.iterates[index].r.view(self.problem.x[index].shape) for index in going]
        if self.supports:
            directions = [r * self.supports[index] for index, r in zip(going, directions, strict=True)]
        vertices = bucket.on_whole(lambda constraint, r: constraint.lmo_stack(r), directions)
        for index, vertex in zip(going, vertices, strict=True):
            self.iterates[index].vertex = rows(vertex)
        return super().sums()
