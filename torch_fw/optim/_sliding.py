"""The optimizers that spend one gradient on an inner Frank-Wolfe loop."""

from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..constraints import Constraint
from ..constraints.numerics import peak, spread
from . import _feasibility as feasibility
from ._base import FrankWolfeOptimizer
from ._inner_loop import Subproblem
from ._move import Record, descend
from ._settings import Averaging, Settings
from .options import REQUIRED, Group


class SlidingOptimizer(FrankWolfeOptimizer):
    """Minimises ⟨m, y − x⟩ + ⟨y − x, H(y − x)⟩ / (2·lr) over the set. Subclasses differ in H."""

    def _averaging(self, group: Group) -> Averaging:
        return Averaging.momentum(group["momentum"])

    def _settings(self, group: Group) -> Settings:
        options = group["subproblem"], group["max_inner_steps"], group["inner_tol"]
        return Settings.of(group, self._averaging(group), *options)

    def _update(self, problem: Subproblem) -> Record | None:
        settings = problem.bucket.settings
        if settings.method == "projection":
            _project(problem)
            return None
        loop, cap = problem.start(), settings.max_inner_steps
        gap, curvature = loop.aim()
        first, threshold = gap, _threshold(problem, gap)
        moves = [gap > threshold]
        for done in range(1, cap + 1):
            loop.move(problem.lr * gap / curvature, moves[-1], last=done == cap)
            if done == cap or loop.all_stopped(moves[-1], done):
                break
            gap, curvature = loop.aim()
            moves.append(moves[-1] & (gap > threshold))
        loop.finish()
        return Record(problem.bucket.params, first, problem.correction, moves, loop.oracle_calls)


def _threshold(problem: Subproblem, gap: Tensor) -> Tensor:
    """Return the gap at which the inner loop stops, given its first."""
    inner_tol = problem.bucket.settings.inner_tol
    if not isinstance(inner_tol, str):
        return gap.clamp(min=0).mul_(inner_tol)
    # Maskan et al. (2025), appendix C. An ε of 0 means that there has been no positive gap yet.
    saved = [state["tolerance"] for state in problem.bucket.states]
    epsilon, first = torch.stack(saved).to(gap), gap / problem.correction
    epsilon = torch.where((first > 0) & ((epsilon == 0) | (first < epsilon)), 0.8 * first, epsilon)
    torch._foreach_copy_(saved, epsilon.unbind())
    return epsilon * (problem.correction / 2)


def _project(problem: Subproblem) -> None:
    """Solve the subproblem exactly: take the free step, then project."""
    bucket, xs = problem.bucket, problem.x
    before = [] if bucket.constraint.entrywise else [problem.scratch.take_like(x).copy_(x) for x in xs]
    sizes = bucket.total([peak(m) for m in problem.m])
    descend(problem)
    feasibility.project(bucket, xs)
    for x, size, start in zip(xs, sizes, before, strict=False):
        torch.where(spread(size == 0, x), start, x, out=x)  # projecting a member would round it
    for x, size in zip(xs, sizes, strict=True):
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
        weight_decay: float = 0.0,
        process_group: Any = None,
        **torch_options: Any,
    ) -> None:
        super().__init__(
            params, process_group, torch_options, lr=lr, constraint=constraint, momentum=momentum,
            max_inner_steps=max_inner_steps, inner_tol=inner_tol, subproblem=subproblem, maximize=maximize,
            fused=fused, infeasible=infeasible, centered=centered, weight_decay=weight_decay,
        )  # fmt: skip


class AdamFW(SlidingOptimizer):
    """The inner loop in Adam's metric H = √v̂ + eps. With no set it is `torch.optim.AdamW`.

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
        weight_decay: float = 0.0,
        process_group: Any = None,
        **torch_options: Any,
    ) -> None:
        super().__init__(
            params, process_group, torch_options, lr=lr, constraint=constraint, betas=betas, eps=eps,
            max_inner_steps=max_inner_steps, inner_tol=inner_tol, subproblem=subproblem, maximize=maximize,
            fused=fused, infeasible=infeasible, centered=centered, weight_decay=weight_decay,
        )  # fmt: skip

    def _averaging(self, group: Group) -> Averaging:
        beta, decay = map(float, group["betas"])
        return Averaging("exp_avg" if beta else None, beta, "exp_avg_sq", decay, 1 - decay, group["eps"])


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
        weight_decay: float = 0.0,
        process_group: Any = None,
        **torch_options: Any,
    ) -> None:
        super().__init__(
            params, process_group, torch_options, lr=lr, constraint=constraint, eps=eps,
            max_inner_steps=max_inner_steps, inner_tol=inner_tol, subproblem=subproblem, maximize=maximize,
            fused=fused, infeasible=infeasible, centered=centered, weight_decay=weight_decay,
        )  # fmt: skip

    def _averaging(self, group: Group) -> Averaging:
        return Averaging(None, 0.0, "sum", eps=group["eps"])
