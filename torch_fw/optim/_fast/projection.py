"""Projections of a whole bucket that start from the last answer, for our optimizers and for `constrain`."""

import torch
from torch import Tensor

from .._step import remembered
from .._step.remembered import BASIS
from .buckets import Bucket


def nearest(bucket: Bucket, zs: list[Tensor], starts: list[Tensor]) -> list[Tensor]:
    """As `remembered.project`."""
    if BASIS not in bucket.settings.remembers:
        return bucket.ask("project_from_stack", zs, starts)
    if remembered.is_due(bucket.step):
        bucket.unstack(bucket.on_whole(remembered.new_basis, zs, starts), bucket.buffers(BASIS))
    return bucket.on_whole(remembered.in_basis, zs, starts, bucket.stacked(BASIS))


def with_multipliers(
    bucket: Bucket, zs: list[Tensor], starts: list[Tensor], ns: list[Tensor], given: Tensor
) -> tuple[list[Tensor], list[Tensor]]:
    """Return y = P(z + ρ·n), and in z's memory the next multipliers (z + ρ·n − y)/ρ. `given` is ‖g + n‖."""
    size, length = bucket.norms(zs), bucket.norms(list(torch._foreach_sub(zs, starts)))
    kept_as = size.dtype if bucket.settings.carries else bucket.dtype
    rho = remembered.penalty_for(size, length, given, bucket.norms(ns), kept_as)
    torch._foreach_addcmul_(zs, ns, bucket.spread(rho, zs))
    ys = nearest(bucket, zs, starts)
    torch._foreach_sub_(zs, ys)
    torch._foreach_mul_(zs, bucket.spread(rho.reciprocal_().nan_to_num_(posinf=0), zs))
    torch._foreach_add_(ys, bucket.spread(size * 0, zs))  # a projection could hide NaN
    return ys, zs
