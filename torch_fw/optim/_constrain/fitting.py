"""GPTQ and its kin within a training. The last gradients stand in for the layers' inputs.

Weights whose steps are too short to follow a pull, as in fine-tuning, train freely until step `within`.
Then they take the member that is nearest in the metric of their last gradients. Sparse ones are only
projected after that. A weight is pulled from its first long step on, and from then on it hides something.
So no state need say which way a weight goes.
"""

from collections.abc import Iterable
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...constraints import Sparse
from ...constraints.metric import Metric, widths
from ...constraints.numerics import full_precision, matrices, spread, tuned_for_cpu, working_dtype
from .._fast.buckets import Bucket
from .._fast.feasibility import project
from .._ranks.layout import has_values, is_distributed, local, shared, spread_like, whole
from .._step.settings import State

#: The metric comes from the gradients of so many steps.
WINDOW = 16
#: A step is long if a random walk of such steps would cover this share of the weights' norm in time.
_REACH = 0.2
_SAMPLED = 16  # columns, from which a step's length is read
_TOGETHER = {"cpu": 2**22}  # entries that are rounded at once; a GPU takes 2**27, to launch less


class Fit(NamedTuple):
    x: Any
    state: State  # holds the Gram matrices
    metric: Metric
    width: int  # of their blocks


@full_precision()
def add_gradient(param: Any, state: State, metric: Metric, width: int) -> None:
    gradient = torch.zeros_like(param) if param.grad is None else param.grad
    gram = metric.gram(whole(gradient).to_dense().to(working_dtype(param.dtype)), width).flatten()
    if "gram" in state and state["gram"].shape == gram.shape:
        gram += whole(state["gram"]).to(gram)
    state["gram"] = shared(gram, param)


@full_precision()
def jump(weights: Iterable[Fit]) -> None:
    """Overwrite each weight with the nearest member in its metric, and drop the state's Gram matrix.

    Weights of one kind go together, and the ranks that hold shards of them divide the work.
    """
    kinds: dict[Any, list[Fit]] = {}
    for each in weights:
        x, _, metric, width = each
        mesh = x.device_mesh if is_distributed(x) else None
        kinds.setdefault((mesh, metric.constraint, width, x.shape, x.dtype, x.device), []).append(each)
    for (mesh, _, width, shape, dtype, device), alike in kinds.items():
        ranks = [None] if mesh is None else mesh.mesh.flatten().tolist()
        rank = 0 if mesh is None else ranks.index(mesh.get_rank())
        count = len(ranks) * max(1, _TOGETHER.get(device.type, 2**27) // shape.numel())
        for part in (alike[start : start + count] for start in range(0, len(alike), count)):
            gathered = ((whole(x), whole(state.pop("gram"))) for x, state, _, _ in part)
            own = zip(*islice(gathered, rank, None, len(ranks)), strict=True)
            stacks = [torch.stack(each) if each[1:] else each[0][None] for each in own]
            stacks = [each.to(device, working_dtype(dtype)).contiguous() for each in stacks]
            found: Any = part[0].metric.nearest(stacks[0], stacks[1], width) if stacks else []
            for at, (x, *_) in enumerate(part):
                mine = at % len(ranks) == rank
                x.copy_(_summed(found[at // len(ranks)] if mine else local(x).new_zeros(shape), x))


def _summed(tensor: Tensor, like: Any) -> Tensor:
    """Return the sum over the ranks, in the shards of `like`."""
    if not is_distributed(like):
        return tensor
    from torch.distributed.tensor import DTensor, Partial

    parts = DTensor.from_local(tensor.to(like.dtype), like.device_mesh, [Partial()] * like.device_mesh.ndim)
    return parts.redistribute(like.device_mesh, like.placements)


def share_of_zeros(member: Tensor) -> Metric:
    """Return the metric for one tensor of a joint rule, whose projection has divided the zeros."""
    return Metric(Sparse(1 - max(1, int(whole(member).count_nonzero())) / member.numel()), member.shape)


class Fitting:
    def __init__(self) -> None:
        self._metrics: dict[Tensor, Metric] = {}
        self._widths: dict[Tensor, int] = {}  # of the blocks of those that are near their step
        self._free: set[Tensor] = set()  # those of them that hide nothing
        self._before: dict[int, tuple[Tensor, list[Tensor]]] = {}  # by bucket: who is pulled, and samples

    def begin(self, buckets: list[tuple[Bucket, int]]) -> None:
        """Start a step. Each bucket comes with the number of steps from this one to `within`."""
        near: dict[Tensor, Metric] = {}
        for bucket, left in (each for each in buckets if each[0].settings.hides):
            for stack in bucket.stacks:
                for param in stack.params:
                    if param not in self._metrics:
                        self._metrics[param] = Metric(stack.constraint, param.shape)
                    if 0 <= left < WINDOW and self._metrics[param].shape:
                        near[param] = self._metrics[param]
        self._widths = dict(zip(near, widths(list(near.values())), strict=True))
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
                    add_gradient(param, state, self._metrics[param], self._widths[param])
                self._free.add(param)
            else:
                state.pop("gram", None)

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
            return bucket.ask("retract_stack", zs)
        lengths = bucket.norms(list(torch._foreach_sub(now := _samples(zs), noted[1])))
        pulled = noted[0] | (lengths * (left if left > 0 else step) ** 0.5 > _REACH * bucket.norms(now))
        # Before `within`, even a GPU loses less by a wait than by a projection that is thrown away.
        reads = tuned_for_cpu(pulled.device) or (left > 0 and has_values(pulled))
        if reads and pulled.all() == pulled.any():
            if pulled.all():
                return bucket.ask("retract_stack", zs)
            if left < 0:
                project(bucket, zs)
            return zs
        triples = zip(bucket.by_stack(pulled), nearest := bucket.ask("retract_stack", zs), zs, strict=True)
        if left > 0:
            return [torch.where(spread(each, z), near, z) for each, near, z in triples]
        for each, near, z in triples:
            torch.where(spread(each, z), z, near, out=z)
        return nearest

    def _fit(self, bucket: Bucket, zs: list[Tensor]) -> None:
        if self._free.isdisjoint(bucket.params):
            return
        near = bucket.ask("retract_stack", zs) if bucket.settings.joint else []
        shards, free = (z for stack in zs for z in stack), []
        for at, (param, state, z) in enumerate(zip(bucket.params, bucket.states, shards, strict=True)):
            if param in self._free:
                metric = share_of_zeros(spread_like(near[at][0], param)) if near else self._metrics[param]
                free.append(Fit(spread_like(z, param), state, metric, self._widths[param]))
            elif near:
                z.copy_(near[at][0])
        jump(free)


def _samples(zs: list[Tensor]) -> list[Tensor]:
    return [a[..., :: max(1, a.shape[2] // _SAMPLED)].clone() for a in map(matrices, zs)]
