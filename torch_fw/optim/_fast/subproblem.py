"""The terms of a step on a whole bucket: the averages, the way to a vertex, and the sums along it."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...constraints.numerics import rows
from .._ranks.layout import local
from .._step.idle import freezes, keep_where_nonzero
from .buckets import SMALL, Bucket
from .load import buffers, room_for, stack_up


class Subproblem:
    """Minimise ⟨m, y − x⟩ + ⟨y − x, H(y − x)⟩ / (2·lr) over y, for each parameter of a bucket.

    Building it counts the step, and adds the gradients `g` to the averages. The answer overwrites `x`.
    `m` is `bias` times the corrected average. That costs no pass, because `lr` makes up for it.
    """

    def __init__(self, bucket: Bucket, x: list[Tensor], g: list[Tensor]) -> None:
        torch._foreach_add_([state["step"] for state in bucket.states], 1)
        self.bias, root = bucket.settings.averaging.biases(bucket.step)
        self.bucket, self.lr = bucket, bucket.settings.lr * root / self.bias
        self.x, self.g, self.m, self.h = x, g, _direction(bucket, g), _metric(bucket, g, root)
        self._zero = x[0].new_zeros(())

    def part(self, indices: list[int]) -> "Subproblem":
        """Return the problem of those stacks."""
        part = copy.copy(self)
        part.bucket = self.bucket.part(indices)
        part.x, part.m, part.h = (each and [each[at] for at in indices] for each in (self.x, self.m, self.h))
        return part

    def offsets(self, r: list[Tensor], oracle: Callable[..., Tensor], out: list[Tensor]) -> list[Tensor]:
        """Return y − lmo(r). On a box it builds no vertex, which would make a step 1.7 times as long."""
        if limits := self.bucket.constraint.limits:
            for y, each, d in zip(self.x, r, out, strict=True):
                torch.add(y, torch.sign(each, out=d), alpha=(limits[1] - limits[0]) / 2, out=d)
            if middle := sum(limits) / 2:
                torch._foreach_sub_(out, middle)
        else:
            for y, s, d in zip(self.x, self.bucket.on_whole(oracle, r), out, strict=True):
                torch.sub(y, s, out=d)
        if freezes(self.bucket.constraint, self.bucket.settings):
            return list(map(keep_where_nonzero, out, r, out))
        return out

    def advance(self, d: list[Tensor], step: Tensor, active: Tensor, gap: Tensor) -> list[Tensor]:
        """Do y −= min(1, step)·d for the active parameters, and return those factors for each stack."""
        # Adding 0·gap turns a non-finite gradient into a NaN step, where the cap would have hidden it.
        steps = self.bucket.spread(step.clamp_(max=1).where(active, self._zero).add_(gap, alpha=0), d)
        torch._foreach_addcmul_(self.x, d, steps, -1)
        return steps


def dots(left: list[Tensor], right: list[Tensor]) -> list[Tensor]:
    """Return the inner product of each pair of slices, for each pair of stacks."""
    return [
        torch.dot(a[0], b[0])[None] if len(a) == 1 and a.numel() >= SMALL else (a * b).sum(1)
        for a, b in zip(map(rows, left), map(rows, right), strict=True)
    ]


def _direction(bucket: Bucket, g: list[Tensor]) -> list[Tensor]:
    """Return the stacks of m, or of Nesterov's (1 − β)·g + β·m."""
    name, beta = bucket.settings.averaging.average, bucket.settings.averaging.beta
    if name is None:
        return stack_up(bucket, g)
    torch._foreach_lerp_(m := buffers(bucket, name), g, 1 - beta)
    if not bucket.settings.averaging.nesterov:
        return stack_up(bucket, m)
    weight = (1 - beta) * (1 - beta**bucket.step)
    ahead = [room_for(stack, local(stack.params[0])) for stack in bucket.stacks]
    torch._foreach_copy_(slots := bucket.members(ahead), m)
    torch._foreach_lerp_(slots, g, weight / (weight + beta))
    return ahead


def _metric(bucket: Bucket, g: list[Tensor], root: float) -> Any:
    """Return the stacks of H's diagonal, or None for the identity."""
    if (rule := bucket.settings.averaging).squares is None:
        return None
    v = buffers(bucket, rule.squares)
    if rule.decay != 1:
        torch._foreach_mul_(v, rule.decay)
    torch._foreach_addcmul_(v, g, g, rule.weight)
    h = [stack.sqrt() for stack in stack_up(bucket, v)]
    torch._foreach_add_(h, rule.eps * root)
    if bucket.constraint is not None:  # the square of a huge gradient is infinite, and 0·∞ is NaN
        torch._foreach_clamp_max_(h, torch.finfo(h[0].dtype).max * 1e-8)
    return h
