"""`DCFW`, and its update rule: one gradient is spent on an inner Frank-Wolfe loop, called sliding."""

from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..constraints import Constraint
from ._base import FrankWolfeOptimizer
from ._step.inner_loop import Subproblem
from ._step.move import Record, descend_and_project
from ._step.settings import Averaging, Settings
from .options import REQUIRED, Group, constraint_of, subproblem_for


def slide(problem: Subproblem) -> Record:
    """Minimise ⟨m, y − x⟩ + ⟨y − x, H(y − x)⟩ / (2·lr) over the set, by Frank-Wolfe steps from y = x."""
    loop, cap = problem.start(), problem.bucket.settings.max_inner_steps
    gap, curvature = loop.aim()
    first, threshold = gap, _threshold(problem, gap)
    moves = [gap > threshold]
    for done in range(1, cap + 1):
        loop.move(problem.lr * gap / curvature, moves[-1], last=done == cap)
        if done == cap or loop.all_stopped(moves[-1], done):
            break
        gap, curvature = loop.aim()
        moves.append(gap > threshold)  # one that has stopped finds the same gap again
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


class SlidingOptimizer(FrankWolfeOptimizer):
    """The optimizers that `slide`. They differ in H."""

    def _averaging(self, group: Group) -> Averaging:
        return Averaging.momentum(group["momentum"])

    def _settings(self, group: Group) -> Settings:
        method = subproblem_for(constraint_of(group), group["subproblem"], metric=self._squares is not None)
        return Settings.of(
            group, self._averaging(group), method, group["max_inner_steps"], group["inner_tol"]
        )

    def _update(self, problem: Subproblem) -> Record | None:
        if problem.bucket.settings.method == "frank_wolfe":
            return slide(problem)
        descend_and_project(problem)
        return None


class DCFW(SlidingOptimizer):
    """DC-FW (Maskan et al., 2025; Algorithm 1 with decomposition 7): the inner loop with H = 1.

    The paper's setting is `lr=0.1, momentum=0, inner_tol="adaptive", max_inner_steps=10000`. The options
    not listed here are those of `StochasticFW`.

    Args:
        lr: 1/L. With no set the step is x − lr·m.
        max_inner_steps: The cap on oracle calls for each tensor and step.
        inner_tol: The inner loop stops at this share of its first gap. `"adaptive"` is the paper's rule.
        subproblem: `"frank_wolfe"` runs the inner loop. `"projection"` solves its problem exactly, on a set
            that has `project`. `"auto"` projects on a `Box`, on sets without an oracle, and on the ℓ1 ball
            and its like, whose vertices have few entries.

    Examples:
        >>> model = torch.nn.Linear(4, 2)
        >>> optimizer = fw.DCFW(model.parameters(), lr=1.0, constraint=fw.LinfBall(0.5))
        >>> model(torch.ones(4)).sum().backward()
        >>> optimizer.step()
        >>> bool(model.weight.abs().max() <= 0.5)
        True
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
        subproblem: str = "auto",
        maximize: bool = False,
        fused: bool = False,
        infeasible: str = "repair",
        centered: bool = False,
        weight_decay: float = 0.0,
        capturable: bool = False,
        process_group: Any = None,
        **torch_options: Any,
    ) -> None:
        super().__init__(
            params, process_group, torch_options, lr=lr, constraint=constraint, momentum=momentum,
            max_inner_steps=max_inner_steps, inner_tol=inner_tol, subproblem=subproblem, maximize=maximize,
            fused=fused, infeasible=infeasible, centered=centered, weight_decay=weight_decay,
            capturable=capturable,
        )  # fmt: skip
