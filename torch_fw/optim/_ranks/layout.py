"""Parameters that several ranks hold, as shards or replicas: how they are spread, and sums over them."""

import math
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor
from torch._subclasses import FakeTensor

PLAIN = (torch.nn.Parameter, Tensor)


def is_distributed(tensor: Tensor) -> bool:
    # Nobody holds a DTensor without having imported its module, which is slow to import.
    if type(tensor) in PLAIN or (module := sys.modules.get("torch.distributed.tensor")) is None:
        return False
    return isinstance(tensor, module.DTensor)


def local(tensor: Any) -> Tensor:
    return tensor if type(tensor) in PLAIN or not is_distributed(tensor) else tensor.to_local()


def shards(tensors: list[Tensor]) -> list[Tensor]:
    """Return `local` of each, as the same list if none is distributed."""
    return tensors if set(map(type, tensors)).issubset(PLAIN) else list(map(local, tensors))


def has_values(param: Tensor) -> bool:
    return not (param.is_meta or isinstance(param, FakeTensor))


def spread_like(shard: Tensor, param: Any) -> Tensor:
    """Undo `local`."""
    if not is_distributed(param):
        return shard
    layout = param.device_mesh, param.placements
    return type(param.data).from_local(shard, *layout, shape=param.shape, stride=param.stride())


def whole(tensor: Any) -> Tensor:
    return tensor.full_tensor() if is_distributed(tensor) else tensor


def shared(tensor: Tensor, param: Any, like_it: bool = False) -> Tensor:
    """Leave each rank that holds the parameter a share of a tensor that all of them have."""
    if not is_distributed(param):
        return tensor
    from torch.distributed.tensor import DTensor, Replicate, Shard

    mesh = param.device_mesh
    replicas = DTensor.from_local(tensor, mesh, [Replicate()] * mesh.ndim)
    return replicas.redistribute(mesh, param.placements if like_it else [Shard(0)] * mesh.ndim)


def scattered(vector: Tensor, params: Sequence[Tensor]) -> list[Tensor]:
    """Cut whole tensors that lie end to end apart, and shard each as its parameter is."""
    parts = zip(vector.reshape(-1).split([param.numel() for param in params]), params, strict=True)
    return [shared(part.view(param.shape), param, like_it=True) for part, param in parts]


def holds_replicas(group: Any, mesh: Any) -> bool:
    """Tell whether the user's group lies across the mesh, and so adds an axis to it."""
    if group is None or mesh is None:
        return group is not None
    return len(set(dist.get_process_group_ranks(group)).intersection(mesh.mesh.flatten().tolist())) == 1


def carrier(group: Any, device: torch.device) -> torch.device:
    """Return `device` if the group can send from it. NCCL cannot from the CPU, nor gloo from MPS."""
    kinds = [pair.partition(":")[0] for pair in dist.get_backend_config(group).split(",")]
    return device if device.type in (*kinds, "meta") else torch.device(kinds[0])


def all_reduce(values: Tensor, group: Any, largest: bool = False) -> Tensor:
    """Return the sum over the ranks, or the largest. `values` may be overwritten."""
    sent = values.to(carrier(group, values.device))
    dist.all_reduce(sent, dist.ReduceOp.MAX if largest else dist.ReduceOp.SUM, group)
    return sent.to(values.device)


class Axis(NamedTuple):
    """One dimension of a mesh."""

    group: Any
    dim: int | None  # the tensor's dimension that it splits, or None if its ranks hold replicas
    size: int
    rank: int


class Ranks(NamedTuple):
    """How a bucket's parameters are spread: over a mesh, as replicas over a group, or both."""

    mesh: Any = None
    placements: tuple[Any, ...] = ()
    group: Any = None
    shares: bool = False  # whether replicas divide the oracle calls among them
    local: frozenset[int] = frozenset()  # dimensions along which the set needs no whole tensor

    @staticmethod
    def of(param: Any) -> "Ranks | None":
        return Ranks(param.device_mesh, tuple(param.placements)) if is_distributed(param) else None

    def sharing(self, group: Any) -> "Ranks | None":
        """Return the ranks that divide a costly oracle: the mesh's, and the replicas in the user's group."""
        shared = self._replace(shares=True, group=group if holds_replicas(group, self.mesh) else None)
        return None if shared.mesh is None and shared.group is None else shared

    def axes(self) -> list[Axis]:
        """Return the axes that matter, in the order in which they cut a tensor, and replicas last."""
        # FSDP2 cuts what tensor parallelism has cut already, and marks that with a `split_factor`.
        order = sorted((each.is_replicate(), _is_strided(each), i) for i, each in enumerate(self.placements))
        dims = [(self.mesh.get_group(i), getattr(self.placements[i], "dim", None)) for *_, i in order]
        dims += [] if self.group is None else [(self.group, None)]
        axes = (Axis(group, dim, group.size(), group.rank()) for group, dim in dims)
        return [axis for axis in axes if axis.size > 1 and (self.shares or axis.dim is not None)]

    def exchanges(self) -> list[Axis]:
        """Return the axes that a tensor crosses on the way to its owner."""
        return [axis for axis in reversed(self.axes()) if axis.dim not in self.local]

    def owners(self) -> int:
        return math.prod(axis.size for axis in self.exchanges())

    def shards(self) -> int:
        return math.prod(axis.size for axis in self.axes() if axis.dim is not None)

    def total(self, values: list[Tensor]) -> list[Tensor]:
        """Add vectors over all shards, in one exchange for each axis."""
        joined = torch.cat(values)
        for axis in self.axes():
            # Replicas take the first one's sums and anyone's NaN, so they stop together and stay equal.
            joined = all_reduce(joined * 0 if axis.dim is None and axis.rank else joined, axis.group)
        return list(joined.split([len(value) for value in values]))

    def largest(self, values: Tensor) -> Tensor:
        for axis in self.axes():
            values = all_reduce(values, axis.group, largest=True)
        return values

    def cuts(self, shape: Sequence[int]) -> dict[Axis, list[int]]:
        """Return the lengths that each axis cuts its dimension into, as `torch.chunk` does."""
        lengths, cuts = list(shape), {}
        for axis in self.axes():
            if axis.dim is not None:
                whole_length = lengths[axis.dim]
                most = -(-whole_length // axis.size)
                cuts[axis] = [max(0, min(most, whole_length - rank * most)) for rank in range(axis.size)]
                lengths[axis.dim] = cuts[axis][axis.rank]
        return cuts

    def interleaved(self) -> bool:
        """Tell whether the shards interleave, so that `cuts` does not describe them."""
        strided = [(index, each) for index, each in enumerate(self.placements) if _is_strided(each)]
        for index, each in strided:
            later = [i for i in range(index + 1, self.mesh.ndim) if self.placements[i].is_shard(each.dim)]
            if each.split_factor != math.prod(map(self.mesh.size, later)):
                return True
        return len(strided) > 1


def _is_strided(placement: Any) -> bool:
    return hasattr(placement, "split_factor")
