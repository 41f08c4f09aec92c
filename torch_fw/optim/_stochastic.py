"""Stochastic Frank-Wolfe."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..constraints import Constraint
from ..constraints._walk import SMALL, Subproblem
from ..constraints.numerics import peak, rows
from ._base import FrankWolfeOptimizer
from ._batch import Batch
from ._record import Record
from ._recurrence import Recurrence
from .options import REQUIRED, Group


class StochasticFW(FrankWolfeOptimizer):
    """Stochastic Frank-Wolfe (Pokutta, Spiegel and Zimmer, 2020): x ← x + η·(lmo(m) − x), η at most 1.

    Args:
        params: Parameters, named parameters or groups. Every option can be set for each group.
        lr: The learning rate.
        constraint: A set, its string form, or None for the plain step x − lr·m.
        momentum: β of the bias-corrected average m of the gradients.
        rescale: `"gradient"` gives η = lr·‖m‖/‖s − x‖, a step as long as SGD's. `"diameter"` gives
            η = lr/diameter, and None η = lr.
        maximize: Ascend instead.
        fused: On a box, use a compiled kernel. It needs a compiler.
        infeasible: `"repair"` moves weights that start outside into the set, with a warning. `"raise"`
            refuses them.
        centered: Centre the set on the weights as they are at the first step.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 0.1,
        *,
        constraint: Constraint | str | None = REQUIRED,
        momentum: float = 0.9,
        rescale: str | None = "gradient",
        maximize: bool = False,
        fused: bool = False,
        infeasible: str = "repair",
        centered: bool = False,
    ) -> None:
        super().__init__(locals())

    def _recurrence(self, group: Group) -> Recurrence:
        return Recurrence.momentum(group["momentum"])

    def _solve(self, batch: Batch, problems: list[Subproblem], group: Group, correction: float) -> None:
        lr, by_gradient = float(group["lr"]), group["rescale"] == "gradient"
        size = torch.cat(batch.total([(_squared_norm if by_gradient else peak)(each.m) for each in problems]))
        walks = self._start(batch, problems, group)
        gap, squared_distance = walks.aim()
        if by_gradient:
            eta = (size / squared_distance).sqrt_().mul_(lr / correction)
        elif group["rescale"] == "diameter":
            eta = lr / _diameters(batch, gap)
        else:
            eta = torch.full_like(gap, min(lr, 1))
        moves = size > 0
        # Adding 0·gap turns a non-finite gradient into a NaN step, where the cap would have hidden it.
        walks.move(torch.where(moves, eta.clamp_(max=1), 0).add_(gap * 0), last=True)
        self._finish(walks, Record(batch.params, gap, correction, [moves]))


def _squared_norm(stack: Tensor) -> Tensor:
    flat = rows(stack)
    return torch.dot(flat[0], flat[0])[None] if flat.shape[1] >= SMALL else flat.square().sum(1)


def _diameters(batch: Batch, like: Tensor) -> Tensor:
    assert batch.constraint is not None
    diameter = batch.constraint.diameter
    return torch.cat([like.new_full((len(pile),), diameter(pile[0].shape)) for pile in batch.piles])
