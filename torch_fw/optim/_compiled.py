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
from ._warnings import warn

_WIDTH = 1024
_failures: list[str] = []  # after one, such as a missing Triton or the recompile limit, we stop trying


def _offset(y: Tensor, r: Tensor, box: Tensor) -> Tensor:
    return y - torch.where(r > 0, box[0], torch.where(r < 0, box[1], box[2] * y))


def _sums(y: Tensor, r: Tensor, h: Tensor | None, box: Tensor) -> list[Tensor]:
    d = _offset(y, r, box)
    return [_total(r * d), _total(d * d if h is None else d * d * h)]


def _move(y: Tensor, r: Tensor, h: Tensor | None, box: Tensor, steps: Tensor) -> None:
    d = _offset(y, r, box)
    y.copy_(torch.clamp(y - steps[0] * d, box[0], box[1]))
    if len(steps) > 1:
        r.sub_(steps[1] * (d if h is None else d * h))


def _total(entries: Tensor) -> Tensor:
    """Add up in two stages of a fixed width, so that the first tensor's size does not choose the split."""
    padded = torch.nn.functional.pad(entries, (0, -entries.shape[0] % _WIDTH))
    return padded.view(-1, _WIDTH).sum(1).sum(0, keepdim=True)


@functools.cache
def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    compiled = torch.compile(function, dynamic=True, fullgraph=True)

    def call(*tensors: Tensor | None) -> Any:
        # Dynamo refuses to run while a profiler or a FLOP counter is watching.
        if not (_failures or is_in_torch_dispatch_mode()):
            try:
                # `.data` hides that a tensor is a view, whose base and offset would be guarded on.
                return compiled(*(None if tensor is None else tensor.data for tensor in tensors))
            except Exception as error:  # compiling comes first, so nothing has been written
                if not type(error).__module__.startswith(("torch._dynamo", "torch._inductor")):
                    raise
                _failures.append(type(error).__name__)
                warn(f"fused=True falls back to slower code, as torch.compile failed: {error!r:.300}")
        return function(*tensors)

    return call


class CompiledIterate(Iterate):
    """One large tensor in a box."""

    @functools.cached_property
    def _operands(self) -> list[Any]:
        """Return H, and the box: its two ends, and the share of y that a vertex has where r is 0."""
        box = [self.y.new_full((), value) for value in (*self.constraint.limits, self.freezes)]
        return [None if self.h is None else self.h[0], torch.stack(box)]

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
