"""Diagnostics, computed only when asked for."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..constraints import Constraint
from ..constraints.numerics import working_dtype
from ._ranks import whole
from ._state import has_center
from .options import constraint_of, parameter_name

#: Entries and singular values below this share of the largest count as zero. Frank-Wolfe steps shrink
#: what they do not use, but never to exactly zero.
NEGLIGIBLE = 0.01


@dataclass(frozen=True)
class ParameterReport:
    """One parameter. For a centred set the figures are those of its change. None means "not known"."""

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
    #: What `SpectralFW` takes it for.
    role: str | None = None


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
def report(optimizer: torch.optim.Optimizer) -> Report:
    """Describe each parameter and its last step. With sharded parameters, call it on every rank."""
    inner: Any = optimizer
    while hasattr(inner, "optimizer") or hasattr(inner, "optim"):  # Accelerate, Lightning and ZeRO wrap us
        inner = inner.optimizer if hasattr(inner, "optimizer") else inner.optim
    if not hasattr(inner, "_memory"):
        raise TypeError(f"report takes a torch_fw optimizer, got {type(inner).__name__}")
    last: dict[Tensor, tuple[float, int]] = {}
    for record in inner._memory.records:
        gaps, moves = (
            (record.gap / record.correction).tolist(),
            torch.stack(record.moves).sum(0).long().tolist(),
        )
        last.update(zip(record.params, zip(gaps, moves, strict=True), strict=True))

    found = []
    for group_index, group in enumerate(inner.param_groups):
        constraint = constraint_of(group)
        for index, param in enumerate(group["params"]):
            x, state = whole(param).to(working_dtype(param.dtype)), inner.state.get(param, {})
            if group["centered"]:
                x = x - (whole(state["center"]).to(x) if has_center(state) else x)
            usage = constraint.usage(x) if constraint is not None and constraint.supports("usage") else None
            rank = None
            if getattr(constraint, "spectral", False) and x.isfinite().all():
                rank = _count_large(torch.linalg.svdvals(x.flatten(1).cpu() if x.is_mps else x.flatten(1)))
            sparsity = 1 - _count_large(x) / max(1, x.numel())
            name, step = parameter_name(group, group_index, index), last.get(param, (None, None))
            zeros = 1 - int(x.count_nonzero()) / max(1, x.numel())
            figures: Any = (
                usage,
                sparsity,
                rank,
                *step,
                zeros,
                group.get("role") if "unit" in group else None,
            )
            found.append(ParameterReport(name, tuple(x.shape), constraint, *figures))
    return Report(found)


def _count_large(x: Tensor) -> int:
    return int((x.abs() > NEGLIGIBLE * x.abs().max()).sum()) if x.numel() else 0
