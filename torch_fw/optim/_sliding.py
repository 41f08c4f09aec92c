"""The optimizers that spend one gradient on an inner Frank-Wolfe loop."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..constraints import Constraint
from ..constraints._walk import Subproblem
from ..constraints.numerics import peak, spread
from ._base import FrankWolfeOptimizer, descend
from ._batch import Batch
from ._record import Record
from ._recurrence import Recurrence
from .options import REQUIRED, Group


class SlidingOptimizer(FrankWolfeOptimizer):
    """Minimises ⟨m, y − x⟩ + ⟨y − x, H(y − x)⟩ / (2·lr) over the set. Subclasses differ in H."""

    def _solve(self, batch: Batch, problems: list[Subproblem], group: Group, correction: float) -> None:
        if group["subproblem"] == "projection":
            return _project(batch, problems)
        walks, lr, cap = self._start(batch, problems, group), problems[0].lr, group["max_inner_steps"]
        gap, curvature = walks.aim()
        threshold = _threshold(batch, gap, group["inner_tol"], correction)
        record = Record(batch.params, gap, correction, [gap > threshold])
        for done in range(1, cap + 1):
            active = record.moves[-1]
            step = torch.where(active, (lr * gap / curvature).clamp_(max=1), 0)
            # Adding 0·gap turns a non-finite gradient into a NaN step, where the cap would have hidden it.
            walks.move(step.add_(gap * 0), last=done == cap)
            if done == cap or walks.all_stopped(active, done, cap):
                break
            gap, curvature = walks.aim()
            record.moves.append(active & (gap > threshold))
        self._finish(walks, record)


def _threshold(batch: Batch, gap: Tensor, inner_tol: float | str, correction: float) -> Tensor:
    """Return the gap at which the inner loop stops, given its first."""
    if not isinstance(inner_tol, str):
        return gap.clamp(min=0).mul_(inner_tol)
    # Maskan et al. (2025), appendix C. An ε of 0 means that there has been no positive gap yet.
    saved = [state["tolerance"] for state in batch.states]
    epsilon, first = torch.stack(saved).to(gap), gap / correction
    epsilon = torch.where((first > 0) & ((epsilon == 0) | (first < epsilon)), 0.8 * first, epsilon)
    torch._foreach_copy_(saved, epsilon.unbind())
    return epsilon * (correction / 2)


def _project(batch: Batch, problems: list[Subproblem]) -> None:
    """Solve the subproblem exactly: take the free step, then project."""
    assert batch.constraint is not None
    before = [] if batch.constraint.entrywise else [batch.scratch.take_like(x).copy_(x) for x in batch.x]
    sizes = batch.total([peak(problem.m) for problem in problems])
    for problem in problems:
        descend(problem)
    batch.constraint.project_shards(batch.x, batch.total)
    for x, size, start in zip(batch.x, sizes, before, strict=False):
        torch.where(spread(size == 0, x), start, x, out=x)  # projecting a member would round it
    for x, size in zip(batch.x, sizes, strict=True):
        x.add_(spread(size * 0, x))  # projecting would hide an infinite gradient


class DCFW(SlidingOptimizer):
    """DC-FW (Maskan et al., 2025; Algorithm 1 with decomposition 7): the inner loop with H = 1.

    The paper's setting is `lr=0.1, momentum=0, inner_tol="adaptive", max_inner_steps=10000`. The options
    not listed here are those of `StochasticFW`.

    Args:
        lr: 1/L. With no set the step is x − lr·m.
        max_inner_steps: The cap on oracle calls for each tensor and step.
        inner_tol: The inner loop stops at this share of its first gap. `"adaptive"` is the paper's rule.
        subproblem: `"projection"` solves the inner problem exactly, on a set that has `project`.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 0.1,
        *,
        constraint: Constraint | str | None = REQUIRED,
        momentum: float = 0.9,
        max_inner_steps: int = 4,
        inner_tol: float | str = 0.1,
        subproblem: str = "frank_wolfe",
        maximize: bool = False,
        fused: bool = False,
        infeasible: str = "repair",
        centered: bool = False,
    ) -> None:
        super().__init__(locals())

    def _recurrence(self, group: Group) -> Recurrence:
        return Recurrence.momentum(group["momentum"])


class AdamFW(SlidingOptimizer):
    """The inner loop in Adam's metric H = √v̂ + eps. With no set it is `torch.optim.Adam`.

    `betas` and `eps` are Adam's, and the other options those of `DCFW`. `subproblem="projection"` needs a
    box.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        *,
        constraint: Constraint | str | None = REQUIRED,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        max_inner_steps: int = 4,
        inner_tol: float | str = 0.1,
        subproblem: str = "frank_wolfe",
        maximize: bool = False,
        fused: bool = False,
        infeasible: str = "repair",
        centered: bool = False,
    ) -> None:
        super().__init__(locals())

    def _recurrence(self, group: Group) -> Recurrence:
        beta, decay = map(float, group["betas"])
        return Recurrence("exp_avg" if beta else None, beta, "exp_avg_sq", decay, 1 - decay, group["eps"])


class AdagradFW(SlidingOptimizer):
    """The inner loop in AdaGrad's metric H = √(Σg²) + eps (after Combettes, Spiegel and Pokutta, 2020).

    With no set it is `torch.optim.Adagrad`. The other options are those of `DCFW`.
    `subproblem="projection"` needs a box.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-2,
        *,
        constraint: Constraint | str | None = REQUIRED,
        eps: float = 1e-10,
        max_inner_steps: int = 4,
        inner_tol: float | str = 0.1,
        subproblem: str = "frank_wolfe",
        maximize: bool = False,
        fused: bool = False,
        infeasible: str = "repair",
        centered: bool = False,
    ) -> None:
        super().__init__(locals())

    def _recurrence(self, group: Group) -> Recurrence:
        return Recurrence(None, 0.0, "sum", eps=group["eps"])
