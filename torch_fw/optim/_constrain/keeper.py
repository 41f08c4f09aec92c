"""Keeping the rules of one optimizer: each goes to `Clamp`, `Projector` or `Approach`."""

import warnings
import weakref
from collections import defaultdict
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor

from ...constraints.adapter import as_stacked
from .._base import FrankWolfeOptimizer
from .._fast.feasibility import bring_inside
from .._joint import room_left
from .._step.settings import State
from ..options import Group, names_of
from .approach import Approach, Schedule
from .bindings import OPTIONS, Binding, compare_ranks, group_of, locate
from .clamps import Clamp
from .filters import Filters
from .optimizers import has_a_rate, moves_by_rows, only_allocates, reading_of, stands_still
from .projector import Projector


class Keeper:
    """`before` comes before the optimizer reads the gradients, and `after` follows the last write."""

    def __init__(self, bindings: list[Binding]) -> None:
        self.state: dict[Tensor, State] = defaultdict(dict)  # of the parameters in `groups`
        self.others_write = False  # whether more than the optimizer moves the weights in a step
        self.in_step = self._allocates = False
        self.projector = Projector(self.state)
        self._stepped: list[Binding] = []  # all, once there has been a step
        weakref.finalize(self, _warn_if_early, self._stepped)
        self.set_bindings(bindings)

    def set_bindings(self, bindings: list[Binding]) -> None:
        self.bindings = self.unsettled = bindings  # a box is settled, and only clamped, after its first step
        self._layout: list[list[int]] = []  # the ids in each group when the parameters were last located
        self._inside_at: dict[Tensor, int] = {}  # the version at which an idle parameter was last put inside
        self._clamp, self._approach, self._compared = Clamp(), Approach(self.state), False
        self.state.clear()
        if self._stepped:
            self._stepped[:] = bindings

    def has_moved(self, optimizer: Any) -> bool:
        return self._layout != [[*map(id, group["params"])] for group in optimizer.param_groups]

    def locate(self, optimizer: Any) -> None:
        """Notice parameters that were added or swapped."""
        if self.has_moved(optimizer):
            locate(self.bindings, optimizer)
            self._layout = [[*map(id, group["params"])] for group in optimizer.param_groups]
            self._clamp, self.unsettled = Clamp(), self.bindings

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
        self._clamp.after(optimizer, self._moves)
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
        self._stepped[:] = self.bindings

    def _settle(self, inside: set[Tensor]) -> None:
        unsettled, self.unsettled = self.unsettled, []
        for each in unsettled:
            is_sparse = getattr(each.param.grad, "is_sparse", False)
            if each.place and each.param in inside and each.clamps and not is_sparse:
                self._clamp.add(each.param, each.place[0], as_stacked(each.constraint).limits)
            else:
                self.unsettled.append(each)

    def _hold_idle(self, optimizer: Any) -> list[Tensor]:
        """See to the parameters that had no gradient, unless they are as they were last time."""
        idle = self.projector.checker.skipped | self._approach.idle
        if isinstance(optimizer, FrankWolfeOptimizer):
            idle |= optimizer._checker.skipped & {id(each.param) for each in self.unsettled if each.native}
        found = (each for each in self.unsettled if id(each.param) in idle)
        written = (each for each in found if self._inside_at.get(each.param) != each.param._version)
        due = [b for b in written if b.place and (b.deadline.within or self._moves(optimizer, b.place[0]))]
        return self.hold(optimizer, due) if due else []

    def hold(self, optimizer: Any, bindings: list[Binding]) -> list[Tensor]:
        """Put those into their sets, with no step, whose rule is in force and who are not frozen."""
        due = [each for each in bindings if each.param.requires_grad and each.in_force]
        for group in (groups := self.groups(optimizer, due)):
            group["params"] = [param for param in group["params"] if param.requires_grad]
        native = {each.param: optimizer.state.get(each.param, {}) for each in due if each.native}
        bring_inside(groups, self.state | native)
        self._inside_at.update({each.param: each.param._version for each in due})
        return [each.param for each in due]

    def overridden(self, optimizer: FrankWolfeOptimizer) -> list[Group]:
        """Return the groups of one of our optimizers, cut into parts that have the rules' sets."""
        self.locate(optimizer)
        bound, found = {id(binding.param): binding for binding in self.bindings}, list[Group]()
        for index, group in enumerate(optimizer._own_groups()):
            parts: dict[Any, Group] = {}
            for param, name in names_of(group, index).items():
                binding = bound.get(id(param))
                key = binding and (id(binding.constraint), *binding.options.values(), param.shape)
                if key not in parts:
                    parts[key] = group | {"params": [], "param_names": []}
                if binding and not parts[key]["params"]:
                    own = binding.options | {"constraint": binding.constraint} if binding.native else OPTIONS
                    parts[key].update(own | optimizer._under_a_rule(group, binding.native))
                parts[key]["params"].append(param)
                parts[key]["param_names"].append(binding.name if binding else name)
            found += parts.values()
        return found

    def groups(self, optimizer: Any, bindings: list[Binding]) -> list[Group]:
        """Sort parameters that step alike into groups. That of a joint rule has all its tensors."""
        alike: dict[Any, dict[Binding, int]] = {}
        for each in bindings:
            if each.place and each.constraint is not None:
                rule = id(each.constraint), each.deadline, *each.options.values()
                key = each.place[0], each.steps_taken, rule
                alike.setdefault(id(each.peers) if each.peers else key, {})[each] = each.place[0]
        return [self._group(optimizer, own) for own in alike.values()]

    def _group(self, optimizer: Any, own: dict[Binding, int]) -> Group:
        """Each binding comes with the index of the optimizer's group that holds it."""
        first, indices = next(iter(own)), set(own.values())
        members = [each for each in first.peers or own if each.place]
        self.state.update({each.param: each.state for each in members})
        group, reads = group_of(members), {at: reading_of(optimizer, at) for at in indices}
        group["maximize"], group["penalty"] = reads[own[first]]
        group["schedule"] = Schedule.of(first, self.others_write)
        on_its_way = group["schedule"] and first.deadline.within  # such steps count at a rate of 0 too
        steps = any(self._moves(optimizer, at) for at in indices)
        group["moves"] = steps or bool(on_its_way and not self._allocates)
        if first.peers:
            group["stepped"] = {id(each.param): reads[at] for each, at in own.items()}
        if first.peers and not isinstance(first.constraint, Filters):
            group["constraint"] = room_left(group, self.state)
        group["by_rows"] = not self.others_write and moves_by_rows(optimizer, own[first])
        return group

    def _moves(self, optimizer: Any, index: int) -> bool:
        if has_a_rate(optimizer.param_groups[index]):
            return True
        return not self._allocates and (self.others_write or not stands_still(optimizer))


def _warn_if_early(bindings: list[Binding]) -> None:
    if late := next((each for each in bindings if each.steps_taken and not each.in_force), None):
        ended = f"the run has ended at step {late.steps_taken} of within={late.deadline.within}"
        advice = "resume it, or call finish() on constrain's handle"
        message = f"{ended}, so {late.name} does not obey its rule yet: {advice}"
        warnings.warn(message, RuntimeWarning, stacklevel=1)
