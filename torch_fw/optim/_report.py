"""Diagnostics, computed only when asked for."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..constraints import Constraint
from ..constraints.adapter import as_stacked
from ..constraints.numerics import working_dtype
from ._base import FrankWolfeOptimizer
from ._constrain.attachment import attached
from ._constrain.bindings import group_of
from ._constrain.optimizers import readers_of
from ._constrain.projector import settings_of
from ._joint import joint_usage
from ._ranks.layout import whole
from ._step.settings import State, Task, step_count
from ._step.state import has_center
from ._step.whole import gather, gradient_of, parts_of
from .choices import OF_SPECTRA, choices
from .options import Group, constraint_of, joint_name, named, names_of

#: Entries and singular values below this share of the largest count as zero. Frank-Wolfe steps shrink
#: what they do not use, but never to exactly zero.
NEGLIGIBLE = 0.01
_FORMATS = {"usage": ".1%", "zeros": ".1%", "sparsity": ".1%", "rank": "d", "gap": ".3g", "inner_steps": "d"}
_FORMATS |= {"distance": ".2%", "step": ".2%"}


@dataclass(frozen=True)
class ParameterReport:
    """One parameter, or a joint rule's. A centred set has the figures of the change. None is "not known"."""

    name: str
    shape: tuple[int, ...]
    constraint: Constraint | None
    #: The share of the radius in use; 1 − usage is the relative distance to the boundary.
    usage: float | None
    #: The share of entries below 1% of the largest, zero or not. The table calls it "small".
    sparsity: float
    #: For a matrix set, the number of singular values above 1% of the largest.
    rank: int | None
    #: The Frank-Wolfe gap ⟨m, x − lmo(m)⟩ at the start of the last step.
    gap: float | None
    #: The moves that the last step made.
    inner_steps: int | None
    #: The share of entries that are exactly zero. Training leaves few; `prune` makes them.
    zeros: float = 0.0
    #: What `SpectralFW` takes it for, or "spared gain" if a structure's wildcard has passed over it.
    role: str | None = None
    #: For a structure, or with `within`, how far the nearest member is, as a share of the weights' norm.
    distance: float | None = None
    #: For `SpectralFW`, a step's length at the present lr and a trust of 1, over the weights' norm.
    step: float | None = None


class Report(tuple[ParameterReport, ...]):
    """A tuple of `ParameterReport`s that prints as a table."""

    def __repr__(self) -> str:
        shown = {name for row in self for name in _FORMATS if getattr(row, name) is not None}
        names = [name for name in _FORMATS if name in shown or name not in ("distance", "step")]
        table = [["name", "shape", "role", "set", *(name.replace("sparsity", "small") for name in names)]]
        for row in self:
            figures = [(getattr(row, name), _FORMATS[name]) for name in names]
            cells = ["-" if value is None else format(value, form) for value, form in figures]
            shape = "×".join(map(str, row.shape))
            table.append([row.name, shape, row.role or "", repr(row.constraint), *cells])
        if not any(row.role for row in self):
            table = [line[:2] + line[3:] for line in table]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in table)


@torch.no_grad()
def report(optimizer: Any) -> Report:
    """Describe each parameter and its last step. With sharded parameters, call it on every rank.

    Of another library's optimizer it lists the parameters that `constrain` has given a rule.

    Examples:
        >>> weight = torch.nn.Parameter(torch.tensor([0.25, 0.0]))
        >>> (row,) = fw.report(fw.DCFW([weight], constraint=fw.LinfBall(1)))
        >>> row.usage, row.zeros
        (0.25, 0.5)
    """
    found = (each for inner in _optimizers_in(optimizer, "report") for each in _rows(inner).items())
    return Report(dict(found).values())


def _optimizers_in(optimizer: Any, caller: str) -> list[Any]:
    """Return those that keep sets, of a list, a wrapper or a single optimizer."""
    inners = [reader.optimizer for reader in readers_of(optimizer)]
    if not (known := [each for each in inners if isinstance(each, FrankWolfeOptimizer) or attached(each)]):
        kinds = ", ".join(type(each).__name__ for each in inners)
        raise TypeError(f"{caller} takes a torch_fw optimizer, or one that constrain was given, got {kinds}")
    return known


