"""How far each parameter steps: lr × pace × trust × a vertex of its role's unit set.

The pace is set at a parameter's first step. The trust changes at every step, with its gradients.
"""

from __future__ import annotations

import math
import statistics
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...constraints import Constraint, SpectralBall
from ...constraints.numerics import divide, lp_norm, matrices, rows, spread
from .sets import MATRIX_STEP

SCALARS = ("pace", "heed", "grad_square")
MEMORY, _MOST_TRUST = 0.999, 2.0
_OF_NOISE = 1.3  # fresh models have 1.0, and pretrained ones over 1.6


#: By role: the pace as a rule, with no normalisation, and in a model that has been trained.
_PACES = {
    "matrix": (1.5, 0.75, 0.19),
    "embedding": (0.3, 0.3, 0.001),
    "head": (1.0, 0.1, 2.0),
    "vector": (0.5, 0.1, 0.002),
}
USUAL, UNNORMALISED, TRAINED = range(3)
#: Trust counts again with this power, where that lengthens the step. Trained weights tell little of their
#: best steps. With no normalisation, gradients fade as a fit gets exact, and steps should not fade as fast.
HEEDS = (0.0, -0.5, 2.0)


def pace_of(role: str, kind: int, unit: Constraint, shape: torch.Size, norm: float) -> float:
    """A matrix goes by its first norm too. Its size is 1 if PyTorch has initialised it, and it is square."""
    pace = _PACES[role][kind]
    if role != "matrix" or not (norm < math.inf and shape.numel()):
        return pace
    size = math.sqrt(3) * norm / (unit.diameter(shape) / (2 * MATRIX_STEP))
    if kind == TRAINED:
        return pace * min(20, max(0.25, size**1.5))
    return pace * min(1, max(1 / 3 if kind == USUAL else 2 / 3, size))  # or biases would outrun small weights


def kind_of(peaks: list[float], from_one: list[float], has_table: bool) -> int:
    """Judge by each matrix's `peak_over_noise`, and by how far each vector lies from a gain of 1."""
    if statistics.median_low(peaks or [0.0]) > _OF_NOISE:
        return TRAINED
    return UNNORMALISED if peaks and min(from_one, default=0) > 0.2 and not has_table else USUAL


def peak_over_noise(_: Any, x: Tensor) -> Tensor:
    """Return each matrix's spectral norm over that of noise. A mean, as of positive weights, is left out."""
    a = matrices(x - spread(rows(x).mean(1), x))
    of_noise = lp_norm(rows(a), 2) * (a.shape[1] ** -0.5 + a.shape[2] ** -0.5)
    return divide(SpectralBall(1, steps=5).usage_stack(a), of_noise).nan_to_num_(0.0, 0.0)


def share_of_noise(beta: float) -> float:
    """Return how much of the square of pure noise its running average keeps."""
    return (1 - beta) / (1 + beta)


def multiple(now: Tensor, average: Tensor, kept: Sequence[Tensor], beta: float, step: int) -> Tensor:
    """Return pace times trust. Trust is 1 for gradients of pure noise, and more where they agree.

    `now` and `average` are the squared norms of the gradient and of its running average. `kept` has the
    state's `SCALARS`, of which the last is updated.
    """
    pace, heed, square = kept
    square.lerp_(now.nan_to_num_(0.0, 0.0), 1 - MEMORY)
    scale = (1 - MEMORY**step) / (1 - beta**step) ** 2 / share_of_noise(beta)
    trust = average.div_(square).mul_(scale).sqrt_().nan_to_num_(1.0, 1.0)
    of_noise = math.sqrt((1 + beta**step) / (1 - beta**step))  # above 1 while the average has few terms
    again = (trust / of_noise).pow_(heed).clamp_(1, _MOST_TRUST)
    return trust.clamp_(max=_MOST_TRUST).mul_(again).mul_(pace)
