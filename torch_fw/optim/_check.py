"""Finds the parameters to move, and refuses before anything has changed."""

import weakref
from collections.abc import Iterator
from dataclasses import dataclass, field
from operator import add, attrgetter
from typing import Any, Protocol

from torch import Tensor

from ._fast.feasibility import find_outside
from ._ranks.agreement import agree, differs_elsewhere
from ._ranks.layout import shards
from ._step.capture import refusal, require_capturable
from ._step.settings import Settings, State, Task, capturing
from ._step.state import refresh
from ._step.warning import warn
from .options import Group, check_group, constraint_of, describe, describe_joint

_VERSION = attrgetter("_version")  # grows with every write in place
#: The options that decide the state, the checks and the path. No scheduler changes them.
_LASTING = attrgetter(
    *("averaging.average", "averaging.nesterov", "method", "max_inner_steps", "inner_tol"),
    *("maximize", "centered", "fused", "capturable"),
)


class Client(Protocol):
    """What is checked: one of our optimizers, or the sets that `constrain` has put around another."""

    state: Any
    defaults: Group
    process_group: Any

    def _groups(self) -> list[Group]: ...

    def _settings(self, group: Group) -> Settings: ...

    def _prepare(self, new: set[int]) -> bool:
        """Get ready for the parameters of these ids, and tell whether that may have changed a set."""


@dataclass
class _Snapshot:
    """A group's parameters as they are. None of it is read from the device."""

    rules: tuple[Any, ...]
    places: list[tuple[Any, ...]]  # these change when weights are rebound or moved, or get another state
    versions: list[int]
    task: Task = field(compare=False)  # it holds the parameters and their states, so no others take their ids

    @staticmethod
    def of(task: Task) -> "_Snapshot":
        data, states = shards(task.params), task.states
        # An address can be used again once it is freed, so the storage itself is compared.
        storages = map(weakref.ref, map(Tensor.untyped_storage, data))
        layouts = (map(each, data) for each in (Tensor.storage_offset, Tensor.stride, Tensor.size))
        places = zip(map(id, task.params), storages, *layouts, map(id, states), map(len, states), strict=True)
        rules = constraint_of(task.group), _LASTING(task.settings)
        return _Snapshot(rules, list(places), _versions(task.params), task)

    def entry(self, place: int) -> tuple[Any, ...]:
        return self.rules, self.places[place], self.versions[place]


def _versions(params: list[Tensor]) -> list[int]:
    own, data = list(map(_VERSION, params)), shards(params)
    return own if data is params else list(map(add, own, map(_VERSION, data)))


