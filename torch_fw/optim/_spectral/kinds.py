"""Tells from its weights whether a model has been trained, and whether it has normalisation."""

import math
from typing import Any

import torch
from torch import Tensor

from ...constraints import L1Ball, NuclearBall
from ...constraints.numerics import divide, lp_norm, normalized, peak, rows
from .._ranks.layout import PLAIN, has_values, local
from ..options import Group

USUAL, UNNORMALISED, TRAINED = range(3)
#: Trust counts again with this power, where that lengthens the step. Trained weights tell little of their
#: best steps. With no normalisation, gradients fade as a fit gets exact, and steps should not fade as fast.
HEEDS = (0.0, -0.5, 2.0)
_OF_NOISE = 1.3  # fresh models have 1.0, and pretrained ones over 1.6
_WHOLE = L1Ball(1)  # a set that is never given a shard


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
