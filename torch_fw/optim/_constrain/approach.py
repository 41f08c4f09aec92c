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
from ...constraints.numerics import full_precision, matrices, tuned_for_cpu
from .._fast.buckets import Bucket
from .._fast.feasibility import nearest
from .._fast.plan import plan
from .._ranks.agreement import agree, warn_if_replicas_differ
from .._step.settings import State, Task, capturing, refusal, step_count
from .._step.state import refresh
from ..choices import choices
from ..options import Group, about, describe
from .bindings import Binding
from .fitting import WINDOW, Fitting
from .projector import settings_of

#: A write that turns the rows by less than this angle is a nudge.
_NUDGE = 0.02
_RENEWALS, _LONGEST_WAIT = 100, 8  # so many at least until step `within`, and at most so many steps apart


class Schedule(NamedTuple):
    """Where a rule stands in this step."""

    step: int  # from 1
    within: int
    pulls: int  # the number of steps whose pull is due in this one, or 0

    @property
    def left(self) -> int:
        return self.within - self.step

    @staticmethod
    def of(binding: Binding, every_step: bool) -> "Schedule | None":
        """Return None for a set that has been reached, and only needs projecting from now on."""
        if (in_force := binding.in_force) and not choices(binding.constraint).pull:
            return None
        within, furthest = binding.deadline.within, max(b.steps_taken for b in binding.peers or [binding])
        step = max(binding.steps_taken + 1, furthest, (within + 1) * in_force)
        wait = 1 if in_force or every_step else min(_LONGEST_WAIT, max(1, within // _RENEWALS))
        return Schedule(step, within, 0 if (within - step) % wait else min(wait, step))


class Approach:
    """Does what comes `before` and `after` the optimizer's own step. It shares the projector's state."""

    def __init__(self, state: dict[Tensor, State]) -> None:
        self._state, self._fitting = state, Fitting()
        self._compared = False
        self._known: dict[int, tuple[Any, ...]] = {}  # how each parameter was when its state was checked
        self.started: list[tuple[Bucket, Schedule]] = []
        self.idle: set[int] = set()  # the ids of the parameters that have never had a gradient

    @torch.no_grad()
    def before(self, groups: list[Group]) -> None:
        """Give the optimizer z in place of x."""
        self.started, self.idle = [], set()
        if groups and capturing():
            cause = "a structure, or a rule before within=, counts steps on the CPU"
            raise refusal(f"parameter {groups[0]['param_names'][0]}", cause)
        if groups and not self._compared:
            self._compared = True
            warn_if_replicas_differ(groups)
        tasks: dict[Schedule, list[Task]] = {}
        for task in self._tasks(groups):
            tasks.setdefault(task.group["schedule"], []).append(task)
        due = [(bucket, schedule) for schedule, alike in tasks.items() for bucket in plan(alike, None)]
        self._fitting.begin([(bucket, schedule.left) for bucket, schedule in due])
        for bucket, schedule in (each for each in due if each[0].settings.lr):
            self.started.append((bucket, schedule))
            if bucket.settings.hides:
                self._start(bucket, schedule)

    def _start(self, bucket: Bucket, schedule: Schedule) -> None:
        watched = schedule.pulls and self._fitting.watches(bucket, schedule.left, schedule.within)
        if not _has_hidden(bucket):
            self._fitting.observe(bucket, sizes := torch.zeros(len(bucket.params), device="cpu"))
            if watched:
                self._fitting.note(bucket, x := bucket.load(), x[0].new_zeros(len(sizes)))
            return
        xs, offsets = bucket.load(), bucket.stacked("to_hidden")
        for offset, share in zip(offsets, _shares_kept(bucket, xs), strict=True):
            if not (tuned_for_cpu(offset.device) and bool((share == 1).all())):
                matrices(offset).mul_(share[..., None]).nan_to_num_(0, 0, 0)
        if watched or 0 <= schedule.left < WINDOW:
            self._fitting.observe(bucket, sizes := bucket.norms(offsets))
        if not schedule.pulls:
            return bucket.unstack(offsets, bucket.buffers("to_hidden"))
        torch._foreach_add_(xs, offsets)
        if watched:
            self._fitting.note(bucket, xs, sizes)
        if bucket.rounds():
            return _store(bucket, xs, xs)
        bucket.store(xs)
        torch._foreach_zero_(bucket.buffers("to_hidden"))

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
            task = Task(settings_of(group), as_stacked(group["constraint"]), [], [], group)
            for param, name in zip(group["params"], group["param_names"], strict=True):
                if id(param) not in idle and (param.requires_grad or param.grad is not None):
                    task.params.append(param)
                    task.states.append(self._checked(param, name, task))
                else:
                    self._state.get(param, {}).pop("gram", None)
            yield task

    def _checked(self, param: Tensor, name: str, task: Task) -> State:
        state = self._state[param]
        known, now = self._known.get(id(param), (None,)), (param.shape, param.dtype, param.device)
        if known[0] is not state or known[1:] != now or not step_count(state):
            with about(describe(param, name)):
                if not task.settings.joint:
                    task.group["constraint"].check_shape(param.shape)
                state.update(refresh(state, param, task.settings, None))
            self._known[id(param)] = state, *now
        return state

    @torch.no_grad()
    @full_precision()
    def after(self) -> None:
        """Pull the optimizer's proposals, and blend them."""
        while self.started:  # what an interruption leaves is still there to be finished
            bucket, schedule = self.started.pop(0)
            torch._foreach_add_([state["step"] for part in bucket.stepped() for state in part.states], 1)
            if not bucket.settings.hides:
                members = bucket.on_whole(nearest, xs := bucket.load())
                torch._foreach_lerp_(xs, members, 1 / (schedule.left + 1))
                bucket.store(xs)
            elif schedule.pulls:
                self._hide(bucket, schedule)
            elif _has_hidden(bucket):
                _remember(bucket, bucket.load())

    def _hide(self, bucket: Bucket, schedule: Schedule) -> None:
        blend = schedule.step / (length := max(schedule.step, schedule.within))
        pull = 1 - (1 - choices(bucket.constraint).pull * blend / math.sqrt(length)) ** schedule.pulls
        xs = bucket.load()
        if rounded := bucket.rounds() and _has_hidden(bucket):
            torch._foreach_add_(xs, bucket.stacked("to_hidden"))
        members = self._fitting.targets(bucket, xs, schedule.left, schedule.step)
        if members is xs and not rounded:
            return bucket.store(xs)
        z = [torch.lerp(x, near, pull) for x, near in zip(xs, members, strict=True)]
        torch._foreach_lerp_(xs, members, 1 - (1 - pull) * (1 - blend))
        _store(bucket, xs, z)


def _has_hidden(bucket: Bucket) -> bool:
    """Tell, without asking the device, whether z may differ from x. Only then has a sketch been made."""
    return any("shown" in state for state in bucket.states)


def _store(bucket: Bucket, xs: list[Tensor], z: list[Tensor]) -> None:
    """Write x into the parameters. Keep their sketch, and what they lack of z, which is overwritten."""
    bucket.store(xs)
    x = bucket.load() if bucket.rounds() else xs
    _remember(bucket, x)
    torch._foreach_sub_(z, x)
    bucket.unstack(z, bucket.buffers("to_hidden"))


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
    nudged = bucket.by_stack(bucket.sums(turns)[0] <= _NUDGE**2)
    return [growth * each[:, None] for growth, each in zip(growths, nudged, strict=True)]
