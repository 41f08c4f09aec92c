"""Replaces wide layers by two thin ones."""

from __future__ import annotations

import dis
import inspect
from functools import cache
from itertools import pairwise
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor, nn

from ..constraints.numerics import working_dtype
from ._batches import Batches, check_batches, reestimate_batch_norm
from ._layers import (
    CONVOLUTIONS,
    Patterns,
    Weight,
    check_model,
    copied,
    find_weights,
    is_conv1d,
    owners,
    replaced,
    warn_left,
)


def factorize(
    model: nn.Module,
    rank: int | None = None,
    *,
    energy: float | None = None,
    exclude: Patterns = (),
    batches: Batches | None = None,
) -> nn.Module:
    """Return a copy in which each wide linear or convolution layer is an `nn.Sequential` of two thin ones.

    The pair computes the layer's truncated SVD. A convolution becomes one with fewer filters and a 1×1 one,
    group by group. A layer that the pair would not make smaller stays. So does one that cannot be swapped,
    with a warning that names it: a tied weight, `nn.MultiheadAttention`, a subclass with its own `forward`,
    a layer with hooks, or one whose weight another module reads.

    Args:
        model: The model, which is not changed.
        rank: The rank to keep in each layer.
        energy: In place of `rank`: keep the least rank that holds this share of the squared singular values.
        exclude: Names or shell patterns of modules or weights to leave alone.
        batches: Training batches on which to re-estimate batch norm statistics, as in `prune`.
    """
    if (rank is None) == (energy is None):
        raise ValueError(f"give one of rank and energy, got rank={rank!r}, energy={energy!r}")
    if rank is not None and (isinstance(rank, bool) or not isinstance(rank, Integral) or rank < 1):
        raise ValueError(f"rank must be a positive integer, got {rank!r}")
    if energy is not None and (
        isinstance(energy, bool) or not isinstance(energy, Real) or not 0 < energy <= 1
    ):
        raise ValueError(f"energy must be above 0 and at most 1, got {energy!r}")
    check_batches(batches)
    check_model(model)
    model = copied(model)
    weights = [each for each in find_weights(model, exclude) if _saves(_matrices(each), rank or 1)]
    holders = owners(model)
    obstacles = {each.name: why for each in weights if (why := _obstacle(model, each, holders))}
    stuck = {each.layer for each in weights if each.name in obstacles}
    free = {each.layer: each for each in weights if each.layer not in stuck}
    pairs = {layer: pair for layer, each in free.items() if (pair := _pair(each, rank, energy)) is not None}
    model = replaced(model, pairs)
    if batches is not None:
        reestimate_batch_norm(model, batches)
    warn_left("factorize", obstacles, bool(pairs), f"rank={rank}" if energy is None else f"energy={energy}")
    return model


def _matrices(weight: Weight) -> Tensor:
    """See a weight as (groups, outputs, inputs)."""
    matrix = weight.tensor.detach().T if is_conv1d(weight.layer) else weight.tensor.detach().flatten(1)
    return matrix.unflatten(0, (getattr(weight.layer, "groups", 1), -1))


def _saves(matrices: Tensor, rank: int) -> bool:
    _, outputs, inputs = matrices.shape
    return rank * (outputs + inputs) < outputs * inputs


def _obstacle(model: nn.Module, weight: Weight, holders: dict[Tensor, list[nn.Module]]) -> str | None:
    """Say why the layer cannot give way to a pair, if it cannot."""
    layer = weight.layer
    kind: Any = next((kind for kind in type(layer).__mro__ if kind in (nn.Linear, *CONVOLUTIONS)), None)
    kind = kind or next((kind for kind in type(layer).__mro__ if kind.__name__ == "Conv1D"), None)
    if kind is None:
        return f"belongs to a {type(layer).__name__}"
    for method in ("forward", "_conv_forward"):
        if method in vars(layer) or getattr(type(layer), method, None) is not getattr(kind, method, None):
            return f"belongs to a {type(layer).__name__} with its own forward"
    if layer._forward_hooks or layer._forward_pre_hooks:
        return "belongs to a layer with hooks"
    if any(len(holders[param]) > 1 for param in layer.parameters()):
        return "is tied"
    path = weight.name.split(".")[:-1]
    for depth in range(len(path)):
        above: Any = type(model.get_submodule(".".join(path[:depth])))
        if any(owner == path[-1] and hasattr(layer, name) for owner, name in _attributes_read(above)):
            return f"is read directly by {above.__name__}"
    return None


@cache
def _attributes_read(kind: type) -> set[tuple[str, str]]:
    """Return each (a, b) for which `forward`, or a method that it names, has `.a.b` and a pair has no b."""
    found, pending, seen = set(), ["forward"], {"forward"}
    while pending:
        name = pending.pop()
        for base in kind.__mro__[: kind.__mro__.index(nn.Module)]:
            member: Any = vars(base).get(name)
            code = getattr(inspect.unwrap(getattr(member, "fget", member)), "__code__", None)
            if code is None:
                continue
            steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
            found |= {(a.argval, b.argval) for a, b in pairwise(steps) if a.opname == b.opname == "LOAD_ATTR"}
            pending += set(code.co_names) - seen
            seen |= set(code.co_names)
    return {(a, b) for a, b in found if not hasattr(nn.Sequential(), b)}


@torch.no_grad()
def _pair(weight: Weight, rank: int | None, energy: float | None) -> nn.Sequential | None:
    """Return the two layers, or None if they would be no smaller."""
    layer: Any = weight.layer
    matrices, like = _matrices(weight), weight.tensor
    u, sigma, vh = torch.linalg.svd(matrices.to(working_dtype(like.dtype)), full_matrices=False)
    if rank is None:
        # Summed from the small end, what is dropped is exact even where energy is all but 1.
        dropped = (
            (sigma / sigma.max().clamp(min=torch.finfo(sigma.dtype).tiny)).square().sum(0).flip(0).cumsum(0)
        )
        allowed = max(1 - float(energy or 1), 1e4 * torch.finfo(sigma.dtype).eps ** 2)
        rank = max(int((dropped > allowed * dropped[-1]).sum()), 1)
    if not _saves(matrices, rank):
        return None
    groups, outputs, inputs = matrices.shape
    biased, middle = layer.bias is not None, groups * int(rank)
    # Built on the meta device, the layers draw no random numbers.
    if isinstance(layer, CONVOLUTIONS):
        kind: Any = next(kind for kind in CONVOLUTIONS if isinstance(layer, kind))
        window = (layer.kernel_size, layer.stride, layer.padding, layer.dilation)
        first = kind(layer.in_channels, middle, *window, groups, False, layer.padding_mode, device="meta")
        second = kind(middle, layer.out_channels, 1, groups=groups, bias=biased, device="meta")
    else:
        first = nn.Linear(inputs, middle, False, device="meta")
        second = nn.Linear(middle, outputs, biased, device="meta")
    root = sigma[:, :rank].sqrt()
    for thin, factor in ((first, root[..., None] * vh[:, :rank]), (second, u[..., :rank] * root[:, None])):
        values = factor.reshape(thin.weight.shape).to(like.dtype).contiguous()
        thin.weight = nn.Parameter(values, any(param.requires_grad for param in layer.parameters()))
    second.bias = layer.bias
    return nn.Sequential(first, second).train(layer.training)
