"""From a bucket's parameters to plain tensors, and back.

Memory layout, half precision, sparse gradients, centring and DTensors all end here.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...constraints.numerics import tuned_for_cpu, working_dtype
from .._ranks.layout import Ranks, local
from .._step.weights import round_weights
from .buckets import Bucket, Stack

_BLOCK = 2**16  # a CPU rounds this many entries at a time, so that the temporaries stay in its cache


class Tensors(NamedTuple):
    """This rank's part of a bucket, contiguous and in float32 or float64."""

    x: list[Tensor]  # for each stack: the weights less their centre, with what rounding had lost
    centers: list[Any]
    stored: list[Tensor]  # the weights as they are
    g: list[Tensor]  # for each parameter, as are m and v; never to be written to
    m: list[Tensor]
    v: list[Tensor]


def load(bucket: Bucket) -> Tensors:
    """Return the weights, the gradients and the running averages."""
    averaging = bucket.settings.averaging
    m, v = (buffers(bucket, name) if name else [] for name in (averaging.average, averaging.squares))
    return load_weights(bucket)._replace(g=gradients(bucket), m=m, v=v)


def load_weights(bucket: Bucket) -> Tensors:
    x = stored = stack_up(bucket, [local(param) for param in bucket.params])
    centers: list[Any] = [None] * len(x)
    if bucket.settings.centered:
        centers = stack_up(bucket, buffers(bucket, "center"))
        x = list(torch._foreach_sub(x, centers))
    if rounds(bucket) and bucket.settings.carries:
        x = list(torch._foreach_add(x, stack_up(bucket, buffers(bucket, "residual"))))
    return Tensors(x, centers, stored, [], [], [])


def store(bucket: Bucket, tensors: Tensors) -> None:
    """Write x back into the parameters."""
    if not rounds(bucket):
        return unstack(bucket, tensors.x, [local(param) for param in bucket.params])
    for stack, x, center in zip(bucket.stacks, tensors.x, tensors.centers, strict=True):
        targets = [[local(param) for param in stack.params]]
        if bucket.settings.carries:
            targets.append([local(state["residual"]) for state in stack.states])
        _store_rounded(stack, x, center, targets)


def unstack(bucket: Bucket, stacks: list[Tensor], tensors: list[Tensor]) -> None:
    """Undo `stack_up`."""
    members = [member for stack, x in zip(bucket.stacks, stacks, strict=True) for member in stack.members(x)]
    pairs = [
        (a, b)
        for a, b in zip(tensors, members, strict=True)
        if a.untyped_storage() is not b.untyped_storage()
    ]
    copy([target for target, _ in pairs], [source for _, source in pairs])


def _store_rounded(stack: Stack, x: Tensor, center: Any, targets: list[list[Tensor]]) -> None:
    first, limits = targets[0][0], stack.constraint and stack.constraint.limits
    if x.numel() == first.numel() > 2 * _BLOCK and first.is_contiguous() and tuned_for_cpu(x.device):
        blocks = [each.view(-1).split(_BLOCK) for each in (x, *(target for (target,) in targets))]
        centers = [None] * len(blocks[0]) if center is None else center.view(-1).split(_BLOCK)
        for middle, block, *parts in zip(centers, *blocks, strict=True):
            for part, values in zip(parts, round_weights(block, middle, first.dtype, limits), strict=False):
                part.copy_(values)
    else:
        for each, values in zip(targets, round_weights(x, center, first.dtype, limits), strict=False):
            copy(each, stack.members(values))


def stack_up(bucket: Bucket, tensors: list[Tensor]) -> list[Tensor]:
    """Arrange one tensor for each parameter into the bucket's stacks, as views where that is possible."""
    stacks, start = [], 0
    slots: list[Tensor] = []
    copied: list[Tensor] = []
    for stack in bucket.stacks:
        members = tensors[start : (start := start + len(stack.params))]
        if _is_view(stack, members):
            stacks.append(
                members[0].detach().view(stack.pack.shape) if stack.pack else members[0].detach()[None]
            )
        else:
            stacks.append(room_for(stack, members[0]))
            slots += stack.members(stacks[-1])
            copied += members
    copy(slots, copied)
    return stacks


def room_for(stack: Stack, first: Tensor) -> Tensor:
    """Return a tensor for the stack, whose `members` are still to be filled."""
    shape = stack.pack.shape if stack.pack else (len(stack.params), *first.shape)
    room = torch.empty(shape, dtype=working_dtype(first.dtype), device=first.device)
    return stack.pack.pad(room) if stack.pack else room


def copy(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """Copy in one launch. A pair of unlike layouts goes apart, or a GPU would take the whole list singly."""
    alike = []
    for target, source in zip(targets, sources, strict=True):
        if target.is_contiguous() and source.is_contiguous():
            alike.append((target, source))
        else:
            target.copy_(source)
    if alike:
        torch._foreach_copy_([target for target, _ in alike], [source for _, source in alike])


def _is_view(stack: Stack, tensors: list[Tensor]) -> bool:
    first = tensors[0]
    fills = len(tensors) == 1 and (
        not stack.pack or first.numel() == stack.pack.shape[0] * stack.pack.shape[1]
    )
    return fills and first.dtype == working_dtype(first.dtype) and first.is_contiguous()


def rounds(bucket: Bucket) -> bool:
    """Tell whether storing x rounds it."""
    return bucket.settings.centered or bucket.dtype != working_dtype(bucket.dtype)


def buffers(bucket: Bucket, name: str) -> list[Tensor]:
    return [local(state[name]) for state in bucket.states]


def dense_gradient(param: Tensor) -> Tensor:
    if param.grad is None:  # it moves with the others of a joint rule
        return torch.zeros_like(local(param))
    grad = ranks.align(param.grad) if (ranks := Ranks.of(param)) else param.grad
    return grad if grad.layout == torch.strided else grad.to_dense()


def gradients(bucket: Bucket) -> list[Tensor]:
    settings, dtype = bucket.settings, working_dtype(bucket.params[0].dtype)
    given = [dense_gradient(param) for param in bucket.params]
    written = settings.maximize or settings.penalty
    odd = [at for at, grad in enumerate(given) if written or grad.dtype != dtype or not grad.is_contiguous()]
    own = list(given)
    for at in odd:
        own[at] = torch.empty(given[at].shape, dtype=dtype, device=given[at].device)
    copy([own[at] for at in odd], [given[at] for at in odd])
    if settings.maximize:
        torch._foreach_neg_(own)
    if settings.penalty:
        torch._foreach_add_(own, [local(param) for param in bucket.params], alpha=settings.penalty)
    return own
