"""Polytopes with a vertex for each permutation."""

import math
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor

from ._multipliers import nearest_doubly_stochastic
from ._on_cpu import Array, CpuPolytope, on_cpu, to_numpy
from .arguments import array, optional, such_that
from .numerics import divide, matrices, normalized, rows, widest_dtype
from .stacked import Slack, SparseVertices, StackedSet, option


class Birkhoff(SparseVertices):
    """The doubly stochastic matrices. A vertex is a permutation matrix, found by linear assignment."""

    check_shape = StackedSet._check_square

    def entries(self, direction: Tensor) -> tuple[Tensor, Tensor]:
        from scipy.optimize import linear_sum_assignment

        n = math.isqrt(direction.shape[1])
        costs = to_numpy(normalized(direction)).reshape(-1, n, n)
        columns = np.stack([linear_sum_assignment(cost)[1] for cost in costs])
        where = torch.as_tensor(columns + n * np.arange(n), device=direction.device)
        return where, direction.new_ones(where.shape)

    def contains_stack(self, x: Tensor, slack: Slack) -> Tensor:
        a, error = matrices(x), matrices(slack.error)
        inside = rows(a >= -slack.rtol - error).all(1)
        for dim in (1, 2):
            inside &= ((a.sum(dim) - 1).abs() <= slack.rtol + error.sum(dim)).all(1)
        return inside

    def repair_stack(self, x: Tensor) -> Tensor:
        # Shrink the rows and columns that hold too much, then share out what the others lack
        # (Altschuler, Weed and Rigollet, 2017).
        a = matrices(x).clamp(min=0)
        for dim in (2, 1):
            a = a / a.sum(dim, keepdim=True).clamp_(min=1)
        in_rows, in_columns = ((1 - a.sum(dim, keepdim=True)).clamp_(min=0) for dim in (2, 1))
        return (a + divide(in_rows, in_rows.sum(1, keepdim=True)) * in_columns).view(x.shape)

    def project_from_stack(self, x: Tensor, start: Any, h: Tensor | None = None) -> Tensor:
        return self.repair_stack(nearest_doubly_stochastic(x, start).to(x.dtype)).view(x.shape)

    def diameter(self, shape: Sequence[int]) -> float:
        self.check_shape(shape)
        return math.sqrt(2 * shape[0]) if shape[0] > 1 else 0.0


def _in_order(weights: Any) -> tuple[float, ...]:
    return tuple(sorted(array(weights).flatten().tolist()))


class Permutahedron(StackedSet):
    """The convex hull of all orderings of `weights`, by default of 1, 2, …, n."""

    weights: Annotated[Sequence[float] | None, optional(_in_order)] = option(None)

    def check_shape(self, shape: Sequence[int]) -> None:
        if self.weights is not None and len(self.weights) != math.prod(shape):
            raise self._refuse(shape, f"{len(self.weights)} entries")

    def _descending(self, flat: Tensor) -> Tensor:
        if self.weights is None:
            return torch.arange(flat.shape[1], 0, -1, dtype=flat.dtype, device=flat.device)
        return flat.new_tensor(self.weights).flip(0)

    def lmo_stack(self, direction: Tensor) -> Tensor:
        flat = rows(direction)
        order = flat.argsort(dim=1, stable=True)
        return flat.scatter(1, order, self._descending(flat).expand_as(flat)).view(direction.shape)

    def contains_stack(self, x: Tensor, slack: Slack) -> Tensor:
        # Rado's theorem: the j largest entries add up to no more than the j largest weights.
        ordered, order = rows(x).to(widest_dtype(x.device)).sort(dim=1, descending=True)
        weights = self._descending(ordered)
        excess = (ordered - weights).cumsum(1)
        allowed = (rows(slack.error).gather(1, order) + slack.rtol * weights.abs().max()).cumsum(1)
        return (excess <= allowed).all(1) & (excess[:, -1] >= -allowed[:, -1])

    def project_stack(self, x: Tensor) -> Tensor:
        from scipy.optimize import isotonic_regression

        ordered, order = rows(x).sort(dim=1, descending=True)
        weights = to_numpy(self._descending(ordered.new_empty(ordered.shape, device="cpu").double()))

        def nearest(values: Array) -> Array:
            # Each pooled block keeps the spread of its values about the mean of its weights.
            blocks = isotonic_regression(values - weights, increasing=False).blocks
            starts, sizes = blocks[:-1], np.diff(blocks)
            values = values - np.repeat(values[starts], sizes)
            return values + np.repeat(np.add.reduceat(weights - values, starts) / sizes, sizes)

        return ordered.scatter(1, order, on_cpu(nearest, ordered)).view(x.shape)

    def diameter(self, shape: Sequence[int]) -> float:
        self.check_shape(shape)
        weights = self._descending(torch.empty(0, math.prod(shape), dtype=torch.float64))
        return float((weights - weights.flip(0)).norm())


class BasePolytope(CpuPolytope):
    """The base polytope of a submodular F: x(S) ≤ F(S) − F(∅) for all S, with equality for the whole.

    `function` gets a subset as a boolean CPU tensor over the flattened entries, and returns a number.
    The oracle is Edmonds's greedy order, and calls it n + 1 times. Submodularity is not checked.
    """

    function: Annotated[Callable[[Tensor], float | Tensor], such_that(callable, "callable")]

    def _vertex(self, direction: Array) -> Array:
        place = np.argsort(np.argsort(direction, kind="stable"))
        values = [float(self.function(torch.from_numpy(place < size))) for size in range(len(place) + 1)]
        for size, value in enumerate(values):
            if not math.isfinite(value):
                subset = np.flatnonzero(place < size).tolist()
                raise ValueError(f"BasePolytope: function must be finite, got {value} on {subset}")
        return np.diff(values)[place]
