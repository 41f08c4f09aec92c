"""The nearest member of a structure as the loss sees it, however a layer stores its weight."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ._composite import Blocks, PerSlice, Transposed
from ._gram import damped, gram_of, prune_by_admm, squared_norms
from ._integers import SparseIntegers
from ._structures import Sparse
from .numerics import show_non_finite, spread

#: The Gram matrices may have this many entries for each weight.
_ROOM = 2


class Metric:
    """Serves one weight. Its `shape` is (matrices, outputs, inputs), or None if the set takes no metric."""

    def __init__(self, constraint: Any, shape: Sequence[int]) -> None:
        self.constraint, joined = constraint, isinstance(constraint, SparseIntegers)
        self._zeros: Any = constraint.zeros if joined else None
        self._set = constraint.integers if joined else constraint
        leaf, a, _ = _unwrapped(self._set, torch.empty(1, *shape, device="meta"))
        takes = getattr(leaf, "project_by_gram", None) is not None and a.ndim > 2 and a.numel()
        self.shape = (len(a), a.shape[1], math.prod(a.shape[2:])) if takes else None
        self.group = getattr(leaf, "group_size", None) or 1
        #: Whether steps of any length can move along the set, as they cannot from one level to the next.
        self.slides = bool(takes) and isinstance(leaf, Sparse)

    def gram(self, gradient: Tensor, width: int) -> Tensor:
        return gram_of(_unwrapped(self._set, gradient.contiguous()[None])[1], width)

    def nearest(self, x: Tensor, gram: Tensor, width: int) -> Tensor:
        """Take stacks of weights and of their Gram matrices, which are overwritten."""
        leaf, a, undo = _unwrapped(self._set, x)
        h = damped(gram.view(len(a), -1, width, width))
        if self._zeros is None:
            found = leaf.project_by_gram(a, h)
        else:
            cut = prune_by_admm(a, h, lambda y: _unwrapped(self._set, self._zeros.project_stack(undo(y)))[1])
            found = leaf.project_by_gram(cut, h, (cut != 0).to(x.dtype))
        del a  # a copy, if the layer stores its inputs first
        return show_non_finite(undo(self._or_projection(found, x, h)), x)

    def _or_projection(self, found: Tensor, x: Tensor, h: Tensor) -> Tensor:
        """GPTQ and ADMM are heuristics, and lose to the projection where inputs are hardly correlated."""
        a, plain = (_unwrapped(self._set, each)[1] for each in (x, self.constraint.project_stack(x)))
        gains = squared_norms(plain - a, h) - squared_norms(found - a, h)
        if self._zeros is not None:  # a share of zeros may span a weight's matrices
            gains = gains.view(len(x), -1).sum(1).repeat_interleave(len(a) // len(x))
        return torch.where(spread(gains > 0, a), found, plain)


def widths(metrics: list[Any]) -> list[int]:
    """Return the width of each weight's blocks. The widest are cut, between groups, to fit the room."""
    found, room = [each.shape[2] for each in metrics], _ROOM * sum(math.prod(each.shape) for each in metrics)
    most = max(found, default=1)
    while most > 1 and sum(m.shape[0] * m.shape[2] * w for m, w in zip(metrics, found, strict=True)) > room:
        most = min(most, max(found)) - 1
        found = [_largest_divisor(m.shape[2] // m.group, most // m.group) * m.group for m in metrics]
    return found


@functools.cache
def _largest_divisor(number: int, most: int) -> int:
    return next((each for each in range(min(number, most), 1, -1) if number % each == 0), 1)


def _unwrapped(constraint: Any, stack: Tensor) -> tuple[Any, Tensor, Callable[[Tensor], Tensor]]:
    """Return the set within any wrappers, the stack as that set sees it, and the way back."""
    wraps = isinstance(constraint, (Blocks, PerSlice, Transposed))
    if not wraps or len(parts := constraint._split(stack)) > 1:
        return constraint, stack.contiguous(), lambda answer: answer.contiguous()
    leaf, inner, undo = _unwrapped(*parts[0])
    return leaf, inner, lambda answer: constraint._join([undo(answer).unflatten(0, (len(stack), -1))], stack)
