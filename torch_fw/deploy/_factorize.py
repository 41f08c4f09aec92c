"""Replaces wide layers by two thin ones."""

import contextlib
import dis
import inspect
from functools import cache
from itertools import chain, islice, pairwise
from numbers import Integral, Real
from typing import Any, Literal, overload

import torch
from torch import Tensor, nn

from ..constraints.numerics import working_dtype
from ..layers import CONVOLUTIONS, Weight
from ._batches import Batches, check_batches, reestimate_batch_norm
from ._layers import Patterns, check_model, copied, find_weights, owners, replaced, value_of
from ._pretrained import update_configs
from ._summary import CutSummary, summarise, warn_of
from ._trials import MODES, described, failure, guess_input

Pairs = dict[nn.Module, nn.Module]
_NARROW = "would get no smaller"


@overload
def factorize(
    model: nn.Module,
    rank: int | None = ...,
    *,
    energy: float | None = ...,
    exclude: Patterns = ...,
    batches: Batches | None = ...,
    return_summary: Literal[False] = ...,
) -> nn.Module: ...
@overload
def factorize(
    model: nn.Module,
    rank: int | None = ...,
    *,
    energy: float | None = ...,
    exclude: Patterns = ...,
    batches: Batches | None = ...,
    return_summary: Literal[True],
) -> tuple[nn.Module, CutSummary]: ...
def factorize(
    model: nn.Module,
    rank: int | None = None,
    *,
    energy: float | None = None,
    exclude: Patterns = (),
    batches: Batches | None = None,
    return_summary: bool = False,
) -> nn.Module | tuple[nn.Module, CutSummary]:
    """Return a copy in which each wide linear or convolution layer is an `nn.Sequential` of two thin ones.

    The pair computes the layer's truncated SVD. A convolution becomes one with fewer filters and a 1×1 one,
    group by group. A layer that the pair would not make smaller stays. So does one that cannot be swapped,
    with a warning that names it: a tied weight, `nn.MultiheadAttention`, a stack of experts, a subclass with
    its own `forward`, a layer with hooks, or one whose weight another module reads. The copy is run in
    evaluation and in training mode, on the first batch or on an input guessed from the first layer.

    No Hugging Face config describes the pairs, so `from_pretrained` cannot load the copy. A warning says so.

    Args:
        model: The model, which is not changed.
        rank: The rank to keep in each layer.
        energy: In place of `rank`: keep the least rank that holds this share of the squared singular values.
        exclude: Names or shell patterns of modules or weights to leave alone.
        batches: Training batches on which to re-estimate batch norm statistics, as in `prune`.
        return_summary: Return a `CutSummary` too, with the share that was reached and all that was left.

    Examples:
        >>> thin = fw.factorize(torch.nn.Sequential(torch.nn.Linear(32, 32)), rank=4)
        >>> [tuple(param.shape) for param in thin.parameters()]
        [(4, 32), (32, 4), (32,)]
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
    thin = copied(model)
    (weights, left), holders = find_weights(thin, exclude), owners(thin)
    wide = [each for each in weights if _saves(_matrices(each), rank or 1)]
    obstacles = {each: why for each in wide if (why := _obstacle(thin, each, holders))}
    stuck = {each.layer for each in obstacles}
    free = {each.layer: each for each in reversed(wide) if each.layer not in stuck}
    pairs: Pairs = {
        layer: pair for layer, each in free.items() if (pair := _pair(each, rank, energy)) is not None
    }
    rest = iter(() if batches is None else batches)
    first = list(islice(rest, 1))
    for layer, why in (_unfit(thin, pairs, first) if pairs else {}).items():
        obstacles[free[layer]] = why
        del pairs[layer]
    layers, stuck = {}, {each.layer for each in obstacles}
    for each in weights:
        if each in obstacles:
            left.skip(each, obstacles[each])
        elif each.layer in pairs:
            size = sum(param.numel() for param in pairs[each.layer].parameters() if param.ndim > 1)
            layers[free[each.layer].name] = (size, each.param.numel())
        elif each not in wide or each.layer not in stuck:
            left.spare(each, _NARROW)
    thin = replaced(thin, pairs)
    if batches is not None:
        reestimate_batch_norm(thin, chain(first, rest))
    summary, asked = summarise(model, thin, layers, left), f"rank={rank}" if rank else f"energy={energy}"
    warn_of("factorize", summary, left, asked, update_configs(thin, model))
    return (thin, summary) if return_summary else thin


def _unfit(model: nn.Module, pairs: Pairs, examples: list[Any]) -> dict[nn.Module, str]:
    """Return the layers whose pair makes the model fail, in a mode in which it runs, with the reason."""

    def first_failure(layers: list[nn.Module], modes: list[bool]) -> str | None:
        scratch = copied(model, {each: pairs[each] for each in layers})
        errors = ((training, failure(scratch, example, training)) for training in modes)
        return next((f"{MODES[mode]} mode ({described(error)})" for mode, error in errors if error), None)

    def search(layers: list[nn.Module]) -> dict[nn.Module, str]:
        if not (why := first_failure(fit + layers, modes)):
            fit.extend(layers)
            return {}
        if len(layers) == 1:
            return {layers[0]: f"would, as a pair, fail in {why}"}
        return search(layers[: len(layers) // 2]) | search(layers[len(layers) // 2 :])

    fit: list[nn.Module] = []
    if (example := examples[0] if examples else _guess(model, pairs)) is None:
        return {}  # what `_obstacle` found in the code must do
    if not first_failure(list(pairs), [*MODES]):
        return {}
    modes = [training for training in MODES if not first_failure([], [training])]
    return search(list(pairs))


def _guess(model: nn.Module, pairs: Pairs) -> Tensor | None:
    for new in (pairs, {}):  # the thin model takes less memory, but may be the one that fails
        with contextlib.suppress(ValueError):
            return guess_input(copied(model, new))
    return None


def _matrices(weight: Weight) -> Tensor:
    """See a weight as (groups, outputs, inputs)."""
    return weight.matrices(value_of(weight).detach()).flatten(2)


def _saves(matrices: Tensor, rank: int) -> bool:
    _, outputs, inputs = matrices.shape
    return rank * (outputs + inputs) < outputs * inputs


def _obstacle(model: nn.Module, weight: Weight, holders: dict[Tensor, list[nn.Module]]) -> str | None:
    """Say why the layer cannot give way to a pair, if it cannot."""
    layer = weight.layer
    if weight.kind == "experts":
        return "is a stack of experts"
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
    matrices = like = _matrices(weight)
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
