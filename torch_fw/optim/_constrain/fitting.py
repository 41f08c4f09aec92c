"""Weights whose steps are too short to follow a pull, as in fine-tuning, train freely until step `within`.

Then they take the member that is nearest in the metric of their last gradients. Sparse ones are only
projected after that. A weight is pulled from its first long step on, and from then on it hides something.
So no state need say which way a weight goes.
"""

from typing import Any

import torch
from torch import Tensor

from ...constraints import Sparse
from ...constraints.metric import Metric, widths
from ...constraints.numerics import matrices, spread, tuned_for_cpu, working_dtype
from ...constraints.precision import full_precision
from .._fast.buckets import Bucket
from .._fast.feasibility import project, retracted
from .._ranks.layout import local, shared, spread_like, whole
from .._step.settings import State

#: The metric comes from the gradients of so many steps.
WINDOW = 16
#: A step is long if a random walk of such steps would cover this share of the weights' norm in time.
_REACH = 0.2
_SAMPLED = 16  # columns, from which a step's length is read


class Fitting:
    def __init__(self) -> None:
        self._metrics: dict[Tensor, Metric] = {}
        self._widths: dict[Tensor, int] = {}  # of the blocks of those that are near their step
        self._free: set[Tensor] = set()  # those of them that hide nothing
        self._before: dict[int, tuple[Tensor, list[Tensor]]] = {}  # by bucket: who is pulled, and samples

    def begin(self, buckets: list[tuple[Bucket, int]]) -> None:
        """Start a step. Each bucket comes with the number of steps from this one to `within`."""
        shapes: dict[Tensor, Any] = {}
        for bucket, left in (each for each in buckets if each[0].settings.hides):
            for stack in bucket.stacks:
                for param in stack.params:
                    if param not in self._metrics:
                        self._metrics[param] = Metric(stack.constraint, param.shape)
                    if 0 <= left < WINDOW and self._metrics[param].shape:
                        shapes[param] = self._metrics[param].shape
        self._widths = dict(zip(shapes, widths(list(shapes.values())), strict=True))
        self._free, self._before = set(), {}

    def watches(self, bucket: Bucket, left: int, within: int) -> bool:
        """Tell whether the length of this step can decide which way a weight goes."""
        slides = any(self._metrics[stack.params[0]].slides for stack in bucket.stacks)
        return left > 0 or (left < 0 < within and slides)

    def observe(self, bucket: Bucket, sizes: Tensor) -> None:
        """Add the gradients of the free weights to their metrics. `sizes` are the norms of z − x."""
        if not any(param in self._widths for param in bucket.params):
            return
        stepped = {param for part in bucket.stepped() for param in part.params}
        for param, state, hidden in zip(bucket.params, bucket.states, sizes.tolist(), strict=True):
            if param in self._widths and not hidden:
                if param in stepped or "gram" not in state:
                    self._add_gradient(param, state)
                self._free.add(param)
            else:
                state.pop("gram", None)

    @full_precision()
    def _add_gradient(self, param: Any, state: State) -> None:
        gradient = torch.zeros_like(param) if param.grad is None else param.grad
        gradient = whole(gradient).to_dense().to(working_dtype(param.dtype))
        gram = self._metrics[param].gram(gradient, self._widths[param]).flatten()
        if "gram" in state and state["gram"].shape == gram.shape:
            gram += whole(state["gram"]).to(gram)
        state["gram"] = shared(gram, param)

    def note(self, bucket: Bucket, zs: list[Tensor], sizes: Tensor) -> None:
        """Keep what will tell the length of the optimizer's step."""
        plain = [self._metrics[stack.params[0]].shape is None for stack in bucket.stacks]
        plain = [all(plain)] * len(plain) if bucket.settings.joint else plain
        pulled = [(size != 0) | each for size, each in zip(bucket.by_stack(sizes), plain, strict=True)]
        self._before[id(bucket)] = torch.cat(pulled), _samples(zs)

    def targets(self, bucket: Bucket, zs: list[Tensor], left: int, step: int) -> list[Tensor]:
        """Return P(z), or z for a weight that stays free. From step `within` on, put those in their set."""
        if left == 0:
            self._fit(bucket, zs)
        if (noted := self._before.pop(id(bucket), None)) is None:
            return bucket.on_whole(retracted, zs)
        lengths = bucket.norms(list(torch._foreach_sub(now := _samples(zs), noted[1])))
        pulled = noted[0] | (lengths * (left if left > 0 else step) ** 0.5 > _REACH * bucket.norms(now))
        if tuned_for_cpu(pulled.device) and pulled.all() == pulled.any():
            if pulled.all():
                return bucket.on_whole(retracted, zs)
            if left < 0:
                project(bucket, zs)
            return zs
        triples = zip(bucket.by_stack(pulled), nearest := bucket.on_whole(retracted, zs), zs, strict=True)
        if left > 0:
            return [torch.where(spread(each, z), near, z) for each, near, z in triples]
        for each, near, z in triples:
            torch.where(spread(each, z), z, near, out=z)
        return nearest

    def _fit(self, bucket: Bucket, zs: list[Tensor]) -> None:
        if self._free.isdisjoint(bucket.params):
            return
        near = bucket.on_whole(retracted, zs) if bucket.settings.joint else []
        shards = (z for stack in zs for z in stack)
        for at, (param, state, z) in enumerate(zip(bucket.params, bucket.states, shards, strict=True)):
            if param in self._free:
                metric, width = self._metrics[param], self._widths[param]
                if near:  # the projection divides the zeros among the tensors
                    kept = max(1, int(whole(spread_like(near[at][0], param)).count_nonzero()))
                    metric = Metric(Sparse(1 - kept / param.numel()), param.shape)
                found = metric.nearest(whole(spread_like(z, param)), whole(state.pop("gram")), width)
                z.copy_(local(shared(found, param, like_it=True)))
            elif near:
                z.copy_(near[at][0])


def _samples(zs: list[Tensor]) -> list[Tensor]:
    return [a[..., :: max(1, a.shape[2] // _SAMPLED)].clone() for a in map(matrices, zs)]
