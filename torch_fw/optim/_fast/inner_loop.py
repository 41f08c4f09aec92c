"""The arithmetic of Frank-Wolfe steps on a whole bucket, for any set with an oracle."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from ...constraints.numerics import rows
from .._step.idle import freezes, is_masked, keep_where_nonzero
from .buckets import SMALL, Bucket, Stack
from .load import Tensors


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Return the inner product of each pair of rows."""
    if a.shape[0] == 1 and a.shape[1] >= SMALL:
        return torch.dot(a[0], b[0])[None]
    return (a * b).sum(1)


class Iterate:
    """The point y of one stack, and the subproblem's gradient r there."""

    def __init__(self, problem: Subproblem, stack: Stack, x: Tensor, m: Tensor, h: Tensor | None) -> None:
        self.stack, self.inverse_lr, settings = stack, problem.inverse_lr, problem.bucket.settings
        self.y, self.r, self.h = rows(x), rows(m), None if h is None else rows(h)
        alone = self.y.is_cpu and len(problem.x) == 1
        self._memory = problem.kept if alone else {}
        self.freezes = freezes(stack.constraint, settings)
        self.curved = settings.method in ("frank_wolfe", "gradient")  # no other rule reads the curvature

    def _buffer(self, name: str) -> Tensor:
        key, size = (name, self.y.dtype), self.y.numel()
        if key not in self._memory or len(self._memory[key]) < size:
            self._memory[key] = self.y.new_empty(size)
        return self._memory[key][:size].view_as(self.y)

    def aim_at(self, vertex: Tensor) -> None:
        """Note d = y − s."""
        self.d = torch.sub(self.y, rows(vertex), out=self._buffer("d"))

    def aim_at_a_corner(self) -> None:
        """Note d for a box without building s, which would make a step on GPT-2 1.7 times as long."""
        lower, upper = self.stack.constraint.limits
        self.d = torch.sign(self.r, out=self._buffer("d"))
        torch.add(self.y, self.d, alpha=(upper - lower) / 2, out=self.d)
        if lower != -upper:
            self.d -= (upper + lower) / 2

    def sums(self) -> list[Tensor]:
        """Return this rank's share of each parameter's gap, and of its curvature if that is read."""
        if self.freezes:
            keep_where_nonzero(self.d, self.r, out=self.d)
        self.hd = self.d if self.h is None else torch.mul(self.h, self.d, out=self._buffer("hd"))
        pairs = [(self.r, self.d), (self.d, self.hd)][: 1 + self.curved]
        return self.stack.fold(*(dot(a, b) for a, b in pairs))

    def move(self, step: Tensor, last: bool) -> None:
        """Do y += step·(s − y), and keep r = m + H(y − x)/lr unless this is the last step."""
        if not last:
            self.r = torch.addcmul(self.r, step, self.hd, value=-self.inverse_lr, out=self._buffer("r"))
        self.y.addcmul_(self.d, step, value=-1)


class InnerLoop:
    """Starts at y = x. Each step is `aim` and `move`, with a number for each parameter."""

    def __init__(self, problem: Subproblem) -> None:
        self.problem, self.bucket, self.oracle_calls = problem, problem.bucket, 0
        given = zip(self.bucket.stacks, problem.x, problem.m, problem.h, strict=True)
        self.iterates = [Iterate(problem, *each) for each in given]
        self.supports = []
        if self.bucket.settings.max_inner_steps > 1 and is_masked(self.bucket.constraint):
            self.supports = self.bucket.on_whole(lambda constraint, m: constraint.support_stack(m), problem.m)
        self.going = list(range(len(self.iterates)))
        self._sums: dict[int, list[Tensor]] = {}
        self._zero = problem.x[0].new_zeros(())

    def aim(self) -> tuple[Tensor, Tensor]:
        """Call the oracle, and return the gap ⟨r, y − s⟩ and the curvature ⟨s − y, H(s − y)⟩."""
        self.oracle_calls += sum(len(self.bucket.stacks[index].params) for index in self.going)
        going = [self.iterates[index] for index in self.going]
        if self.bucket.constraint.limits:
            for iterate in going:
                iterate.aim_at_a_corner()
        else:
            for iterate, vertex in zip(going, self._vertices(), strict=True):
                iterate.aim_at(vertex)
        self._sums.update((index, self.iterates[index].sums()) for index in self.going)
        columns = zip(*self._sums.values(), strict=True)
        sums = self.bucket.total([torch.cat(each) if each[1:] else each[0] for each in columns])
        self.gap = sums[0]
        return self.gap, sums[-1]

    def _vertices(self) -> list[Tensor]:
        directions = [self.iterates[index].r.view(self.problem.x[index].shape) for index in self.going]
        if self.supports:
            directions = [r * self.supports[index] for index, r in zip(self.going, directions, strict=True)]
        return self.bucket.part(self.going).on_whole(self.problem.oracle, directions)

    def move(self, step: Tensor, active: Tensor, last: bool) -> None:
        """Do y += min(1, step)·(s − y) for the active parameters."""
        # Adding 0·gap turns a non-finite gradient into a NaN step, where the cap would have hidden it.
        step = torch.where(active, step.clamp_(max=1), self._zero).add_(self.gap, alpha=0)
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


@dataclass
class Subproblem:
    """Minimise ⟨m, y − x⟩ + ⟨y − x, H(y − x)⟩ / (2·lr) over y, for each parameter of a bucket.

    The answer overwrites `x`. Bias correction costs no pass, because it is folded into `lr`.
    """

    bucket: Bucket
    tensors: Tensors
    m: list[Tensor]  # `bias` times the bias-corrected average
    h: Sequence[Any]  # the diagonal of H, or None for the identity
    #: Work memory that a CPU keeps between steps. New memory would cost it a fault for every page.
    kept: dict[Any, Tensor] = field(default_factory=dict)
    oracle: Callable[[Any, Tensor], Tensor] = lambda constraint, r: constraint.lmo_stack(r)

    def __post_init__(self) -> None:
        self.x = self.tensors.x
        self.bias, root = self.bucket.settings.averaging.biases(self.bucket.step)
        self.lr = self.bucket.settings.lr * root / self.bias
        self.inverse_lr = 1 / max(self.lr, torch.finfo(self.x[0].dtype).tiny)
