"""`constrain` on a joint ℓ2 ball. A few inner products decide a step, so it takes one tensor at a time."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...constraints import L2Ball
from ...constraints.numerics import divide, widest_dtype
from .._ranks.layout import local
from .._step.buckets import Bucket, Stack
from .._step.idle import keep_where_nonzero


def serves(bucket: Bucket) -> bool:
    plain = bucket.dtype.itemsize >= 4 and not bucket.repair
    return plain and bucket.settings.joint is not None and type(bucket.constraint) is L2Ball


def normals(bucket: Bucket, shortest: float, bias: float) -> Callable[[Stack], Tensor]:
    """Return what gives each stack's part of (P(y) − y)/(ρ·bias), for y = x − ρ·m."""
    sums: list[tuple[Tensor, ...]]
    sums = [(_dot(x := _offset(bucket, s), x), _dot(x, m := _average(s)), _dot(m, m)) for s in bucket.stacks]
    xx, xm, mm = _totals(bucket, sums)
    rho = (bucket.states[0]["length"].fmax(xx.sqrt() * shortest) / mm.sqrt()).nan_to_num_(0.0, 0.0)
    size = (xx - 2 * rho * xm + rho**2 * mm).clamp_(min=0).sqrt_()
    of_x = divide((bucket.constraint.radius / size).clamp_(max=1) - 1, rho * bias)

    def normal(stack: Stack) -> Tensor:
        found = torch.addcmul(_offset(bucket, stack), m := _average(stack), -rho).mul_(of_x)
        return keep_where_nonzero(found, m, out=found)[None]

    return normal


def project(bucket: Bucket, start: list[Tensor]) -> None:
    """Scale the weights into the ball. Given those from before the step, note its length."""
    weights, sums = [local(param) for param in bucket.params], []
    for at, stack in enumerate(bucket.stacks):
        step = [start[at].sub_(weights[at])] if start else []
        sums.append(tuple(_dot(each, each) for each in (_offset(bucket, stack), *step)))
    size, *length = (each.sqrt() for each in _totals(bucket, sums))
    if length:
        torch._foreach_copy_([state["length"] for state in bucket.states], length * len(weights))
    share = (bucket.constraint.radius / size).clamp_(max=1).to(bucket.dtype)
    for weight, state in zip(weights, bucket.states, strict=True):
        weight.lerp_(local(state["center"]), 1 - share) if bucket.settings.centered else weight.mul_(share)


def _offset(bucket: Bucket, stack: Stack) -> Tensor:
    weight = local(stack.params[0])
    return weight - local(stack.states[0]["center"]) if bucket.settings.centered else weight


def _average(stack: Stack) -> Tensor:
    return local(stack.states[0]["momentum_buffer"])


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return torch.dot(a.reshape(-1), b.reshape(-1))


def _totals(bucket: Bucket, sums: list[tuple[Tensor, ...]]) -> list[Tensor]:
    columns = [torch.stack(each).to(widest_dtype(each[0].device)) for each in zip(*sums, strict=True)]
    return [each[0] for each in bucket.total(columns)]
