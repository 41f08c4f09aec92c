"""Parameters that several ranks hold, as shards or replicas: their sums, and an owner for each oracle call.

Only directions travel to a tensor's owner, and only vertices back. Weights and state stay where they are.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from ._exchange import all_gather, all_reduce, all_to_all, carrier
from .options import Group

Function = Callable[..., Tensor]
PLAIN = (torch.nn.Parameter, Tensor)


def is_distributed(tensor: Tensor) -> bool:
    # Nobody holds a DTensor without having imported its module, which is slow to import.
    if type(tensor) in PLAIN or (module := sys.modules.get("torch.distributed.tensor")) is None:
        return False
    return isinstance(tensor, module.DTensor)


def local(tensor: Any) -> Tensor:
    return tensor if type(tensor) in PLAIN or not is_distributed(tensor) else tensor.to_local()


def whole(tensor: Any) -> Tensor:
    return tensor.full_tensor() if is_distributed(tensor) else tensor


def _holds_replicas(group: Any, mesh: Any) -> bool:
    """Tell whether the user's group lies across the mesh, and so adds an axis to it."""
    if group is None or mesh is None:
        return group is not None
    return len(set(dist.get_process_group_ranks(group)).intersection(mesh.mesh.flatten().tolist())) == 1


def agree(groups: list[Group], process_group: Any, *marked: set[int]) -> None:
    """Add to each set of parameter ids those that any rank has in it, so that all plan the same step."""
    by_mesh: dict[Any, list[Tensor]] = {}
    if process_group is not None or "torch.distributed.tensor" in sys.modules:
        for param in (param for group in groups for param in group["params"]):
            if is_distributed(param) or process_group is not None:
                by_mesh.setdefault(getattr(param, "device_mesh", None), []).append(param)
    for mesh, params in by_mesh.items():
        flags = torch.tensor(
            [[id(p) in ids for p in params] for ids in marked], dtype=torch.int32, device="cpu"
        )
        replicas = [process_group] if _holds_replicas(process_group, mesh) else []
        for group in ([] if mesh is None else mesh.get_all_groups()) + replicas:
            # Where the group has a back end for the CPU, the device is not waited for.
            device = flags.device if carrier(group, flags.device) == flags.device else params[0].device
            flags = all_reduce(flags.to(device), group).cpu()
        for ids, counts in zip(marked, flags.tolist(), strict=True):
            ids.update(id(param) for param, count in zip(params, counts, strict=True) if count)


class Axis(NamedTuple):
    """One dimension of a mesh."""

    group: Any
    dim: int | None  # the tensor's dimension that it splits, or None if its ranks hold replicas

    @property
    def size(self) -> int:
        return self.group.size()

    @property
    def rank(self) -> int:
        return self.group.rank()


