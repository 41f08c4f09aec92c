"""A step by `update`, on one whole parameter at a time. The tensors of a joint rule are one vector."""

import copy
import math
from collections.abc import Callable, Iterator
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...constraints.numerics import working_dtype
from ...constraints.stacked import DRIFT, StackedSet, mended
from .._ranks.layout import local, scattered, shards, whole
from ..options import constraint_of
from .settings import State, Task, step_count
from .state import round_weights

Update = Callable[..., Tensor]
_OF_THE_BASE = ("step", "center", "residual", "settled")


class Record(NamedTuple):
    """For `report`: values that a move needed anyway, with an entry for each of `params`."""

    params: list[Tensor]
    gap: Tensor  # the first gap, times `bias`
    bias: float
    moves: list[Tensor]  # these add up to the inner steps used
    oracle_calls: int


def step(task: Task, update: Update) -> Iterator[Record]:
    for part in parts_of(task):
        constraint, settings = part.constraint, part.settings
        x, center = weights_of(part)
        if settings.keep != 1:
            x = decayed(constraint, x[None], settings.keep)[0]

        x, state, gaps = _call(update, part, x, gradient_of(part))

        if constraint and constraint.entrywise:
            x = constraint.project_stack(x[None])[0]
        elif constraint and constraint.supports("repair"):
            x = mended(constraint, x[None], DRIFT)[0]
        moves, count = state.pop("inner_steps", len(gaps)), len(part.params)
        _store(part, x, center, state)
        if gaps:
            yield Record(part.params, gaps[0].expand(count), 1.0, [torch.tensor([moves] * count)], len(gaps))


def decayed(constraint: StackedSet | None, x: Tensor, keep: float) -> Tensor:
    """Shrink x towards the origin, or towards a member near it if the set might not hold it."""
    if constraint is None or constraint.at_origin:
        return x * keep
    if constraint.entrywise:
        return constraint.project_stack(x * keep)
    zero = torch.zeros_like(x)
    if constraint.supports("repair"):
        return x.lerp(constraint.repair_stack(zero), 1 - keep)
    return x.lerp((constraint.lmo_stack(zero + 1) + constraint.lmo_stack(zero - 1)) / 2, 1 - keep)


def parts_of(task: Task) -> list[Task]:
    places = [at for at, param in enumerate(task.params) if param.numel()]
    return [task.at(places)] if task.settings.joint and places else [task.at([at]) for at in places]


def gather(task: Task, tensors: list[Tensor]) -> Tensor:
    """Return one tensor for each of the task's parameters as the single tensor that `update` sees."""
    like = task.params[0]
    parts = [whole(each).to_dense().to(like.device, working_dtype(like.dtype)) for each in tensors]
    return torch.cat([each.flatten() for each in parts]) if task.settings.joint else parts[0].contiguous()


def weights_of(task: Task) -> tuple[Tensor, Tensor | None]:
    """Return a copy of the weights, less their centre and with what rounding had lost, and that centre."""
    x, center = gather(task, task.params).detach().clone(), None
    if task.settings.centered:
        x -= (center := gather(task, [state["center"] for state in task.states]))
    if all("residual" in state for state in task.states):
        x += gather(task, [state["residual"] for state in task.states])
    return x, center


def gradient_of(task: Task) -> Tensor:
    grads = [torch.zeros_like(param) if param.grad is None else param.grad for param in task.params]
    return gather(task, grads) * (-1 if task.settings.maximize else 1)


