"""The arithmetic of Frank-Wolfe steps on a whole bucket, for any set with an oracle."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from ...constraints.numerics import rows
from .buckets import Bucket, Stack
from .idle import freezes, keep_where_nonzero, supports
from .scratch import SMALL, Scratch


def dot(a: Tensor, b: Tensor, out: Any = None) -> Tensor:
    """Return the inner product of each pair of rows. `out` gives room for the products if they need it."""
    if a.shape[0] == 1 and a.shape[1] >= SMALL:
        return torch.dot(a[0], b[0])[None]
    return torch.mul(a, b, out=out and out("product")).sum(1)


class Iterate:
    """The point y of one stack, and the subproblem's gradient r there."""

    #: Whether the loop is to put lmo(r) into `vertex`.
    asks_oracle = True

    def __init__(self, problem: Subproblem, stack: Stack, x: Tensor, m: Tensor, h: Tensor | None) -> None:
        self.problem, self.stack, settings = problem, stack, problem.bucket.settings
        self.y, self.r, self.h = rows(x), rows(m), None if h is None else rows(h)
        self.vertex, self.freezes = self.y, freezes(stack.constraint, settings)
        self.curved = settings.method in ("frank_wolfe", "gradient")  # no other rule reads the curvature
        self._buffers: dict[str, Tensor] = {}

    def buffer(self, name: str) -> Tensor:
        if name not in self._buffers:
            self._buffers[name] = self.problem.scratch.take_like(self.y)
        return self._buffers[name]

    def offset(self) -> Tensor:
        """Return y − s for s = lmo(r)."""
        return torch.sub(self.y, self.vertex, out=self.buffer("d"))

    def sums(self) -> list[Tensor]:
        """Return this rank's share of each parameter's gap, and of its curvature if that is read."""
        self.d = self.hd = self.offset()
        if self.freezes:  # where r is 0 every value is as good, so the vertex takes y's own
            keep_where_nonzero(self.d, self.r, out=self.d)
        if self.h is not None:
            self.hd = torch.mul(self.h, self.d, out=self.buffer("hd"))
        pairs = [(self.r, self.d), (self.d, self.hd)][: 1 + self.curved]
        return self.stack.fold(*(dot(a, b, self.buffer) for a, b in pairs))

    def move(self, step: Tensor, last: bool) -> None:
        """Do y += step·(s − y), and keep r = m + H(y − x)/lr unless this is the last step."""
        if not last:
            self.r = torch.addcmul(
                self.r, step, self.hd, value=-self.problem.inverse_lr, out=self.buffer("r")
            )
        self.y.addcmul_(self.d, step, value=-1)

    def finish(self) -> None:
        """Leave y in the subproblem's x."""


class InnerLoop:
    """Starts at y = x. Each step is `aim` and `move`, with a number for each parameter."""

    #: Whether it sees to it that entries without a gradient do not grow.
    holds_idle = False

    def __init__(self, problem: Subproblem) -> None:
        self.problem, self.bucket, self.oracle_calls = problem, problem.bucket, 0
        given = zip(self.bucket.stacks, problem.x, problem.m, problem.h, strict=True)
        self.iterates = [problem.iterate(problem, *each) for each in given]
        self.supports = supports(self.bucket, problem.m)
        self.going = list(range(len(self.iterates)))
        self._sums: dict[int, list[Tensor]] = {}
        self._zero = problem.x[0].new_zeros(())

    def aim(self) -> tuple[Tensor, Tensor]:
        """Call the oracle, and return the gap ⟨r, y − s⟩ and the curvature ⟨s − y, H(s − y)⟩."""
        self.oracle_calls += sum(len(self.bucket.stacks[index].params) for index in self.going)
        sums = self.totals()
        self.gap = sums[0]
        return self.gap, sums[-1]

    def totals(self) -> Sequence[Tensor]:
        if self.iterates[0].asks_oracle:
            self._ask_oracle()
        self._sums.update((index, self.iterates[index].sums()) for index in self.going)
        columns = zip(*self._sums.values(), strict=True)
        return self.bucket.total([torch.cat(each) if each[1:] else each[0] for each in columns])

    def _ask_oracle(self) -> None:
        directions = [self.iterates[index].r.view(self.problem.x[index].shape) for index in self.going]
        if self.supports:
            directions = [r * self.supports[index] for index, r in zip(self.going, directions, strict=True)]
        oracle = "balanced_lmo_stack" if self.bucket.settings.method == "paced" else "lmo_stack"
        vertices = self.bucket.part(self.going).on_whole(lambda each, r: getattr(each, oracle)(r), directions)
        for index, vertex in zip(self.going, vertices, strict=True):
            self.iterates[index].vertex = rows(vertex)

    def move(self, step: Tensor, active: Tensor, last: bool) -> None:
        """Do y += min(1, step)·(s − y) for the active parameters."""
        # Adding 0·gap turns a non-finite gradient into a NaN step, where the cap would have hidden it.
        self.advance(torch.where(active, step.clamp_(max=1), self._zero).add_(self.gap, alpha=0), last)

    def advance(self, step: Tensor, last: bool) -> None:
        steps = self.bucket.by_stack(step)
        for index in self.going:
            iterate = self.iterates[index]
            iterate.move(iterate.stack.spread(steps[index], iterate.y), last)

    def all_stopped(self, active: Tensor, done: int) -> bool:
        """Every so often under a large cap, read `active` once and leave the finished stacks alone."""
        if not self.bucket.settings.reads_back or (done not in (4, 8) and done % 16):
            return False
        flags, stacks = iter(active.tolist()), enumerate(self.bucket.stacks)
        self.going = [index for index, stack in stacks if any(list(islice(flags, len(stack.params))))]
        return not self.going

    def finish(self) -> None:
        for iterate in self.iterates:
            iterate.finish()


@dataclass
class Subproblem:
    """Minimise ⟨m, y − x⟩ + ⟨y − x, H(y − x)⟩ / (2·lr) over y, for each parameter of a bucket.

    The answer overwrites `x`. Bias correction costs no pass, because it is folded into `lr`.
    """

    bucket: Bucket
    x: list[Tensor]
    m: list[Tensor]  # `correction` times the bias-corrected average
    h: Sequence[Tensor | None]  # the diagonal of H, or None for the identity
    scratch: Scratch
    loop: type[InnerLoop] = InnerLoop
    iterate: Callable[..., Iterate] = Iterate
    multiples: Tensor | None = None  # of the step size, for each parameter

    def __post_init__(self) -> None:
        self.correction, root = self.bucket.settings.averaging.corrections(self.bucket.step)
        self.lr = self.bucket.settings.lr * root / self.correction
        self.inverse_lr = 1 / max(self.lr, torch.finfo(self.x[0].dtype).tiny)

    def start(self) -> InnerLoop:
        return self.loop(self)