def _rows(inner: Any) -> dict[Tensor, ParameterReport]:
    """A rule's row replaces that of the optimizer's own set."""
    found: dict[Tensor, ParameterReport] = {}
    ruled = attachment.groups(inner) if (attachment := attached(inner)) else []  # this restores lost centres
    if isinstance(inner, FrankWolfeOptimizer):
        _add_rows(found, groups := inner._groups(), inner.state)
        for group, param, _ in (each for each in named(groups) if each[1] in found):
            role, step = inner._role_and_step(param, group, inner.state.get(param, {}))
            found[param] = replace(found[param], role=role, step=step)
        for record in inner._paths.records:
            gaps, moves = (record.gap / record.bias).tolist(), torch.stack(record.moves).sum(0).tolist()
            for param, gap, count in zip(record.params, gaps, moves, strict=True):
                if param in found:
                    found[param] = replace(found[param], gap=gap, inner_steps=int(count))
    if attachment:
        _add_rows(found, ruled, attachment.keeper.state)
        waiting = (each for each in attachment.keeper.bindings if each.place is None and not each.peers)
        _add_rows(found, [group_of([b]) for b in waiting if b.constraint and not b.param.requires_grad], {})
        for param, name in attachment.spared.items():
            free = _row({param: name}, {"constraint": None, "centered": False}, {})
            found.setdefault(param, replace(free, role="spared gain"))
    return found


def _add_rows(found: dict[Tensor, ParameterReport], groups: list[Group], states: dict[Tensor, State]) -> None:
    for index, group in enumerate(groups):
        names = names_of(group, index)
        if names and group.get("joint") and group["constraint"] is not None:
            for param in names:
                found.pop(param, None)
            live = {param: name for param, name in names.items() if param.requires_grad} or names
            found[next(iter(live))] = _row(live, group, states)
        else:
            found.update({param: _row({param: name}, group, states) for param, name in names.items()})


def _row(names: dict[Tensor, str], group: Group, states: dict[Tensor, State]) -> ParameterReport:
    """Describe one tensor, or those of a joint rule, which are gathered one at a time where that will do."""
    constraint: Any = constraint_of(group)
    first, size, joint = next(iter(names)), sum(map(Tensor.numel, names)), constraint and group.get("joint")
    parts = partial(map, lambda param: _less_center(param, group, states.get(param, {})), names)
    xs = parts if joint else list(parts()).copy
    large, used = map(sum, zip(*((_count_large(x), int(x.count_nonzero())) for x in xs()), strict=True))
    usage = rank = distance = None
    if constraint and constraint.supports("usage"):
        usage = joint_usage(constraint, xs()) if joint else constraint.usage(*xs())
    if isinstance(constraint, OF_SPECTRA) and (x := next(iter(xs())).flatten(1)).isfinite().all():
        rank = _count_large(torch.linalg.svdvals(x.cpu() if x.is_mps else x))
    shape = (size,) if joint else tuple(first.shape)
    if constraint and (getattr(group.get("deadline"), "within", 0) or choices(constraint).pull):
        x = torch.cat([each.flatten() for each in xs()]).view(shape)
        seen = as_stacked(constraint).over([param.shape for param in names]) if joint else constraint
        distance = _distance(x, seen, x.dtype if group["centered"] else first.dtype)
    small, zeros = 1 - large / max(1, size), 1 - used / max(1, size)
    name = joint_name(names.values())
    return ParameterReport(name, shape, constraint, usage, small, rank, None, None, zeros, distance=distance)


def _less_center(param: Tensor, group: Group, state: State) -> Tensor:
    x = whole(param).to(working_dtype(param.dtype))
    return x - (whole(state["center"]).to(x) if has_center(state) else x) if group["centered"] else x


def _distance(x: Tensor, constraint: Constraint, dtype: torch.dtype) -> float:
    if constraint.supports("contains") and constraint.contains(x.to(dtype)):
        return 0.0
    if choices(constraint).pull:  # its own steps aim at this member, which costs far less than the nearest
        nearest = as_stacked(constraint).retract_stack(x[None])[0]
    else:
        nearest = constraint.project(x) if constraint.supports("project") else constraint.repair(x)
    return float((x - nearest).norm() / x.norm())


def _count_large(x: Tensor) -> int:
    return int((x.abs() > NEGLIGIBLE * x.abs().max()).sum()) if x.numel() else 0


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
    tasks = [task for inner in _optimizers_in(optimizer, "gap") for task in _tasks(inner)]
    if not (gaps := [each for task in tasks for each in map(_gap, parts_of(task)) if each is not None]):
        raise ValueError("gap needs a set with an oracle, and its gradient: call it before zero_grad()")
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
    name, beta = task.settings.averaging.average or "", task.settings.averaging.beta
    if all(name in state and step_count(state) for state in task.states):
        m = gather(task, [state[name] / (1 - beta ** step_count(state)) for state in task.states])
    elif any(param.grad is not None for param in task.params):
        m = gradient_of(task)
    else:
        return None
    pairs = zip(task.params, task.states, strict=True)
    x = [_less_center(param, task.group, state).flatten() for param, state in pairs]
    return (m * (torch.cat(x).view_as(m) - task.constraint.lmo(m))).sum()  # type: ignore[union-attr]
