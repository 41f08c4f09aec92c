"""The few terms that the update rules share."""

import torch
from torch import Tensor

from ...constraints.numerics import lp_norm
from .settings import State


def average(state: State, name: str, value: Tensor, beta: float) -> Tensor:
    """Add `value` to the running average `state[name]`, and return that without its bias, as in Adam."""
    if beta == 0 and name not in state:
        return value
    state[name] = beta * state.get(name, 0) + (1 - beta) * value
    return state[name] / (1 - beta ** state["step"])


def metric(squares: Tensor, eps: float) -> Tensor:
    """Return √squares + eps. It is capped, since the square of a huge gradient is infinite."""
    return (squares.sqrt() + eps).clamp(max=torch.finfo(squares.dtype).max * 1e-8)


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum()


def norm(a: Tensor) -> Tensor:
    return lp_norm(a.reshape(1, -1), 2)[0]
