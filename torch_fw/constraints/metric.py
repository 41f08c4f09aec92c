"""The nearest member of a structure as the loss sees it, however a layer stores its weight."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ._composite import Blocks, PerSlice, Transposed
from ._gram import damped, gram_of, prune_by_admm
from ._integers import SparseIntegers
from ._structures import Sparse
from .adapter import as_stacked
from .numerics import show_non_finite

#: The Gram matrices may have this many entries for each weight.
_ROOM = 2


class Metric:
    """Serves one weight. Its `shape` is (matrices, outputs, inputs), or None if the set takes no metric."""

    def __init__(self, constraint: Any, shape: Sequence[int]) -> None:
        joined = isinstance(constraint, SparseIntegers)
        self._zeros: Any = as_stacked(constraint.zeros) if joined else None
        self._set = as_stacked(constraint.integers) if joined else constraint
        leaf, a, _ = _unwrapped(self._set, torch.empty(1, *shape, device="meta"))
        takes = getattr(leaf, "project_by_gram", None) is not None and a.ndim > 2 and a.numel()
        self.shape = (len(a), a.shape[1], math.prod(a.shape[2:])) if takes else None
        #: Whether steps of any length can move along the set, as they cannot from one level to the next.
        self.slides = bool(takes) and isinstance(leaf, Sparse)

    def gram(self, gradient: Tensor, width: int) -> Tensor:
        return gram_of(_unwrapped(self._set, gradient.contiguous()[None])[1], width)

    def nearest(self, x: Tensor, gram: Tensor, width: int) -> Tensor:
        leaf, a, undo = _unwrapped(self._set, x.nan_to_num(0.0, 0.0, 0.0)[None])
        h = damped(gram.view(len(a), -1, width, width))
        if self._zeros is None:
            return show_non_finite(undo(leaf.project_by_gram(a, h)), x[None])[0]
        pruned = prune_by_admm(a, h, lambda y: _unwrapped(self._set, self._zeros.project_stack(undo(y)))[1])
        found = leaf.project_by_gram(pruned, h, (pruned != 0).to(x.dtype))
        return show_non_finite(undo(found), x[None])[0]


def widths(shapes: list[tuple[int, int, int]]) -> list[int]:
    """Return the width of each weight's blocks. The widest are cut until all fit the room."""
    found, room = [inputs for _, _, inputs in shapes], _ROOM * sum(map(math.prod, shapes))
    while sum(count * inputs * width for (count, _, inputs), width in zip(shapes, found, strict=True)) > room:
        most = max(found) - 1
        found = [_largest_divisor(inputs, most) for _, _, inputs in shapes]
    return found


def _largest_divisor(number: int, most: int) -> int:
    return next(number // parts for parts in itertools.count(-(-number // most)) if number % parts == 0)


def _unwrapped(constraint: Any, stack: Tensor) -> tuple[Any, Tensor, Callable[[Tensor], Tensor]]:
    """Return the set within any wrappers, the stack as that set sees it, and the way back."""
    wraps = isinstance(constraint, (Blocks, PerSlice, Transposed))
    if not wraps or len(parts := constraint._split(stack)) > 1:
        return constraint, stack.contiguous(), lambda answer: answer.contiguous()
    leaf, inner, undo = _unwrapped(*parts[0])
    return leaf, inner, lambda answer: constraint._join([undo(answer).unflatten(0, (len(stack), -1))], stack)
