"""The inner loop of `DCFW` in the metrics of Adam and AdaGrad."""

from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..constraints import Constraint
from ._base import FrankWolfeOptimizer, average
from ._dcfw import slide, sliding_settings
from ._keywords import drop_keywords
from ._step.settings import Averaging, Settings, State
from .options import REQUIRED, Group


def metric(squares: Tensor, eps: float) -> Tensor:
    """Return √squares + eps. It is capped, since the square of a huge gradient is infinite."""
    return (squares.sqrt() + eps).clamp(max=torch.finfo(squares.dtype).max * 1e-8)


class AdamFW(FrankWolfeOptimizer):
    """The inner loop in Adam's metric H = √v̂ + eps. With no set it is `torch.optim.AdamW`.

    `betas` and `eps` are Adam's, and the other options those of `DCFW`.

    Examples:
        >>> model = torch.nn.Linear(4, 2)
        >>> optimizer = fw.AdamFW(model.parameters(), lr=1.0, constraint=fw.LinfBall(0.5))
        >>> model(torch.ones(4)).sum().backward()
        >>> optimizer.step()
        >>> bool(model.weight.abs().max() <= 0.5)
        True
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
        subproblem: str = "auto",
        **options: Any,
    ) -> None:
        drop_keywords(self, options)
        super().__init__(
            params, lr, constraint=constraint, betas=betas, eps=eps, max_inner_steps=max_inner_steps,
            inner_tol=inner_tol, subproblem=subproblem, **options,
        )  # fmt: skip

    def update(self, x: Tensor, grad: Tensor, constraint: Any, group: Group, state: State) -> Tensor:
        """Run the inner loop on Adam's two averages."""
        m = average(state, "exp_avg", grad, group["betas"][0])
        v = average(state, "exp_avg_sq", grad**2, group["betas"][1])
        return slide(x, m, metric(v, group["eps"]), constraint, group, state)

    def _quick_settings(self, group: Group) -> Settings:
        beta, decay = map(float, group["betas"])
        averaging = Averaging("exp_avg" if beta else None, beta, "exp_avg_sq", decay, 1 - decay, group["eps"])
        return sliding_settings(group, averaging)


class AdagradFW(FrankWolfeOptimizer):
    """The inner loop in AdaGrad's metric H = √(Σg²) + eps (after Combettes, Spiegel and Pokutta, 2020).

    With no set it is `torch.optim.Adagrad`. The other options are those of `DCFW`.

    Examples:
        >>> model = torch.nn.Linear(4, 2)
        >>> optimizer = fw.AdagradFW(model.parameters(), lr=1.0, constraint=fw.LinfBall(0.5))
        >>> model(torch.ones(4)).sum().backward()
        >>> optimizer.step()
        >>> bool(model.weight.abs().max() <= 0.5)
        True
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
        subproblem: str = "auto",
        **options: Any,
    ) -> None:
        drop_keywords(self, options)
        super().__init__(
            params, lr, constraint=constraint, eps=eps, max_inner_steps=max_inner_steps, inner_tol=inner_tol,
            subproblem=subproblem, **options,
        )  # fmt: skip

    def update(self, x: Tensor, grad: Tensor, constraint: Any, group: Group, state: State) -> Tensor:
        """Run the inner loop on the gradient and the sum of its squares."""
        state["sum"] = state.get("sum", 0) + grad**2
        return slide(x, grad, metric(state["sum"], group["eps"]), constraint, group, state)

    def _quick_settings(self, group: Group) -> Settings:
        return sliding_settings(group, Averaging(None, 0.0, "sum", eps=group["eps"]))
