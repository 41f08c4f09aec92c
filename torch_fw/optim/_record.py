"""What a step leaves behind for diagnostics."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor


class Record(NamedTuple):
    """References to values that the step needed anyway, each with one entry for each of `params`."""

    params: list[Tensor]
    gap: Tensor  # the first gap, times `correction`
    correction: float
    moves: list[Tensor]  # these add up to the inner steps used
