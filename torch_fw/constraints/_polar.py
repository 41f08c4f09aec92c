"""The polar factor U·Vᵀ from matrix products alone.

A Newton-Schulz step X ← a·X + b·X·Xᵀ·X turns each singular value σ into a·σ + b·σ³.
"""

import functools
import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor

from .numerics import bfloat16_is_quick, normalized, tuned_for_cpu

Step = tuple[float, float]  # a and b

_LONGEST_GRAM_RUN = 5  # each step magnifies the rounding in a Gram matrix almost sevenfold
_BFLOAT16_MARGIN = 0.98
_BFLOAT16_SIDE = 256  # on a CPU, it pays for any shape from this shorter side on
_CUBIC = 0.37


@functools.cache
def _schedule(count: int | None, tol: float, margin: float) -> tuple[Step, ...]:
    """Return `count` steps, or else those that bring every σ in [tol, 1] to within tol of 1.

    This is the scaled iteration of Chen and Chow (2014): each step lifts [floor, 1] as high as it can, and
    never above 1. A given count lifts as wide a range as it can to about 0.7 or more. That range stops at
    0.001, so further steps add accuracy. `margin` is for rounding: a σ above 1 would change sign.
    """
    floor = min(tol, 0.5) if count is None else max(0.01 * 2.5 ** (5 - min(count, 9)), 0.001)
    steps: list[Step] = []
    while len(steps) < (count or 1) or (count is None and 1 - floor > max(tol, 1e-12)):
        # A step takes a σ of 1 down as far as the floor rises, which magnifies its rounding.
        lifted = max(floor, 0.1) if 0 < tol < 0.001 else floor
        scale = math.sqrt(3 / (1 + lifted + lifted**2))
        a, b = 1.5 * scale, -0.5 * scale**3
        steps.append((a * margin, b * margin))
        floor = (a * floor + b * floor**3) * margin
    return tuple(steps)


def _prefers_bfloat16(x: Tensor) -> bool:
    """Near square it pays from half that side."""
    short, long = sorted(x.shape[1:])
    least = _BFLOAT16_SIDE // 2 if long <= 4 * short else _BFLOAT16_SIDE
    large = not x.is_cpu or short >= least
    return x.dtype == torch.float32 and large and bfloat16_is_quick(x.device)


def gram_of(x: Tensor) -> Tensor:
    """Return the smaller of XXᵀ and XᵀX."""
    return torch.bmm(x.mT, x) if x.shape[1] > x.shape[2] else torch.bmm(x, x.mT)


def in_order(small: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """Return the factors of the product that applies `small` to the shorter side of `x`."""
    return (x, small.mT) if x.shape[1] > x.shape[2] else (small, x)


def _combined(gram: Tensor, steps: Sequence[Step]) -> Tensor:
    """Return the small matrix whose product with X takes all these steps at once."""
    product = gram * steps[0][1]
    product.diagonal(dim1=1, dim2=2).add_(steps[0][0])
    for (last_a, last_b), (a, b) in pairwise(steps):
        half = torch.baddbmm(gram, gram, gram, beta=last_a, alpha=last_b)
        gram = torch.baddbmm(half, half, gram, beta=last_a, alpha=last_b)
        product = torch.baddbmm(product, gram, product, beta=a, alpha=b)
    return product


def _balance(x: Tensor) -> None:
    """Bring the rows, and then the columns, to about length 1. Those that are all but zero stay small."""
    rows, columns = x.shape[1:]
    x.div_(torch.linalg.vector_norm(x, dim=2, keepdim=True).add_(1e-4 * math.sqrt(columns)))
    if tuned_for_cpu(x.device):  # where a norm across the rows is not vectorised
        lengths = x.square().sum(1, keepdim=True).sqrt_()
    else:
        lengths = torch.linalg.vector_norm(x, dim=1, keepdim=True)
    x.div_(lengths.add_(1e-3 * math.sqrt(rows / columns)))


def polar_factor(
    direction: Tensor, scale: float, count: int | None = None, tol: float = 0.0, balanced: bool = False
) -> Tensor:
    """Return `scale` times about U·Vᵀ, from `count` steps or else to `tol`. No σ exceeds |scale|.

    `balanced` first evens out the rows and columns, and in the end takes σ − 0.37·σ³ off each singular value
    of the answer, for the σ ≤ 1 that it came from. The steps reach 0.7, so every direction still descends.
    """
    low = count is not None and _prefers_bfloat16(direction)
    x = normalized(direction, torch.bfloat16 if low else None)
    if balanced:
        _balance(x)
    gram = gram_of(x)
    # ‖XXᵀ‖_F bounds the top singular value's square; the margin covers rounding.
    bound = torch.linalg.vector_norm(gram, dim=(1, 2), keepdim=True, dtype=direction.dtype)
    bound = bound.mul_(1.05 if low else 1.01).clamp_(min=1).to(x.dtype)  # a CPU is slow on mixed dtypes
    gram.div_(bound)
    root, steps = bound.rsqrt_(), _schedule(count, tol, _BFLOAT16_MARGIN if low else 1.0)
    run, shrink = _gram_run(x, count, tol)
    if len(run) == len(steps):  # then the whole answer is one product with x
        small = _combined(gram, run)
        if balanced:
            small.add_(gram, alpha=_CUBIC / shrink).diagonal(dim1=1, dim2=2).sub_(1 / shrink)
        return torch.bmm(*in_order(small.mul_(root * (shrink * scale)), x))
    strong = torch.baddbmm(x, *in_order(gram, x), alpha=-_CUBIC) if balanced else None
    if run:
        x = torch.bmm(*in_order(_combined(gram, run).mul_(root * shrink), x))
    else:
        x.mul_(root)
    for done, (a, b) in enumerate(steps[len(run) :], len(run) + 1):
        last = scale if done == len(steps) and not low else 1
        x = torch.baddbmm(x, *in_order(gram_of(x) if done > 1 else gram, x), beta=a * last, alpha=b * last)
    if strong is not None:
        x.addcmul_(strong, root, value=-1 if low else -scale)
    return x.float().mul_(scale) if low else x


def _gram_run(x: Tensor, count: int | None, tol: float) -> tuple[Sequence[Step], float]:
    """Return the first steps that are to work on the Gram matrix alone, which is cheaper away from square.

    They magnify its rounding by the squared growth. The factor that comes with them keeps the answer inside.
    """
    if x.dtype == torch.bfloat16 or 2 * max(x.shape[1:]) <= 3 * min(x.shape[1:]):
        return (), 1
    run = _schedule(count, tol, 1.0)[: _LONGEST_GRAM_RUN if count else None]
    rounding = 8 * torch.finfo(x.dtype).eps * math.prod(a for a, _ in run) ** 2
    return (run, 1 - rounding) if count or rounding < tol / 4 else ((), 1)
