"""The addresses that a kernel needs. They are gathered once, and compared at each step."""

from operator import attrgetter, getitem

import numpy as np
import torch
from torch import Tensor

from ...constraints.numerics import working_dtype
from .._ranks.layout import PLAIN, local, shards
from .._step.settings import Settings, State

#: The columns of the table. Both kernels begin their rows with these. 0 stands for what a step lacks.
X, G, M, V, CENTER, RESIDUAL, TOLERANCE, STEP, SIZE, COLUMNS = range(10)
_BYTES, _KIND = attrgetter("nbytes"), attrgetter("layout", "dtype", "is_cpu")


def _names(settings: Settings, dtype: torch.dtype) -> dict[int, str]:
    names = {
        M: settings.averaging.average,
        V: settings.averaging.squares,
        CENTER: settings.centered and "center",
        RESIDUAL: (settings.centered or dtype != working_dtype(dtype)) and "residual",
        TOLERANCE: settings.inner_tol == "adaptive" and "tolerance",
    }
    return {column: name for column, name in names.items() if name} | {STEP: "step"}


def fits(param: Tensor, state: State, settings: Settings) -> bool:
    """Tell whether a kernel can safely use the weights and the state as they are."""
    x = local(param)
    if type(x) not in PLAIN or not param.numel():
        return False
    for column, name in _names(settings, x.dtype).items():
        own, size = local(state[name]), 1 if column in (TOLERANCE, STEP) else x.numel()
        dtype = torch.float32 if column == STEP else working_dtype(x.dtype)
        device = torch.device("cpu") if column == STEP and not settings.capturable else x.device
        if (own.device, own.dtype, own.numel()) != (device, dtype, size) or not own.is_contiguous():
            return False
    return True


class Slots:
    """A table with a row for each of some weights that `fits`. Its column G is left to each step."""

    def __init__(self, weights: list[Tensor], states: list[State], settings: list[Settings]) -> None:
        entries = [
            (row, column, state, name)
            for row, (x, state, own) in enumerate(zip(weights, states, settings, strict=True))
            for column, name in _names(own, x.dtype).items()
        ]
        rows, columns, self._states, self._names = zip(*entries, strict=True)
        self._weights, self.sizes = weights, list(map(Tensor.numel, shards(weights)))
        self._seen = self._look()
        self.table = np.zeros((len(weights), COLUMNS), np.int64)
        self.table[:, X], self.table[rows, columns] = np.split(self._seen[0], [len(weights)])
        self.table[:, SIZE] = self.sizes

    def _look(self) -> tuple[list[int], list[int]]:
        tensors = shards([*self._weights, *map(getitem, self._states, self._names)])  # type: ignore[list-item]
        return list(map(Tensor.data_ptr, tensors)), list(map(_BYTES, tensors))

    def moved(self) -> bool:
        """Tell whether someone has replaced an entry of the state, or its memory."""
        return self._look() != self._seen

    def are_plain(self, grads: list[Tensor], dtype: torch.dtype) -> bool:
        """Tell whether these are dense tensors of that dtype, and of the weights' sizes."""
        alike = set(map(_KIND, grads)) == {(torch.strided, dtype, self._weights[0].is_cpu)}
        return alike and set(map(type, grads)).issubset(PLAIN) and [*map(Tensor.numel, grads)] == self.sizes