def _call(update: Update, task: Task, x: Tensor, grad: Tensor) -> tuple[Tensor, State, list[Tensor]]:
    """Return the answer of `update`, its state, and for each of its oracle calls the gap of the first."""
    state, gaps = _own_state(task), list[Tensor]()
    if task.constraint and not (x.isfinite().all() and grad.isfinite().all()):
        return torch.full_like(x, math.nan), state, gaps  # a set could hide it
    counted, start, before = copy.copy(constraint_of(task.group)), x.clone(), dict(state)

    def lmo(direction: Tensor) -> Tensor:
        vertex = task.constraint.lmo(direction)  # type: ignore[union-attr]
        gaps.append(gaps[0] if gaps else (direction * (start - vertex)).sum())
        return vertex

    if counted is not None:
        vars(counted)["lmo"] = lmo
    (group := type(task.group)(task.group))["lr"] = float(task.group["lr"]) or 1.0
    new = update(x, grad, counted, group, state)
    if not isinstance(new, Tensor) or new.shape != start.shape:
        got = tuple(new.shape) if isinstance(new, Tensor) else new
        raise ValueError(f"update() must return a tensor of shape {tuple(start.shape)}, got {got}")
    for name, value in state.items():
        storable = value.is_floating_point() if isinstance(value, Tensor) else isinstance(value, Real)
        if not (storable or value is before.get(name)):
            raise TypeError(f"state[{name!r}] must be a floating-point tensor or a number, got {value!r:.60}")
    return new.to(start), state, gaps


def _own_state(task: Task) -> State:
    """Return the entries that `update` has made, and the number of this step."""
    own: State = {}
    for name, value in task.states[0].items():
        if name in _OF_THE_BASE or name.startswith("fw_"):
            continue
        values, own[name] = [state.get(name) for state in task.states], value
        if name not in task.settings.scalars and all(map(_has_shape, values, task.params)):
            own[name] = gather(task, values)  # type: ignore[arg-type]
        elif isinstance(value, Tensor) and value.is_floating_point():
            own[name] = value.to(task.params[0].device, working_dtype(task.params[0].dtype))
    return own | {"step": 1 + max(map(step_count, task.states))}


def _has_shape(value: Any, like: Tensor) -> bool:
    return isinstance(value, Tensor) and value.is_floating_point() and value.shape == like.shape


def _entries(task: Task, own: State, x: Tensor) -> list[State]:
    """Undo `_own_state`, for each parameter."""
    states: list[State] = [{} for _ in task.params]
    for name in (name for name in own if name != "step"):
        values = scattered(own[name], task.params) if _has_shape(own[name], x) else [own[name]] * len(states)
        for state, value in zip(states, values, strict=True):
            state[name] = copy.deepcopy(value) if task.settings.joint else value
    return states


def _store(task: Task, x: Tensor, center: Tensor | None, own: State) -> None:
    centers = [None] * len(task.params) if center is None else shards(scattered(center, task.params))
    parts, limits = scattered(x, task.params), task.constraint and task.constraint.limits
    given = zip(task.params, task.states, parts, centers, _entries(task, own, x), strict=True)
    for param, state, part, middle, entries in given:
        weights, lost = round_weights(local(part), middle, param.dtype, limits)
        local(param).copy_(weights)
        if "residual" in state:
            local(state["residual"]).copy_(lost)
        for name in [name for name in state if name not in _OF_THE_BASE and not name.startswith("fw_")]:
            del state[name]
        state.update(entries)
        state["step"] += 1


def placeholders(task: Task, update: Update) -> Iterator[tuple[Tensor, State]]:
    """Try `update` on copies. Yield each parameter's state, with NaN for the entries that it would make."""
    for part in parts_of(task):
        x, _ = weights_of(part)
        _, own, _ = _call(update, part._replace(states=copy.deepcopy(part.states)), x, torch.ones_like(x))
        own.pop("inner_steps", None)
        for param, state, made in zip(part.params, part.states, _entries(part, own, x), strict=True):
            yield param, {name: made[name] * math.nan for name in made.keys() - state.keys()} | state


def is_placeholder(value: Any) -> bool:
    if isinstance(value, Tensor):
        return not value.is_meta and value.numel() > 0 and bool(whole(value).isnan().all())
    return isinstance(value, float) and math.isnan(value)
