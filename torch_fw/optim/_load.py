"""The second and the last stage of a step: from parameters to plain tensors, and back.

Memory layout, half precision, sparse gradients, centring and DTensors all end here.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..constraints.numerics import working_dtype
from ._buckets import Bucket
from ._ranks import local
from ._scratch import Scratch

_BLOCK = 2**16  # a CPU rounds this many entries at a time, so that the temporaries stay in its cache


class Tensors(NamedTuple):
    """This rank's part of a bucket, contiguous and in float32 or float64."""

    x: list[Tensor]  # for each stack: the weights less their centre, with what rounding had lost
    centers: list[Any]
    g: list[Tensor]  # for each parameter, as are m and v; never to be written to
    m: list[Tensor]
    v: list[Tensor]


def load(bucket: Bucket, scratch: Scratch) -> Tensors:
    """Return the weights, the gradients and the running averages."""
    gradients = [_gradient(param, bucket, scratch) for param in bucket.params]
    averaging = bucket.settings.averaging
    buffers = [_buffers(bucket, name) if name else [] for name in (averaging.average, averaging.squares)]
    return Tensors(*load_weights(bucket, scratch)[:2], gradients, *buffers)


def load_weights(bucket: Bucket, scratch: Scratch) -> tuple[list[Tensor], list[Any], list[Tensor]]:
    x = stored = stack_up(bucket, [local(param) for param in bucket.params], scratch)
    centers: list[Any] = [None] * len(x)
    if bucket.settings.centered:
        centers = stack_up(bucket, _buffers(bucket, "center"), scratch)
        x = [torch.sub(a, b, out=scratch.take_like(a)) for a, b in zip(x, centers, strict=True)]
    if _rounds(bucket):
        residuals = stack_up(bucket, _buffers(bucket, "residual"), scratch)
        outs = map(scratch.take_like, x) if x is stored else x
        x = [torch.add(a, b, out=out) for a, b, out in zip(x, residuals, outs, strict=True)]
    return x, centers, stored


def store(bucket: Bucket, tensors: Tensors) -> None:
    """Write x back into the parameters."""
    for stack, x, center in zip(bucket.stacks, tensors.x, tensors.centers, strict=True):
        weights = [local(param) for param in stack.params]
        if _rounds(bucket):
            residuals = [local(state["residual"]) for state in stack.states]
            _store_rounded(x, center, weights, residuals, stack.constraint and stack.constraint.limits)
        elif not _is_view(weights):
            torch._foreach_copy_(weights, x.unbind())


def _store_rounded(
    x: Tensor, center: Any, weights: list[Tensor], residuals: list[Tensor], limits: Any
) -> None:
    dtype = weights[0].dtype
    if x.is_cpu and x.numel() > 2 * _BLOCK and len(weights) == 1 and weights[0].is_contiguous():
        blocks = [each.view(-1).split(_BLOCK) for each in (x, weights[0], residuals[0])]
        centers = [None] * len(blocks[0]) if center is None else center.view(-1).split(_BLOCK)
        for middle, block, *targets in zip(centers, *blocks, strict=True):
            for target, values in zip(targets, round_weights(block, middle, dtype, limits), strict=True):
                target.copy_(values)
    else:
        for targets, values in zip(
            (weights, residuals), round_weights(x, center, dtype, limits), strict=True
        ):
            torch._foreach_copy_(targets, values.unbind())


def stack_up(bucket: Bucket, tensors: list[Tensor], scratch: Scratch) -> list[Tensor]:
    """Arrange one tensor for each parameter into the bucket's stacks, as views where that is possible."""
    stacks, start = [], 0
    for stack in bucket.stacks:
        members = tensors[start : (start := start + len(stack.params))]
        first = members[0]
        if _is_view(members):
            stacks.append(first.detach()[None])
        else:
            stacks.append(
                scratch.take((len(members), *first.shape), working_dtype(first.dtype), first.device)
            )
            torch._foreach_copy_(stacks[-1].unbind(), members)
    return stacks


def _is_view(tensors: list[Tensor]) -> bool:
    first = tensors[0]
    return len(tensors) == 1 and first.dtype == working_dtype(first.dtype) and first.is_contiguous()


def _rounds(bucket: Bucket) -> bool:
    """Tell whether storing x rounds it, so that the state carries what is lost."""
    dtype = bucket.params[0].dtype
    return bucket.settings.centered or dtype != working_dtype(dtype)


def _buffers(bucket: Bucket, name: str) -> list[Tensor]:
    return [local(state[name]) for state in bucket.states]


def _gradient(param: Tensor, bucket: Bucket, scratch: Scratch) -> Tensor:
    grad: Any = bucket.ranks.align(param.grad) if bucket.ranks else param.grad
    dtype, negate = working_dtype(param.dtype), bucket.settings.maximize
    if grad.layout != torch.strided:
        grad = grad.to_dense()
    if negate or grad.dtype != dtype or not grad.is_contiguous():
        grad = scratch.take(grad.shape, dtype, grad.device).copy_(grad)
    return grad.neg_() if negate else grad


def round_weights(x: Tensor, center: Tensor | None, dtype: torch.dtype, limits: Any) -> tuple[Tensor, Tensor]:
    """Return the weights in `dtype`, and what that rounding lost."""

    def seen(weights: Tensor) -> Tensor:
        return weights.to(x.dtype) if center is None else weights - center

    weights = (x if center is None else x + center).to(dtype)
    if limits and limits[0] < limits[1]:
        # The nearest value may lie just outside a box; its neighbour does not.
        offset = seen(weights)
        inwards = offset.clamp(*limits).sub_(offset).sign_().to(dtype)
        weights = weights.nextafter(weights.add(inwards, alpha=torch.finfo(dtype).max))
    return weights, x - seen(weights)
