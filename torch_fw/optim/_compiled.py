"""`fused=True` where the C++ kernel does not run: each pass of the inner loop on a box under `torch.compile`.

Shapes are dynamic and scalars are tensors, so neither a new shape nor a new lr compiles again.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

from ._inner_loop import Iterate


def _offset(y: Tensor, r: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    return y - torch.where(r > 0, lower, torch.where(r < 0, upper, (lower + upper) / 2))


def _sums(y: Tensor, r: Tensor, h: Tensor | None, lower: Tensor, upper: Tensor) -> list[Tensor]:
    d = _offset(y, r, lower, upper)
    return [(r * d).sum(0, keepdim=True), (d * d if h is None else d * d * h).sum(0, keepdim=True)]


def _move(y: Tensor, r: Tensor, h: Tensor | None, lower: Tensor, upper: Tensor, steps: Tensor) -> None:
    d = _offset(y, r, lower, upper)
    y.copy_(torch.clamp(y - steps[0] * d, lower, upper))
    if len(steps) > 1:
        r.sub_(steps[1] * (d if h is None else d * h))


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


class CompiledIterate(Iterate):
    """One large tensor in a box."""

    @functools.cached_property
    def _operands(self) -> list[Any]:
        return [
            None if self.h is None else self.h[0],
            *(self.y.new_full((), end) for end in self.constraint.limits),
        ]

    def sums(self) -> list[Tensor]:
        return _compiled(_sums)(self.y[0], self.r[0], *self._operands)

    def move(self, step: Tensor, step_over_lr: Tensor | None) -> None:
        if step_over_lr is None:
            return _compiled(_move)(self.y[0], self.r[0], None, *self._operands[1:], step[0].clone())
        if self.r is not self.buffer("r"):
            self.r = self.buffer("r").copy_(self.r)
        _compiled(_move)(self.y[0], self.r[0], *self._operands, torch.cat([step[0], step_over_lr[0]]))

    def finish(self) -> None:
        torch.autograd.graph.increment_version(self.y)
