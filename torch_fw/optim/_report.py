"""Diagnostics, computed only when asked for."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .. import constraints as sets
from ..constraints import Constraint
from ..constraints.adapter import as_stacked
from ..constraints.numerics import working_dtype
from ._base import FrankWolfeOptimizer
from ._constrain import attached, readers_of
from ._ranks.layout import whole
from ._step.settings import State
from ._step.state import has_center
from ._step.weights import joint_usage
from .choices import choices
from .options import Group, constraint_of, joint_name, parameter_name

#: Entries and singular values below this share of the largest count as zero. Frank-Wolfe steps shrink
#: what they do not use, but never to exactly zero.
NEGLIGIBLE = 0.01
_OF_MATRICES = (
    *(sets.SpectralBall, sets.NuclearBall, sets.SchattenBall, sets.SpectralKSupportBall),
    *(sets.Spectrahedron, sets.PositiveSemidefinite, sets.Orthogonal, sets.LowRank),
)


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
        formats = {
            "usage": ".1%",
            "zeros": ".1%",
            "sparsity": ".1%",
            "rank": "d",
            "gap": ".3g",
            "inner_steps": "d",
        } | {
            name: ".2%"
            for name in ("distance", "step")
            if any(getattr(row, name) is not None for row in self)
        }
        table = [["name", "shape", "role", "set", *(name.replace("sparsity", "small") for name in formats)]]
        for row in self:
            figures = [(getattr(row, name), form) for name, form in formats.items()]
            cells = ["-" if value is None else format(value, form) for value, form in figures]
            table.append(
                [row.name, "×".join(map(str, row.shape)), row.role or "", repr(row.constraint), *cells]
            )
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
    rows = {param: row for inner in optimizers_in(optimizer, "report") for param, row in _rows(inner).items()}
    return Report(rows.values())


def optimizers_in(optimizer: Any, caller: str) -> list[Any]:
    """Return those that keep sets, of a list, a wrapper or a single optimizer."""
    inners = [reader.optimizer for reader in readers_of(optimizer)]
    if not (known := [each for each in inners if isinstance(each, FrankWolfeOptimizer) or attached(each)]):
        kinds = ", ".join(type(each).__name__ for each in inners)
        raise TypeError(f"{caller} takes a torch_fw optimizer, or one that constrain was given, got {kinds}")
    return known


def _rows(inner: Any) -> dict[Tensor, ParameterReport]:
    ours, attachment = isinstance(inner, FrankWolfeOptimizer), attached(inner)
    last = _last_moves(inner) if ours else {}
    sources = [(inner._groups(), inner.state)] if ours else []
    if attachment:
        sources.append((attachment.groups(inner), attachment.keeper.state))
    found: dict[Any, ParameterReport] = {}
    for groups, states in sources:
        for group_index, group in enumerate(groups):
            for index, param in enumerate(group["params"]):
                name, step = parameter_name(group, group_index, index), last.get(param, (None, None))
                own = group | {"constraint": None} if group.get("joint") else group
                found[param] = _row(name, param, own, states.get(param, {}), *step)
                if ours and states is inner.state:
                    role, length = inner._role_and_step(param, group, states.get(param, {}))
                    found[param] = replace(found[param], role=role, step=length)
            if group.get("joint") and group["constraint"] is not None:
                rows = {param: found.pop(param) for param in group["params"]}
                found[group["params"][0]] = _joint_row(rows, group, states)
    for each in attachment.keeper.bindings if attachment else []:
        if each.place is None and each.constraint and not each.param.requires_grad and not each.peers:
            group = {"constraint": each.constraint, **each.options}
            found[each.param] = _row(each.name, each.param, group, {}, None, None)
    spared = attachment.spared if attachment else {}
    for param, name in spared.items():
        free = _row(name, param, {"constraint": None, "centered": False}, {}, None, None)
        found.setdefault(param, replace(free, role="spared gain"))
    return found


def _last_moves(optimizer: FrankWolfeOptimizer) -> dict[Tensor, tuple[float, int]]:
    """Return each parameter's first gap and inner steps."""
    last: dict[Tensor, tuple[float, int]] = {}
    for record in optimizer._paths.records:
        gaps, moves = (record.gap / record.bias).tolist(), torch.stack(record.moves).sum(0).long().tolist()
        for param, gap, count in zip(record.params, gaps, moves, strict=True):
            first, before = last.get(param, (gap, 0))  # a long loop goes on in a further record
            last[param] = first, before + count
    return last


def _row(
    name: str, param: Tensor, group: Group, state: State, gap: float | None, steps: int | None
) -> ParameterReport:
    x, constraint = less_center(param, group, state), constraint_of(group)
    usage = constraint.usage(x) if constraint is not None and constraint.supports("usage") else None
    rank = None
    if isinstance(constraint, _OF_MATRICES) and x.isfinite().all():
        rank = _count_large(torch.linalg.svdvals(x.flatten(1).cpu() if x.is_mps else x.flatten(1)))
    sparsity, zeros = (1 - count / max(1, x.numel()) for count in (_count_large(x), int(x.count_nonzero())))
    distance = None
    if constraint and _approaches(group):
        distance = _distance(x, constraint, x.dtype if group["centered"] else param.dtype)
    figures = usage, sparsity, rank, gap, steps, zeros
    return ParameterReport(name, tuple(x.shape), constraint, *figures, distance=distance)


def _joint_row(
    rows: dict[Tensor, ParameterReport], group: Group, states: dict[Tensor, State]
) -> ParameterReport:
    """Merge the rows that the tensors would have with no set. Frozen ones do not count."""
    params = [param for param in rows if param.requires_grad] or list(rows)
    constraint: Any = constraint_of(group)
    size, xs = (
        sum(map(Tensor.numel, params)),
        partial(map, lambda p: less_center(p, group, states.get(p, {})), params),
    )
    usage, distance = joint_usage(constraint, xs()) if constraint.supports("usage") else None, None
    if _approaches(group):
        vector, shapes = torch.cat([x.flatten() for x in xs()]), [param.shape for param in params]
        distance = _distance(vector, as_stacked(constraint).over(shapes), params[0].dtype)
    small, zeros = (
        sum(getattr(rows[param], name) * param.numel() for param in params) / max(1, size)
        for name in ("sparsity", "zeros")
    )
    name, first = joint_name([rows[param].name for param in params]), rows[params[0]]
    return ParameterReport(
        name, (size,), constraint, usage, small, None, first.gap, first.inner_steps, zeros, None, distance
    )


def less_center(param: Tensor, group: Group, state: State) -> Tensor:
    x = whole(param).to(working_dtype(param.dtype))
    return x - (whole(state["center"]).to(x) if has_center(state) else x) if group["centered"] else x


def _approaches(group: Group) -> bool:
    return bool(getattr(group.get("deadline"), "within", 0) or choices(constraint_of(group)).pull)


def _distance(x: Tensor, constraint: Constraint, dtype: torch.dtype) -> float:
    if constraint.supports("contains") and constraint.contains(x.to(dtype)):
        return 0.0
    if constraint.supports("project"):  # a structure's own steps aim at this member, which costs far less
        stacked = as_stacked(constraint)
        nearest = (
            stacked.retract_stack(x.contiguous()[None])[0] if choices(stacked).pull else constraint.project(x)
        )
    else:
        nearest = constraint.repair(x)
    return float((x - nearest).norm() / x.norm())


def _count_large(x: Tensor) -> int:
    return int((x.abs() > NEGLIGIBLE * x.abs().max()).sum()) if x.numel() else 0
