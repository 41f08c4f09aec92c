"""The update rule of `constrain` for structures, and for any set until step `within`. With P the projection:

    z = the optimizer's proposal, from the last z and the gradient at x
    z ← z + γ·(P(z) − z)      the pull: DC-FW's outer step on ½·dist²(z, set)
    x = z + a·(P(z) − z)      the blend: the weights that the model has between steps

At step k of N = `within`, a structure has a = min(1, k/N) and γ = pull·a/√max(k, N). The best γ fell about as
that root, from 600 steps to 5,000. Other sets have a = 0, and γ = 1 / the steps that are left.
`fitting` exempts the weights whose steps are too short for this.

Before step N, a long run renews the pull and the blend only every few steps, with the pulls of all of them.
In between the optimizer moves x, and z moves with it.

The state keeps z − x, and two numbers for each row of x, by which a step sees what others have written.
Rows that were only rescaled or nudged, as by weight decay, take z along. Other weights replace it.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...constraints.adapter import as_stacked
from ...constraints.numerics import matrices, tuned_for_cpu
from ...constraints.precision import full_precision
from .._fast.buckets import Bucket
from .._fast.feasibility import nearest as nearest_members
from .._fast.load import Tensors, buffers, copy, load_weights, rounds, stack_up, store
from .._fast.plan import plan
from .._ranks.agreement import agree, differs_elsewhere
from .._step.settings import State, Task, step_count
from .._step.state import refresh
from .._step.warning import warn
from ..choices import choices
from ..options import Group, describe
from .fitting import WINDOW, Fitting
from .projector import settings_of

#: A write that turns the rows by less than this angle is a nudge.
_NUDGE = 0.02
_RENEWALS, _LONGEST_WAIT = 100, 8  # so many at least until step `within`, and at most so many steps apart


class Call(NamedTuple):
    """Groups of one rule that are ours to keep in this step."""

    groups: list[Group]
    step: int  # the number of this step, from 1
    within: int

    @property
    def left(self) -> int:
        return self.within - self.step

    @property
    def pulls(self) -> int:
        """The number of steps whose pull is due in this one, or 0. A wrapper has to see z at every step."""
        waits = self.step <= self.within and not self.groups[0]["wrapped"]
        wait = min(_LONGEST_WAIT, max(1, self.within // _RENEWALS)) if waits else 1
        return 0 if self.left % wait else min(wait, self.step)


class Approach:
    """Does what comes `before` and `after` the optimizer's own step. It shares the projector's state."""

    def __init__(self, state: dict[Tensor, State]) -> None:
        self._state, self._fitting = state, Fitting()
        self._compared = False
        self._known: dict[int, tuple[Any, ...]] = {}  # how each parameter was when its state was checked
        self._hiding: set[int] = set()  # the id of the first parameter of each bucket that may hide something
        self.started: list[tuple[Bucket, Call]] = []
        self.idle: set[int] = set()  # the ids of the parameters that have never had a gradient

    def steps_taken(self, groups: list[Group]) -> list[int]:
        """Return each group's count. A rule that has had no gradient goes by the others of its call."""
        counts: dict[Any, int] = {}
        for group in groups:
            stepped = [param for param in group["params"] if id(param) in group.get("stepped", [id(param)])]
            for state in filter(None, map(self._state.get, stepped)):
                for key in (group["deadline"], (group["deadline"], group["checksum"])):
                    counts[key] = max(counts.get(key, 0), step_count(state))
        return [counts.get((g["deadline"], g["checksum"]), counts.get(g["deadline"], 0)) for g in groups]

    def divide(self, groups: list[Group]) -> tuple[list[Call], list[Group]]:
        """Return our groups, by the number of their step, and the projector's."""
        counted = [g for g in groups if g["deadline"].within or choices(g["constraint"]).pull]
        calls: dict[tuple[int, int], Call] = {}
        for group, taken in zip(counted, self.steps_taken(counted), strict=True):
            if taken < (within := group["deadline"].within) or choices(group["constraint"]).pull:
                calls.setdefault((taken, within), Call([], taken + 1, within)).groups.append(group)
        ours = {id(group) for call in calls.values() for group in call.groups}
        return list(calls.values()), [group for group in groups if id(group) not in ours]

    @torch._disable_dynamo
    def before(self, calls: list[Call], only_allocates: bool) -> None:
        """Give the optimizer z in place of x."""
        self.started, self.idle = [], set()
        if calls and not self._compared:
            self._compared = True
            if differs_elsewhere([group for call in calls for group in call.groups]):
                warn("another rank has other sets or another within=, so replicas will drift apart")
        with torch.no_grad():
            due = [(bucket, call) for call in calls for bucket in plan(list(self._tasks(call.groups)), None)]
            self._fitting.begin([(bucket, call.left) for bucket, call in due])
            if only_allocates:
                return
            for bucket, call in due:
                self.started.append((bucket, call))
                if bucket.settings.hides:
                    self._start(bucket, call)

    def _start(self, bucket: Bucket, call: Call) -> None:
        tensors = load_weights(bucket)
        offsets, watched = (
            self._offsets(bucket),
            call.pulls and self._fitting.watches(bucket, call.left, call.within),
        )
        if self._hides_nothing(bucket, offsets):
            self._fitting.observe(bucket, sizes := offsets[0].new_zeros(len(bucket.params)))
            if watched:
                self._fitting.note(bucket, tensors.x, sizes)
            return
        for offset, share in zip(offsets, _shares_kept(bucket, tensors.x), strict=True):
            if not (tuned_for_cpu(offset.device) and bool((share == 1).all())):
                matrices(offset).mul_(share[..., None]).nan_to_num_(0, 0, 0)
        if watched or 0 <= call.left < WINDOW:
            self._fitting.observe(bucket, sizes := bucket.norms(offsets))
        if not call.pulls:
            return self._keep(bucket, offsets)
        torch._foreach_add_(tensors.x, offsets)
        if watched:
            self._fitting.note(bucket, tensors.x, sizes)
        if rounds(bucket):
            return self._store(bucket, tensors, tensors.x)
        store(bucket, tensors)
        torch._foreach_zero_(buffers(bucket, "to_hidden"))

    def _hides_nothing(self, bucket: Bucket, offsets: list[Tensor]) -> bool:
        """Tell whether a CPU can skip the hidden weights. Once it has found some, it looks no more."""
        looks = (
            tuned_for_cpu(offsets[0].device)
            and not rounds(bucket)
            and id(bucket.params[0]) not in self._hiding
        )
        if looks and not bucket.norms(offsets).any():
            return True
        self._hiding.add(id(bucket.params[0]))
        return False

    def _tasks(self, groups: list[Group]) -> Iterator[Task]:
        """A parameter joins at its first gradient. One that is frozen stays as it is."""
        params = [param for group in groups for param in group["params"]]
        new = [param for param in params if not self._state.get(param)]
        idle = {id(param) for param in new if param.grad is None}
        for group in (group for group in groups if group.get("joint")):
            if not idle.issuperset(ids := list(map(id, group["params"]))):
                idle.difference_update(ids)
        if new:
            agree(groups, None, idle, set())
        self.idle |= idle
        for group in groups:
            task = Task(settings_of(group)._replace(lr=1.0), as_stacked(group["constraint"]), [], [])
            for place, param in enumerate(group["params"]):
                if id(param) not in idle and (param.requires_grad or param.grad is not None):
                    task.params.append(param)
                    task.states.append(self._checked(param, task, group, place))
                else:
                    self._state.get(param, {}).pop("gram", None)
            yield task

    def _checked(self, param: Tensor, task: Task, group: Group, place: int) -> State:
        state = self._state[param]
        known, now = self._known.get(id(param), (None,)), (param.shape, param.dtype, param.device)
        if known[0] is not state or known[1:] != now or not step_count(state):
            try:
                if not task.settings.joint:
                    group["constraint"].check_shape(param.shape)
                state.update(refresh(state, param, task.settings, None))
            except ValueError as error:
                raise ValueError(f"{describe(group, 0, place)}: {error}") from None
            self._known[id(param)] = state, *now
        return state

    @torch._disable_dynamo
    def after(self) -> None:
        """Pull the optimizer's proposals, and blend them."""
        with torch.no_grad(), full_precision():
            while self.started:  # what an interruption leaves is still there to be finished
                bucket, call = self.started.pop(0)
                tensors = load_weights(bucket)
                if not choices(bucket.constraint).pull:
                    nearest = bucket.on_whole(nearest_members, tensors.x)
                    torch._foreach_lerp_(tensors.x, nearest, 1 / (call.left + 1))
                    store(bucket, tensors)
                elif call.pulls:
                    self._hide(bucket, tensors, call)
                elif id(bucket.params[0]) in self._hiding:
                    _remember(bucket, tensors.x)
                for part in bucket.stepped():  # those that have joined late catch up
                    behind = [call.step - step_count(state) for state in part.states]
                    torch._foreach_add_([state["step"] for state in part.states], behind)

    def _hide(self, bucket: Bucket, tensors: Tensors, call: Call) -> None:
        blend = call.step / (length := max(call.step, call.within))
        pull = 1 - (1 - choices(bucket.constraint).pull * blend / math.sqrt(length)) ** call.pulls
        if rounds(bucket):
            torch._foreach_add_(tensors.x, self._offsets(bucket))
        nearest = self._fitting.targets(bucket, tensors.x, call.left, call.step)
        if nearest is tensors.x and not rounds(bucket):
            return store(bucket, tensors)
        pairs = zip(tensors.x, nearest, strict=True)
        z = [torch.lerp(x, near, pull) for x, near in pairs]
        torch._foreach_lerp_(tensors.x, nearest, 1 - (1 - pull) * (1 - blend))
        self._store(bucket, tensors, z)

    def _offsets(self, bucket: Bucket) -> list[Tensor]:
        return stack_up(bucket, buffers(bucket, "to_hidden"))

    def _store(self, bucket: Bucket, tensors: Tensors, z: list[Tensor]) -> None:
        """Write x into the parameters. Keep their sketch, and what they lack of z, which is overwritten."""
        store(bucket, tensors)
        x = load_weights(bucket).x if rounds(bucket) else tensors.x
        _remember(bucket, x)
        torch._foreach_sub_(z, x)
        self._keep(bucket, z)

    def _keep(self, bucket: Bucket, offsets: list[Tensor]) -> None:
        pairs = zip(bucket.stacks, offsets, strict=True)
        copy(buffers(bucket, "to_hidden"), [part for stack, each in pairs for part in stack.members(each)])


