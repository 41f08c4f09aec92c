"""Tensors that are one vector in one set. To the stages of a step they are what a tensor's shards are."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ...constraints import LpBall
from ...constraints.numerics import divide, lp_norm, rows, widest_dtype
from ...constraints.stacked import Slack
from .._ranks.layout import Ranks, local, shared, spread_like, whole
from .._step.weights import exponent_of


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
        """Return each parameter's part of `function(set, *vectors)`. Only a box or a ball needs no vector."""
        if p := exponent_of(constraint):
            part = constraint if constraint.limits else _Part(self, constraint.radius, p, tensors)
            return [function(part, *each) for each in zip(*tensors, strict=True)]
        shapes = [param.shape for param in self._params]
        found = function(constraint.over(shapes), *map(self._vector, tensors))[0]
        parts = zip(found.split([shape.numel() for shape in shapes]), self._params, strict=True)
        return [
            local(shared(part.view(param.shape), param, like_it=True)).contiguous()[None]
            for part, param in parts
        ]

    def _vector(self, stacks: list[Tensor]) -> Tensor:
        pairs = zip(stacks, self._params, strict=True)
        return torch.cat([whole(spread_like(x[0], param)).flatten() for x, param in pairs])[None]


class _Part(LpBall):
    """An ℓp ball as one of its tensors sees it. The norm and the threshold are those of all `tensors`."""

    _joint: Joint
    _tensors: Sequence[list[Tensor]]

    def __init__(self, joint: Joint, radius: float, p: float, tensors: Sequence[list[Tensor]]) -> None:
        vars(self).update(radius=radius, p=p, _joint=joint, _tensors=tensors)

    def _sum(self, values: list[Tensor]) -> Tensor:
        return self._joint.total([torch.stack(values).to(widest_dtype(values[0].device))])[0][0]

    def _norm_of(self, xs: Any, p: float) -> Tensor:
        norms = torch.cat([lp_norm(rows(x), p) for x in xs])
        top = self._joint.largest(norms.nan_to_num(math.inf, math.inf))[:1]
        return top if p == math.inf else top * self._sum(list(divide(norms, top) ** p)) ** (1 / p)

    _norm = cached_property(lambda self: self._norm_of(self._tensors[0], self.p))
    _peak = cached_property(lambda self: self._norm_of(self._tensors[0], math.inf))
    _stored = cached_property(lambda self: self._norm_of(self._tensors[-1], self.p))
    _leaning = cached_property(lambda self: self._norm_of(map(self._lean, self._tensors[0]), self.p))

    def norm_stack(self, x: Tensor) -> Tensor:
        return self._norm.clone()

    def _error_norm(self, slack: Slack) -> Tensor:
        return self._stored * (slack.eps / 2)

    def _lean(self, direction: Tensor) -> Tensor:
        """Return the oracle's answer, up to a factor. On the ℓ1 ball, entries that tie share it."""
        size = divide(direction, self._peak).abs_().pow_(1 / (self.p - 1) if self.p > 1 else math.inf)
        return size.mul_(direction.sign())

    def lmo_stack(self, direction: Tensor) -> Tensor:
        return divide(self._lean(direction), self._leaning).mul_(-self.radius)

    def project_stack(self, x: Tensor) -> Tensor:
        if self.p > 1:
            return self.repair_stack(x) if self.p == 2 else x.clamp(-self.radius, self.radius)
        return self.project_in_metric_stack(x, 1)

    def project_in_metric_stack(self, x: Tensor, h: Any) -> Tensor:
        level, used = self._threshold
        return _shrunk(x, h, level).copysign_(x).div_((used / self.radius).clamp(min=1))

    @cached_property
    def _threshold(self) -> tuple[Tensor, Tensor]:
        """Raise θ until no entry drops out (Michelot, 1986). Return it, and the ℓ1 norm that it leaves."""
        xs, *metric = self._tensors
        hs: Any = metric[0] if metric else [1] * len(xs)
        level, fewest = xs[0].new_zeros(()), math.inf
        while True:
            sums, slopes = [], []
            for x, h in zip(xs, hs, strict=True):
                sums.append((left := _shrunk(x, h, level)).sum())
                slopes.append(left.sign_().div_(h).sum())
            used, slope = self._sum(sums), self._sum(slopes)
            if not (used > self.radius and slope < fewest):
                return level, used
            level, fewest = level + (used - self.radius) / slope, float(slope)


def _shrunk(x: Tensor, h: Any, level: Tensor) -> Tensor:
    return x.abs().sub_(level / h).clamp_(min=0)
