"""Parameters as the update rules want them: contiguous float32 or float64 stacks, centred on their set.

Memory layout, half precision, sparse gradients and sharding all end here.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import accumulate, pairwise
from typing import Any

import torch
from torch import Tensor

from ..constraints._walk import SMALL, Scratch
from ..constraints.numerics import working_dtype
from ..constraints.stacked import StackedSet
from ._sharding import Sharding, local

State = dict[str, Any]


def step_count(state: State) -> int:
    return int(state["step"].tolist()) if "step" in state else 0  # the counter lives on the host


class Batch:
    """Parameters that share a dtype, a device, a sharding and a step count, so that they step together.

    `x` holds the working weights, one stack for each entry of `piles`. `store` writes them back.
    """

    def __init__(
        self,
        piles: list[list[Tensor]],
        state: Mapping[Tensor, State],
        constraint: StackedSet | None,
        centered: bool,
        scratch: Scratch,
    ) -> None:
        self.piles, self.constraint, self.scratch = piles, constraint, scratch
        self._spans = [slice(*ends) for ends in pairwise([0, *accumulate(map(len, piles))])]
        self.params = [param for pile in piles for param in pile]
        self.states = [state.get(param, {}) for param in self.params]
        self.dtype = working_dtype(self.params[0].dtype)
        self.sharding = Sharding.of(self.params[0])
        self.gathers = _gathers(self.sharding, constraint)

        self._weights = [local(param) for param in self.params]
        self.x = self.stored = self._stack(self._weights)
        self._centers: list[Tensor | None] = [None] * len(piles)
        if centered:  # before the first step, the centre is where the weights are
            pairs = zip(self.states, self.params, strict=True)
            self._centers = list(self._stack([local(each.get("center", param)) for each, param in pairs]))
            self.x = [
                self._work(torch.sub, x, center) for x, center in zip(self.x, self._centers, strict=True)
            ]
        self._carries = all("residual" in each for each in self.states)
        if self._carries:
            residuals = self._stack(self.buffers("residual"))
            self.x = [self._work(torch.add, x, rest) for x, rest in zip(self.x, residuals, strict=True)]
        self.x = self.gathered(self.x)

    def buffers(self, name: str) -> list[Tensor]:
        """Return this rank's part of each parameter's state tensor."""
        return [local(state[name]) for state in self.states]

    def gradients(self, negate: bool) -> list[Tensor]:
        """Return this rank's part of each gradient: dense, contiguous, and never to be written to."""
        found = []
        for param in self.params:
            grad: Any = param.grad
            grad = self.sharding.align(grad) if self.sharding else grad
            if grad.layout != torch.strided:
                grad = grad.to_dense()
            if negate or grad.dtype != self.dtype or not grad.is_contiguous():
                grad = self.scratch.take(grad.shape, self.dtype, grad.device).copy_(grad)
            found.append(grad.neg_() if negate else grad)
        return found

    def stacks(self, tensors: list[Tensor]) -> list[Tensor]:
        """Arrange one local tensor for each parameter as `x` is arranged."""
        return self.gathered(self._stack(tensors))

    def total(self, values: list[Tensor]) -> list[Tensor]:
        """Turn sums over the stacks' entries into sums over whole parameters."""
        return self.sharding.total(values) if self.sharding and not self.gathers else values

    def store(self) -> None:
        residuals = self.buffers("residual") if self._carries else []
        for span, x, stored, center in zip(self._spans, self.x, self.stored, self._centers, strict=True):
            if x is stored and self._is_view(self._weights[span]):
                continue
            if self.sharding and self.gathers:
                x = self.sharding.cut(x[0])[None]
            if self._carries:
                x, residual = self._round(x, center)
                torch._foreach_copy_(residuals[span], residual.unbind())
            torch._foreach_copy_(self._weights[span], x.unbind())

    def _round(self, x: Tensor, center: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the weights in the parameters' dtype, and what that rounding lost."""

        def seen(weights: Tensor) -> Tensor:
            return weights.to(self.dtype) if center is None else weights - center

        weights = (x if center is None else x + center).to(self.params[0].dtype)
        if self.constraint is not None and self.constraint.limits:
            # The nearest value may lie just outside a box; its neighbour does not.
            lower, upper = self.constraint.limits
            offset = seen(weights)
            inwards = weights.masked_fill(offset > upper, -math.inf).masked_fill_(offset < lower, math.inf)
            weights = weights.nextafter(inwards) if lower < upper else weights
        return weights, x - seen(weights)

    def _work(self, operation: Any, a: Tensor, b: Tensor | None) -> Tensor:
        return operation(a, b, out=self.scratch.take_like(a))

    def _is_view(self, pile: list[Tensor]) -> bool:
        return len(pile) == 1 and pile[0].dtype == self.dtype and pile[0].is_contiguous()

    def _stack(self, tensors: list[Tensor]) -> list[Tensor]:
        stacks = []
        for span in self._spans:
            pile = tensors[span]
            if self._is_view(pile):
                stacks.append(pile[0].detach()[None])
            else:
                stacks.append(self.scratch.take((len(pile), *pile[0].shape), self.dtype, pile[0].device))
                torch._foreach_copy_(stacks[-1].unbind(), pile)
        return stacks

    def gathered(self, stacks: list[Tensor]) -> list[Tensor]:
        if self.sharding and self.gathers:
            return [self.sharding.gather(stacks[0][0], self.params[0])[None]]
        return stacks


def _gathers(sharding: Sharding | None, constraint: StackedSet | None) -> bool:
    return sharding is not None and constraint is not None and not constraint.shardable


def batches(
    params: list[Tensor],
    state: Mapping[Tensor, State],
    constraint: StackedSet | None,
    centered: bool,
    scratch: Scratch,
    together: bool = False,
) -> Iterator[Batch]:
    """Yield batches that take turns with `scratch`. With `together`, as few of them as possible."""
    kinds: dict[tuple[Any, ...], list[Tensor]] = defaultdict(list)
    for param in params:
        if param.numel():
            kinds[Sharding.of(param), param.device, param.dtype, step_count(state.get(param, {}))].append(
                param
            )
    for (sharding, device, *_), alike in kinds.items():
        if _gathers(sharding, constraint):
            plans = [[[param]] for param in alike]
        else:
            # A CPU wants a batch to stay in cache, a GPU wants few launches, and shards want few exchanges.
            room = 2**18 if device.type == "cpu" else max(2**22, *(param.numel() for param in alike))
            plans = _fill(_piles(alike), math.inf if together or sharding else room)
        for piles in plans:
            try:
                yield Batch(piles, state, constraint, centered, scratch)
            finally:
                scratch.release()


def _piles(params: list[Tensor]) -> list[list[Tensor]]:
    """Pile small tensors of one shape together. Each large tensor is a pile of its own."""
    piles: list[list[Tensor]] = []
    open_piles: dict[torch.Size, list[Tensor]] = {}
    for param in params:
        pile = open_piles.get(param.shape)
        if pile is None or param.numel() >= SMALL or (len(pile) + 1) * param.numel() > 8 * SMALL:
            piles.append(pile := [])
            open_piles[param.shape] = pile
        pile.append(param)
    return piles


def _fill(piles: list[list[Tensor]], room: float) -> list[list[list[Tensor]]]:
    plans: list[list[list[Tensor]]] = []
    used = math.inf
    for pile in sorted(piles, key=lambda each: len(each) * each[0].numel()):
        size = len(pile) * pile[0].numel()
        if not plans or used + size > room:
            plans.append([])
            used = 0
        plans[-1].append(pile)
        used += size
    return plans
