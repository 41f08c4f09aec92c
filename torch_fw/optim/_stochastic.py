"""Stochastic Frank-Wolfe."""

from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..constraints import Constraint
from ..constraints.numerics import peak, rows
from ._base import FrankWolfeOptimizer
from ._step.buckets import Bucket, Stack
from ._step.inner_loop import Subproblem, dot
from ._step.move import Record
from ._step.settings import Averaging, Settings
from .options import REQUIRED, Group


class FrankWolfeStep(FrankWolfeOptimizer):
    """The update rule x ← x + η·(lmo(m) − x), with η at most 1."""

    def _update(self, problem: Subproblem) -> Record:
        bucket, loop = problem.bucket, problem.start()
        lr, rescale = bucket.settings.lr, bucket.settings.method
        size = bucket.sum([dot(rows(m), rows(m)) if rescale == "gradient" else peak(m) for m in problem.m])
        gap, squared_distance = loop.aim()
        if rescale == "gradient":
            eta = (size / squared_distance).sqrt_().mul_(lr / problem.correction)
        elif rescale == "diameter":
            eta = lr / torch.cat([self._diameters(bucket, stack, gap) for stack in bucket.stacks])
        elif problem.multiples is not None:
            eta = problem.multiples.mul_(min(lr, torch.finfo(gap.dtype).max))
        else:
            eta = torch.full_like(gap, min(lr, 1))
        loop.move(eta, moves := size > 0, last=True)
        loop.finish()
        return Record(bucket.params, gap, problem.correction, [moves], loop.oracle_calls)

    def _diameters(self, bucket: Bucket, stack: Stack, like: Tensor) -> Tensor:
        known, shapes = self._memory.checker.diameters, tuple(param.shape for param in stack.params)
        if bucket.settings.joint:
            shapes = (torch.Size([sum(map(Tensor.numel, bucket.params))]),)
        if (key := (id(stack.params[0]), shapes)) not in known:
            by_shape = {shape: stack.constraint.diameter(shape) for shape in set(shapes)}
            known[key] = like.new_tensor([by_shape[shape] for shape in shapes])
        return known[key].to(like.dtype)


class StochasticFW(FrankWolfeStep):
    """Stochastic Frank-Wolfe (Pokutta, Spiegel and Zimmer, 2020): x ← x + η·(lmo(m) − x), η at most 1.

    Args:
        params: Parameters, named parameters or groups. Every option can be set for each group.
        lr: The learning rate.
        constraint: A set, its string form, or None for the plain step x − lr·m.
        momentum: β of the bias-corrected average m of the gradients.
        rescale: `"gradient"` gives η = lr·‖m‖/‖s − x‖, a step as long as SGD's. `"diameter"` gives
            η = lr/diameter, and None η = lr.
        maximize: Ascend instead.
        fused: On a box, use a kernel. It needs a C++ compiler on a CPU, and Triton on a GPU.
        infeasible: `"repair"` moves weights that start outside into the set, with a warning. `"raise"`
            refuses them.
        centered: Centre the set on the weights as they are at the first step with lr > 0.
        nesterov: Give the oracle (1 − β)·g + β·m in place of m.
        weight_decay: Decoupled, as in AdamW: each step first shrinks the weights by lr times this.
        capturable: Let a step on a box be captured in a CUDA graph. It implies `fused` on a GPU.
        process_group: Ranks that hold the same weights and gradients, as under DDP, and are to divide the
            matrix oracles among them.
        **torch_options: Keywords of `torch.optim` that frameworks pass, such as `foreach`.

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
        maximize: bool = False,
        fused: bool = False,
        infeasible: str = "repair",
        centered: bool = False,
        nesterov: bool = False,
        weight_decay: float = 0.0,
        capturable: bool = False,
        process_group: Any = None,
        **torch_options: Any,
    ) -> None:
        super().__init__(
            params, process_group, torch_options, lr=lr, constraint=constraint, momentum=momentum,
            rescale=rescale, maximize=maximize, fused=fused, infeasible=infeasible, centered=centered,
            nesterov=nesterov, weight_decay=weight_decay, capturable=capturable,
        )  # fmt: skip

    def _settings(self, group: Group) -> Settings:
        averaging = Averaging.momentum(group["momentum"], group.get("nesterov", False))
        return Settings.of(group, averaging, group["rescale"])
