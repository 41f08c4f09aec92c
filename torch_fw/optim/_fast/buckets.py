"""Parameters that step together, seen as a few plain tensors.

Memory layout, half precision, sparse gradients, centring and ranks all end here.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import repeat
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...constraints import L2Ball
from ...constraints.adapter import acts_as
from ...constraints.numerics import divide, lp_norm, peak, spread, widest_dtype, working_dtype
from .._ranks.layout import Ranks, is_distributed, local, shards
from .._ranks.owners import Call, on_whole
from .._step.settings import Settings, State
from .._step.state import round_weights
from .joint import Joint
from .packing import Pack

#: Tensors below this size are cheaper to copy together than to handle one by one.
SMALL = 2**15


class Stack(NamedTuple):
    """Parameters in one set that the stages see as one tensor.

    Its first dimension counts parameters of one shape, or else the rows of a `pack`.
    """

    constraint: Any
    params: list[Tensor]
    states: list[State]
    owners: Any = ()  # the rank that sees each one whole, in ascending order
    pack: Pack | None = None

    def members(self, x: Tensor) -> Sequence[Tensor]:
        """Return a view of x for each parameter."""
        return self.pack.members(x) if self.pack else x.unbind()


@dataclass
class Bucket:
    """Stacks that share their settings, dtype, device, sharding and step count. Or those of a joint rule."""

    settings: Settings
    ranks: Ranks | Joint | None
    step: int  # the number of this step, from 1
    stacks: list[Stack]
    memo: dict[str, Tensor] = field(default_factory=dict)  # lasts as long as the plan

    def __post_init__(self) -> None:
        self.constraint = self.stacks[0].constraint  # the others are of its kind
        self.params = [param for stack in self.stacks for param in stack.params]
        self.states = [state for stack in self.stacks for state in stack.states]
        self.dtype = (self.settings.joint or self.params[0]).dtype

    def stepped(self) -> list["Bucket"]:
        """Return the parts that this optimizer steps. A joint rule may span groups and optimizers."""
        if not (stepped := self.settings.joint and self.settings.joint.stepped):
            return [self]
        ways: dict[tuple[bool, float], list[Stack]] = {}
        for stack in (stack for stack in self.stacks if id(stack.params[0]) in stepped):
            ways.setdefault(stepped[id(stack.params[0])], []).append(stack)
        own = (self.settings._replace(maximize=maximize, penalty=penalty) for maximize, penalty in ways)
        return [replace(self, settings=s, stacks=each) for s, each in zip(own, ways.values(), strict=True)]

    def by_stack(self, values: Tensor) -> Sequence[Tensor]:
        return values.split([len(stack.params) for stack in self.stacks]) if self.stacks[1:] else [values]

    def members(self, xs: Sequence[Tensor]) -> list[Tensor]:
        """Return a view of the stacks for each parameter."""
        return [member for stack, x in zip(self.stacks, xs, strict=True) for member in stack.members(x)]

    def load(self) -> list[Tensor]:
        """Return this rank's stacks of the weights, less their centre and with what rounding had lost.

        Like all stacks, they are contiguous and in float32 or float64.
        """
        x = self.stack_up(shards(self.params))
        if self.settings.centered:
            x = list(torch._foreach_sub(x, self.stacked("center")))
        if self.rounds() and self.settings.carries:
            x = list(torch._foreach_add(x, self.stacked("residual")))
        return x

    def store(self, xs: list[Tensor]) -> None:
        """Undo `load`."""
        if not self.rounds():
            return self.unstack(xs, shards(self.params))
        centers: list[Any] = self.stacked("center") if self.settings.centered else [None] * len(xs)
        limits, dtypes = self.constraint and self.constraint.limits, (s.params[0].dtype for s in self.stacks)
        weights, lost = zip(*map(round_weights, xs, centers, dtypes, repeat(limits)), strict=True)
        self.unstack(weights, shards(self.params))
        if self.settings.carries:
            self.unstack(lost, self.buffers("residual"))

    def unstack(self, stacks: Sequence[Tensor], tensors: list[Tensor]) -> None:
        """Undo `stack_up`."""
        pairs = zip(tensors, self.members(stacks), strict=True)
        _copy((a, b) for a, b in pairs if a.untyped_storage() is not b.untyped_storage())

    def stack_up(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Arrange one tensor for each parameter into the bucket's stacks, as views where that is possible."""
        stacks, start, pairs = [], 0, list[tuple[Tensor, Tensor]]()
        for stack in self.stacks:
            first, *others = members = tensors[start : (start := start + len(stack.params))]
            if others or first.dtype != working_dtype(first.dtype) or not first.is_contiguous():
                shape = stack.pack.shape if stack.pack else (len(members), *first.shape)
                room = torch.empty(shape, dtype=working_dtype(first.dtype), device=first.device)
                stacks.append(stack.pack.pad(room) if stack.pack else room)
                pairs += zip(stack.members(room), members, strict=True)
            else:
                stacks.append(first.detach()[None])
        _copy(pairs)
        return stacks

    def stacked(self, name: str) -> list[Tensor]:
        """Return the stacks of an entry of the state."""
        return self.stack_up(self.buffers(name))

    def rounds(self) -> bool:
        """Tell whether storing x rounds it."""
        return self.settings.centered or self.dtype != working_dtype(self.dtype)

    def buffers(self, name: str) -> list[Tensor]:
        return [local(state[name]) for state in self.states]

    def gradients(self) -> list[Tensor]:
        """Return one for each parameter, which is never to be written to."""
        settings, dtype = self.settings, working_dtype(self.params[0].dtype)
        given = [dense_gradient(param) for param in self.params]
        written = settings.maximize or settings.penalty
        fitting = (not written and grad.dtype == dtype and grad.is_contiguous() for grad in given)
        own = [g if ok else g.new_empty(g.shape, dtype=dtype) for g, ok in zip(given, fitting, strict=True)]
        _copy((a, b) for a, b in zip(own, given, strict=True) if a is not b)
        if settings.maximize:
            torch._foreach_neg_(own)
        if settings.penalty:
            torch._foreach_add_(own, shards(self.params), alpha=settings.penalty)
        return own

    def spread(self, values: Tensor, xs: list[Tensor]) -> list[Tensor]:
        """Shape a value for each parameter so that it broadcasts against the stacks."""
        parts = zip(self.stacks, self.by_stack(values), xs, strict=True)
        return [spread(stack.pack.spread(each) if stack.pack else each, x) for stack, each, x in parts]

    def total(self, values: list[Tensor]) -> list[Tensor]:
        """Turn sums over this rank's entries into sums over whole parameters."""
        return self.ranks.total(values) if self.ranks else values

    def sums(self, *by_slice: list[Tensor]) -> list[Tensor]:
        """Turn one or two lists of the stacks' sums for their slices into sums over whole parameters."""
        parts = zip(self.stacks, *by_slice, strict=True)
        folded = [stack.pack.fold(_cat(each)) if stack.pack else each for stack, *each in parts]
        return self.total([_cat(each) for each in zip(*folded, strict=True)])

    def diameters(self, like: Tensor) -> Tensor:
        if "diameters" not in self.memo:
            vector = self.settings.joint and [sum(map(Tensor.numel, self.params))]
            sizes = [s.constraint.diameter(vector or p.shape) for s in self.stacks for p in s.params]
            self.memo["diameters"] = like.new_tensor(sizes)
        return self.memo["diameters"]

    def norms(self, xs: list[Tensor]) -> Tensor:
        """Return the ℓ2 norm of each whole parameter."""
        norms = [lp_norm(x, 2) for x in xs]
        if not (self.ranks or any(stack.pack for stack in self.stacks)):
            return _cat(norms)
        squares = [each.to(widest_dtype(each.device)).square_() for each in norms]
        return self.sums(squares)[0].sqrt_().to(xs[0].dtype)

    @property
    def _by_norms(self) -> bool:
        """Whether shards need not travel, because a set that only rescales treats a norm as its tensor."""
        return self.ranks is not None and acts_as(self.constraint, L2Ball)

    def on_whole(self, function: Callable[..., Tensor], *tensors: Any) -> list[Tensor]:
        """Return `function(set, *tensors)` for each stack, as if it were whole. It must keep the shape."""
        given = zip(self.stacks, zip(*tensors, strict=True), strict=True)
        if self.ranks is None:
            return [function(stack.constraint, *each) for stack, each in given]
        if self._by_norms:
            norms = self.norms(tensors[0])[:, None]
            factors = divide(function(self.constraint, *[norms] * len(tensors)), norms).nan_to_num_(math.nan)
            return list(map(torch.mul, tensors[0], self.spread(factors, tensors[0])))
        if isinstance(self.ranks, Joint):
            return self.ranks.on_whole(self.constraint, function, *tensors)
        calls = [Call(partial(function, s.constraint), each, s.params[0], s.owners) for s, each in given]
        return on_whole(self.ranks, calls)

    def ask(self, method: str, *tensors: Any) -> list[Tensor]:
        """Return what that method of the set answers for each stack."""
        return self.on_whole(lambda each, *stacks: getattr(each, method)(*stacks), *tensors)

    def measure(self, function: Callable[..., Tensor], *tensors: list[Tensor]) -> list[float]:
        """Read the size `function(set, *tensors)` of each whole parameter: the largest of any part of it."""
        if self.ranks is None:
            return torch.cat(self.on_whole(function, *tensors)).tolist()
        if self._by_norms:
            return function(self.constraint, *(self.norms(each)[:, None] for each in tensors)).tolist()

        def filled(constraint: Any, x: Tensor, *others: Tensor) -> Tensor:
            return spread(function(constraint, x, *others), x).to(x.dtype).expand_as(x)

        sizes = torch.cat([peak(each) for each in self.on_whole(filled, *tensors)])
        return self.ranks.largest(sizes.nan_to_num_(math.inf, math.inf)).tolist()


def _cat(parts: Sequence[Tensor]) -> Tensor:
    return torch.cat(list(parts)) if parts[1:] else parts[0]


def _copy(pairs: Iterable[tuple[Tensor, Tensor]]) -> None:
    """Copy in one launch. A pair of unlike layouts goes apart, or a GPU would take the whole list singly."""
    alike = []
    for target, source in pairs:
        if target.is_contiguous() and source.is_contiguous():
            alike.append((target, source))
        else:
            target.copy_(source)
    if alike:
        torch._foreach_copy_([target for target, _ in alike], [source for _, source in alike])


def dense_gradient(param: Any) -> Tensor:
    if param.grad is None:  # it moves with the others of a joint rule
        return torch.zeros_like(local(param))
    if is_distributed(grad := param.grad) and grad.placements != param.placements:  # as a partial sum is
        grad = grad.redistribute(param.device_mesh, param.placements)
    return local(grad).to_dense()
