"""The rows of a table that a sparse gradient touches, where each row has a set of its own."""

from dataclasses import replace
from typing import Any

import torch

from .._fast.buckets import Bucket, Stack


def goes_by_rows(bucket: Bucket) -> bool:
    if not bucket.settings.by_rows or bucket.ranks:
        return False
    grads: list[Any] = [param.grad for param in bucket.params]
    sparse = all(grad.is_sparse and grad.sparse_dim() == 1 and grad._nnz() for grad in grads)
    return sparse and all(0 in bucket.constraint.independent_dims(grad.ndim) for grad in grads)


class Rows:
    """A copy of those rows, which stands in for the table during a step."""

    def __init__(self, bucket: Bucket, table: Any, state: dict[str, Any]) -> None:
        self.table, self._state, self._grad = table, state, table.grad.coalesce()
        self._at = self._grad.indices()[0]
        self._own = {name: value[self._at] for name, value in state.items() if value.shape == table.shape}
        self.weights = table[self._at]
        self.weights.grad = self._grad.values()
        self.bucket = replace(bucket, stacks=[Stack(bucket.constraint, [self.weights], [state | self._own])])

    def gradient(self) -> torch.Tensor:
        """Return that of the copy, as a sparse one for the table."""
        given: Any = self._grad.indices(), self.weights.grad, self.table.shape
        return torch.sparse_coo_tensor(*given, is_coalesced=True, check_invariants=False)

    def read(self) -> None:
        self.weights.copy_(self.table[self._at])

    def write(self) -> None:
        self.table[self._at] = self.weights
        for name, value in self._own.items():
            self._state[name][self._at] = value
