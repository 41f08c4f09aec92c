"""How far each parameter steps: lr × pace × trust × a vertex of its role's unit set.

The pace is set at a parameter's first step. The trust changes at every step, with its gradients and
their count.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...constraints import Constraint
from .groups import radius_of
from .kinds import TRAINED, USUAL
from .sets import MATRIX_STEP

SCALARS = ("pace", "heed", "grad_square")
MEMORY, _MOST_TRUST = 0.999, 2.0
_OUTLIER = 16  # a gradient's square counts for at most this multiple of the mean
_SETTLED = 1 / 3  # what is left of a step's length in a long run
_GROWTH = 3.0  # times lr: the share of its size by which a head can grow in a step

#: By role: the pace as a rule, with no normalisation, and in a model that has been trained.
_PACES = {
    "matrix": (1.5, 0.75, 0.19),
    "embedding": (0.3, 0.3, 0.001),
    "head": (1.0, 0.1, 2.0),
    "vector": (0.5, 0.1, 0.002),
}


def pace_of(role: str, kind: int, unit: Constraint, shape: torch.Size, norm: float) -> float:
    """A matrix goes by its first norm too. Its size is 1 if PyTorch has initialised it, and it is square."""
    pace = _PACES[role][kind]
    if role != "matrix" or not (norm < math.inf and shape.numel()):
        return pace
    size = math.sqrt(3) * norm / (unit.diameter(shape) / (2 * MATRIX_STEP))
    if kind == TRAINED:
        return pace * min(20, max(0.25, size**1.5))
    # Small weights keep up with their biases. But LoRA's tall zeros step no farther than a square matrix.
    least = min(_PACES["vector"][USUAL], pace * MATRIX_STEP / radius_of(unit))
    return max(least, pace * min(1, size))


def fall(step: int) -> float:
    """Return what is left of a step's length. Once the memory is full, it falls as AdaGrad's does."""
    return min(1, max(_SETTLED, ((1 - MEMORY) * step) ** -0.5))


def momentum(beta: float, step: int) -> float:
    """Shorter steps let gradients stay true for longer, so the average covers the same distance."""
    return beta ** fall(step)


def share_of_noise(beta: float) -> float:
    """Return how much of the square of pure noise its running average keeps."""
    return (1 - beta) / (1 + beta)


def multiple(
    now: Tensor, average: Tensor, kept: Sequence[Tensor], beta: float, step: int, reach: Tensor | None
) -> Tensor:
    """Return pace times trust. Trust is 1 for gradients of pure noise, and more where they agree.

    `now` and `average` are the squared norms of the gradient and of its running average. `kept` has the
    state's `SCALARS`, of which the last is updated. A head's `reach` is how many unit steps it has come along
    that average. Going on in proportion, it gets to whatever size its inputs call for.
    """
    (pace, heed, square), bias = kept, 1 - beta**step
    most = (now / average).sqrt_().mul_(_MOST_TRUST * bias)  # a longer average is the trace of an outlier
    _remember(square, now.nan_to_num_(0.0, 0.0), step)
    scale = (1 - MEMORY**step) / bias**2 / share_of_noise(beta)
    trust = average.div_(square).mul_(scale).sqrt_().nan_to_num_(1.0, 1.0)
    of_noise = math.sqrt((1 + beta**step) / bias)  # above 1 while the average has few terms
    length = (trust / of_noise).pow_(heed).clamp_(1, _MOST_TRUST).mul_(pace)
    if reach is not None:
        length = length.fmax(_GROWTH * reach * pace.clamp(max=1))
    return trust.clamp_(max=_MOST_TRUST).fmin(most).mul_(length).mul_(fall(step))


def _remember(square: Tensor, now: Tensor, step: int) -> None:
    """Add to the running mean of the squares, which an outlier would dominate for thousands of steps."""
    if step == 2:  # the first gradient had none to be compared with
        torch.where(now > 0, square.minimum(now * (_OUTLIER * (1 - MEMORY))), square, out=square)
    if step > 1:
        now = torch.where(square > 0, now.minimum(square * (_OUTLIER / (1 - MEMORY ** (step - 1)))), now)
    square.lerp_(now, 1 - MEMORY)
