"""The first stage of a step: finds the parameters to move, and refuses before anything has changed."""

import weakref
from dataclasses import dataclass
from typing import Any, Protocol

from torch import Tensor
from torch._subclasses import FakeTensor

from ...constraints.adapter import as_stacked
from .._ranks.agreement import agree, differs_elsewhere
from .._ranks.layout import local
from ..options import Group, check_group, constraint_of, describe, describe_joint
from . import feasibility
from .capture import refusal, require_capturable
from .load import load_weights
from .plan import plan
from .scratch import Scratch
from .settings import Settings, State, Task, capturing
from .state import refresh
from .warning import warn


class Client(Protocol):
    """What is checked: one of our optimizers, or the sets that `constrain` has put around another."""

    state: Any
    defaults: Group
    process_group: Any

    def _groups(self) -> list[Group]: ...

    def _settings(self, group: Group) -> Settings: ...

    def _prepare(self, new: set[int]) -> bool:
        """Get ready for the parameters of these ids, and tell whether that may have changed a set."""


def has_values(param: Tensor) -> bool:
    return not (param.is_meta or isinstance(param, FakeTensor))


def _place(data: Tensor, state: State) -> tuple[Any, ...]:
    """Return what changes when weights are rebound or moved, or their state is replaced."""
    # An address can be used again once it is freed, so the storage itself is compared.
    storage = weakref.ref(data.untyped_storage())
    return storage, data.storage_offset(), data.stride(), data.shape, id(state), len(state)


def _rules(constraint: Any, settings: Settings) -> tuple[Any, ...]:
    """Return what decides the state and the checks: the set, and the options that no scheduler changes."""
    return constraint, settings.averaging.average, settings.method, settings[4:10]


@dataclass(slots=True)
class _Left:
    """How the last step left a parameter. None of it is read from the device."""

    rules: tuple[Any, ...]
    place: tuple[Any, ...]
    state: State  # held, so that no other takes its id
    version: int = -1  # grows with every write in place, to the parameter or to its shard


