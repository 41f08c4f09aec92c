"""How far each parameter steps, as a multiple of what its role does.

Its *pace* is set at its first step, by how large it starts, and settles in a long run. Its *trust* changes
with every step: it is 1 when the gradients are pure noise, more when they agree, and less when they swing.
"""

from __future__ import annotations

import math
import statistics
from collections.abc import Iterable
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ... import layers
from ...layers import shape_of
from .._step.buckets import Bucket
from .._step.load import Tensors
from .._step.state import PACE_SCALARS
from .sets import MANY_ROWS, matrix_step

_MATRIX, _SMALLEST = 1.6, 0.2
_SMALLEST_TABLE, _LARGEST_TABLE = 0.02, 0.25
_HEAD_WIDTH, _MOST_FOR_A_HEAD = 64, 2.5
_MEMORY, _MOST_TRUST = 0.999, 2.0
_SHORT_RUN, _SETTLED = 1000, 1 / 3


class Hint(NamedTuple):
    """What a parameter's own shape does not tell."""

    inputs: int | None = None
    share: float | None = None  # for one of two thin layers: the step of their product over its own


def hints_of_model(model: nn.Module) -> dict[str, Hint]:
    """Return hints by name, for weights that are stored in another order and for thin layers in a row."""
    names: dict[Any, str] = {param: name for name, param in model.named_parameters()}
    found = {
        names[each.param]: Hint(each.param.shape[each.input_dim])
        for each in layers.read_weights(model)
        if each.kind in ("linear", "experts") and each.param in names
    }
    for series in (module for module in model.modules() if isinstance(module, nn.Sequential)):
        for pair in pairwise(series):
            plain = [each for each in pair if layers.is_layer(each) and getattr(each, "groups", 1) == 1]
            weights: list[Any] = [
                each._parameters.get("weight") for each in plain if not layers.is_conv1d(each)
            ]
            if len(weights) == 2 and all(each in names for each in weights):
                found |= _pair(*((names[each], each) for each in weights))
    return found | hints_of_names(model.named_parameters())


def hints_of_names(named: Iterable[tuple[str, Tensor]]) -> dict[str, Hint]:
    """Return hints for the pairs of LoRA."""
    params, found = dict(named), dict[str, Hint]()
    for name in params:
        if "lora_A" in name and (second := name.replace("lora_A", "lora_B")) in params:
            found |= _pair((name, params[name]), (second, params[second]))
    return found


def _pair(first: tuple[str, Tensor], second: tuple[str, Tensor]) -> dict[str, Hint]:
    a, b = shape_of(first[1]), shape_of(second[1])
    if min(len(a), len(b)) < 2 or not 0 < a[0] == math.prod(b[1:]) < min(b[0], math.prod(a[1:])):
        return {}
    whole = matrix_step((b[0], *a[1:]))
    return {name: Hint(share=whole / matrix_step(shape)) for name, shape in ((first[0], a), (second[0], b))}


class Start(NamedTuple):
    """A parameter at its first step."""

    role: str
    shape: tuple[int, ...]
    hint: Hint
    rms: float  # of its entries
    top: float  # its spectral norm, or 0 if it is no dense matrix

    def fresh(self) -> float:
        """Return 1 for noise. Training lifts a few singular values above the largest that noise has."""
        known = 0 < self.top < math.inf
        return min(1, 1.1 * self.rms * sum(map(math.sqrt, self.shape)) / self.top) if known else 1.0


def paces_of(starts: list[Start]) -> list[float]:
    """Return the paces of parameters that start together. All but the head go by the matrices' age."""
    fresh = [each.fresh() for each in starts if each.top and not each.hint.share]
    youth = max(_SMALLEST, statistics.median_high(fresh or [1.0]) ** 3)
    return [_pace(each, youth) * (1 if each.role == "head" else youth) for each in starts]


def _pace(start: Start, youth: float) -> float:
    role, shape, hint, rms, _ = start
    if role == "vector" or len(shape) < 2 or not rms < math.inf:
        return youth
    if role == "embedding":
        return youth * math.sqrt(min(_LARGEST_TABLE, max(_SMALLEST_TABLE, rms)))
    inputs = hint.inputs or math.prod(shape[1:])
    whole = rms * math.sqrt(3 * inputs)  # against PyTorch's own initialisation
    size = min(1, whole)
    if role == "head" and shape[0] > MANY_ROWS:
        return 1.0
    if role == "head":
        return max(1, size * min(inputs / _HEAD_WIDTH, _MOST_FOR_A_HEAD))
    if hint.share:  # while one of the two is zero, only that one moves their product
        return _MATRIX * hint.share * (1 if rms else 2)
    grown = max(1, whole) ** ((1 - youth) / (1 - _SMALLEST))  # a large start counts only if training made it
    return _MATRIX * max(_SMALLEST, size * start.fresh() if size else 1) ** 1.5 * grown


def _settled(paces: Tensor, step: int) -> Tensor:
    """Long steps get a run away from its start, and later add only noise. Short ones stay as they are."""
    if step <= _SHORT_RUN:
        return paces
    return torch.maximum(paces * math.sqrt(_SHORT_RUN / step), paces.clamp(max=_SETTLED))


def multiples(bucket: Bucket, tensors: Tensors, paces: dict[int, float]) -> Tensor:
    """Return pace times trust for each parameter. Those that have no pace yet take theirs from `paces`."""
    norms = torch.stack(torch._foreach_norm([*tensors.g, *(tensors.m or tensors.g)]))
    now, average = bucket.total([norms.square_()])[0].chunk(2)
    for param, state in zip(bucket.params, bucket.states, strict=True):
        if bucket.step == 1 or "pace" not in state:
            state.update(pace=now.new_full((), paces.pop(id(param), 1.0)), grad_square=now.new_zeros(()))
    kept = [state[name] for name in PACE_SCALARS for state in bucket.states]
    own, square = torch.stack(kept).chunk(2)
    square.lerp_(now.nan_to_num_(0.0, 0.0), 1 - _MEMORY)
    torch._foreach_copy_(kept[len(own) :], square.unbind())
    beta, step = bucket.settings.averaging.beta, bucket.step
    # Of pure noise, the average keeps (1 − β)/(1 + β) of the square.
    scale = (1 + beta) / (1 - beta) * (1 - _MEMORY**step) / (1 - beta**step) ** 2
    trust = average.div_(square).mul_(scale).sqrt_().nan_to_num_(1.0, 1.0).clamp_(max=_MOST_TRUST)
    return trust.mul_(_settled(own, step))
