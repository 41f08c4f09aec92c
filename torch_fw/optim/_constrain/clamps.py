"""Keeps a box with numeric bounds. That takes a call or two, and so skips the stages of a step."""

import functools
import math

import torch
from torch import Tensor

from ...constraints.numerics import tuned_for_cpu, working_dtype
from .._fast.buckets import SMALL
from .._ranks.layout import shards
from .._step.weights import round_weights


def clamp(params: list[Tensor], limits: tuple[float, float]) -> None:
    """Clamp those that are not frozen. They are of one dtype, and all small or all large."""
    if not (weights := shards([param for param in params if param.requires_grad or param.grad is not None])):
        return
    lower, upper, singly = _plan(limits, weights[0].dtype, weights[0].device)
    if singly and weights[0].numel() >= SMALL:
        for each in weights:
            each.clamp_(lower, upper)
        return
    if lower > -math.inf:
        torch._foreach_clamp_min_(weights, lower)
    if upper < math.inf:
        torch._foreach_clamp_max_(weights, upper)


@functools.lru_cache(maxsize=1024)
def _plan(limits: tuple[float, float], dtype: torch.dtype, device: torch.device) -> tuple[float, float, bool]:
    """Return the bounds, and whether one pass over each large tensor beats two calls for all."""
    lower, upper = limits
    if dtype != working_dtype(dtype):  # its nearest value to a bound may lie outside
        bounds = torch.tensor(limits, dtype=torch.float32, device="cpu")
        lower, upper = round_weights(bounds, None, dtype, limits)[0].where(bounds.isfinite(), bounds).tolist()
    return lower, upper, math.isfinite(upper - lower) and tuned_for_cpu(device)
