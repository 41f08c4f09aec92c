"""Lays tensors of any shapes in one matrix, so that the operator calls do not grow with their number.

Each tensor starts a new row, and zeros fill its last. With no gradient there, they take no part in a step.
"""

import math
from collections.abc import Sequence
from itertools import accumulate

import torch
from torch import Tensor

WIDTH = 256


class Pack:
    """Where tensors of these shapes lie in the matrix."""

    def __init__(self, shapes: Sequence[torch.Size], device: torch.device) -> None:
        counts = [max(1, -(-shape.numel() // WIDTH)) for shape in shapes]
        starts = [0, *accumulate(counts)]
        self.count, self.shape = len(shapes), (starts[-1], WIDTH)
        self._places = [
            (shape, [math.prod(shape[dim + 1 :]) for dim in range(len(shape))], start * WIDTH)
            for shape, start in zip(shapes, starts, strict=False)
        ]
        # They are listed twice over, so that one call adds up two sums.
        self._offsets = torch.tensor([*starts, *(starts[-1] + each for each in starts[1:])], device=device)
        self._last_rows = self._offsets[1 : len(starts)] - 1
        self._owners = torch.repeat_interleave(self._offsets[: len(starts)].diff(), output_size=starts[-1])

    def pad(self, matrix: Tensor) -> Tensor:
        """Write the zeros, and over some entries of the tensors too, so this comes first."""
        return matrix.index_fill_(0, self._last_rows, 0)

    def members(self, matrix: Tensor) -> list[Tensor]:
        base = matrix.storage_offset()
        return [matrix.as_strided(shape, stride, base + start) for shape, stride, start in self._places]

    def fold(self, by_row: Tensor) -> list[Tensor]:
        """Turn one or two vectors of the rows' sums, end to end, into those of the tensors."""
        offsets = self._offsets[: len(by_row) // self.shape[0] * self.count + 1]
        # Unlike `index_add`, it adds in a fixed order on a GPU, which a resumed run depends on.
        return list(torch.segment_reduce(by_row, "sum", offsets=offsets, unsafe=True).split(self.count))

    def spread(self, by_tensor: Tensor) -> Tensor:
        return by_tensor.index_select(0, self._owners)