class Ranks(NamedTuple):
    """How a bucket's parameters are spread: over a mesh, as replicas over a group, or both."""

    mesh: Any = None
    placements: tuple[Any, ...] = ()
    group: Any = None
    shares: bool = False  # whether replicas divide the oracle calls among them
    local: frozenset[int] = frozenset()  # dimensions along which the set needs no whole tensor

    @staticmethod
    def of(param: Any) -> Ranks | None:
        return Ranks(param.device_mesh, tuple(param.placements)) if is_distributed(param) else None

    def sharing(self, group: Any) -> Ranks | None:
        """Return the ranks that divide a dear oracle: the mesh's, and the replicas in the user's group."""
        shared = self._replace(shares=True, group=group if _holds_replicas(group, self.mesh) else None)
        return None if shared.mesh is None and shared.group is None else shared

    def axes(self) -> list[Axis]:
        """Return the axes that matter, in the order in which they cut a tensor, and replicas last."""
        # FSDP2 cuts what tensor parallelism has cut already, and marks that with a `split_factor`.
        order = sorted(
            enumerate(self.placements), key=lambda each: (each[1].is_replicate(), _is_strided(each[1]))
        )
        axes = [
            Axis(self.mesh.get_group(index), getattr(placement, "dim", None)) for index, placement in order
        ]
        axes += [] if self.group is None else [Axis(self.group, None)]
        return [axis for axis in axes if axis.size > 1 and (self.shares or axis.dim is not None)]

    def exchanges(self) -> list[Axis]:
        """Return the axes that a tensor crosses to its owner, whose number has a digit for each."""
        return [axis for axis in reversed(self.axes()) if axis.dim not in self.local]

    def owners(self) -> int:
        return math.prod(axis.size for axis in self.exchanges())

    def shards(self) -> int:
        return math.prod(axis.size for axis in self.axes() if axis.dim is not None)

    def align(self, tensor: Any) -> Tensor:
        """Return this rank's part of a DTensor, such as a gradient that is still a partial sum."""
        if self.mesh is not None and tuple(tensor.placements) != self.placements:
            tensor = tensor.redistribute(self.mesh, self.placements)
        return local(tensor)

    def total(self, values: list[Tensor]) -> list[Tensor]:
        """Add vectors over all shards, in one exchange for each axis."""
        joined = torch.cat(values)
        for axis in self.axes():
            # Replicas take the first one's sums and anyone's NaN, so they stop together and stay equal.
            joined = all_reduce(joined * 0 if axis.dim is None and axis.rank else joined, axis.group)
        return list(joined.split([len(value) for value in values]))

    def on_whole(
        self,
        calls: Sequence[Function],
        given: Sequence[Any],
        shapes: list[Any],
        owners: list[tuple[int, ...]],
    ) -> list[Tensor]:
        """Make each call on whole tensors at their owners, and return this rank's part of each answer."""
        if not self._is_regular():
            return [self._on_every_rank(*each) for each in zip(calls, given, shapes, strict=True)]
        if not all(owners):  # only now and then does a step that exchanges sums need whole tensors
            return [self._by_turns(*each) for each in zip(calls, given, shapes, strict=True)]
        return self._at_owners(calls, given, shapes, owners)

    def _at_owners(
        self, calls: Sequence[Function], given: Sequence[Any], shapes: list[Any], owners: list[Any]
    ) -> list[Tensor]:
        cuts, inputs, routes, stride = (
            [self._cuts(shape) for shape in shapes],
            len(given[0]),
            [],
            self.owners(),
        )
        stacks = [stack for each in given for stack in each]
        for axis in self.exchanges():
            stride //= axis.size
            counts = [[0] * axis.size for _ in owners]
            for tally, each in zip(counts, owners, strict=True):
                for owner in each:
                    tally[owner // stride] += 1
            owners = [[owner % stride for owner in each if owner // stride == axis.rank] for each in owners]
            routes.append((axis, counts, [cut.get(axis) for cut in cuts]))
            stacks = _collect(
                stacks, axis, *([x for x in each for _ in range(inputs)] for each in routes[-1][1:])
            )
        found = [stacks[start : start + inputs] for start in range(0, len(stacks), inputs)]
        answers = [
            call(*each) if each[0].numel() else each[0] for call, each in zip(calls, found, strict=True)
        ]
        for route in reversed(routes):
            answers = _return(answers, *route)
        return answers

    def _by_turns(self, call: Function, given: Sequence[Tensor], shape: Any) -> Tensor:
        count, parts = self.owners(), []
        for some in zip(*(stack.split(count if count > 1 else len(stack)) for stack in given), strict=True):
            parts += self._at_owners([call], [some], [shape], [range(len(some[0]))])
        return torch.cat(parts) if parts[1:] else parts[0]

    def _cuts(self, shape: Sequence[int]) -> dict[Axis, list[int]]:
        """Return the lengths that each axis cuts its dimension into, as `torch.chunk` does."""
        lengths, cuts = list(shape), {}
        for axis in self.axes():
            if axis.dim is not None:
                whole_length = lengths[axis.dim]
                most = -(-whole_length // axis.size)
                cuts[axis] = [max(0, min(most, whole_length - rank * most)) for rank in range(axis.size)]
                lengths[axis.dim] = cuts[axis][axis.rank]
        return cuts

    def _is_regular(self) -> bool:
        """Tell whether `_cuts` describes the shards, as it does all but interleaved ones."""
        for index, placement in enumerate(self.placements):
            if _is_strided(placement):
                later = [
                    i for i in range(index + 1, self.mesh.ndim) if self.placements[i].is_shard(placement.dim)
                ]
                if placement.split_factor != math.prod(map(self.mesh.size, later)):
                    return False
        return sum(map(_is_strided, self.placements)) <= 1

    def _on_every_rank(self, call: Function, given: Sequence[Tensor], shape: Any) -> Tensor:
        from torch.distributed.tensor import DTensor, Replicate

        layout, answers = {"shape": shape, "stride": torch.empty(shape, device="meta").stride()}, []
        for shards in zip(*given, strict=True):
            spread = [DTensor.from_local(shard, self.mesh, self.placements, **layout) for shard in shards]
            answer = call(*(each.full_tensor().contiguous()[None] for each in spread))[0].contiguous()
            answers.append(self.align(DTensor.from_local(answer, self.mesh, [Replicate()] * self.mesh.ndim)))
        return torch.stack(answers)


def _is_strided(placement: Any) -> bool:
    return hasattr(placement, "split_factor")


def _resized(stack: Tensor, count: int, dim: int | None, lengths: Any, rank: int) -> Sequence[int]:
    return [count, *(lengths[rank] if each == dim else size for each, size in enumerate(stack.shape[1:]))]


def _collect(stacks: list[Tensor], axis: Axis, counts: list[list[int]], cuts: list[Any]) -> list[Tensor]:
    """Trade shards of all tensors for `counts[axis.rank]` tensors that are whole along this axis."""
    dealt, me = [stack.split(each) for stack, each in zip(stacks, counts, strict=True)], axis.rank
    if axis.dim is None:
        return [each[me] for each in dealt]
    each_stack = list(zip(stacks, counts, cuts, strict=True))
    incoming = [
        [_resized(s, n[me], axis.dim, cut, rank) for s, n, cut in each_stack] for rank in range(axis.size)
    ]
    received = all_to_all([list(each) for each in zip(*dealt, strict=True)], incoming, axis.group)
    return [torch.cat(shards, axis.dim + 1) for shards in zip(*received, strict=True)]


def _return(answers: list[Tensor], axis: Axis, counts: list[list[int]], cuts: list[Any]) -> list[Tensor]:
    """Undo `_collect`."""
    each_stack, me = list(zip(answers, counts, cuts, strict=True)), axis.rank
    incoming = [
        [_resized(s, n[rank], axis.dim, cut, me) for s, n, cut in each_stack] for rank in range(axis.size)
    ]
    if axis.dim is None:
        received = all_gather(answers, incoming, axis.group)
    else:
        shards = [answer.split(cut, axis.dim + 1) for answer, _, cut in each_stack]
        received = all_to_all([list(each) for each in zip(*shards, strict=True)], incoming, axis.group)
    return [torch.cat(parts) for parts in zip(*received, strict=True)]
