"""Removes whole filters, so that every layer is narrower."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from ._batches import Batches, check_batches, reestimate_batch_norm, run
from ._channels import OUTPUT, Channels, is_depthwise, tensors_in
from ._importance import Moments, importance, input_moments
from ._layers import (
    TRANSPOSED,
    Patterns,
    check_model,
    check_share,
    copied,
    evaluating,
    find_weights,
    grouped_weight,
    is_conv1d,
    listed,
    warn_left,
)


def prune_filters(
    model: nn.Module, share: float = 0.5, *, exclude: Patterns = (), batches: Batches | None = None
) -> nn.Module:
    """Return a copy in which each convolution and linear layer has lost its least useful filters or rows.

    Norm layers and the layers that follow are cut to match, through residual connections, concatenations,
    gates, and grouped and depthwise convolutions. Layers that write the model's output keep their width. So
    does one whose channels reach an operation that mixes them, such as layer norm or attention, with a
    warning that names it; if that leaves no layer, it is an error. The copy is checked against the model
    with the same channels masked.

    Args:
        model: The model, which is not changed.
        share: The share of each layer's filters to remove, rounded down.
        exclude: Names or shell patterns of layers that keep all their filters.
        batches: A few training batches, as in `prune`. With them, channels are ranked by their variance,
            the means of those removed go into the next biases, and batch norm statistics are re-estimated.
            Without them, an input is guessed from the first layer.
    """
    check_model(model)
    check_share("share", share)
    check_batches(batches)
    data = None if batches is None else list(batches)
    if data == []:
        raise ValueError("batches is empty")
    with torch.inference_mode(False), torch.no_grad():
        model = copied(model)
        names = {each.layer: each.name.rpartition(".")[0] for each in reversed(find_weights(model, exclude))}
        with evaluating(model):
            example = data[0] if data else _guess_input(model)
            channels = Channels(model, example)
            for layer in channels.outputs.keys() - names.keys():
                channels.fix(channels.outputs[layer], "an excluded layer")
            moments = input_moments(model, channels.inputs, data) if data else {}
            cuts = _choose(channels, importance(channels, moments), float(share))
            removed = _verified(model, channels, cuts, example)
        left = _left_whole(channels, names, removed)
        if left and not removed:
            raise ValueError(f"no layer can lose filters: {listed(left)}")
        _absorb_means(channels, removed, moments)
        for layer in (*channels.inputs, *channels.scales):
            _narrow(layer, *_kept(channels, layer, removed))
        if data:
            reestimate_batch_norm(model, data)
    warn_left("prune_filters", left, changed=bool(removed) or not share, asked=f"share={share}")
    return model


def _guess_input(model: nn.Module) -> Tensor:
    error = None
    for example in _likely_inputs(model):
        try:
            run(model, example)
            return example
        except Exception as failure:  # a model's own checks raise anything
            error = failure
    raise ValueError(f"cannot guess an input for {type(model).__name__}: pass batches=[inputs]") from error


def _likely_inputs(model: nn.Module) -> Iterator[Tensor]:
    first: Any = next(each for each in model.modules() if getattr(getattr(each, "weight", 0), "ndim", 0) > 1)
    like, generator = first.weight, torch.Generator().manual_seed(0)
    if isinstance(first, nn.Embedding):
        yield torch.randint(len(like), (2, 4), generator=generator, device="cpu").to(like.device)
        return
    groups, _, inputs, _ = grouped_weight(first).shape
    dims = len(getattr(first, "kernel_size", ()))
    for size in (32, 28, 8, 64, 224, 256, 299, 384)[: 4 if dims == 3 else None if dims else 1]:
        yield torch.randn(2, groups * inputs, *[size] * dims, generator=generator, device="cpu").to(like)


def _choose(channels: Channels, scores: dict[int, float], share: float) -> list[set[int]]:
    """Return the roots to remove, as one set for each family of layers that share channels."""
    places: dict[int, set[tuple[nn.Module, bool, int]]] = {}
    for writes, table in ((True, channels.outputs), (False, channels.inputs)):
        for layer, where in table.items():
            for position, root in enumerate(map(channels.root, where)):
                if root not in channels.fixed and (writes or _blocks(layer) > 1):
                    places.setdefault(root, set()).add(
                        (layer, writes, position * _blocks(layer) // len(where))
                    )
    # Channels compete with those in the same layers and, since groups must stay equal, the same groups.
    rivals: dict[frozenset[Any], list[int]] = {}
    for root, each in places.items():
        rivals.setdefault(frozenset(each), []).append(root)
    families: dict[frozenset[nn.Module], set[int]] = {}
    for place, roots in rivals.items():
        weakest = sorted(roots, key=scores.__getitem__)[: min(int(share * len(roots) + 1e-9), len(roots) - 1)]
        families.setdefault(frozenset(layer for layer, writes, _ in place if writes), set()).update(weakest)
    return [cut for cut in families.values() if cut]


def _blocks(layer: nn.Module) -> int:
    return 1 if is_depthwise(layer) else getattr(layer, "groups", 1)


def _verified(model: nn.Module, channels: Channels, cuts: list[set[int]], example: Any) -> set[int]:
    """Return the cuts that the model's code bears. It may, for one, have a width written into it."""
    if _agrees(model, channels, removed := set().union(*cuts), example):
        return removed
    removed = set()
    for cut in cuts:
        if _agrees(model, channels, removed | cut, example):
            removed |= cut
        else:
            channels.fix(list(cut), "code that depends on their number")
    return removed


