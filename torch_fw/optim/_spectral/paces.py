"""How far each parameter steps: lr × pace × trust × a vertex of its role's unit set.

The pace is set at a parameter's first step, by the kind of model that the weights show: trained, with no
normalisation, or neither. The trust changes at every step, with its gradients and their count.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...constraints import Constraint, L1Ball, NuclearBall
from ...constraints.numerics import divide, lp_norm, normalized, peak, rows
from .._ranks.layout import PLAIN, has_values, local
from ..options import Group
from .sets import MATRIX_STEP, radius_of

USUAL, UNNORMALISED, TRAINED = range(3)
#: Trust counts again with this power, where that lengthens the step. Trained weights tell little of their
#: best steps. With no normalisation, gradients fade as a fit gets exact, and steps should not fade as fast.
HEEDS = (0.0, -0.5, 2.0)
_OF_NOISE = 1.3  # fresh models have 1.0, and pretrained ones over 1.6
_WHOLE = L1Ball(1)  # a set that is never given a shard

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


def kinds_of(
    starting: list[Tensor], groups: list[Group], heeds: dict[Tensor, float], measure: Any
) -> dict[Tensor, int]:
    """Return the kind of each parameter that starts. The whole model has a say, frozen or not.

    Those that have started go by their `heeds`, since training has changed them.
    """
    roles = {p: g["role"] for g in groups for p in g["params"] if _is_readable(p)}
    matrices = [param for param, role in roles.items() if role == "matrix" and param.ndim > 1]
    vectors = [param for param, role in roles.items() if role == "vector"]
    voters = matrices or vectors
    unknown = [param for param in dict.fromkeys(voters + starting) if param not in heeds]
    peaks = measure(unknown, _WHOLE, _peak_over_noise)
    trained = {param for param in peaks if peaks[param] > _OF_NOISE}
    trained.update(param for param in heeds if heeds[param] == HEEDS[TRAINED])
    if sum(param.numel() * (1 if param in trained else -1) for param in voters) > 0:
        new = measure([p for p in starting if p not in trained and roles[p] != "head"], _WHOLE, _is_new)
        return {param: USUAL if new.get(param) else TRAINED for param in starting}
    if heeds:
        return dict.fromkeys(starting, UNNORMALISED if HEEDS[UNNORMALISED] in heeds.values() else USUAL)
    from_one = measure(vectors, _WHOLE, lambda x: peak(x - 1)).values()
    has_table = any(group["role"] == "embedding" for group in groups)  # under ZeRO, perhaps on another rank
    bare = matrices and min(from_one, default=0) > 0.2 and not has_table
    return dict.fromkeys(starting, UNNORMALISED if bare else USUAL)


def _is_readable(param: Tensor) -> bool:
    """A frozen weight may be lazy, sparse, or packed by a quantiser."""
    plain = type(local(param)) in PLAIN and param.layout == torch.strided
    return has_values(param) and (plain or param.grad is not None)


def _centred(x: Tensor) -> Tensor:
    """Return matrices of norm 1, or zeros. A mean, as of positive weights or of gains, is left out."""
    flat = normalized(rows(x))
    flat -= flat.mean(1, keepdim=True)
    outputs = next((size for size in x.shape[1:] if size > 1), 1)
    return divide(flat, lp_norm(flat, 2)[:, None]).view(len(x), outputs, -1)


def _peak_over_noise(x: Tensor) -> Tensor:
    """Return a matrix's largest singular value, or a vector's largest entry, over that of Gaussian noise."""
    _, outputs, inputs = (a := _centred(x)).shape
    if inputs == 1:
        return peak(a) * math.sqrt(outputs / (2 * math.log(1 + outputs)))
    return -rows(NuclearBall(1).lmo_stack(a) * a).sum(1) / (outputs**-0.5 + inputs**-0.5)


def _is_new(x: Tensor) -> Tensor:
    """Tell what has been added to a trained model: a constant, or a matrix of noise.

    Training need not leave a peak, but it spreads the lengths of the rows and columns.
    """
    short, long = sorted((a := _centred(x)).shape[1:])
    if short <= 2:
        return (peak(a) == 0) & (long > 1)
    squares = a.square().sum(a.shape.index(short, 1))
    return squares.std(1) * long * math.sqrt(short / 2) <= _OF_NOISE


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
