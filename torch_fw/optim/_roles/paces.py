"""How far each parameter steps, as a multiple of what its role does.

Its *pace* is set at its first step, by how large it starts, and settles in a long run. Its *trust* changes
with every step: it is 1 when the gradients are pure noise, more when they agree, and less when they swing.
Its *heed* is the power with which trust counts a second time, where that lengthens the step.
"""

from __future__ import annotations

import math
import statistics
from typing import NamedTuple

import torch
from torch import Tensor

from .._step.buckets import Bucket
from .._step.load import Tensors
from .._step.state import PACE_SCALARS
from .hints import Hint, Network
from .sets import MANY_ROWS

_MATRIX, _SMALLEST, _NOISE = 1.6, 0.2, 0.9
_SMALLEST_TABLE, _LARGEST_TABLE = 0.02, 0.25
_HEAD_WIDTH, _MOST_FOR_A_HEAD = 64, 2.5
#: The most pace, by network and role. Small weights count as full size there, and the full pace overshoots.
#: With no normalisation, the layers' scales multiply, and a bias that outruns its inputs kills a ReLU.
_MOST: dict[Network | None, dict[str, float]] = {
    "normalised": {"matrix": 0.8, "head": 0.5, "vector": 0.5},
    "bare": {"matrix": 0.4, "head": 0.5, "vector": 0.1},
}
#: An output that a long step takes below zero for every input gets no gradient again.
_MOST_FOR_A_HEAD_BEFORE_A_RELU = 0.0625
_MEMORY, _MOST_TRUST = 0.999, 2.0
#: A trained model's weights tell little of its best steps, so its gradients have more say. With no
#: normalisation, gradients fade as the fit gets exact, and steps that fade as quickly end it too soon.
_TRAINED_HEED, _BARE_HEED = 2.0, -0.5
_SHORT_RUN, _SETTLED = 1000, 1 / 3


class Start(NamedTuple):
    """A parameter at its first step."""

    role: str
    shape: tuple[int, ...]
    hint: Hint
    rms: float  # of its entries
    top: float  # its spectral norm as (out, everything else), or 0 if that has not been measured

    def likeness_to_noise(self) -> float:
        """Return 1 for noise. Training lifts a few singular values above the largest that noise has."""
        if not 0 < self.top < math.inf:
            return 1.0
        return min(1, 1.1 * self.rms * (self.shape[0] ** 0.5 + math.prod(self.shape[1:]) ** 0.5) / self.top)

    def fresh(self) -> float:
        """A filter passes for fresh, since trained convolutions bear long steps."""
        return self.likeness_to_noise() if len(self.shape) == 2 else 1.0

    def share(self) -> float:
        """While one of two thin layers is zero, only that one moves their product."""
        return self.hint.share * (1 if self.rms else 2) if self.hint.share else 1.0


class Pace(NamedTuple):
    """What a parameter's start settles."""

    pace: float = 1.0
    heed: float = 0.0


def paces_of(starts: list[Start]) -> list[Pace]:
    """Return the paces of parameters that start together. All but the head go by the matrices' age."""
    fresh = [each.fresh() for each in starts if each.top and len(each.shape) == 2 and not each.hint.share]
    youth = max(_SMALLEST, statistics.median_high(fresh or [1.0]) ** 3)
    paces = [min(_pace(each, youth) * (1 if each.role == "head" else youth), _most(each)) for each in starts]
    return [Pace(pace, _heed(each, _age(youth))) for pace, each in zip(paces, starts, strict=True)]


def _age(youth: float) -> float:
    return (1 - youth) / (1 - _SMALLEST)


def _heed(start: Start, age: float) -> float:
    return age * _TRAINED_HEED + (1 - age) * (_BARE_HEED if start.hint.network == "bare" else 0)


def _most(start: Start) -> float:
    if start.role == "head" and start.hint.before_relu:
        return _MOST_FOR_A_HEAD_BEFORE_A_RELU
    return _MOST.get(start.hint.network, {}).get(start.role, math.inf) * start.share()


def _pace(start: Start, youth: float) -> float:
    role, shape, hint, rms, _ = start
    if role == "vector" or len(shape) < 2 or not rms < math.inf:
        return youth**2
    if role == "embedding":
        return youth**2 * math.sqrt(min(_LARGEST_TABLE, max(_SMALLEST_TABLE, rms)))
    inputs = hint.inputs or math.prod(shape[1:])
    whole = rms * math.sqrt(3 * inputs)  # against PyTorch's own initialisation
    size = min(1, whole)
    if role == "head" and shape[0] > MANY_ROWS:
        return 1.0
    if role == "head":
        return max(1, size * min(inputs / _HEAD_WIDTH, _MOST_FOR_A_HEAD))
    if hint.share:
        return _MATRIX * start.share()
    if hint.network and start.likeness_to_noise() > _NOISE:
        size = 1  # short steps would leave such a network's small weights behind its biases
    grown = max(1, whole) ** _age(youth)  # a large start counts only if training made it
    return _MATRIX * max(_SMALLEST, size * start.fresh() if size else 1) ** 1.5 * grown


def _settled(paces: Tensor, step: int) -> Tensor:
    """Long steps get a run away from its start, and later add only noise. Short ones stay as they are."""
    if step <= _SHORT_RUN:
        return paces
    return torch.maximum(paces * math.sqrt(_SHORT_RUN / step), paces.clamp(max=_SETTLED))


def multiples(bucket: Bucket, tensors: Tensors, paces: dict[int, Pace]) -> Tensor:
    """Return pace times trust for each parameter. Those that have no pace yet take theirs from `paces`."""
    norms = torch.stack(torch._foreach_norm([*tensors.g, *(tensors.m or tensors.g)]))
    now, average = bucket.total([norms.square_()])[0].chunk(2)
    for param, state in zip(bucket.params, bucket.states, strict=True):
        if bucket.step == 1 or "pace" not in state:
            first = (*paces.pop(id(param), Pace()), 0.0)
            state.update(zip(PACE_SCALARS, (now.new_full((), each) for each in first), strict=True))
    kept = [state[name] for name in PACE_SCALARS for state in bucket.states]
    own, heed, square = torch.stack(kept).chunk(3)
    square.lerp_(now.nan_to_num_(0.0, 0.0), 1 - _MEMORY)
    torch._foreach_copy_(kept[-len(own) :], square.unbind())
    beta, step = bucket.settings.averaging.beta, bucket.step
    # Of pure noise, the average keeps (1 − β)/(1 + β) of the square.
    scale = (1 + beta) / (1 - beta) * (1 - _MEMORY**step) / (1 - beta**step) ** 2
    trust = average.div_(square).mul_(scale).sqrt_().nan_to_num_(1.0, 1.0)
    of_noise = math.sqrt((1 + beta**step) / (1 - beta**step))  # above 1 while the average has few terms
    again = (trust / of_noise).pow_(heed).clamp_(1, _MOST_TRUST)
    return trust.clamp_(max=_MOST_TRUST).mul_(again).mul_(_settled(own, step))