def _agrees(model: nn.Module, channels: Channels, removed: set[int], example: Any) -> bool:
    """Tell whether removing the channels gives the same outputs as ignoring them."""
    masked, narrow = copied(model), copied(model)
    try:
        for layer, wide, thin in zip(model.modules(), masked.modules(), narrow.modules(), strict=True):
            if layer in channels.inputs or layer in channels.scales:
                inputs, outputs = _kept(channels, layer, removed)
                _narrow(thin, inputs, outputs)
                if layer in channels.inputs:
                    weight = grouped_weight(wide)
                    _set_weight(wide, weight * inputs.view(len(weight), 1, -1, 1))
        pairs = list(zip(tensors_in(run(masked, example)), tensors_in(run(narrow, example)), strict=True))
    except Exception:  # a model's own checks raise anything
        return False
    tolerance = 1e-3 + 8 * max(torch.finfo(p.dtype).eps for p in model.parameters() if p.is_floating_point())
    return all(
        a.shape == b.shape and not (a.float() - b.float()).norm() > tolerance * a.float().norm()
        for a, b in pairs
    )


def _kept(channels: Channels, layer: nn.Module, removed: set[int]) -> tuple[Tensor, Tensor]:
    """Return masks of the inputs and of the outputs that stay."""
    device = [*layer.parameters(), *layer.buffers()][0].device
    sides = [channels.scales.get(layer) or table[layer] for table in (channels.inputs, channels.outputs)]
    inputs, outputs = ([channels.root(each) not in removed for each in side] for side in sides)
    return torch.tensor(inputs, device=device), torch.tensor(outputs, device=device)


def _absorb_means(channels: Channels, removed: set[int], moments: Moments) -> None:
    """Add to each bias what the removed inputs gave on average. A dead filter still emits a constant."""
    for layer, (mean, _) in moments.items():
        if isinstance(layer.bias, Tensor) and not isinstance(layer, TRANSPOSED):
            weight, lost = grouped_weight(layer), mean * ~_kept(channels, layer, removed)[0]
            layer.bias.add_((weight.sum(3) * lost.view(len(weight), 1, -1)).sum(2).flatten())


def _narrow(layer: Any, inputs: Tensor, outputs: Tensor) -> None:
    if inputs.all() and outputs.all():
        return
    if getattr(layer.weight, "ndim", 0) > 1:
        weight = grouped_weight(layer)
        groups = len(weight)
        parts = zip(weight, inputs.view(groups, -1), outputs.view(groups, -1), strict=True)
        _set_weight(
            layer, torch.stack([part[rows][:, columns] for part, columns, rows in parts if rows.any()])
        )
        if is_depthwise(layer):
            layer.groups = int(inputs.sum())
    for name, tensor in (*layer.named_parameters(recurse=False), *layer.named_buffers(recurse=False)):
        if tensor.shape == outputs.shape:
            kept = tensor[outputs]
            setattr(
                layer, name, nn.Parameter(kept, tensor.requires_grad) if name in layer._parameters else kept
            )
    widths = dict.fromkeys(("in_features", "in_channels", "nx"), inputs)
    widths |= dict.fromkeys(("out_features", "out_channels", "nf", "num_features", "num_parameters"), outputs)
    for name in widths.keys() & vars(layer).keys():
        setattr(layer, name, int(widths[name].sum()))


def _set_weight(layer: Any, grouped: Tensor) -> None:
    """Store a weight that is laid out as `grouped_weight` gives it."""
    old = layer.weight
    new = (grouped.transpose(1, 2) if is_conv1d(layer) or isinstance(layer, TRANSPOSED) else grouped).flatten(
        0, 1
    )
    new = new.reshape(*new.shape[:2], *old.shape[2:])
    layout = torch.channels_last if old.ndim == 4 and not old.is_contiguous() else torch.contiguous_format
    layer.weight = nn.Parameter(new.contiguous(memory_format=layout), old.requires_grad)


def _left_whole(channels: Channels, names: dict[nn.Module, str], removed: set[int]) -> dict[str, str]:
    """Return the layers that lose no filter, with the reason, where the caller would not expect it."""
    left = {}
    for layer, name in reversed(names.items()):
        roots = {channels.root(each) for each in channels.outputs.get(layer, [])}
        reasons = sorted({channels.fixed[root] for root in roots if root in channels.fixed})
        if not roots:
            left[name] = "is not run as a plain, untied layer"
        elif (
            reasons
            and not roots & removed
            and (not removed or not {OUTPUT, "an excluded layer"} & {*reasons})
        ):
            left[name] = f"has channels that reach {reasons[0]}"
    return left
