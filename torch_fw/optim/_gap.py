"""The Frank-Wolfe gap of a whole model."""

from typing import Any

import torch
from torch import Tensor

from ._base import FrankWolfeOptimizer
from ._constrain import attached
from ._constrain.projector import settings_of
from ._report import less_center, optimizers_in
from ._step import whole
from ._step.settings import Task, step_count


@torch.no_grad()
def gap(optimizer: Any) -> Tensor:
    """Return Σ ⟨m, x − lmo(m)⟩ over the parameters whose sets have an oracle. It is 0 at a stationary point.

    m is the average gradient that our optimizers keep, or `.grad` where they keep none. Each
    parameter costs one oracle call. With sharded parameters, call it on every rank.

    Raises:
        ValueError: No such parameter has an average or a gradient.

    Examples:
        >>> weight = torch.nn.Parameter(torch.tensor([0.5, 0.0]))
        >>> weight.grad = torch.tensor([2.0, -1.0])
        >>> fw.gap(fw.DCFW([weight], constraint=fw.LinfBall(1)))
        tensor(4.)
    """
    tasks = [task for inner in optimizers_in(optimizer, "gap") for task in _tasks(inner)]
    if not (gaps := [each for task in tasks for each in map(_gap, whole.parts_of(task)) if each is not None]):
        raise ValueError(
            "gap needs a parameter whose set has an oracle, and its gradient: call it before zero_grad()"
        )
    return torch.stack([each.to(gaps[0].device) for each in gaps]).sum()


def _tasks(optimizer: Any) -> list[Task]:
    """Return those whose set has an oracle. A rule's set replaces the optimizer's own."""
    tasks = []
    if attachment := attached(optimizer):
        groups, states = attachment.groups(optimizer), attachment.keeper.state
        tasks = [Task.of(each, settings_of(each), states=states) for each in groups]
    ruled = {id(param) for task in tasks for param in task.params}
    if isinstance(optimizer, FrankWolfeOptimizer):
        for group in optimizer._groups():
            own = [param for param in group["params"] if id(param) not in ruled]
            tasks.append(Task.of(group, optimizer._quick_settings(group), own, optimizer.state))
    return [task for task in tasks if task.constraint is not None and task.constraint.supports("lmo")]


def _gap(task: Task) -> Tensor | None:
    pairs, averaging = list(zip(task.params, task.states, strict=True)), task.settings.averaging
    name, beta = averaging.average, averaging.beta
    averages = [
        state[name] / (1 - beta ** step_count(state))
        for _, state in pairs
        if name in state and step_count(state)
    ]
    if len(averages) == len(pairs):
        m = whole.gather(task, averages)
    elif any(param.grad is not None for param in task.params):
        m = whole.gradient_of(task)
    else:
        return None
    x = [less_center(param, task.group, state).flatten() for param, state in pairs]
    return (m * (torch.cat(x).view_as(m) - task.constraint.lmo(m))).sum()  # type: ignore[union-attr]
