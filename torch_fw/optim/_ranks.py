"""Parameters that are DTensors: their local shards, sums over ranks, and gathering."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor


def is_distributed(tensor: Tensor) -> bool:
    # Nobody holds a DTensor without having imported its module, which is slow to import.
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(tensor, module.DTensor)


def local(tensor: Any) -> Tensor:
    return tensor.to_local() if is_distributed(tensor) else tensor


def whole(tensor: Any) -> Tensor:
    return tensor.full_tensor() if is_distributed(tensor) else tensor


class Ranks(NamedTuple):
    """How a parameter is spread over ranks."""

    mesh: Any
    placements: tuple[Any, ...]

    @staticmethod
    def of(param: Any) -> Ranks | None:
        return Ranks(param.device_mesh, tuple(param.placements)) if is_distributed(param) else None

    def align(self, tensor: Any) -> Tensor:
        """Return this rank's part of a DTensor, such as a gradient that is still a partial sum."""
        if tuple(tensor.placements) != self.placements:
            tensor = tensor.redistribute(self.mesh, self.placements)
        return tensor.to_local()

    def total(self, values: list[Tensor]) -> list[Tensor]:
        """Add vectors over all shards, in one exchange for each sharded dimension of the mesh."""
        joined = torch.cat(values)
        for dim, placement in enumerate(self.placements):
            if not placement.is_replicate():
                torch.distributed.all_reduce(joined, group=self.mesh.get_group(dim))
        return list(joined.split([len(value) for value in values]))

    def on_whole(
        self, function: Callable[..., Tensor], of: Any, shape: torch.Size, *stacks: Tensor
    ) -> Tensor:
        """Call `function` on whole tensors, one at a time, and return this rank's part of the answers."""
        from torch.distributed.tensor import DTensor, Replicate

        stride, answers = torch.empty(shape, device="meta").stride(), []
        for shards in zip(*stacks, strict=True):
            spread = [DTensor.from_local(shard, *self, shape=shape, stride=stride) for shard in shards]
            answer = function(of, *(each.full_tensor().contiguous()[None] for each in spread))[0]
            answers.append(self.align(DTensor.from_local(answer, self.mesh, [Replicate()] * self.mesh.ndim)))
        return torch.stack(answers)
