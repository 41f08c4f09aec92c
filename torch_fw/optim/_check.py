"""Finds the parameters to move, and refuses before anything has changed."""

import weakref
from itertools import repeat
from operator import add, attrgetter
from typing import Any

from torch import Tensor

from ..constraints.stacked import mended
from ._callers import warn
from ._fast.feasibility import find_outside, replace_weights
from ._ranks.agreement import agree, warn_if_replicas_differ
from ._ranks.layout import is_distributed, shards
from ._step.settings import State, Task, capturing, refusal
from ._step.state import refresh
from .options import Group, about, check_group, constraint_of, describe, joint_name, names_of

_VERSION = attrgetter("_version")  # grows with every write in place
#: The options that decide the state, the checks and the path. No scheduler changes them.
_LASTING = attrgetter(
    *("averaging.average", "averaging.nesterov", "method", "max_inner_steps", "inner_tol"),
    *("maximize", "centered", "fused", "capturable"),
)


class Checker:
    """Remembers how each step left the weights, so that only those changed since are measured again.

    It serves our optimizers, and the `Projector` that `constrain` puts around any other.
    """

    def __init__(self) -> None:
        self._left: dict[int, tuple[Any, ...]] = {}  # by id: a parameter's marks and its version
        self._moving: list[Task] = []
        self._outside: list[Task] = []
        self._ids: list[list[int]] = []  # those of each task that moves
        self._compared = False
        self.changed: set[int] = set()  # the ids of the parameters that are not as we left them
        self.skipped: set[int] = set()  # and of those that had no gradient
        self.is_new = True  # whether the tasks need another plan than the last step's
        self.warned: set[Any] = set()

    def check(self, optimizer: Any) -> list[Task]:
        """Return what is to move, and allocate the state of every parameter that has a gradient."""
        tasks = self._survey(optimizer)
        if self.changed and capturing():
            raise refusal("the step", "the weights have to be checked, so first take one with lr > 0")
        if self.changed and optimizer._prepare(self.changed):
            tasks = self._survey(optimizer)
        if not self._compared and optimizer.process_group is None and any(t.settings.lr for t in tasks):
            self._compared = True
            warn_if_replicas_differ([task.group for task in tasks])
        complaints, self._outside = dict[Any, str](), []
        for index, task in enumerate(tasks):
            if self.changed and (new := self.changed.intersection(map(id, task.params))):
                if task.settings.joint:
                    new.update(map(id, task.params))
                check_group(task.group, index, optimizer.defaults)
                _refresh_states(task, new, names := names_of(task.group, index))
                found, far = find_outside(task.select(new), optimizer.process_group)
                complaints |= self._complain(far, task.group, names)
                self._outside.append(task.select(found))
        for cause, complaint in complaints.items():
            warn(complaint, self.warned, cause)
        if self.changed:
            _commit(tasks, optimizer.state)
        self._moving = [task for task in tasks if task.settings.lr]
        before, self._ids = self._ids, [list(map(id, task.params)) for task in self._moving]
        self.is_new |= before != self._ids or not all(map(self.changed.isdisjoint, self._ids))
        return self._moving

    def repair(self, process_group: Any) -> None:
        """Move inside the weights that the check has found outside."""
        if self._outside:
            replace_weights(self._outside, mended, process_group)

    def remember(self) -> None:
        """Note the weights as the step has left them."""
        for task, ids in zip(self._moving, self._ids, strict=True):
            marks = _marks(task) if self.is_new else [self._left[key][0] for key in ids]
            self._left.update(zip(ids, zip(marks, _versions(task), strict=True), strict=True))
        self.is_new = False

    def _survey(self, optimizer: Any) -> list[Task]:
        """Return each group's parameters that have a gradient, and note which have changed since we left."""
        groups = optimizer._groups()
        tasks = [Task.of(g, optimizer._settings(g), _with_gradients(g), optimizer.state) for g in groups]
        if capturing():
            for index, task in enumerate(tasks):
                for param, name in names_of(task.group, index).items():
                    if param.grad is not None and (cause := _obstacle(task, param, optimizer)):
                        raise refusal(describe(param, name), cause)
        skipped, changed = set[int](), set[int]()
        for group, task in zip(groups, tasks, strict=True):
            ids, now = list(map(id, task.params)), list(zip(_marks(task), _versions(task), strict=True))
            if len(ids) < len(group["params"]):
                skipped |= set(map(id, group["params"])).difference(ids)
            if now != list(map(self._left.get, ids)):
                changed.update(key for key, each in zip(ids, now, strict=True) if each != self._left.get(key))
        here = len(skipped)
        agree(groups, optimizer.process_group, skipped, changed)
        if more := len(skipped) - here:
            complaint = f"{more} parameters have no gradient on another rank, so all ranks skip them"
            warn(complaint, self.warned, "ranks")
            tasks = [task.select(set(map(id, task.params)) - skipped) for task in tasks]
        self.skipped, self.changed = skipped, changed - skipped
        return tasks

    def _complain(self, far: set[int], group: Group, names: dict[Tensor, str]) -> dict[Any, str]:
        """Return a warning for each cause: a parameter's start, a write to it, or any change of a set."""
        complaints: dict[Any, str] = {}
        constraint, joint = constraint_of(group), group.get("joint")
        for param, name in names.items():
            if id(param) in far and not (complaints and joint):
                what = f"the vector of {joint_name(names.values())}" if joint else describe(param, name)
                complaint = f"{what} lies outside {constraint!r}"
                if group["infeasible"] == "raise":
                    raise ValueError(f"{complaint}; infeasible='repair' would move it inside")
                left = self._left.get(id(param))
                if left is not None and left[0][0] != constraint:
                    ending = ", and is moved inside, as are all weights whenever their set changes"
                    complaints.setdefault("set", complaint + ending)
                else:
                    complaints[id(param), left is None] = f"{complaint}, and is moved inside"
        return complaints


