"""The running average m of a bucket's gradients, and the metric H."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._ranks.layout import local
from .buckets import Bucket
from .load import Tensors, room_for, stack_up


def average(bucket: Bucket, tensors: Tensors) -> tuple[list[Tensor], Sequence[Tensor | None]]:
    """Update the state, and return the stacks of m and H. Their bias is corrected in the step size."""
    rule, g, m, v = bucket.settings.averaging, tensors.g, tensors.m, tensors.v
    torch._foreach_add_([state["step"] for state in bucket.states], 1)
    if m:
        torch._foreach_lerp_(m, g, 1 - rule.beta)
    direction = _look_ahead(bucket, tensors) if rule.nesterov else stack_up(bucket, m or g)
    if not v:
        return direction, [None] * len(direction)
    if rule.decay != 1:
        torch._foreach_mul_(v, rule.decay)
    torch._foreach_addcmul_(v, g, g, rule.weight)
    h = [stack.sqrt() for stack in stack_up(bucket, v)]
    torch._foreach_add_(h, rule.eps * rule.biases(bucket.step)[1])
    if bucket.constraint is not None:  # the square of a huge gradient is infinite, and 0·∞ is NaN
        torch._foreach_clamp_max_(h, torch.finfo(h[0].dtype).max * 1e-8)
    return direction, h


def _look_ahead(bucket: Bucket, tensors: Tensors) -> list[Tensor]:
    """Return the stacks of (1 − β)·g + β·m for the corrected m, up to the factor in `biases`."""
    beta = bucket.settings.averaging.beta
    weight = (1 - beta) * (1 - beta**bucket.step)
    ahead = [room_for(stack, local(stack.params[0])) for stack in bucket.stacks]
    slots = [slot for stack, each in zip(bucket.stacks, ahead, strict=True) for slot in stack.members(each)]
    torch._foreach_copy_(slots, tensors.m)
    torch._foreach_lerp_(slots, tensors.g, weight / (weight + beta))
    return ahead
