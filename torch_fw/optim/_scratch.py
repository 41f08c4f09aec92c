"""Work memory that is kept from step to step."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

#: Tensors below this size are cheaper to copy into a stack than to handle one by one.
SMALL = 2**15


class Scratch:
    """Cuts work tensors from an arena, so that steps do not allocate. Leaving a `with` takes them back."""

    def __init__(self) -> None:
        self._arenas: dict[tuple[torch.dtype, torch.device], Tensor] = {}
        self._used: dict[tuple[torch.dtype, torch.device], int] = {}

    def take(self, shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
        """Return an uninitialised contiguous tensor."""
        key, size = (dtype, device), math.prod(shape)
        start = self._used.get(key, 0)
        self._used[key] = start + -(-size // 16) * 16  # BLAS results can depend on alignment
        if key in self._arenas and start + size <= self._arenas[key].shape[0]:
            return self._arenas[key][start : start + size].view(shape)
        return torch.empty(shape, dtype=dtype, device=device)

    def take_like(self, like: Tensor) -> Tensor:
        return self.take(like.shape, like.dtype, like.device)

    @property
    def nbytes(self) -> int:
        return sum(arena.nbytes for arena in self._arenas.values())

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        for key, used in self._used.items():
            if key not in self._arenas or used > self._arenas[key].shape[0]:
                self._arenas.pop(key, None)
                self._arenas[key] = torch.empty(used, dtype=key[0], device=key[1])
        self._used.clear()
