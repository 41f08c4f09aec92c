"""From a bucket's parameters to plain tensors, and back.

Memory layout, half precision, sparse gradients, centring and DTensors all end here.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ...constraints.numerics import tuned_for_cpu, working_dtype
from .._ranks.layout import Ranks, local, shards
from .._step.weights import round_weights
from .buckets import Bucket, Stack

_BLOCK = 2**16  # a CPU rounds this many entries at a time, so that the temporaries stay in its cache


def load(bucket: Bucket) -> list[Tensor]:
    """Return this rank's stacks of the weights, less their centre and with what rounding had lost.

    Like all stacks, they are contiguous and in float32 or float64.
    """
    x = stack_up(bucket, shards(bucket.params))
    if bucket.settings.centered:
        x = list(torch._foreach_sub(x, stacked(bucket, "center")))
    if rounds(bucket) and bucket.settings.carries:
        x = list(torch._foreach_add(x, stacked(bucket, "residual")))
    return x


def store(bucket: Bucket, xs: list[Tensor]) -> None:
    """Undo `load`."""
    if not rounds(bucket):
        return unstack(bucket, xs, shards(bucket.params))
    centers: list[Any] = stacked(bucket, "center") if bucket.settings.centered else [None] * len(xs)
    for stack, x, center in zip(bucket.stacks, xs, centers, strict=True):
        targets = [shards(stack.params)]
        if bucket.settings.carries:
            targets.append([local(state["residual"]) for state in stack.states])
        _store_rounded(stack, x, center, targets)


def unstack(bucket: Bucket, stacks: list[Tensor], tensors: list[Tensor]) -> None:
    """Undo `stack_up`."""
    pairs = zip(tensors, bucket.members(stacks), strict=True)
    copy((a, b) for a, b in pairs if a.untyped_storage() is not b.untyped_storage())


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
            copy(zip(each, stack.members(values), strict=True))


def stack_up(bucket: Bucket, tensors: list[Tensor]) -> list[Tensor]:
    """Arrange one tensor for each parameter into the bucket's stacks, as views where that is possible."""
    stacks, start, pairs = [], 0, list[tuple[Tensor, Tensor]]()
    for stack in bucket.stacks:
        first, *others = members = tensors[start : (start := start + len(stack.params))]
        if others or stack.pack or first.dtype != working_dtype(first.dtype) or not first.is_contiguous():
            stacks.append(room_for(stack, first))
            pairs += zip(stack.members(stacks[-1]), members, strict=True)
        else:
            stacks.append(first.detach()[None])
    copy(pairs)
    return stacks


def stacked(bucket: Bucket, name: str) -> list[Tensor]:
    """Return the stacks of an entry of the state."""
    return stack_up(bucket, buffers(bucket, name))


def room_for(stack: Stack, first: Tensor) -> Tensor:
    """Return a tensor for the stack, whose `members` are still to be filled."""
    shape = stack.pack.shape if stack.pack else (len(stack.params), *first.shape)
    room = torch.empty(shape, dtype=working_dtype(first.dtype), device=first.device)
    return stack.pack.pad(room) if stack.pack else room


def copy(pairs: Iterable[tuple[Tensor, Tensor]]) -> None:
    """Copy in one launch. A pair of unlike layouts goes apart, or a GPU would take the whole list singly."""
    alike = []
    for target, source in pairs:
        if target.is_contiguous() and source.is_contiguous():
            alike.append((target, source))
        else:
            target.copy_(source)
    if alike:
        torch._foreach_copy_([target for target, _ in alike], [source for _, source in alike])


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
    """Return one for each parameter, which is never to be written to."""
    settings, dtype = bucket.settings, working_dtype(bucket.params[0].dtype)
    given = [dense_gradient(param) for param in bucket.params]
    written = settings.maximize or settings.penalty
    odd = [at for at, grad in enumerate(given) if written or grad.dtype != dtype or not grad.is_contiguous()]
    own = list(given)
    for at in odd:
        own[at] = torch.empty(given[at].shape, dtype=dtype, device=given[at].device)
    copy((own[at], given[at]) for at in odd)
    if settings.maximize:
        torch._foreach_neg_(own)
    if settings.penalty:
        torch._foreach_add_(own, shards(bucket.params), alpha=settings.penalty)
    return own
