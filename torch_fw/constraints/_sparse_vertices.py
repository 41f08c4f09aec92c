"""What sets with few non-zero entries in a vertex share."""

from __future__ import annotations

from abc import abstractmethod

import torch
from torch import Tensor

from ._base import SparseVertex
from ._walk import Subproblem, Walk
from .numerics import rows
from .stacked import StackedSet


class SparseVertices(StackedSet):
    """A set that can list the non-zero entries of its oracle's answer."""

    @abstractmethod
    def entries(self, direction: Tensor) -> tuple[Tensor, Tensor]:
        """Return the positions and the values of the answer's entries, for each row of `direction`."""

    def lmo_stack(self, direction: Tensor) -> Tensor:
        flat = rows(direction)
        return torch.zeros_like(flat).scatter_(1, *self.entries(flat)).view(direction.shape)

    def vertex(self, direction: Tensor) -> Tensor | SparseVertex:
        if direction.numel() == 0:
            return self.lmo(direction)
        where, values = self.entries(rows(self._stack(direction)))
        return SparseVertex(where[0], values[0].to(direction.dtype))

    def walk(self, problem: Subproblem) -> Walk:
        return _SparseWalk(self, problem)


class _SparseWalk(Walk):
    """Never builds the vertex: y − s is y with a few entries changed."""

    def __init__(self, sparse: SparseVertices, problem: Subproblem) -> None:
        super().__init__(sparse.lmo_stack, problem)
        self.entries = sparse.entries

    def offset(self) -> Tensor:
        where, values = self.entries(self.r)
        return self.buffer("d").copy_(self.y).scatter_(1, where, self.y.gather(1, where) - values)
