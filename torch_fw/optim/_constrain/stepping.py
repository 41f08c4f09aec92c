"""What happens around each step of an optimizer that has rules: which update rule sees to which of them."""

from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_compiling

from ...constraints.adapter import as_stacked
from .._base import FrankWolfeOptimizer
from .._ranks.layout import has_values, whole
from .._step.capture import refusal
from .._step.settings import capturing
from ..options import Group
from .approach import Approach
from .bindings import Binding, compare_ranks, locate, overridden
from .clamps import clamp
from .holding import bring_inside
from .memory import Memory
from .optimizers import has_a_rate, penalty_of, stands_still
from .projector import Projector
from .saving import Saving


class Stepping:
    """`_correct` comes before the optimizer reads the gradients, and `_finish` after the last write."""

    def __init__(self, bindings: list[Binding], memory: Memory) -> None:
        self.bindings, self.memory, self._saving = bindings, memory, Saving(memory)
        self._projector, self._approach = Projector(memory.state), Approach(memory.state)
        self._layout: Any = None  # the number of groups when the parameters were last located
        self._settled: set[Binding] = set()  # those that only a clamp sees to, after their first step
        self._clamps: dict[Any, list[Tensor]] = {}
        self._open: list[Binding] = []  # all others
        self._inside_at: dict[
            Binding, int
        ] = {}  # the version at which one without a gradient was last inside
        self._compared = self._wrapped = False
        # The calls in progress: those that are guarded, those of wrappers, and `step` within `step`.
        self._calls = self._wrappers = self._nested = 0
        self._due = self._awaits_closure = self._only_allocates = False

    def overridden(self, optimizer: Any) -> list[Group]:
        """Return the groups of one of our optimizers, with the rules' sets in them."""
        self._locate(optimizer)
        return overridden(optimizer, self.bindings)

    def groups(self, optimizer: Any, bindings: list[Binding] | None = None) -> list[Group]:
        """Return groups of these bindings, or else of all that our own optimizer does not see to."""
        if bindings is None:
            self._locate(optimizer)
            self._take_up(optimizer)
            bindings = [binding for binding in self.bindings if not binding.native]
        found: dict[Any, Group] = {}
        for binding in bindings:
            if binding.place is None or binding.constraint is None:
                continue
            key: Any = binding.place[0], id(binding.constraint), binding.deadline, *binding.options.values()
            theirs = optimizer.param_groups[binding.place[0]]
            if (group := found.get(key := id(binding.peers) if binding.peers else key)) is None:
                found[key] = group = {
                    **binding.options, "params": [], "param_names": [], "constraint": binding.constraint,
                    "moves": self._moves(optimizer, theirs), "correction": binding.correction,
                    "maximize": bool(theirs.get("maximize")), "penalty": penalty_of(optimizer, theirs),
                    "deadline": binding.deadline, "checksum": binding.checksum, "wrapped": self._wrapped,
                }  # fmt: skip
                for peer in (peer for peer in binding.peers or () if peer.place):
                    self.memory.state[peer.param] = peer.states[peer.param]  # it may be another optimizer's
                    group["params"].append(peer.param)
                    group["param_names"].append(peer.name)
            if binding.peers:
                read = bool(theirs.get("maximize")), penalty_of(optimizer, theirs)
                group.setdefault("stepped", {})[id(binding.param)] = read
                group["moves"] |= self._moves(optimizer, theirs)
            else:
                group["params"].append(binding.param)
                group["param_names"].append(binding.name)
        return list(found.values())

    def _moves(self, optimizer: Any, group: Group) -> bool:
        if has_a_rate(group):
            return True
        return not self._only_allocates and (self._wrapped or not stands_still(optimizer))

    def _locate(self, optimizer: Any) -> list[Binding]:
        """Notice parameters that were added or swapped. Return the bindings that have lost theirs."""
        if self._in_place(groups := optimizer.param_groups):
            return []
        lost = locate(self.bindings, groups)
        self._layout = None if lost else len(groups)
        self._sort()
        return lost

    def _in_place(self, groups: list[Group]) -> bool:
        try:
            for binding in self.bindings:
                if (place := binding.place) and groups[place[0]]["params"][place[1]] is not binding.param:
                    return False
        except IndexError:
            return False
        return self._layout == len(groups)

    def _sort(self) -> None:
        self._clamps, self._open = {}, []
        for binding in (binding for binding in self.bindings if binding.place):
            if binding.place and binding in self._settled:
                key = binding.place[0], as_stacked(binding.constraint).limits, binding.param.dtype
                self._clamps.setdefault(key, []).append(binding.param)
            else:
                self._open.append(binding)

    def call(self, optimizer: Any, method: Any, args: Any, kwargs: Any, wraps: bool, writes: bool) -> Any:
        """Run a guarded method. Within a wrapper's, the weights are projected only when that returns."""
        self._calls, self._wrappers, nested = self._calls + 1, self._wrappers + wraps, self._nested
        try:
            result = method(*args, **kwargs)
            if wraps and self._wrappers == 1 and self._due:
                self._finish(optimizer)
        except BaseException:
            self._awaits_closure = False
            self._projector.restore()
            if self._due or self._approach.started:
                self._finish(optimizer)
                self._hold(optimizer, self.bindings)  # the interruption may have been in our own part
            raise
        finally:
            self._calls, self._wrappers, self._nested = self._calls - 1, self._wrappers - wraps, nested
        if writes:
            self._hold(optimizer, self.bindings)
        return result

    def _before_step(self, optimizer: Any, args: Any, kwargs: Any) -> Any:
        self._nested += self._calls > 0
        if self._nested > 1:  # a subclass calls its parent's step
            return None
        # Where clamps are all, even the wrapper that keeps a compiler out would show on a small model.
        if is_compiling() or self._open or not (self._compared and self._in_place(optimizer.param_groups)):
            return self._prepare(optimizer, args, kwargs)
        self._due = True
        return None

    def _after_step(self, optimizer: Any, args: Any, kwargs: Any) -> None:
        self._nested -= self._nested > 0
        if self._nested:
            return
        if self._awaits_closure:  # the optimizer has ignored it
            self._correct(optimizer)
        if self._wrappers:
            self._projector.restore()
        else:
            (self._finish if is_compiling() or self._open else self._clamp)(optimizer)

    @torch._disable_dynamo
    def _prepare(self, optimizer: Any, args: Any, kwargs: Any) -> Any:
        if self._due and self._wrappers:  # a wrapper steps twice
            self._finish(optimizer)
        self._due = False
        if lost := self._locate(optimizer):
            raise ValueError(
                f"{type(optimizer).__name__} no longer holds {lost[0].name}, so its rule cannot be kept. "
                "DeepSpeed and FullyShardedDataParallel flatten parameters; use "
                "torch.distributed.fsdp.fully_shard (FSDP2)"
            )
        if not self._compared:
            self._before_the_first_step(optimizer)
            self._compared = True
        closure = args[1] if args[1:] else kwargs.get("closure")
        if not (callable(closure) and self._open):
            return self._correct(optimizer)
        self._awaits_closure = True

        def corrected() -> Any:
            self._projector.restore()
            if self._due:  # the optimizer calls it again, in the middle of its step
                return closure()
            loss = closure()
            self._correct(optimizer)
            return loss

        return (
            ((args[0], corrected, *args[2:]), kwargs) if args[1:] else (args, kwargs | {"closure": corrected})
        )

    def _before_the_first_step(self, optimizer: Any) -> None:
        self._take_up(optimizer)
        compare_ranks(optimizer, self.bindings)

    @torch._disable_dynamo
    def _correct(self, optimizer: Any) -> None:
        self._awaits_closure = False
        if self._open and not self._projector.in_a_step:
            self._take_up(optimizer)
            self._only_allocates = not (self.memory.begun and optimizer.state) and _is_idle(optimizer)
            groups = self.groups(optimizer, [binding for binding in self._open if not binding.native])
            approaching, self._projector.groups = self._approach.divide(groups)
            if approaching and capturing():
                cause = "a structure, or a rule before within=, counts steps on the CPU"
                raise refusal(f"parameter {approaching[0].groups[0]['param_names'][0]}", cause)
            with ExitStack() as stack:
                # An optimizer of second order goes back through a graph that has saved these weights.
                for each in (each for each in self._open if getattr(each.param.grad, "requires_grad", False)):
                    stack.enter_context(torch.autograd._unsafe_preserve_version_counter(each.param))
                self._projector.before()
                self._approach.before(approaching, self._only_allocates)
        self._due = True

    def _clamp(self, optimizer: Any) -> None:
        with torch.set_grad_enabled(False):
            for (index, limits, _), params in self._clamps.items():
                if self._moves(optimizer, optimizer.param_groups[index]):
                    clamp(params, limits)
        self._due = False

    @torch._disable_dynamo
    def _finish(self, optimizer: Any) -> None:
        self._clamp(optimizer)
        if not self._open:
            return
        self._due = True
        approached, moved = bool(self._approach.started), set(map(id, self._projector.after()))
        self._approach.after()
        self._due = False
        self._keep_centers(optimizer)
        inside = set() if self._only_allocates else self._hold_idle(optimizer)
        self.memory.begun |= approached or any(map(has_a_rate, optimizer.param_groups)) or bool(moved)
        self._only_allocates = False
        moved.update(id(each.param) for each in inside)
        if settled := [each for each in self._open if id(each.param) in moved and each.clamps]:
            self._settled.update(settled)
            self._sort()

    def _hold_idle(self, optimizer: Any) -> set[Binding]:
        """See to the parameters that had no gradient, unless they are frozen or as they were last time."""
        idle = self._projector.idle | self._approach.idle
        if isinstance(optimizer, FrankWolfeOptimizer):
            idle |= optimizer._checker.skipped & {id(each.param) for each in self._open if each.native}
        due = [each for each in self._open if id(each.param) in idle and each.param.requires_grad]
        due = [each for each in due if self._inside_at.get(each) != each.param._version]
        inside = self._hold(optimizer, due, at_rest=False) if due else set()
        self._inside_at.update({binding: binding.param._version for binding in inside})
        return inside

    def _hold(self, optimizer: Any, bindings: list[Binding], at_rest: bool = True) -> set[Binding]:
        """Put those into their sets whose rule is in force, with no step. Return them."""
        groups = self.groups(optimizer, self.bindings)
        chosen = {id(each.param): each for each in bindings if each.param.requires_grad}
        inside: set[Binding] = set()
        for group, taken in zip(groups, self._approach.steps_taken(groups), strict=True):
            within = group["deadline"].within
            in_force = taken >= within and (at_rest or within or group["moves"])
            due = [param for param in group["params"] if in_force and id(param) in chosen]
            inside.update(chosen[id(param)] for param in due)
            group["params"] = (
                [p for p in group["params"] if p.requires_grad] if due and "stepped" in group else due
            )
        states = self.memory.state | {
            each.param: optimizer.state.get(each.param, {}) for each in inside if each.native
        }
        bring_inside(groups, states)
        return inside

    def _keep_centers(self, optimizer: Any) -> None:
        for binding in self._open:
            if binding.native and binding.options["centered"]:
                self.memory.keep_center(binding.param, optimizer.state)

    def _take_up(self, optimizer: Any) -> None:
        self._saving.take_up(optimizer, self._open)
        self._keep_centers(optimizer)


def _is_idle(optimizer: Any) -> bool:
    """Tell the step with which a distributed checkpoint fills the state from the first of a warm-up."""
    if any(map(has_a_rate, optimizer.param_groups)):
        return False
    given = (param.grad for group in optimizer.param_groups for param in group["params"] if has_values(param))
    return not any(grad is not None and bool(whole(grad).to_dense().any()) for grad in given)
