"""Keeps boxes with numeric bounds. That takes a call or two, and so skips the stages of a step."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...constraints.numerics import tuned_for_cpu, working_dtype
from .._fast.buckets import SMALL
from .._ranks.layout import is_distributed, local
from .._step.state import round_weights


class Clamp:
    """It has nothing to do before a step, since the projector has checked the weights in their first."""

    def __init__(self) -> None:
        self._alike: dict[Any, list[Tensor]] = {}

    def add(self, param: Tensor, group_index: int, limits: tuple[float, float]) -> None:
        # On a CPU, one pass over a large tensor beats two calls for all.
        singly = limits[1] - limits[0] < math.inf and tuned_for_cpu(param.device) and param.numel() >= SMALL
        key = group_index, limits, singly, is_distributed(param), param.dtype
        self._alike.setdefault(key, []).append(param)

    def after(self, optimizer: Any, moves: Callable[[Any, int], bool]) -> None:
        """Clamp the parameters that are not frozen, in the groups that move."""
        with torch.set_grad_enabled(False):
            for (index, limits, singly, sharded, _), params in self._alike.items():
                weights = [param for param in params if param.requires_grad or param.grad is not None]
                if not (weights and moves(optimizer, index)):
                    continue
                weights = list(map(local, weights)) if sharded else weights
                lower, upper = _inwards(limits, weights[0].dtype)
                if singly:
                    for each in weights:
                        each.clamp_(lower, upper)
                    continue
                if lower > -math.inf:
                    torch._foreach_clamp_min_(weights, lower)
                if upper < math.inf:
                    torch._foreach_clamp_max_(weights, upper)


@functools.lru_cache(maxsize=1024)
def _inwards(limits: tuple[float, float], dtype: torch.dtype) -> list[float]:
    """Return bounds that half precision holds exactly, since its nearest value may lie outside."""
    if dtype == working_dtype(dtype):
        return list(limits)
    bounds = torch.tensor(limits, dtype=torch.float32, device="cpu")
    return round_weights(bounds, None, dtype, limits)[0].where(bounds.isfinite(), bounds).tolist()
