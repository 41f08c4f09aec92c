"""The one table of what makes a step quick on each type of set."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Sequence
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
    #: Whether the oracle is dear enough for ranks that hold the same weights to divide it among them.
    dear: bool = False
    #: Whether a step on shards exchanges only sums, so that all of them can go together.
    by_sums: bool = False
    #: Whether its loop for H = 1 sees to it that entries without a gradient do not grow.
    holds_idle: bool = False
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
        blocked = x.is_cpu and x.numel() > 2 * _box_loop.BLOCK
        return (_box_loop.BlockedIterate if blocked else _box_loop.BoxIterate)(constraint, x, *rest)

    return InnerLoop(problem, iterate)


class _SparseIterate(Iterate):
    """Never builds the vertex: y − s is y with a few entries changed, so y stands in for it."""

    def offset(self) -> Tensor:
        self.where, values = self.constraint.entries(self.r)
        self.changed = self.y.gather(1, self.where)
        self.offsets = self.changed - values
        return self.y.scatter_(1, self.where, self.offsets)

    def move(self, step: Tensor, step_over_lr: Tensor | None) -> None:
        super().move(step, step_over_lr)
        self.y.scatter_(1, self.where, self.changed.addcmul_(self.offsets, step, value=-1))


def _start_sparse(problem: Subproblem) -> InnerLoop:
    return OracleLoop(problem) if problem.bucket.ranks else InnerLoop(problem, _SparseIterate)


def _start_in_l2_ball(problem: Subproblem) -> InnerLoop:
    return PlaneLoop(problem) if problem.h[0] is None else SphereLoop(problem)


_PLAIN = Shortcut()
_BOX = Shortcut(_start_in_box, by_sums=True, kernel=True)
_SPARSE = Shortcut(_start_sparse)
_MATRIX = Shortcut(stack_size=(2**17, 2**25), dear=True)
_TABLE: dict[type, Shortcut] = {
    sets.LinfBall: _BOX,
    sets.Box: _BOX,
    sets.L2Ball: Shortcut(
        _start_in_l2_ball, adjust_by_norm, stack_size=(0, 2**25), by_sums=True, holds_idle=True
    ),
    sets.L1Ball: _SPARSE,
    sets.Simplex: _SPARSE,
    sets.KSparsePolytope: _SPARSE,
    sets.KSupportBall: _SPARSE,
    sets.Birkhoff: _SPARSE._replace(dear=True),
    sets.NuclearBall: _MATRIX,
    sets.SchattenBall: _MATRIX,
    sets.Spectrahedron: _MATRIX,
    sets.SpectralBall: _MATRIX,
    sets.SpectralKSupportBall: _MATRIX,
}
_COMPOSITES = (sets.Blocks, sets.PerSlice, sets.Product, sets.Shifted)


def shortcut_for(constraint: Any) -> Shortcut:
    """Look up the exact type: a subclass may have an oracle of its own, so it gets the plain path."""
    if type(constraint) in _COMPOSITES:
        return _MATRIX if any(shortcut_for(part).dear for part in constraint.sets) else _PLAIN
    shortcut = _TABLE.get(type(constraint), _PLAIN)
    return _PLAIN if shortcut is _BOX and not constraint.limits else shortcut


def independent_dims(constraint: Any, ndim: int) -> frozenset[int]:
    """Return the dimensions along which a shard can be given to the set as if it were the whole tensor."""
    if constraint is None or constraint.limits:
        return frozenset(range(ndim))
    return frozenset([constraint.dim % ndim] if type(constraint) is sets.PerSlice else [])


def oracle_cost(constraint: Any, shape: Sequence[int]) -> int:
    """Estimate the work of one oracle call, to balance the ranks by."""
    if not shortcut_for(constraint).dear:
        return math.prod(shape)
    if type(constraint) is sets.PerSlice:
        rest = list(shape)
        return rest.pop(constraint.dim) * oracle_cost(constraint.set, rest)
    return math.prod(shape) * min(shape[0], math.prod(shape[1:]))
