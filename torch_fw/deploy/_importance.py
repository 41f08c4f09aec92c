"""How much each channel gives to the layers that read it."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from ..constraints.numerics import working_dtype
from ..layers import read_layer
from ._batches import BatchNorm, run
from ._channels import Channels, is_depthwise

Moments = dict[nn.Module, tuple[Tensor, Tensor]]
EMPTY = -1.0


@torch.no_grad()
def input_moments(model: nn.Module, layers: Iterable[nn.Module], batches: list[Any]) -> Moments:
    """Return the mean and the variance of each input channel of each layer."""
    seen: dict[nn.Module, list[Tensor]] = {}

    def record(layer: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        x = (
            inputs[0]
            .to(working_dtype(inputs[0].dtype))
            .movedim(-1 - len(getattr(layer, "kernel_size", ())), -1)
        )
        moments = torch.var_mean(x.reshape(-1, x.shape[-1]), 0, correction=0)
        seen.setdefault(layer, []).append(torch.stack(moments))

    hooks = [layer.register_forward_pre_hook(record) for layer in layers]
    for batch in batches:
        run(model, batch)
    for hook in hooks:
        hook.remove()
    parts = {layer: torch.stack(each, 1) for layer, each in seen.items()}
    return {layer: (m.mean(0), v.mean(0) + m.var(0, correction=0)) for layer, (v, m) in parts.items()}


def importance(channels: Channels, moments: Moments) -> dict[int, float]:
    """Return, for each root, its variance times the squared norm of the weights that read it.

    Without moments, the variance is that which batch norm gives it, or else its filters' squared norm.
    One whose filters are all zero gets `EMPTY`, and so goes first.
    """
    reads: dict[int, float] = defaultdict(float)
    filters: dict[int, float] = defaultdict(float)
    norms: dict[int, float] = defaultdict(float)

    def add(totals: dict[int, float], where: list[int], values: Tensor) -> None:
        for channel, value in zip(where, values.flatten().tolist(), strict=True):
            totals[channels.root(channel)] += value

    for layer in channels.inputs:
        if not is_depthwise(layer):
            weight = (read := read_layer(layer)).matrices(read.param.detach())
            squares = weight.to(working_dtype(weight.dtype)).square().sum(3)
            variance = moments[layer][1] if layer in moments else 1
            add(reads, channels.inputs[layer], squares.sum(1).flatten() * variance)
            add(filters, channels.outputs[layer], squares.sum(2))
    if moments:
        return {root: reads[root] if size else EMPTY for root, size in filters.items()}
    for norm, where in channels.scales.items():
        if isinstance(norm, BatchNorm) and norm.running_var is not None:
            gain = 1 if norm.weight is None else norm.weight.detach().float().square()
            add(norms, where, gain * norm.running_var.float() / (norm.running_var.float() + norm.eps))
    return {root: reads[root] * norms.get(root, size) if size else EMPTY for root, size in filters.items()}
