"""`fused=True` where the C++ kernel does not run: each pass of the box walk under `torch.compile`.

Shapes are dynamic and scalars are tensors, so neither a new shape nor a new lr compiles again.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

from ..constraints._walk import SMALL, Subproblem, Walk
from ..constraints.stacked import StackedSet


def _offset(y: Tensor, r: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    return y - torch.where(r > 0, lower, torch.where(r < 0, upper, (lower + upper) / 2))


def _sums(y: Tensor, r: Tensor, h: Tensor | None, lower: Tensor, upper: Tensor) -> list[Tensor]:
    d = _offset(y, r, lower, upper)
    return [(r * d).sum(0, keepdim=True), (d * d if h is None else d * d * h).sum(0, keepdim=True)]


def _move(y: Tensor, r: Tensor, h: Tensor | None, lower: Tensor, upper: Tensor, steps: Tensor) -> None:
    d = _offset(y, r, lower, upper)
    y.sub_(steps[0] * d)
    r.sub_(steps[1] * (d if h is None else d * h))


def _last_move(y: Tensor, r: Tensor, lower: Tensor, upper: Tensor, step: Tensor) -> None:
    y.copy_(torch.clamp(y - step * _offset(y, r, lower, upper), lower, upper))


@functools.cache
def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    compiled = torch.compile(function, dynamic=True, fullgraph=True)

    def call(*tensors: Tensor | None) -> Any:
        if is_in_torch_dispatch_mode():  # a profiler or a FLOP counter is watching, which Dynamo refuses
            return function(*tensors)
        # `.data` hides that a tensor is a view, whose base and offset would be guarded on.
        try:
            return compiled(*(None if tensor is None else tensor.data for tensor in tensors))
        except torch._dynamo.exc.BackendCompilerFailed as error:
            needs = "torch.compile, with Triton on a GPU or a C++ compiler on a CPU"
            raise RuntimeError(f"fused=True needs {needs}; fused=False needs neither") from error

    return call


class _CompiledWalk(Walk):
    def __init__(self, box: StackedSet, limits: tuple[float, float], problem: Subproblem) -> None:
        super().__init__(box.lmo_stack, problem)
        self.limits, self.clamped = limits, False
        self.bounds = [self.y.new_full((), limit) for limit in limits]
        self.metric = None if self.h is None else self.h[0]

    def sums(self) -> list[Tensor]:
        return _compiled(_sums)(self.y[0], self.r[0], self.metric, *self.bounds)

    def move(self, step: Tensor, last: bool) -> None:
        if last:
            _compiled(_last_move)(self.y[0], self.r[0], *self.bounds, step[0].clone())
            self.clamped = True
            return
        if self.r is not self.buffer("r"):
            self.r = self.buffer("r").copy_(self.r)
        steps = torch.cat([step, step / self.problem.lr])
        _compiled(_move)(self.y[0], self.r[0], self.metric, *self.bounds, steps)

    def finish(self) -> None:
        if not self.clamped:
            self.y.clamp_(*self.limits)
        torch.autograd.graph.increment_version(self.y)


def start_compiled(constraint: StackedSet, problem: Subproblem) -> Walk:
    """Start a compiled walk on a large tensor in a box, and the set's own walk on anything else."""
    if constraint.limits and len(problem.x) == 1 and problem.x.numel() >= SMALL:
        return _CompiledWalk(constraint, constraint.limits, problem)
    return constraint.walk(problem)
