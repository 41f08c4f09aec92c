"""The one table of what makes a step quick on each type of set."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from .. import constraints as sets
from . import _box_loop
from ._compiled import CompiledIterate
from ._inner_loop import InnerLoop, Iterate, OracleLoop, Subproblem
from ._l2_loop import PlaneLoop, SphereLoop, adjust_by_norm
from ._scratch import SMALL

if TYPE_CHECKING:
    from ._buckets import Bucket


def _adjust_whole(bucket: Bucket, function: Callable[..., Tensor], stacks: list[Tensor]) -> None:
    torch._foreach_copy_(stacks, bucket.on_whole(function, stacks))


class Shortcut(NamedTuple):
    """The defaults are the plain path, which needs nothing but the set's own methods."""

    start: Callable[[Subproblem], InnerLoop] = OracleLoop
    #: Applies a repair or a projection in place.
    adjust: Callable[[Bucket, Callable[..., Tensor], list[Tensor]], None] = _adjust_whole
    #: The entries that a stack may hold on a CPU and elsewhere. With 0, only small tensors are stacked.
    stack_size: tuple[int, int] = (0, 0)
    #: Whether the set can be applied to a shard as if it were the whole tensor.
    local: bool = False
    #: Whether the C++ kernel can take the step.
    kernel: bool = False


def kernel_serves(device: torch.device) -> bool:
    """Tell whether the kernel is the fused path here. TORCH_FW_FUSED=compile gives a CPU the GPU's path."""
    return device.type == "cpu" and os.environ.get("TORCH_FW_FUSED") != "compile"


def _start_in_box(problem: Subproblem) -> InnerLoop:
    compiled = problem.bucket.settings.fused and not kernel_serves(problem.x[0].device)

    def iterate(constraint: Any, x: Tensor, *rest: Any) -> Iterate:
        if compiled and x.shape[0] == 1 and x.numel() >= SMALL:
            return CompiledIterate(constraint, x, *rest)
        blocked = x.is_cpu and x.numel() > 8 * _box_loop.BLOCK
        return (_box_loop.BlockedIterate if blocked else _box_loop.BoxIterate)(constraint, x, *rest)

    return InnerLoop(problem, iterate)


class _SparseIterate(Iterate):
    """Never builds the vertex: y − s is y with a few entries changed."""

    def offset(self) -> Tensor:
        where, values = self.constraint.entries(self.r)
        return self.buffer("d").copy_(self.y).scatter_(1, where, self.y.gather(1, where) - values)


_PLAIN = Shortcut()
_BOX = Shortcut(_start_in_box, local=True, kernel=True)
_SPARSE = Shortcut(lambda each: OracleLoop(each) if each.bucket.ranks else InnerLoop(each, _SparseIterate))
_L2 = Shortcut(
    lambda each: (PlaneLoop if each.h[0] is None else SphereLoop)(each), adjust_by_norm, (0, 2**25)
)
_TABLE: dict[type, Shortcut] = {
    sets.LinfBall: _BOX,
    sets.Box: _BOX,
    sets.Birkhoff: _SPARSE,
    sets.L2Ball: _L2,
    **dict.fromkeys([sets.L1Ball, sets.Simplex, sets.KSparsePolytope, sets.KSupportBall], _SPARSE),
}


def shortcut_for(constraint: Any) -> Shortcut:
    """Look up the exact type: a subclass may have an oracle of its own, so it gets the plain path."""
    shortcut = _TABLE.get(type(constraint), _PLAIN)
    return _PLAIN if shortcut is _BOX and not constraint.limits else shortcut
