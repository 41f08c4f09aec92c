"""Tensors that are one vector in one set. To the stages of a step they are what a tensor's shards are."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._ranks.layout import Ranks, local, scattered, spread_like, whole


class Joint:
    """Stands where a bucket has its `Ranks`. Each stack holds one parameter, however that is sharded."""

    def __init__(self, params: list[Tensor]) -> None:
        self._params, self._places = params, dict[Ranks | None, list[int]]()
        for place, param in enumerate(params):
            self._places.setdefault(Ranks.of(param), []).append(place)

    def total(self, values: list[Tensor]) -> list[Tensor]:
        """Give each parameter the sums over all of them."""
        table, parts = torch.stack(values), []
        for ranks, places in self._places.items():
            own = (table if len(self._places) == 1 else table[:, places]).sum(1)
            parts.append(ranks.total([own])[0] if ranks else own)
        return list(torch.stack(parts).sum(0)[:, None].repeat(1, len(self._params)))

    def largest(self, values: Tensor) -> Tensor:
        for ranks in filter(None, self._places):
            values = ranks.largest(values)
        return values.amax().repeat(len(values))

    def on_whole(self, constraint: Any, function: Callable[..., Tensor], *tensors: Any) -> list[Tensor]:
        """Return each parameter's part of `function(set, *vectors)`. A box needs no vector."""
        if constraint.limits:
            return [function(constraint, *each) for each in zip(*tensors, strict=True)]
        found = function(constraint.over([each.shape for each in self._params]), *map(self._vector, tensors))
        return [local(part).contiguous()[None] for part in scattered(found, self._params)]

    def _vector(self, stacks: list[Tensor]) -> Tensor:
        pairs = zip(stacks, self._params, strict=True)
        return torch.cat([whole(spread_like(x[0], param)).flatten() for x, param in pairs])[None]