class Checker:
    """Remembers how each step left the weights, so that only those changed since are measured again."""

    def __init__(self) -> None:
        self._last: dict[int, _Snapshot] = {}  # by group
        self._left: dict[int, tuple[_Snapshot, int]] = {}  # by parameter, with its place there
        self._moving: dict[int, Task] = {}
        self._compared = False
        self.skipped: set[int] = set()  # the ids of the parameters that had no gradient
        self.warned: set[Any] = set()

    def check(self, optimizer: Client) -> list[Task]:
        """Return what is to move, and allocate the state of every parameter that has a gradient."""
        tasks, changed = self._survey(optimizer)
        if changed and capturing():
            raise refusal("the step", "the weights have to be checked, so first take one with lr > 0")
        if changed and optimizer._prepare(changed):
            tasks, changed = self._survey(optimizer)
        complaints = self._compare_ranks(optimizer, tasks)
        outside: set[int] = set()
        for index, task in enumerate(tasks):
            if changed and (new := changed.intersection(map(id, task.params))):
                if task.settings.joint:
                    new.update(map(id, task.params))
                check_group(task.group, index, optimizer.defaults)
                _refresh_states(task, new, index)
                found, far = find_outside(task.select(new), optimizer.process_group)
                complaints |= self._complain(far, task.group, index)
                outside |= found
        for cause, complaint in complaints.items():
            if cause not in self.warned:
                warn(complaint)
                self.warned.add(cause)
        if changed:
            for task in tasks:
                _commit(task, optimizer.state)
        self._moving = {index: task for index, task in enumerate(tasks) if task.settings.lr}
        return [part for task in self._moving.values() for part in _divided(task, outside)]

    def remember(self) -> None:
        """Note the weights as the step has left them."""
        for index, task in self._moving.items():
            if (last := self._last.get(index)) and last.task.stamp is task.stamp:
                last.versions = _versions(task.params)
            else:
                self._last[index] = snapshot = _Snapshot.of(task)
                self._left.update((id(param), (snapshot, at)) for at, param in enumerate(task.params))

    def _survey(self, optimizer: Client) -> tuple[list[Task], set[int]]:
        """Return each group's parameters that have a gradient, and the ids of those changed since we left."""
        groups = optimizer._groups()
        settings = list(map(optimizer._settings, groups))
        if capturing():
            require_capturable(groups, settings, optimizer)
        tasks, skipped, changed = [], set[int](), set[int]()
        for index, group in enumerate(groups):
            params = _with_gradients(group)
            if len(params) < len(group["params"]):
                skipped |= set(map(id, group["params"])).difference(map(id, params))
            task = Task.of(group, settings[index]).with_states(params, optimizer.state)
            task = task._replace(stamp=object())
            if (now := _Snapshot.of(task)) == (last := self._last.get(index)):
                task = task._replace(stamp=last.task.stamp)  # type: ignore[union-attr]
            else:
                changed.update(self._differences(now))
            tasks.append(task)
        here = len(skipped), len(changed)
        agree(groups, optimizer.process_group, skipped, changed)
        if (more := len(skipped) - here[0]) and "ranks" not in self.warned:
            self.warned.add("ranks")
            warn(f"{more} parameters have no gradient on another rank, so all ranks skip them")
        if (len(skipped), len(changed)) != here:
            rest = {id(param) for task in tasks for param in task.params} - skipped
            tasks = [task.select(rest)._replace(stamp=object()) for task in tasks]
        self.skipped = skipped
        return tasks, changed - skipped

    def _differences(self, now: _Snapshot) -> Iterator[int]:
        for place, key in enumerate(map(id, now.task.params)):
            if key not in self._left or _Snapshot.entry(*self._left[key]) != now.entry(place):
                yield key

    def _compare_ranks(self, optimizer: Client, tasks: list[Task]) -> dict[Any, str]:
        if self._compared or optimizer.process_group is not None or not any(t.settings.lr for t in tasks):
            return {}
        self._compared = True
        if not differs_elsewhere([task.group for task in tasks]):
            return {}
        return {
            "sets": "another rank has other sets for parameters of the same shapes. If they are replicas "
            "they will drift apart: make sets that go by the weights, as with relative=, after wrapping "
            "the model"
        }

    def _complain(self, far: set[int], group: Group, index: int) -> dict[Any, str]:
        """Return a warning for each cause: a parameter's start, a write to it, or any change of a set."""
        complaints: dict[Any, str] = {}
        constraint = constraint_of(group)
        for place, param in enumerate(group["params"]):
            if id(param) in far and not (complaints and group.get("joint")):
                what = describe_joint(group, index) if group.get("joint") else describe(group, index, place)
                complaint = f"{what} lies outside {constraint!r}"
                if group["infeasible"] == "raise":
                    raise ValueError(f"{complaint}; infeasible='repair' would move it inside")
                left = self._left.get(id(param))
                if left is not None and left[0].rules[0] != constraint:
                    ending = ", and is moved inside, as are all weights whenever their set changes"
                    complaints.setdefault("set", complaint + ending)
                else:
                    complaints[id(param), left is None] = f"{complaint}, and is moved inside"
        return complaints


def _with_gradients(group: Group) -> list[Tensor]:
    """Return those that are to move, each once. The tensors of a joint rule move if any of them does."""
    params = [param for param in group["params"] if param.grad is not None]
    if params and group.get("joint"):
        params = [param for param in group["params"] if param.grad is not None or param.requires_grad]
    return params if len(set(map(id, params))) == len(params) else list(dict.fromkeys(params))


def _divided(task: Task, outside: set[int]) -> list[Task]:
    """Part the parameters that are to be repaired from the others."""
    if not outside or outside.isdisjoint(ids := set(map(id, task.params))):
        return [task]
    task = task._replace(stamp=None)
    return [task.select(outside)._replace(repair=True), task.select(ids - outside)]


def _commit(task: Task, states: dict[Tensor, State]) -> None:
    """Put the task's states into the optimizer's own dicts, which users may hold on to."""
    for at, (param, state) in enumerate(zip(task.params, task.states, strict=True)):
        task.states[at] = live = states[param]
        if live is not state:
            live.clear()
            live.update(state)


def _refresh_states(task: Task, new: set[int], index: int) -> None:
    group, limits = task.group, task.constraint and task.constraint.limits
    for at, param in enumerate(task.params):
        try:
            if id(param) in new:
                task.states[at] = refresh(task.states[at], param, task.settings, limits)
        except ValueError as error:
            name = describe(group, index, list(map(id, group["params"])).index(id(param)))
            raise ValueError(f"{name}: {error}; after resizing it, delete optimizer.state[param]") from None
