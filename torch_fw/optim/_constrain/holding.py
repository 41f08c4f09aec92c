"""Puts weights into their sets at once, with no step: for `project`, and for what a step leaves out."""

import torch
from torch import Tensor

from ...constraints.adapter import as_stacked
from ...constraints.precision import full_precision
from .._fast import feasibility
from .._fast.load import load_weights, store
from .._fast.plan import plan
from .._ranks.layout import has_values
from .._step.settings import JointRule, Settings, State, Task
from .._step.state import conform, has_center
from ..options import Group


@torch.no_grad()
@full_precision()
def bring_inside(groups: list[Group], states: dict[Tensor, State]) -> None:
    """Replace the weights that lie outside by the nearest members. Members and states stay as they are."""
    tasks, start = [], torch.zeros((), device="cpu")
    for group in groups:
        settings = Settings(1.0, centered=group["centered"], joint=JointRule.of(group), carries=False)
        tasks.append(task := Task(settings, as_stacked(group["constraint"]), [], []))
        for param in filter(has_values, group["params"]):
            state = conform(states.get(param, {}), param)
            if has_center(state) or not settings.centered:  # or else it is at its centre
                task.params.append(param)
                task.states.append(state | {"step": start})
    outside: set[int] = set()
    for bucket in plan(tasks, None):
        found, constraint = bucket.params, bucket.constraint
        # A clamp changes no member, and `contains` would let a weight lie just outside.
        if constraint.supports("contains") and (bucket.settings.centered or not constraint.entrywise):
            x, _, stored, *_ = load_weights(bucket)
            found = feasibility.outside(bucket, x, stored, bucket.dtype)
        outside.update(
            map(id, found if constraint.supports("project") or constraint.supports("repair") else ())
        )
    for bucket in plan([task.select(outside) for task in tasks], None):
        tensors = load_weights(bucket)
        torch._foreach_copy_(tensors.x, bucket.on_whole(feasibility.nearest, tensors.x))
        store(bucket, tensors)
