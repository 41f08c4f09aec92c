"""Keeping the rules of one optimizer: each goes to `clamp`, `Projector` or `Approach`."""

import warnings
import weakref
from collections import defaultdict
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor

from ...constraints.adapter import as_stacked
from .._base import FrankWolfeOptimizer
from .._fast.buckets import SMALL
from .._step.settings import State
from ..options import Group
from .approach import Approach, Schedule
from .bindings import Binding, compare_ranks, locate, overridden
from .clamps import clamp
from .frozen import room_left
from .holding import bring_inside
from .optimizers import has_a_rate, only_allocates, penalty_of, stands_still
from .projector import Projector


class Keeper:
    """`before` comes before the optimizer reads the gradients, and `after` follows the last write."""

    def __init__(self, bindings: list[Binding]) -> None:
        self.state: dict[Tensor, State] = defaultdict(dict)  # of the parameters in `groups`
        self.others_write = False  # whether more than the optimizer moves the weights in a step
        self.in_step = self._allocates = False
        self.projector = Projector(self.state)
        self._unfinished: list[Any] = []  # the first late parameter's name, its steps and its `within`
        weakref.finalize(self, _warn_of, self._unfinished)
        self.set_bindings(bindings)

    def set_bindings(self, bindings: list[Binding]) -> None:
        self.bindings = self.unsettled = bindings  # a box is settled, and only clamped, after its first step
        self._clamps: dict[Any, list[Tensor]] = {}  # by group, bounds, dtype and size
        self._layout: list[list[int]] = []  # the ids in each group when the parameters were last located
        self._approach, self._compared = Approach(self.state), False
        self.state.clear()
        if self._unfinished:
            self._note_unfinished()

    def has_moved(self, optimizer: Any) -> bool:
        return self._layout != [[*map(id, group["params"])] for group in optimizer.param_groups]

    def locate(self, optimizer: Any) -> None:
        """Notice parameters that were added or swapped."""
        if self.has_moved(optimizer):
            locate(self.bindings, optimizer)
            self._layout = [[*map(id, group["params"])] for group in optimizer.param_groups]
            self._clamps, self.unsettled = {}, self.bindings

    def before(self, optimizer: Any) -> None:
        if not self._compared:
            compare_ranks(optimizer, self.bindings)
            self._compared = True
        self._allocates = only_allocates(optimizer)
        groups = self.groups(optimizer, [each for each in self.unsettled if not each.native])
        self.projector.groups = [group for group in groups if not group["schedule"]]
        with ExitStack() as stack:
            # An optimizer of second order goes back through a graph that has saved these weights.
            for each in (each for each in self.unsettled if getattr(each.param.grad, "requires_grad", False)):
                stack.enter_context(torch.autograd._unsafe_preserve_version_counter(each.param))
            self.projector.before()
            self._approach.before([group for group in groups if group["schedule"]])

    def after(self, optimizer: Any) -> None:
        with torch.set_grad_enabled(False):
            for (index, limits, _), params in self._clamps.items():
                if self._moves(optimizer, optimizer.param_groups[index]):
                    clamp(params, limits)
        if self.unsettled:
            inside = set(self.projector.after())
            self._approach.after()
            if not self._allocates:
                self._count(self.unsettled)
                self._settle(inside.union(self._hold_idle(optimizer)))
        self.in_step = self._allocates = False

    def abort(self, optimizer: Any) -> None:
        """End a step that has raised, perhaps in our own part of it."""
        self.projector.restore()
        if self.in_step or self._approach.started:
            self.after(optimizer)
            self.hold(optimizer, self.bindings)

    def finish(self, optimizer: Any, bindings: list[Binding]) -> None:
        """Take step `within` of these rules now, without the optimizer and without gradients."""
        late = [each for each in bindings if not each.in_force]
        with ExitStack() as stack:
            for each in late:
                stack.callback(setattr, each.param, "grad", each.param.grad)
                each.param.grad, each.steps_taken = None, each.deadline.within - 1
            self._approach.before(self.groups(optimizer, late))
            self._approach.after()
        self._count(late)
        self.hold(optimizer, bindings)

    def _count(self, bindings: list[Binding]) -> None:
        for binding in bindings:
            binding.steps_taken += 1
        self._note_unfinished()

    def _note_unfinished(self) -> None:
        late = next((each for each in self.bindings if each.steps_taken and not each.in_force), None)
        self._unfinished[:] = [late.name, late.steps_taken, late.deadline.within] if late else []

    def _settle(self, inside: set[Tensor]) -> None:
        unsettled, self.unsettled = self.unsettled, []
        for each in unsettled:
            if each.place and each.param in inside and each.clamps:
                alike = each.param.dtype, each.param.numel() < SMALL
                key = each.place[0], as_stacked(each.constraint).limits, alike
                self._clamps.setdefault(key, []).append(each.param)
            else:
                self.unsettled.append(each)

    def _hold_idle(self, optimizer: Any) -> list[Tensor]:
        """See to the parameters that had no gradient, unless they are as they were last time."""
        idle = self.projector.idle | self._approach.idle
        if isinstance(optimizer, FrankWolfeOptimizer):
            idle |= optimizer._checker.skipped & {id(each.param) for each in self.unsettled if each.native}
        due = [
            each
            for each in self.unsettled
            if each.place and id(each.param) in idle and each.inside_at != each.param._version
            if each.deadline.within or self._moves(optimizer, optimizer.param_groups[each.place[0]])
        ]
        return self.hold(optimizer, due) if due else []

    def hold(self, optimizer: Any, bindings: list[Binding]) -> list[Tensor]:
        """Put those into their sets, with no step, whose rule is in force and who are not frozen."""
        due = [each for each in bindings if each.param.requires_grad and each.in_force]
        for group in (groups := self.groups(optimizer, due)):
            group["params"] = [param for param in group["params"] if param.requires_grad]
        native = {each.param: optimizer.state.get(each.param, {}) for each in due if each.native}
        bring_inside(groups, self.state | native)
        for each in due:
            each.inside_at = each.param._version
        return [each.param for each in due]

    def overridden(self, optimizer: Any) -> list[Group]:
        """Return the groups of one of our optimizers, with the rules' sets in them."""
        self.locate(optimizer)
        return overridden(optimizer, self.bindings)

    def groups(self, optimizer: Any, bindings: list[Binding]) -> list[Group]:
        """Sort parameters that step alike into groups. That of a joint rule has all its tensors."""
        found: dict[Any, Group] = {}
        for binding in bindings:
            if binding.place is None or binding.constraint is None:
                continue
            theirs = optimizer.param_groups[binding.place[0]]
            alike = binding.place[0], id(binding.constraint), binding.deadline, binding.steps_taken
            key = id(binding.peers) if binding.peers else (*alike, *binding.options.values())
            members = [] if binding.peers and key in found else binding.peers or [binding]
            if key not in found:
                found[key] = binding.group([]) | {
                    "maximize": bool(theirs.get("maximize")),
                    "penalty": penalty_of(optimizer, theirs),
                    "schedule": Schedule.of(binding, self.others_write),
                }
                # The steps towards `within` are taken at a rate of 0 too.
                found[key]["moves"] = bool(found[key]["schedule"] and binding.deadline.within)
            group = found[key]
            group["moves"] = not self._allocates and (group["moves"] or self._moves(optimizer, theirs))
            for member in (each for each in members if each.place):
                self.state[member.param] = member.state
                group["params"].append(member.param)
                group["param_names"].append(member.name)
            if binding.peers:
                read = bool(theirs.get("maximize")), penalty_of(optimizer, theirs)
                group.setdefault("stepped", {})[id(binding.param)] = read
        for group in (group for group in found.values() if "stepped" in group):
            group["constraint"] = room_left(group, self.state)
        return list(found.values())

    def _moves(self, optimizer: Any, group: Group) -> bool:
        return has_a_rate(group) or (
            not self._allocates and (self.others_write or not stands_still(optimizer))
        )


def _warn_of(unfinished: list[Any]) -> None:
    if unfinished:
        name, steps, within = unfinished
        message = (
            f"the run has ended at step {steps} of within={within}, so {name} does not obey its rule yet. "
            "Unless it is to resume, call finish() on what constrain returns before you save the model"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=1)
