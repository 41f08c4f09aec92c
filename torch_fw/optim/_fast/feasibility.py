"""Getting weights into their set, and keeping rounding from carrying them out."""

import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...constraints.numerics import full_precision, show_non_finite
from ...constraints.stacked import DRIFT, Slack, StackedSet, mended
from .._ranks.layout import has_values, shards
from .._step.settings import START, JointRule, Settings, State, Task
from .._step.state import conform, has_center
from ..choices import choices
from ..options import Group
from .buckets import Bucket, Stack
from .plan import plan

#: Rounding moves a point out by at most half a float32 ulp a move; this many stay within `contains`.
_MOVES_BETWEEN_TRIMS = 128


def outside(bucket: Bucket, x: list[Tensor], as_stored: bool = True) -> set[int]:
    """Return the ids of those that lie outside by more than the rounding of the stored weights, or of x."""
    stored, dtype = (bucket.stack_up(shards(bucket.params)), bucket.dtype) if as_stored else (x, x[0].dtype)
    marks = bucket.measure(lambda each, x, own: ~each.contains_stack(x, Slack.of(own, dtype)), x, stored)
    return {id(param) for param, mark in zip(bucket.params, marks, strict=True) if mark}


def find_outside(task: Task, process_group: Any) -> tuple[set[int], set[int]]:
    """Return the ids of the parameters outside, and of those that their own rounding does not excuse."""
    near, far = set[int](), set[int]()
    if task.settings.lr and task.constraint is not None:
        for bucket in plan([task.select({id(p) for p in task.params if has_values(p)})], process_group):
            if found := outside(bucket, x := bucket.load(), as_stored=False):
                near.update(found if task.settings.carries else ())
                far |= outside(bucket, x)
    return near | far, far


def replace_weights(tasks: list[Task], function: Callable[..., Tensor], process_group: Any = None) -> None:
    """Give each parameter the weights `function(set, x)`, with no step."""
    for bucket in plan(tasks, process_group):
        bucket.store(bucket.on_whole(function, bucket.load()))


@torch.no_grad()
@full_precision()
def bring_inside(groups: list[Group], states: dict[Tensor, State]) -> None:
    """Replace the weights that lie outside by the nearest members. Members and states stay as they are."""
    tasks, found = [], set[int]()
    for group in (g for g in groups if any(map(g["constraint"].supports, ("project", "repair")))):
        settings = Settings(1.0, centered=group["centered"], joint=JointRule.of(group), carries=False)
        own = {param: conform(states.get(param, {}), param) for param in filter(has_values, group["params"])}
        # One that has no centre yet is at its centre.
        params = [param for param in own if has_center(own[param]) or not settings.centered]
        tasks.append(Task.of(group, settings, params, {param: own[param] | START for param in params}))
    for bucket in plan(tasks, None):
        # A clamp changes no member, and `contains` would let a weight lie just outside.
        clamps = bucket.constraint.entrywise and not bucket.settings.centered
        tests = bucket.constraint.supports("contains") and not clamps
        found.update(outside(bucket, bucket.load()) if tests else map(id, bucket.params))
    replace_weights([task.select(found) for task in tasks], nearest)


def nearest(constraint: StackedSet, x: Tensor) -> Tensor:
    """Return the nearest members, or near ones where the set has no projection."""
    found = constraint.project_stack(x) if constraint.supports("project") else mended(constraint, x)
    return show_non_finite(found, x)


def project(bucket: Bucket, x: list[Tensor]) -> None:
    """Project weights that are a step away from their set."""
    if limits := bucket.constraint.limits:
        for each in x:
            each.clamp_(*limits)
    else:
        torch._foreach_copy_(x, bucket.ask("retract_stack", x))


def trim(bucket: Bucket, x: list[Tensor]) -> None:
    """Undo rounding drift after a step, and writes through `.data`, which PyTorch does not count.

    A tiny move adds the vertex's share but is too small to shrink the other entries, so errors add up.
    """
    constraint, period = bucket.constraint, max(1, _MOVES_BETWEEN_TRIMS // bucket.settings.max_inner_steps)
    if constraint.entrywise:  # rounding can overshoot by a unit in the last place
        return project(bucket, x)

    def is_due(stack: Stack) -> bool:
        if choices(stack.constraint).tested:
            return True
        # Measuring a matrix is costly, so the shapes take turns.
        turn = zlib.crc32(repr(stack.params[0].shape).encode()) if choices(stack.constraint).costly else 0
        return (bucket.step + turn) % period == 0

    due = [index for index, stack in enumerate(bucket.stacks) if is_due(stack)]
    if due and constraint.supports("repair"):
        x = [x[index] for index in due]
        part = replace(bucket, stacks=[bucket.stacks[index] for index in due])
        torch._foreach_copy_(x, part.on_whole(partial(mended, share=DRIFT), x))
