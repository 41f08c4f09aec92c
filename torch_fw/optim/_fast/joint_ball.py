"""`constrain` on a joint ℓ2 ball. A few inner products decide a step, so it takes one tensor at a time."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...constraints import L2Ball
from ...constraints.numerics import divide, widest_dtype
from .._ranks.layout import local
from .._step.idle import keep_where_nonzero
from .buckets import Bucket, Stack


def serves(bucket: Bucket) -> bool:
    plain = bucket.dtype.itemsize >= 4 and not bucket.repair
    return plain and bucket.settings.joint is not None and type(bucket.constraint) is L2Ball


def offsets(bucket: Bucket) -> list[Tensor]:
    """Return a copy of the weights, less their centre."""
    return [
        _offset(bucket, stack) if bucket.settings.centered else local(stack.params[0]).clone()
        for stack in bucket.stacks
    ]


def normals(bucket: Bucket, xs: list[Tensor], shortest: float, bias: float) -> Callable[[Stack], Tensor]:
    """Return what gives each stack's part of (P(y) − y)/(ρ·bias), for y = x − ρ·m."""
    pairs = {
        id(stack): (x, local(stack.states[0]["momentum_buffer"]))
        for stack, x in zip(bucket.stacks, xs, strict=True)
    }
    xx, xm, mm = _totals(bucket, [[_dot(x, x), _dot(x, m), _dot(m, m)] for x, m in pairs.values()])
    rho = (bucket.states[0]["length"].fmax(xx.sqrt() * shortest) / mm.sqrt()).nan_to_num_(0.0, 0.0)
    size = (xx - 2 * rho * xm + rho**2 * mm).clamp_(min=0).sqrt_()
    of_x = divide((bucket.constraint.radius / size).clamp_(max=1) - 1, rho * bias)
    of_m = -rho * of_x

    def normal(stack: Stack) -> Tensor:
        x, m = pairs[id(stack)]
        found = (x * of_x).addcmul_(m, of_m)
        # An entry that has never had a gradient is to get none. One that is still at its centre gets none.
        return (found if bucket.settings.centered else keep_where_nonzero(found, m, out=found))[None]

    return normal


def project(bucket: Bucket, start: list[Tensor]) -> None:
    """Scale the weights into the ball. Given the `offsets` from before the step, note its length."""
    sums = []
    for at, stack in enumerate(bucket.stacks):
        sums.append([_dot(x := _offset(bucket, stack), x)])
        if start:
            sums[-1].append(_dot(step := start[at].sub_(x), step))
    size, *length = (each.sqrt() for each in _totals(bucket, sums))
    if length:
        torch._foreach_copy_([state["length"] for state in bucket.states], length * len(bucket.states))
    share = (bucket.constraint.radius / size).clamp_(max=1).to(bucket.dtype)
    for param, state in zip(bucket.params, bucket.states, strict=True):
        if bucket.settings.centered:
            local(param).lerp_(local(state["center"]), 1 - share)
        else:
            local(param).mul_(share)


def _offset(bucket: Bucket, stack: Stack) -> Tensor:
    weight = local(stack.params[0])
    return weight - local(stack.states[0]["center"]) if bucket.settings.centered else weight


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return torch.dot(a.reshape(-1), b.reshape(-1))


def _totals(bucket: Bucket, sums: list[list[Tensor]]) -> list[Tensor]:
    columns = [torch.stack(each).to(widest_dtype(each[0].device)) for each in zip(*sums, strict=True)]
    return [each[0] for each in bucket.total(columns)]
