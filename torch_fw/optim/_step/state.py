"""One parameter's state: what it must hold, and what to make of it after someone else changed the weights."""

from typing import Any

import torch
from torch import Tensor

from ...constraints.numerics import working_dtype
from .._ranks.layout import local
from .remembered import ENTRIES
from .settings import Settings, State, step_count

_SHAPED: tuple[str, ...] = ("momentum_buffer", "exp_avg", "exp_avg_sq", "sum", "center", "residual")
_SHAPED += ENTRIES
_SHAPED += ("to_hidden", "multiplier", "owed")  # those of `constrain`


def has_center(state: State) -> bool:
    """Tell whether the centre is settled. What a step with lr = 0 allocates only holds its place.

    `constrain` marks as "settled" one that has outlived its step count.
    """
    return "center" in state and ("step" not in state or "settled" in state or step_count(state) > 0)


def conform(state: State, param: Tensor, scalars: tuple[str, ...] = (), copy: bool = False) -> State:
    """Return the state on the parameter's device and in its working dtype, or raise `ValueError`."""
    state = dict(state)
    for name, value in state.items():
        if name == "step":
            state[name] = torch.tensor(float(value), dtype=torch.float32, device="cpu")
        elif isinstance(value, Tensor) and (name in _SHAPED or name in scalars):
            if name in _SHAPED and value.shape != param.shape:
                raise ValueError(f"its {name} has shape {tuple(value.shape)}")
            moved = value.to(param.device, working_dtype(param.dtype), copy=copy)
            state[name] = moved.contiguous()
    return state


def complete(state: State, param: Tensor, settings: Settings) -> State:
    """Return the state with whatever a step would find missing."""
    dtype, outdated = working_dtype(param.dtype), set(ENTRIES).difference(settings.remembers)
    state = {name: value for name, value in state.items() if name not in outdated}
    state.setdefault("step", torch.tensor(0.0, dtype=torch.float32, device="cpu"))
    if settings.capturable and settings.carries:  # `constrain` does not read its count
        state["step"] = state["step"].to(param.device)
    for scalar in settings.scalars:
        if scalar not in state:
            state[scalar] = torch.zeros((), dtype=dtype, device=param.device)
    if "center" not in state and settings.centered:
        state["center"] = param.detach().to(dtype, copy=True, memory_format=torch.contiguous_format)
    rounded = settings.centered or dtype != (settings.joint or param).dtype
    residual = "residual" if settings.carries and rounded else None
    offset = "to_hidden" if settings.hides else None
    multiplier = "multiplier" if settings.correction == "averaged" else None
    averages = settings.averaging.average, settings.averaging.squares
    for name in (*averages, residual, offset, multiplier, *settings.remembers):
        if name and name not in state:
            state[name] = torch.zeros_like(param, dtype=dtype, memory_format=torch.contiguous_format)
    return state


def refresh(state: State, param: Tensor, settings: Settings, limits: Any) -> State:
    """Return the state for a step from weights that may have changed since the last."""
    state = conform(state, param, settings.scalars)
    if settings.lr and not has_center(state):
        state.pop("center", None)
    if settings.lr and "residual" in state:
        state["residual"] = state["residual"].clone()
        residual = local(state["residual"])
        center = local(state["center"]) if settings.centered and "center" in state else None
        residual.masked_fill_(~_belongs(residual, local(param).detach(), center, limits), 0)
    return complete(state, param, settings)


def round_weights(x: Tensor, center: Tensor | None, dtype: torch.dtype, limits: Any) -> tuple[Tensor, Tensor]:
    """Return the weights in `dtype`, and what that rounding lost."""

    def seen(weights: Tensor) -> Tensor:
        return weights.to(x.dtype) if center is None else weights - center

    weights = (x if center is None else x + center).to(dtype)
    if limits and limits[0] < limits[1]:
        # The nearest value may lie just outside a box; its neighbour does not.
        offset = seen(weights)
        inwards = offset.clamp(*limits).sub_(offset).sign_().to(dtype)
        weights = weights.nextafter(weights.add(inwards, alpha=torch.finfo(dtype).max))
    return weights, x - seen(weights)


def _belongs(residual: Tensor, weights: Tensor, center: Tensor | None, limits: Any) -> Tensor:
    """Tell where rounding to these weights can have left this residual.

    It goes by values alone, so that a resumed run decides as the original would.
    """
    if center is None:
        return round_weights(weights + residual, None, weights.dtype, limits)[0] == weights
    stored, worked = torch.finfo(weights.dtype), torch.finfo(residual.dtype)
    size = weights.to(residual.dtype).abs().clamp_(min=stored.tiny)
    return residual.abs() <= 2 * stored.eps * size + 4 * worked.eps * center.abs()
