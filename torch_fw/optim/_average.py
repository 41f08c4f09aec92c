"""The third stage of a step: the running average m of the gradient, and the metric H."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ._buckets import Bucket
from ._load import Tensors, stack_up
from ._scratch import Scratch


def average(
    bucket: Bucket, tensors: Tensors, scratch: Scratch
) -> tuple[list[Tensor], Sequence[Tensor | None]]:
    """Update the state, and return the stacks of m and H. Their bias is corrected in the step size."""
    rule, g, m, v = bucket.settings.averaging, tensors.g, tensors.m, tensors.v
    torch._foreach_add_([state["step"] for state in bucket.states], 1)
    if m:
        torch._foreach_lerp_(m, g, 1 - rule.beta)
    direction = stack_up(bucket, m or g, scratch, copy=rule.nesterov)
    if rule.nesterov:  # (1 − β)·g + β·m for the corrected m, up to the factor in `corrections`
        ahead = [each for stack in direction for each in stack.unbind()]
        weight = (1 - rule.beta) * (1 - rule.beta**bucket.step)
        torch._foreach_lerp_(ahead, g, weight / (weight + rule.beta))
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
