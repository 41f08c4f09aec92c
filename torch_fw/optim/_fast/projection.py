"""Projections of a whole bucket that start from the last answer, for our optimizers and for `constrain`."""

import torch
from torch import Tensor

from .._step import idle, remembered
from .._step.remembered import BASIS
from .buckets import Bucket


def nearest(bucket: Bucket, zs: list[Tensor], starts: list[Tensor]) -> list[Tensor]:
    """As `remembered.project`."""
    if BASIS not in bucket.settings.remembers:
        return bucket.ask("project_from_stack", zs, starts)
    if remembered.is_due(bucket.step):
        bucket.unstack(bucket.ask("basis_stack", zs, starts), bucket.buffers(BASIS))
    return bucket.ask("project_in_basis", zs, starts, bucket.stacked(BASIS))


def with_multipliers(
    bucket: Bucket, zs: list[Tensor], starts: list[Tensor], ns: list[Tensor], given: Tensor, masks: bool
) -> None:
    """Overwrite z with y = P(z + ρ·n), and n with (z + ρ·n − y)/ρ. `given` is ‖g + n‖.

    With `masks`, n stays zero where it is.
    """
    size, length = bucket.norms(zs), bucket.norms(list(torch._foreach_sub(zs, starts)))
    kept_as = size.dtype if bucket.settings.carries else bucket.dtype
    rho = remembered.penalty_for(size, length, given, bucket.norms(ns), kept_as)
    torch._foreach_addcmul_(zs, ns, bucket.spread(rho, zs))
    ys, inverses = nearest(bucket, zs, starts), bucket.spread(rho.reciprocal().nan_to_num_(posinf=0), zs)
    for z, y, n, inverse, finite in zip(zs, ys, ns, inverses, bucket.spread(size * 0, zs), strict=True):
        if masks:
            idle.keep_where_nonzero(z.sub_(y).mul_(inverse), n, out=n)
        else:
            torch.sub(z, y, out=n).mul_(inverse)
        torch.add(y, finite, out=z)  # a projection could hide NaN
