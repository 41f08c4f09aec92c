"""Work memory for a step."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

#: Tensors below this size are cheaper to copy together than to handle one by one.
SMALL = 2**15
_MOST_KEPT = 2**28


class Scratch:
    """Cuts a CPU's work tensors from an arena that it keeps. Leaving a `with` takes them back.

    Other devices have an allocator that does the same, and lends the memory to the model between steps.
    """

    def __init__(self) -> None:
        self._arenas: dict[torch.dtype, Tensor] = {}
        self._used: dict[torch.dtype, int] = {}
        self.keeps = True  # False for the length of a `with` whose tensors would add up to a whole model
        self.constants: dict[Any, Any] = {}  # small tensors that each step would otherwise build again
        self.calls: dict[torch.device, Tensor] = {}  # the oracle calls that kernels have counted
        self.captured: list[Tensor] = []  # what a CUDA graph reads, for as long as it may be replayed

    def take(self, shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
        """Return an uninitialised contiguous tensor."""
        if device.type == "cpu":
            start, size = self._used.get(dtype, 0), math.prod(shape)
            self._used[dtype] = start + -(-size // 16) * 16  # BLAS results can depend on alignment
            if dtype in self._arenas and start + size <= self._arenas[dtype].shape[0]:
                return self._arenas[dtype][start : start + size].view(shape)
        return torch.empty(shape, dtype=dtype, device=device)

    def take_like(self, like: Tensor) -> Tensor:
        return self.take(like.shape, like.dtype, like.device)

    @property
    def nbytes(self) -> int:
        return sum(arena.nbytes for arena in self._arenas.values())

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        for dtype, used in self._used.items() if self.keeps else ():
            if dtype not in self._arenas or min(used, _MOST_KEPT) > self._arenas[dtype].shape[0]:
                self._arenas.pop(dtype, None)
                self._arenas[dtype] = torch.empty(min(used, _MOST_KEPT), dtype=dtype, device="cpu")
        self._used.clear()
        self.keeps = True
        if len(self.constants) > 256:  # the sets keep changing, or the parameters that have gradients
            self.constants.clear()
