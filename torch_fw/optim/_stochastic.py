"""Stochastic Frank-Wolfe."""

from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..constraints import Constraint
from ._base import FrankWolfeOptimizer, average
from ._keywords import drop_keywords
from ._step import idle
from ._step.settings import Averaging, Settings, State
from .options import REQUIRED, Group


class StochasticFW(FrankWolfeOptimizer):
    """Stochastic Frank-Wolfe (Pokutta, Spiegel and Zimmer, 2020): x ← x + η·(lmo(m) − x), η at most 1.

    The options not listed here are those of `FrankWolfeOptimizer`.

    Args:
        lr: The learning rate. With no set the step is x − lr·m.
        momentum: β of the bias-corrected average m of the gradients.
        rescale: `"gradient"` gives η = lr·‖m‖/‖s − x‖, a step as long as SGD's. `"diameter"` gives
            η = lr/diameter, and None η = lr.
        nesterov: Give the oracle (1 − β)·g + β·m in place of m.

    Examples:
        >>> model = torch.nn.Linear(4, 2)
        >>> optimizer = fw.StochasticFW(model.parameters(), lr=1.0, constraint=fw.LinfBall(0.5))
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
        rescale: str | None = "gradient",
        nesterov: bool = False,
        **options: Any,
    ) -> None:
        drop_keywords(self, options)
        super().__init__(
            params, lr, constraint=constraint, momentum=momentum, rescale=rescale, nesterov=nesterov,
            **options,
        )  # fmt: skip

    def update(self, x: Tensor, grad: Tensor, constraint: Any, group: Group, state: State) -> Tensor:
        """Move towards the vertex that the average gradient points away from."""
        lr, beta = group["lr"], group["momentum"]
        m = average(state, "momentum_buffer", grad, beta)
        if group["nesterov"]:
            m = (1 - beta) * grad + beta * m
        if constraint is None or not m.any():
            return x - lr * m
        s = idle.pin(constraint.lmo(m), x, m, constraint)
        if group["rescale"] == "gradient":
            eta = lr * m.norm() / (s - x).norm()
        elif group["rescale"] == "diameter":
            eta = lr / (constraint.diameter(x.shape) or 1)
        else:
            eta = lr
        return idle.restore(x + min(1, eta) * (s - x), x, m, constraint)

    def _quick_settings(self, group: Group) -> Settings:
        averaging = Averaging.momentum(group["momentum"], group.get("nesterov", False))
        return Settings.of(group, averaging, group["rescale"] or "fixed")
