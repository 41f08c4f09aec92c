"""The third stage of a step: the running average m of the gradient, and the metric H."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...constraints.numerics import tuned_for_cpu
from .._ranks.layout import local
from .buckets import Bucket
from .idle import keep_where_nonzero
from .load import Tensors, room_for, stack_up
from .scratch import SMALL, Scratch


def average(
    bucket: Bucket, tensors: Tensors, scratch: Scratch
) -> tuple[list[Tensor], Sequence[Tensor | None]]:
    """Update the state, and return the stacks of m and H. Their bias is corrected in the step size."""
    rule, g, m, v = bucket.settings.averaging, tensors.g, tensors.m, tensors.v
    torch._foreach_add_([state["step"] for state in bucket.states], 1)
    if m:
        torch._foreach_lerp_(m, g, 1 - rule.beta)
    direction = _look_ahead(bucket, tensors, scratch) if rule.nesterov else stack_up(bucket, m or g, scratch)
    if bucket.settings.method == "paced" and bucket.constraint.entrywise:
        # The average keeps its sign for hundreds of steps, and would go on driving a dead unit's bias down.
        pairs = zip(direction, stack_up(bucket, g, scratch), strict=True)
        direction = [keep_where_nonzero(a, of, out=scratch.take_like(a)) for a, of in pairs]
    if not v:
        return direction, [None] * len(direction)
    if rule.decay != 1:
        torch._foreach_mul_(v, rule.decay)
    torch._foreach_addcmul_(v, g, g, rule.weight)
    h = [torch.sqrt(stack, out=scratch.take_like(stack)) for stack in stack_up(bucket, v, scratch)]
    torch._foreach_add_(h, rule.eps * rule.corrections(bucket.step)[1])
    if bucket.constraint is not None:  # the square of a huge gradient is infinite, and 0·∞ is NaN
        torch._foreach_clamp_max_(h, torch.finfo(h[0].dtype).max * 1e-8)
    return direction, h


def _look_ahead(bucket: Bucket, tensors: Tensors, scratch: Scratch) -> list[Tensor]:
    """Return the stacks of (1 − β)·g + β·m for the corrected m, up to the factor in `corrections`."""
    x, m, g, beta = tensors.x, tensors.m, tensors.g, bucket.settings.averaging.beta
    weight = (1 - beta) * (1 - beta**bucket.step)
    ahead = [room_for(stack, local(stack.params[0]), scratch) for stack in bucket.stacks]
    slots = [slot for stack, each in zip(bucket.stacks, ahead, strict=True) for slot in stack.members(each)]
    if sum(each.numel() for each in x) >= SMALL * len(m) and tuned_for_cpu(
        m[0].device
    ):  # one pass beats few calls
        for slot, average, gradient in zip(slots, m, g, strict=True):
            torch.lerp(average, gradient, weight / (weight + beta), out=slot)
    else:
        torch._foreach_copy_(slots, m)
        torch._foreach_lerp_(slots, g, weight / (weight + beta))
    return ahead
