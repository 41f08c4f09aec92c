"""Points of a set in the form that its oracle gave them: a few entries, two factors, or in full."""

from __future__ import annotations

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..constraints import LowRankVertex, SparseVertex


def dot(a: Tensor, b: Tensor) -> float:
    return (a.dot(b) if a.ndim == 1 else a.reshape(-1).dot(b.reshape(-1))).item()


class Atom(ABC):
    """A member of the set. `data` is a `SparseVertex`, a `LowRankVertex` or a tuple of one tensor."""

    def __init__(self, data: Any, shape: torch.Size) -> None:
        self.data, self.shape = data, shape

    @staticmethod
    def of(vertex: Tensor | SparseVertex | LowRankVertex, shape: torch.Size) -> Atom:
        if isinstance(vertex, SparseVertex):
            if len(vertex.indices) > 1:  # one order, so that equal atoms have equal keys
                indices, order = vertex.indices.sort()
                vertex = SparseVertex(indices, vertex.values[order])
            return SparseAtom(vertex, shape)
        if isinstance(vertex, LowRankVertex):
            return _LowRankAtom(vertex, shape)
        if vertex.shape != shape:
            raise ValueError(f"the oracle must answer with shape {tuple(shape)}, got {tuple(vertex.shape)}")
        return _DenseAtom((vertex.detach(),), shape)

    @cached_property
    def key(self) -> bytes:
        """A digest that finds a repeated atom without a scan. Adding 0 turns −0 into 0."""
        return hashlib.sha256(
            b"".join([(part.numpy(force=True) + 0).tobytes() for part in self.data])
        ).digest()

    def zeros(self) -> Tensor:
        return self.data[-1].new_zeros(self.shape)

    def dense(self) -> Tensor:
        return self.add_to(self.zeros(), 1.0)

    def score(self, gradient: Tensor) -> float:
        return float(self.scores([part[None] for part in self.data], gradient))

    @abstractmethod
    def add_to(self, x: Tensor, weight: float) -> Tensor:
        """Add weight·atom to the contiguous `x` in place."""

    @staticmethod
    @abstractmethod
    def scores(stacks: Sequence[Tensor], gradient: Tensor) -> Tensor:
        """Return ⟨gradient, atom⟩ for many atoms whose parts are stacked."""

    @staticmethod
    @abstractmethod
    def add_all(stacks: Sequence[Tensor], x: Tensor, weights: Tensor) -> None:
        """Add many atoms whose parts are stacked, each times its weight, to the contiguous `x` in place."""


class SparseAtom(Atom):
    def add_to(self, x: Tensor, weight: float) -> Tensor:
        x.view(-1).index_add_(0, *self.data, alpha=weight)
        return x

    def score(self, gradient: Tensor) -> float:
        return dot(gradient.take(self.data.indices), self.data.values)

    @staticmethod
    def scores(stacks: Sequence[Tensor], gradient: Tensor) -> Tensor:
        return gradient.take(stacks[0]).mul_(stacks[1]).sum(1)

    @staticmethod
    def add_all(stacks: Sequence[Tensor], x: Tensor, weights: Tensor) -> None:
        x.view(-1).index_add_(0, stacks[0].flatten(), (stacks[1] * weights[:, None]).flatten())


class _LowRankAtom(Atom):
    def add_to(self, x: Tensor, weight: float) -> Tensor:
        x.view(len(x), -1).addmm_(self.data.left, self.data.right.T, alpha=weight)
        return x

    @staticmethod
    def scores(stacks: Sequence[Tensor], gradient: Tensor) -> Tensor:
        left, right = stacks
        return ((left.mT.flatten(0, 1) @ gradient.flatten(1)).view(right.mT.shape) * right.mT).sum((1, 2))

    @staticmethod
    def add_all(stacks: Sequence[Tensor], x: Tensor, weights: Tensor) -> None:
        left, right = (each.mT.flatten(0, 1) for each in (stacks[0] * weights[:, None, None], stacks[1]))
        x.view(len(x), -1).addmm_(left.T, right)


class _DenseAtom(Atom):
    def add_to(self, x: Tensor, weight: float) -> Tensor:
        return x.add_(self.data[0], alpha=weight)

    def score(self, gradient: Tensor) -> float:
        return dot(gradient, self.data[0])

    @staticmethod
    def scores(stacks: Sequence[Tensor], gradient: Tensor) -> Tensor:
        return stacks[0].reshape(len(stacks[0]), -1) @ gradient.reshape(-1)

    @staticmethod
    def add_all(stacks: Sequence[Tensor], x: Tensor, weights: Tensor) -> None:
        x.view(-1).addmv_(stacks[0].reshape(len(weights), -1).T, weights)