def _sketch(x: Tensor) -> Tensor:
    """Return each row's norm, and its sum over that norm, which moves about as far as the row turns."""
    norms = torch.linalg.vector_norm(matrices(x), dim=2)
    return torch.stack([norms, (matrices(x).sum(2) / norms).nan_to_num_(0, 0, 0)], 2)


def _remember(bucket: Bucket, xs: list[Tensor]) -> None:
    for stack, x in zip(bucket.stacks, xs, strict=True):
        for state, sketch in zip(stack.states, _sketch(x), strict=True):
            state["shown"] = sketch


def _shares_kept(bucket: Bucket, xs: list[Tensor]) -> list[Tensor]:
    """Return what to multiply each row of z − x by: 1 if it is unwritten, and 0 for new weights."""
    growths, turns = [], []
    for stack, x in zip(bucket.stacks, xs, strict=True):
        now = _sketch(x)
        known = [state.get("shown", own).to(own) for state, own in zip(stack.states, now, strict=True)]
        before = torch.stack(known) if all(each.shape == now.shape[1:] for each in known) else now
        growth = (now[..., 0] / before[..., 0]).nan_to_num_(1, 1)
        growths.append(growth.masked_fill_(~before[..., 0].isfinite(), 0))
        turns.append((now - before)[..., 1].square_().sum(1) / math.prod(stack.params[0].shape[:1]))
    nudged = bucket.by_stack(bucket.sum(turns) <= _NUDGE**2)
    return [growth * each[:, None] for growth, each in zip(growths, nudged, strict=True)]
