"""The update rule of `constrain` for structures, and for any set until step `within`. With P the projection:

    z = the optimizer's proposal, from the last z and the gradient at x
    z ← z + γ·(P(z) − z)      the pull: DC-FW's outer step on ½·dist²(z, set)
    x = z + a·(P(z) − z)      the blend: the weights that the model has between steps

At step k of N = `within`, a structure has a = min(1, k/N) and γ = pull·a/√max(k, N). The best γ fell about as
that root, from 600 steps to 5,000. Other sets have a = 0, and γ = 1 / the steps that are left.

Before step N, a long run renews the pull and the blend only every few steps, with the pulls of all of them.
In between the optimizer moves x, and z moves with it.

The state keeps z − x, and the size of x. If x has another size at the next step, someone has written new
weights, and z starts from those.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from ...constraints.adapter import as_stacked
from ...constraints.numerics import matrices, show_non_finite, spread
from ...constraints.precision import full_precision
from ...constraints.stacked import Slack, StackedSet
from .._ranks.agreement import agree, differs_elsewhere
from .._ranks.layout import whole
from .._step.buckets import Bucket
from .._step.check import has_values
from .._step.load import Tensors, buffers, copy, load_weights, rounds, stack_up, store
from .._step.plan import plan
from .._step.scratch import Scratch
from .._step.settings import State, Task, step_count
from .._step.state import complete, refresh
from .._step.warning import warn
from ..options import Group, describe
from .projector import settings_of

#: What rounding, or adding up other shards, can change a size by.
_SAME_SIZE = 1e-5
_RENEWALS, _LONGEST_WAIT = 100, 8  # so many at least until step `within`, and at most so many steps apart


class Call(NamedTuple):
    """The rules of one call of `constrain` that are ours to keep in this step."""

    groups: list[Group]
    step: int  # the number of this step, from 1
    within: int

    @property
    def pulls(self) -> int:
        """The number of steps whose pull is due in this one, or 0."""
        wait = min(_LONGEST_WAIT, max(1, self.within // _RENEWALS)) if self.step <= self.within else 1
        return 0 if (self.within - self.step) % wait else min(wait, self.step)


class Approach:
    """Does what comes `before` and `after` the optimizer's own step. It shares the projector's state."""

    def __init__(self, state: dict[Tensor, State]) -> None:
        self._state, self._scratch = state, Scratch()
        self._compared = False
        self._known: dict[int, tuple[Any, ...]] = {}  # how each parameter was when its state was checked
        self._started: list[tuple[Bucket, Call, Any]] = []  # with what `_untouched` has found

    def divide(self, groups: list[Group]) -> tuple[list[Call], list[Group]]:
        """Return our groups, by the call of `constrain` that they count steps with, and the projector's."""
        by_call: dict[Any, list[Group]] = {}
        for group in groups:
            by_call.setdefault(group["deadline"], []).append(group)
        ours, others = list[Call](), list[Group]()
        for deadline, members in by_call.items():
            if not (deadline.within or any(as_stacked(group["constraint"]).pull for group in members)):
                others += members  # no need to count their steps
                continue
            states = (self._state.get(param) for group in members for param in group["params"])
            call = Call([], 1 + max(map(step_count, filter(None, states)), default=0), deadline.within)
            for group in members:
                approaches = call.step <= call.within or as_stacked(group["constraint"]).pull
                (call.groups if approaches else others).append(group)
            ours += [call] * bool(call.groups)
        return ours, others

    @torch._disable_dynamo
    def before(self, calls: list[Call]) -> None:
        """Give the optimizer z in place of x."""
        self._started = []
        if calls and not self._compared:
            self._compared = True
            if differs_elsewhere([group for call in calls for group in call.groups]):
                warn("another rank has other sets or another within=, so replicas will drift apart")
        with torch.no_grad():
            due = []
            for call in calls:
                tasks = list(self._tasks(call.groups, last=call.step == max(1, call.within)))
                if call.step > 1 or not _only_allocates(call.groups):
                    due += [(bucket, call) for bucket in plan(tasks, None)]
            for bucket, call in due:
                self._started.append((bucket, call, self._start(bucket, call)))

    def _start(self, bucket: Bucket, call: Call) -> Tensor | None:
        """Reveal z if the pull is due, and tell which weights are as the last step left them."""
        if not bucket.settings.hides:
            return None
        with self._scratch:
            untouched = _untouched(bucket, tensors := load_weights(bucket, self._scratch))
            if call.pulls:
                self._reveal(bucket, tensors, untouched)
        return untouched

    def _tasks(self, groups: list[Group], last: bool) -> Iterator[Task]:
        """A parameter joins at its first gradient, since until then its optimizer wants its state empty."""
        new = [param for group in groups for param in group["params"] if not self._state.get(param)]
        idle = {id(param) for param in new if param.grad is None}
        if new:
            agree(groups, None, idle, set())
        for group in groups:
            task = Task(settings_of(group)._replace(lr=1.0), as_stacked(group["constraint"]), [], [])
            for place, param in enumerate(group["params"]):
                if id(param) not in idle:
                    task.params.append(param)
                    task.states.append(self._checked(param, task, group, place))
                elif last and param.requires_grad and not is_lazy(param):
                    task.params.append(param)
                    task.states.append(complete({}, param, task.settings))
            yield task

    def _checked(self, param: Tensor, task: Task, group: Group, place: int) -> State:
        state = self._state[param]
        known, now = self._known.get(id(param), (None,)), (param.shape, param.dtype, param.device)
        if known[0] is not state or known[1:] != now or not step_count(state):
            try:
                group["constraint"].check_shape(param.shape)
                state.update(refresh(state, param, task.settings, None))
            except ValueError as error:
                raise ValueError(f"{describe(group, 0, place)}: {error}") from None
            self._known[id(param)] = state, *now
        return state

    def _reveal(self, bucket: Bucket, tensors: Tensors, untouched: Tensor) -> None:
        marks = bucket.by_stack(untouched.to(tensors.x[0].dtype))
        for x, offset, mark in zip(tensors.x, self._offsets(bucket), marks, strict=True):
            x.addcmul_(offset.nan_to_num_(0, 0, 0), spread(mark, x))
        if rounds(bucket):
            self._store(bucket, tensors, tensors.x)
        else:
            store(bucket, tensors)
            torch._foreach_zero_(buffers(bucket, "to_hidden"))

    @torch._disable_dynamo
    def after(self) -> None:
        """Pull the optimizer's proposals, and blend them."""
        started, self._started = self._started, []
        with torch.no_grad(), full_precision():
            for bucket, call, untouched in started:
                with self._scratch:
                    tensors = load_weights(bucket, self._scratch)
                    if not bucket.constraint.pull:
                        nearest = bucket.on_whole(_nearest, tensors.x)
                        torch._foreach_lerp_(tensors.x, nearest, 1 / (call.within - call.step + 1))
                        store(bucket, tensors)
                    elif call.pulls:
                        self._hide(bucket, tensors, call)
                    else:  # no weights have a size of −1, so a write is remembered until z is next needed
                        _remember(bucket, _sizes(bucket, tensors.x).masked_fill_(~untouched, -1))
                # Those that have joined late catch up.
                torch._foreach_add_([state["step"] for state in bucket.states], 1 + call.step - bucket.step)

    def _hide(self, bucket: Bucket, tensors: Tensors, call: Call) -> None:
        blend = call.step / (length := max(call.step, call.within))
        pull = 1 - (1 - bucket.constraint.pull * blend / math.sqrt(length)) ** call.pulls
        if rounds(bucket):
            torch._foreach_add_(tensors.x, self._offsets(bucket))
        nearest = bucket.on_whole(lambda constraint, z: constraint.retract_stack(z), tensors.x)
        pairs = zip(tensors.x, nearest, strict=True)
        z = [torch.lerp(x, near, pull, out=self._scratch.take_like(x)) for x, near in pairs]
        torch._foreach_lerp_(tensors.x, nearest, 1 - (1 - pull) * (1 - blend))
        self._store(bucket, tensors, z)

    def _offsets(self, bucket: Bucket) -> list[Tensor]:
        return stack_up(bucket, buffers(bucket, "to_hidden"), self._scratch)

    def _store(self, bucket: Bucket, tensors: Tensors, z: list[Tensor]) -> None:
        """Write x into the parameters, and keep their size and what they lack of z, which is overwritten."""
        store(bucket, tensors)
        x = load_weights(bucket, self._scratch).x if rounds(bucket) else tensors.x
        _remember(bucket, _sizes(bucket, x))
        torch._foreach_sub_(z, x)
        parts = [part for stack, each in zip(bucket.stacks, z, strict=True) for part in stack.members(each)]
        copy(buffers(bucket, "to_hidden"), parts)


def _nearest(constraint: StackedSet, z: Tensor) -> Tensor:
    if constraint.supports("project"):
        return show_non_finite(constraint.project_stack(z), z)
    return show_non_finite(constraint.mend_stack(z, Slack.of(z)), z)


def _sizes(bucket: Bucket, z: list[Tensor]) -> Tensor:
    return bucket.sum([torch.linalg.vector_norm(matrices(each), dim=2).square_().sum(1) for each in z])


def _remember(bucket: Bucket, sizes: Tensor) -> None:
    torch._foreach_copy_([state["shown_size"] for state in bucket.states], sizes.unbind())


def _untouched(bucket: Bucket, tensors: Tensors) -> Tensor:
    """Tell for each parameter whether it is as the last step left it."""
    known = torch.stack([state["shown_size"] for state in bucket.states])
    return (_sizes(bucket, tensors.x) - known).abs_() <= _SAME_SIZE * known


def _only_allocates(groups: list[Group]) -> bool:
    """Tell the step with which a distributed checkpoint fills the state from the first of a warm-up."""
    if any(group["moves"] for group in groups):
        return False
    given = (param.grad for group in groups for param in group["params"] if has_values(param))
    return not any(grad is not None and bool(whole(grad).to_dense().any()) for grad in given)
