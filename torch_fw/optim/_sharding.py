"""Parameters that are DTensors: their local shards, sums over ranks, and gathering."""

from __future__ import annotations

import sys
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


class Sharding(NamedTuple):
    """How a parameter is spread over ranks."""

    mesh: Any
    placements: tuple[Any, ...]

    @staticmethod
    def of(param: Any) -> Sharding | None:
        return Sharding(param.device_mesh, tuple(param.placements)) if is_distributed(param) else None

    def align(self, tensor: Any) -> Tensor:
        """Return this rank's part of a DTensor, such as a gradient that is still a partial sum."""
        if tuple(tensor.placements) != self.placements:
            tensor = tensor.redistribute(self.mesh, self.placements)
        return tensor.to_local()

    def total(self, values: list[Tensor]) -> list[Tensor]:
        """Add vectors over all shards, in one exchange for each sharded dimension of the mesh."""
        if not values:
            return values
        joined = torch.cat(values)
        for dim, placement in enumerate(self.placements):
            if not placement.is_replicate():
                torch.distributed.all_reduce(joined, group=self.mesh.get_group(dim))
        return list(joined.split([len(value) for value in values]))

    def gather(self, shard: Tensor, param: Tensor) -> Tensor:
        from torch.distributed.tensor import DTensor

        stride = torch.empty(param.shape, device="meta").stride()
        spread = DTensor.from_local(shard.contiguous(), *self, shape=param.shape, stride=stride)
        return spread.full_tensor().clone(memory_format=torch.contiguous_format)

    def cut(self, full: Tensor) -> Tensor:
        """Return this rank's part of a tensor that every rank holds whole. Nothing is sent."""
        from torch.distributed.tensor import DTensor, Replicate

        return self.align(DTensor.from_local(full, self.mesh, [Replicate()] * len(self.placements)))
