"""A box with numeric bounds takes a call or two, and so skips the stages of a step."""

import functools
import math

import torch
from torch import Tensor

from ...constraints.numerics import tuned_for_cpu, working_dtype
from .._ranks.layout import local
from .._step.weights import round_weights


def clamp(params: list[Tensor], limits: tuple[float, float]) -> None:
    """Clamp those that are not frozen. They are of one dtype."""
    if not (weights := [local(param) for param in params if param.requires_grad or param.grad is not None]):
        return
    lower, upper, singly = _plan(limits, weights[0].dtype, weights[0].device)
    if singly:
        for each in weights:
            each.clamp_(lower, upper)
        return
    if lower > -math.inf:
        torch._foreach_clamp_min_(weights, lower)
    if upper < math.inf:
        torch._foreach_clamp_max_(weights, upper)


@functools.lru_cache(maxsize=1024)
def _plan(limits: tuple[float, float], dtype: torch.dtype, device: torch.device) -> tuple[float, float, bool]:
    """Return the bounds, and whether one pass over each tensor beats two calls for all."""
    lower, upper = _inwards(limits, dtype)
    return lower, upper, math.isfinite(upper - lower) and tuned_for_cpu(device)


def _inwards(limits: tuple[float, float], dtype: torch.dtype) -> list[float]:
    """Return bounds that half precision holds exactly, since its nearest value may lie outside."""
    if dtype == working_dtype(dtype):
        return list(limits)
    rounded = round_weights(torch.tensor(limits, dtype=torch.float32, device="cpu"), None, dtype, limits)[0]
    return [bound if math.isinf(bound) else own for bound, own in zip(limits, rounded.tolist(), strict=True)]
