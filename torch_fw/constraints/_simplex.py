"""The simplex."""

import math
from collections.abc import Sequence
from typing import Annotated, Any

import torch
from torch import Tensor

from ._multipliers import pressure, threshold
from .arguments import Positive, such_that
from .numerics import divide, rows, top_indices
from .stacked import Slack, SparseVertices, option


class Simplex(SparseVertices):
    """x ≥ 0 and Σx = radius; with `equality=False`, Σx ≤ radius. A vertex has one non-zero entry.

    Examples:
        >>> fw.Simplex(1).project(torch.tensor([1.0, 0.5, -1.0]))
        tensor([0.7500, 0.2500, 0.0000])
    """

    radius: Positive = 1.0
    equality: Annotated[bool, such_that(lambda flag: isinstance(flag, bool), "True or False")] = option(True)

    at_origin = solid = property(lambda self: not self.equality)
    _has_metric = True

    def entries(self, direction: Tensor) -> tuple[Tensor, Tensor]:
        where = top_indices(-direction, 1)
        least = direction.gather(1, where)
        values = torch.full_like(least, self.radius)
        return where, values if self.equality else values * (least < 0)

    def contains_stack(self, x: Tensor, slack: Slack) -> Tensor:
        flat, error = rows(x), rows(slack.error)
        excess = flat.sum(1) - self.radius
        allowed = self.radius * slack.rtol + error.sum(1)
        deficit = -flat.clamp(max=0).sum(1)
        return (deficit <= allowed) & ((excess.abs() if self.equality else excess) <= allowed)

    def repair_stack(self, x: Tensor) -> Tensor:
        kept = rows(x).clamp(min=0)
        if self.equality:
            kept += kept.amax(1, keepdim=True) == 0  # nothing positive is left: take the centre
        used = kept.sum(1, keepdim=True).clamp_(min=0 if self.equality else self.radius)
        return divide(kept, used).view(x.shape) * self.radius

    def project_from_stack(self, x: Tensor, start: Any, h: Tensor | None = None) -> Tensor:
        pressed = pressure(x, start, h)
        return self.repair_stack(threshold(x.clone(), self.radius, None, h, pressed, self.equality))

    def usage_stack(self, x: Tensor) -> Tensor:
        return rows(x).abs().sum(1) / self.radius

    def diameter(self, shape: Sequence[int]) -> float:
        if (size := math.prod(shape)) > 1:
            return math.sqrt(2) * self.radius
        return self.radius if size and not self.equality else 0.0
