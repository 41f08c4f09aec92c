"""`DCFW`, and its update rule: one gradient is spent on an inner Frank-Wolfe loop, called sliding."""

import math
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..constraints import Constraint
from ..constraints.numerics import divide, lp_norm
from ._base import FrankWolfeOptimizer, average
from ._keywords import drop_keywords
from ._step import idle, remembered
from ._step.remembered import BASIS, NORMAL
from ._step.settings import Averaging, Settings, State
from .choices import choices, projects_in_metric, subproblem_for
from .options import REQUIRED, Group, constraint_of


def slide(x: Tensor, m: Tensor, h: Tensor | None, constraint: Any, group: Group, state: State) -> Tensor:
    """Minimise ⟨m, y − x⟩ + ⟨y − x, H(y − x)⟩ / (2·lr) over the set. `h` is H's diagonal, or None for 1."""
    lr, H = group["lr"], 1 if h is None else h
    if constraint is None:
        return x - lr * m / H
    if subproblem_for(constraint, group["subproblem"]) == "projection":
        seen = m if h is None else h - group["eps"]  # zero where there has never been a gradient
        y = projected_step(x, m, h, seen != 0, constraint, lr, state)
        return idle.restore(y, x, seen, constraint) if m.any() else x
    if not m.any():
        return x

    lmo = idle.oracle(constraint, x, m)  # constraint.lmo, sparing the entries that have no gradient
    y, state["inner_steps"] = x, 0
    for k in range(group["max_inner_steps"]):
        r = m + H * (y - x) / lr
        s = lmo(r)
        gap = (r * (y - s)).sum()
        if k == 0:
            enough = threshold(gap, group["inner_tol"], state)
        if gap <= enough:
            break
        y = y + (lr * gap / (H * (s - y) ** 2).sum()).clamp(max=1) * (s - y)
        state["inner_steps"] += 1
    return idle.restore(y, x, m, constraint)


def projected_step(
    x: Tensor, m: Tensor, h: Tensor | None, seen: Tensor, constraint: Any, lr: float, state: State
) -> Tensor:
    """Solve that problem by a projection, whose search begins at the last answer, x."""
    if h is None:
        return remembered.project(constraint, x - lr * m, x, state)
    if projects_in_metric(constraint):
        return constraint.project_from(x - lr * m / h, x, h)
    # A method of multipliers takes H in. It scales only m + n, the part of m that the set lets through.
    if NORMAL not in state:  # without momentum the last normal n says little, so a first projection finds it
        rho = lr * divide(norm(m / h), norm(m))
        z = x - rho * m
        n = divide(z - remembered.project(constraint, z, x, state), rho) * seen
        return remembered.project(constraint, x - lr * (m + n) / (h + n.abs()) + rho * n, x, state)
    n = state[NORMAL] * seen
    z = x - lr * (m + n) / h.maximum(n.abs())
    rho = remembered.penalty_for(norm(z), norm(z - x), norm(m + n), norm(n), x.dtype)
    z = z + rho * n
    y = remembered.project(constraint, z, x, state)
    state[NORMAL] = divide(z - y, rho)
    return y


def norm(x: Tensor) -> Tensor:
    return lp_norm(x[None], 2)[0]


def threshold(first_gap: Tensor, inner_tol: float | str, state: State) -> Tensor:
    """Return the gap at which the inner loop stops."""
    if not isinstance(inner_tol, str):
        return inner_tol * first_gap.clamp(min=0)
    # Maskan et al. (2025), appendix C, as in their code. ε is 0 until there has been a positive gap.
    epsilon = state["tolerance"]
    if 0 < first_gap < (epsilon or math.inf):
        epsilon.copy_(0.8 * first_gap)
    return epsilon / 2


def sliding_settings(group: Group, averaging: Averaging) -> Settings:
    method = subproblem_for(constraint := constraint_of(group), group["subproblem"])
    settings = Settings.of(group, averaging, method, group["max_inner_steps"], group["inner_tol"])
    if method != "projection" or constraint is None:
        return settings
    normal = bool(averaging.squares and averaging.average) and not projects_in_metric(constraint)
    return settings._replace(remembers=(BASIS,) * choices(constraint).keeps_basis + (NORMAL,) * normal)


class DCFW(FrankWolfeOptimizer):
    """DC-FW (Maskan et al., 2025; Algorithm 1 with decomposition 7): the inner loop with H = 1.

    The paper's setting is `lr=0.1, momentum=0, inner_tol="adaptive", max_inner_steps=10000`. The options
    not listed here are those of `FrankWolfeOptimizer`.

    Args:
        lr: 1/L. With no set the step is x − lr·m.
        momentum: β of the bias-corrected average m of the gradients.
        max_inner_steps: The cap on oracle calls for each tensor and step.
        inner_tol: The inner loop stops at this share of its first gap. `"adaptive"` is the authors' rule.
        subproblem: `"frank_wolfe"` runs the inner loop. `"projection"` solves its problem by a projection
            that starts from the last answer. `"auto"` does so on every set that has one, except `LinfBall`.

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
        **options: Any,
    ) -> None:
        drop_keywords(self, options)
        super().__init__(
            params, lr, constraint=constraint, momentum=momentum, max_inner_steps=max_inner_steps,
            inner_tol=inner_tol, subproblem=subproblem, **options,
        )  # fmt: skip

    def update(self, x: Tensor, grad: Tensor, constraint: Any, group: Group, state: State) -> Tensor:
        """Spend one gradient on an inner Frank-Wolfe loop."""
        m = average(state, "momentum_buffer", grad, group["momentum"])
        return slide(x, m, None, constraint, group, state)

    def _quick_settings(self, group: Group) -> Settings:
        return sliding_settings(group, Averaging.momentum(group["momentum"]))
