"""The inner loop of `DCFW` in the metrics of Adam and AdaGrad."""

from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..constraints import Constraint
from ._dcfw import SlidingOptimizer
from ._step.settings import Averaging
from .options import REQUIRED, Group


class AdamFW(SlidingOptimizer):
    """The inner loop in Adam's metric H = √v̂ + eps. With no set it is `torch.optim.AdamW`.

    `betas` and `eps` are Adam's, and the other options those of `DCFW`. `subproblem="projection"` needs a
    box, an ℓ1 ball, a simplex or a k-sparse polytope.

    Examples:
        >>> model = torch.nn.Linear(4, 2)
        >>> optimizer = fw.AdamFW(model.parameters(), lr=1.0, constraint=fw.LinfBall(0.5))
        >>> model(torch.ones(4)).sum().backward()
        >>> optimizer.step()
        >>> bool(model.weight.abs().max() <= 0.5)
        True
    """

    _squares = "exp_avg_sq"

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
            params, process_group, torch_options, lr=lr, constraint=constraint, betas=betas, eps=eps,
            max_inner_steps=max_inner_steps, inner_tol=inner_tol, subproblem=subproblem, maximize=maximize,
            fused=fused, infeasible=infeasible, centered=centered, weight_decay=weight_decay,
            capturable=capturable,
        )  # fmt: skip

    def _averaging(self, group: Group) -> Averaging:
        beta, decay = map(float, group["betas"])
        return Averaging("exp_avg" if beta else None, beta, self._squares, decay, 1 - decay, group["eps"])


class AdagradFW(SlidingOptimizer):
    """The inner loop in AdaGrad's metric H = √(Σg²) + eps (after Combettes, Spiegel and Pokutta, 2020).

    With no set it is `torch.optim.Adagrad`. The other options are those of `DCFW`.
    `subproblem="projection"` takes the sets that it takes in `AdamFW`.

    Examples:
        >>> model = torch.nn.Linear(4, 2)
        >>> optimizer = fw.AdagradFW(model.parameters(), lr=1.0, constraint=fw.LinfBall(0.5))
        >>> model(torch.ones(4)).sum().backward()
        >>> optimizer.step()
        >>> bool(model.weight.abs().max() <= 0.5)
        True
    """

    _squares = "sum"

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
            params, process_group, torch_options, lr=lr, constraint=constraint, eps=eps,
            max_inner_steps=max_inner_steps, inner_tol=inner_tol, subproblem=subproblem, maximize=maximize,
            fused=fused, infeasible=infeasible, centered=centered, weight_decay=weight_decay,
            capturable=capturable,
        )  # fmt: skip

    def _averaging(self, group: Group) -> Averaging:
        return Averaging(None, 0.0, self._squares, eps=group["eps"])