class Checker:
    """Remembers how each step left the weights, so that only those changed since are measured again."""

    def __init__(self) -> None:
        self._left: dict[int, _Left] = {}
        self._moving: list[tuple[tuple[Any, ...], Task]] = []
        self._changed: set[int] = set()
        self._compared = False
        self.diameters: dict[Any, Tensor] = {}  # forgotten when a set or a parameter changes
        self.skipped: set[int] = set()  # the ids of the parameters that had no gradient
        self.warned: set[Any] = set()

    def check(self, optimizer: Client, scratch: Scratch) -> list[Task]:
        """Return what is to move, and allocate the state of every parameter that has a gradient."""
        groups, settings, rules, skipped, changed = self._survey(optimizer)
        if changed and capturing():
            raise refusal("the step", "the weights have to be checked, so first take one with lr > 0")
        if changed and optimizer._prepare(changed - skipped):
            groups, settings, rules, skipped, changed = self._survey(optimizer)
        complaints: dict[Any, str] = {}
        if not self._compared and optimizer.process_group is None and any(each.lr for each in settings):
            self._compared = True
            if differs_elsewhere(groups):
                complaints["sets"] = (
                    "another rank has other sets for parameters of the same shapes. If they are replicas "
                    "they will drift apart: make sets that go by the weights, as with relative=, after "
                    "wrapping the model"
                )
        tasks, self._moving, self._changed, self.skipped = [], [], changed, skipped
        for index, group in enumerate(groups):
            params = [param for param in group["params"] if id(param) not in skipped]
            params = list(dict.fromkeys(params)) if len(set(map(id, params))) < len(params) else params
            constraint = None if rules[index][0] is None else as_stacked(rules[index][0])
            task = Task(settings[index], constraint, params, [optimizer.state.get(p, {}) for p in params])
            outside: set[int] = set()
            if changed and (new := {id(param) for param in params} & changed):
                new.update(map(id, params if task.settings.joint else ()))
                check_group(group, index, optimizer.defaults)
                self.diameters.clear()
                _refresh_states(task, new, group, index)
                outside, far = _outside(task.select(new), optimizer.process_group, scratch)
                complaints |= self._complain(far, group, index)
            if outside:
                tasks.append(task.select(outside)._replace(repair=True))
            tasks.append(task.select({id(param) for param in params} - outside) if outside else task)
            self._moving += [(rules[index], task)] if task.settings.lr else []
        for cause, complaint in complaints.items():
            if cause not in self.warned:
                warn(complaint)
                self.warned.add(cause)
        for task in [*tasks, *(task for _, task in self._moving)] if changed else ():
            _commit(task, optimizer.state)
        return [task for task in tasks if task.settings.lr]

    def remember(self) -> None:
        """Note the weights as the step has left them."""
        for rules, task in self._moving:
            for param, state in zip(task.params, task.states, strict=True):
                data = local(param)
                if id(param) in self._changed:
                    self._left[id(param)] = _Left(rules, _place(data, state), state)
                self._left[id(param)].version = param._version + data._version

    def _survey(self, optimizer: Client) -> tuple[list[Group], list[Settings], list[Any], set[int], set[int]]:
        """Read the groups. Find the parameters without a gradient, and those changed since we left them."""
        groups = optimizer._groups()
        settings = [optimizer._settings(group) for group in groups]
        if capturing():
            require_capturable(groups, settings, optimizer.process_group)
        rules = [_rules(constraint_of(group), each) for group, each in zip(groups, settings, strict=True)]
        skipped, changed = set(), set()
        for group, rule in zip(groups, rules, strict=True):
            joins = group.get("joint") and any(param.grad is not None for param in group["params"])
            for param in group["params"]:
                if param.grad is None and not (joins and param.requires_grad):
                    skipped.add(id(param))
                    continue
                left, data = self._left.get(id(param)), local(param)
                if (
                    left is None
                    or left.version != param._version + data._version
                    or left.rules != rule
                    or left.place != _place(data, optimizer.state.get(param, {}))
                ):
                    changed.add(id(param))
        here = set(skipped)
        agree(groups, optimizer.process_group, skipped, changed)
        if skipped != here and "ranks" not in self.warned:
            self.warned.add("ranks")
            warn(f"{len(skipped - here)} parameters have no gradient on another rank, so all ranks skip them")
        return groups, settings, rules, skipped, changed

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
                if left is not None and left.rules[0] != constraint:
                    ending = ", and is moved inside, as are all weights whenever their set changes"
                    complaints.setdefault("set", complaint + ending)
                else:
                    complaints[id(param), left is None] = f"{complaint}, and is moved inside"
        return complaints


def _commit(task: Task, states: dict[Tensor, State]) -> None:
    """Put the task's states into the optimizer's own dicts, which users may hold on to."""
    for at, (param, state) in enumerate(zip(task.params, task.states, strict=True)):
        task.states[at] = live = states[param]
        if live is not state:
            live.clear()
            live.update(state)


def _refresh_states(task: Task, new: set[int], group: Group, index: int) -> None:
    limits = task.constraint and task.constraint.limits
    for at, param in enumerate(task.params):
        try:
            if id(param) in new:
                task.states[at] = refresh(task.states[at], param, task.settings, limits)
        except ValueError as error:
            name = describe(group, index, list(map(id, group["params"])).index(id(param)))
            raise ValueError(f"{name}: {error}; after resizing it, delete optimizer.state[param]") from None


def _outside(task: Task, process_group: Any, scratch: Scratch) -> tuple[set[int], set[int]]:
    """Return the ids of the parameters outside, and of those that their own rounding does not excuse."""
    outside: set[int] = set()
    far: set[int] = set()
    if task.settings.lr and task.constraint is not None and task.constraint.supports("contains"):
        for bucket in plan([task.select({id(p) for p in task.params if has_values(p)})], process_group):
            with scratch:
                x, _, stored, *_ = load_weights(bucket, scratch)
                if found := feasibility.outside(bucket, x, x, x[0].dtype):
                    outside.update(map(id, found if task.settings.carries else ()))
                    far.update(map(id, feasibility.outside(bucket, x, stored, bucket.dtype)))
    return outside | far, far
