"""A quadratic assignment problem: its checks, its exact cost, and what is left once pairs are fixed."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ._arrays import as_array


def checked_matrices(A: Any, B: Any) -> tuple[np.ndarray, np.ndarray]:
    found = []
    for name, value in (("A", A), ("B", B)):
        try:
            matrix = as_array(value)
        except ValueError:
            raise ValueError(f"{name} must be a square matrix, got rows of different lengths") from None
        if matrix.dtype.kind not in "biuf":
            raise ValueError(f"{name} must hold real numbers, got dtype {matrix.dtype}")
        if matrix.ndim != 2 or len(matrix) != matrix.shape[1]:
            raise ValueError(f"{name} must be a square matrix, got shape {matrix.shape}")
        if len(bad := np.argwhere(~np.isfinite(matrix))):
            raise ValueError(
                f"{name} must be finite, got {matrix[tuple(bad[0])]} at {tuple(bad[0].tolist())}"
            )
        found.append(matrix)
    if found[0].shape != found[1].shape:
        raise ValueError(f"A and B must have one shape, got {found[0].shape} and {found[1].shape}")
    return found[0], found[1]


def checked_pairs(partial_match: Any, n: int) -> np.ndarray:
    pairs = as_array([] if partial_match is None else partial_match)
    if pairs.size == 0:
        return np.zeros((0, 2), dtype=np.int64)
    if (
        pairs.ndim != 2
        or pairs.shape[1] != 2
        or pairs.dtype.kind not in "iu"
        or pairs.min() < 0
        or pairs.max() >= n
    ):
        raise ValueError(f"partial_match must hold pairs of integers from 0 to {n - 1}, got {pairs.tolist()}")
    if any(len(set(column)) < len(pairs) for column in pairs.T.tolist()):
        raise ValueError(f"partial_match must use each row and each column once, got {pairs.tolist()}")
    return pairs.astype(np.int64)


def exact_cost(a: np.ndarray, b: np.ndarray, permutation: np.ndarray) -> int | float:
    """Return Σ a[i,j]·b[p[i],p[j]]. Python's integers cannot overflow."""
    kind = float if "f" in (a.dtype.kind, b.dtype.kind) else object
    total = (a.astype(kind) * b[np.ix_(permutation, permutation)].astype(kind)).sum()
    return float(total) if kind is float else int(total)


class Instance(NamedTuple):
    """Minimise Σ a[i,j]·b[p[i],p[j]] + Σ linear[i,p[i]], or ⟨aX, Xb⟩ + ⟨linear, X⟩. All are float64."""

    a: np.ndarray
    b: np.ndarray
    linear: np.ndarray

    def cost(self, p: np.ndarray) -> float:
        return float((self.a * self.b[np.ix_(p, p)]).sum() + self.linear[np.arange(len(p)), p].sum())

    def without(self, pairs: np.ndarray) -> tuple[Instance, np.ndarray, np.ndarray]:
        """Return the problem of the free rows and columns, up to a constant, and which those are."""
        fixed_rows, fixed_columns = pairs.T
        rows, columns = (np.setdiff1d(np.arange(len(self.a)), fixed) for fixed in pairs.T)
        linear = self.linear[np.ix_(rows, columns)]
        for a, b in ((self.a, self.b), (self.a.T, self.b.T)):
            linear = linear + a[np.ix_(rows, fixed_rows)] @ b[np.ix_(columns, fixed_columns)].T
        return Instance(self.a[np.ix_(rows, rows)], self.b[np.ix_(columns, columns)], linear), rows, columns