def _marks(task: Task) -> list[tuple[Any, ...]]:
    """Return what changes when weights get another set, memory or state. None of it is read from the device.

    An address can be used again once it is freed, so the storage itself is compared. The parameter and its
    state are there to keep others from taking their ids.
    """
    data, states = shards(task.params), task.states
    rules = repeat(constraint_of(task.group)), repeat(_LASTING(task.settings))
    storages = map(weakref.ref, map(Tensor.untyped_storage, data))
    layouts = (map(each, data) for each in (Tensor.storage_offset, Tensor.stride, Tensor.size))
    own = map(id, states), map(len, states), states, task.params
    return list(zip(*rules, storages, *layouts, *own, strict=False))


def _versions(task: Task) -> list[int]:
    own, data = list(map(_VERSION, task.params)), shards(task.params)
    return own if data is task.params else list(map(add, own, map(_VERSION, data)))


def _with_gradients(group: Group) -> list[Tensor]:
    """Return those that are to move, each once. The tensors of a joint rule move if any of them does."""
    params = [param for param in group["params"] if param.grad is not None]
    if params and group.get("joint"):
        params = [param for param in group["params"] if param.grad is not None or param.requires_grad]
    return params if len(set(map(id, params))) == len(params) else list(dict.fromkeys(params))


def _commit(tasks: list[Task], states: dict[Tensor, State]) -> None:
    """Put the tasks' states into the optimizer's own dicts, which users may hold on to."""
    for task in tasks:
        for at, (param, state) in enumerate(zip(task.params, task.states, strict=True)):
            task.states[at] = live = states[param]
            if live is not state:
                live.clear()
                live.update(state)


def _refresh_states(task: Task, new: set[int], names: dict[Tensor, str]) -> None:
    limits = task.constraint and task.constraint.limits
    for at, param in enumerate(task.params):
        if id(param) in new:
            with about(describe(param, names[param]), "; after resizing it, delete optimizer.state[param]"):
                task.states[at] = refresh(task.states[at], param, task.settings, limits)


def _obstacle(task: Task, param: Tensor, optimizer: Any) -> str | None:
    """Say what keeps a step out of a CUDA graph, whose replay repeats the launches with no Python."""
    constraint, lr, settings = task.constraint, task.group.get("lr"), task.settings
    if settings.method is None or settings.own_move:
        return f"there is no kernel for the update of {type(optimizer).__name__}"
    if settings.joint:
        return "the kernels take no joint rule"
    if constraint is not None and not constraint.limits:
        return f"only a box with numeric bounds can be, got {constraint!r}"
    if settings.correction:
        return "with this optimizer, constrain counts steps on the CPU"
    if not settings.capturable:
        return "its step count and lr would freeze, so pass capturable=True"
    if isinstance(lr, Tensor) and lr.device != param.device:
        return f"its lr would freeze on {lr.device}, so put that on {param.device}"
    if optimizer.process_group is not None or is_distributed(param):
        return "ranks agree on each step through the CPU"
    return None
