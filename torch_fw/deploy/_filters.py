"""Removes whole filters, so that every layer is narrower."""

from collections.abc import Mapping
from typing import Any, Literal, overload

import torch
from torch import Tensor, nn

from ..layers import TRANSPOSED, Weight, read_layer, read_weights
from ._batches import Batches, check_batches, reestimate_batch_norm, run
from ._channels import OUTPUT, Channels, is_depthwise, tensors_in
from ._importance import EMPTY, Moments, importance, input_moments
from ._layers import Patterns, check_model, check_share, copied, find_weights
from ._pretrained import update_configs
from ._summary import CutSummary, Left, summarise, warn_of
from ._trials import described, failure, guess_input, random_state, trying

_EXCLUDED = "an excluded layer"
Passes = list[tuple[Any, bool]]  # examples, each with whether it is run in training mode


@overload
def prune_filters(
    model: nn.Module,
    share: float = ...,
    *,
    exclude: Patterns = ...,
    batches: Batches | None = ...,
    return_summary: Literal[False] = ...,
) -> nn.Module: ...
@overload
def prune_filters(
    model: nn.Module,
    share: float = ...,
    *,
    exclude: Patterns = ...,
    batches: Batches | None = ...,
    return_summary: Literal[True],
) -> tuple[nn.Module, CutSummary]: ...
def prune_filters(
    model: nn.Module,
    share: float = 0.5,
    *,
    exclude: Patterns = (),
    batches: Batches | None = None,
    return_summary: bool = False,
) -> nn.Module | tuple[nn.Module, CutSummary]:
    """Return a copy in which each convolution and linear layer has lost its least useful filters or rows.

    Norm layers and the layers that follow are cut to match, through residual connections, concatenations,
    gates, and grouped and depthwise convolutions. Layers that write the model's output keep their width. So
    does one whose channels reach an operation that mixes them, such as layer norm or attention, with a
    warning that names it; if that leaves no layer, it is an error. The copy is checked against the model
    with the same channels masked, in evaluation and in training mode. A Hugging Face model gets the new
    widths in its config, or a warning if no config can hold them. Filters that are zero, as after
    `Sparse(share, block="outputs")`, go first, and such layers lose no others.

    Args:
        model: The model, which is not changed.
        share: The share of each layer's filters to remove, rounded down.
        exclude: Names or shell patterns of layers that keep all their filters.
        batches: A few training batches, as in `prune`. With them, channels are ranked by their variance,
            the means of those removed go into the next biases, and batch norm statistics are re-estimated.
            Without them, an input is guessed from the first layer.
        return_summary: Return a `CutSummary` too, with the share that was reached and all that was left.

    Examples:
        >>> model = torch.nn.Sequential(torch.nn.Linear(4, 16), torch.nn.ReLU(), torch.nn.Linear(16, 2))
        >>> fw.prune_filters(model, share=0.5)[0].out_features
        8
    """
    check_model(model)
    check_share("share", share)
    check_batches(batches)
    data = None if batches is None else list(batches)
    if data == []:
        raise ValueError("batches is empty")
    with torch.inference_mode(False), torch.no_grad():
        scratch = copied(model)  # a pass in training mode may change it
        weights, left = find_weights(scratch, exclude)
        channels, passes, untried = _follow(scratch, data or [guess_input(scratch)])
        for layer in channels.outputs.keys() - {each.layer for each in weights}:
            channels.fix(channels.outputs[layer], _EXCLUDED)
        moments = _moments(scratch, channels, data, passes) if data else {}
        scores = importance(channels, moments)
        removed = _verified(scratch, channels, _choose(channels, scores, float(share)), passes)
        if empty := all(scores[root] == EMPTY for root in removed):  # any input shows what those emit
            moments = moments or _moments(scratch, channels, [batch for batch, _ in passes], passes)
        _note_left(left, channels, weights, removed)
        if left.skipped and not removed:
            raise ValueError(f"no layer can lose filters: {left.listed()}")
        narrow = copied(model)
        for name, layer in scratch.named_modules():
            if layer in channels.inputs or layer in channels.scales:
                thin, (inputs, outputs) = narrow.get_submodule(name), _kept(channels, layer, removed)
                if layer in moments:
                    _absorb_means(thin, moments[layer][0] * ~inputs)
                _narrow(thin, inputs, outputs)
        if data and not (empty and _same_outputs(scratch, narrow, data[0], training=False)):
            with trying(narrow, training=False):
                reestimate_batch_norm(narrow, data)
    before = {name: param.numel() for name, param in model.named_parameters() if param.ndim > 1}
    sizes = {name: (narrow.get_parameter(name).numel(), size) for name, size in before.items()}
    summary = summarise(
        model, narrow, {name: pair for name, pair in sizes.items() if pair[0] < pair[1]}, left
    )
    warn_of(
        "prune_filters",
        summary,
        left,
        f"share={share}" if share else None,
        untried,
        update_configs(narrow, model),
    )
    return (narrow, summary) if return_summary else narrow


def _follow(model: nn.Module, batches: list[Any]) -> tuple[Channels, Passes, str | None]:
    """Follow the channels through both modes. Also return the passes made, and a warning if one failed."""
    channels, passes, errors = Channels(model), [], []
    weights = [
        each
        for each in read_weights(model)
        if each.kind not in ("vector", "table") and not (each.guessed and each.kind == "other")
    ]
    forms = set()
    for batch in batches:
        # Labels may switch a head on, and each batch reaches only some of the experts.
        inputs = batch[0] if isinstance(batch, (tuple, list)) and batch else batch
        form, idle = frozenset(inputs if isinstance(inputs, Mapping) else ()), len(channels.idle(weights))
        if form in forms and not idle:
            continue
        made = []
        for training in (False, True):
            if training and (error := failure(model, batch, training)):
                errors.append(error)
                continue
            with trying(model, training):
                channels.follow(batch)
            made.append((batch, training))
        if form not in forms or len(channels.idle(weights)) < idle:
            passes += made
        forms.add(form)
    channels.protect_inputs(channels.idle(weights))
    if not errors or any(training for _, training in passes):
        return channels, passes, None
    untried = (
        "The copy is checked in evaluation mode only, as the model fails in training mode "
        f"({described(errors[0])}): pass batches that it trains on."
    )
    return channels, passes, untried


def _moments(model: nn.Module, channels: Channels, batches: list[Any], passes: Passes) -> Moments:
    """Return the moments of each layer's inputs in evaluation mode, or in training if it runs only then."""
    with trying(model, training=False):
        moments = input_moments(model, channels.inputs, batches)
    if rest := channels.inputs.keys() - moments.keys():
        with trying(model, training=True):
            moments |= input_moments(model, rest, [batch for batch, training in passes if training])
    return moments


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
        writers = frozenset(layer for layer, writes, _ in place if writes)
        if all(_zero_filters(layer) >= int(share * len(channels.outputs[layer]) + 1e-9) for layer in writers):
            # They were trained for this cut. Where outputs are added, only their common zeros are silent.
            if spoken := [root for root in weakest if scores[root] != EMPTY]:
                channels.fix(spoken, "a sum with a layer that has other zero filters")
            weakest = [root for root in weakest if root not in spoken]
        families.setdefault(writers, set()).update(weakest)
    return [cut for cut in families.values() if cut]


def _zero_filters(layer: nn.Module) -> int:
    return int((~_matrices(layer).flatten(2).any(2)).sum())


def _blocks(layer: nn.Module) -> int:
    return 1 if is_depthwise(layer) else getattr(layer, "groups", 1)


def _verified(model: nn.Module, channels: Channels, cuts: list[set[int]], passes: Passes) -> set[int]:
    """Return the cuts that the model's code bears. It may, for one, have a width written into it."""
    if _agrees(model, channels, removed := set().union(*cuts), passes):
        return removed
    removed = set()
    for cut in cuts:
        if _agrees(model, channels, removed | cut, passes):
            removed |= cut
        else:
            channels.fix(list(cut), "code that depends on their number")
    return removed


def _agrees(model: nn.Module, channels: Channels, removed: set[int], passes: Passes) -> bool:
    """Tell whether removing the channels gives the same outputs as ignoring them."""
    masked, narrow = copied(model), copied(model)
    try:
        for layer, wide, thin in zip(model.modules(), masked.modules(), narrow.modules(), strict=True):
            if layer in channels.inputs or layer in channels.scales:
                inputs, outputs = _kept(channels, layer, removed)
                _narrow(thin, inputs, outputs)
                if layer in channels.inputs:
                    weight = _matrices(wide)
                    _set_weight(wide, weight * inputs.view(len(weight), 1, -1, 1))
        return all(_same_outputs(masked, narrow, *each) for each in passes)
    except Exception:  # a model's own checks raise anything
        return False


def _same_outputs(masked: nn.Module, narrow: nn.Module, example: Any, training: bool) -> bool:
    with trying(masked, training):
        state, expected = random_state(masked), tensors_in(run(masked, example))
        noisy = training and random_state(masked) != state  # noise falls otherwise on a narrower tensor
    with trying(narrow, training):
        found = tensors_in(run(narrow, example))
    tolerance = 1e-3 + 8 * max(torch.finfo(p.dtype).eps for p in masked.parameters() if p.is_floating_point())
    return all(
        a.shape == b.shape and (noisy or not (a.float() - b.float()).norm() > tolerance * a.float().norm())
        for a, b in zip(expected, found, strict=True)
    )


def _matrices(layer: Any) -> Tensor:
    return read_layer(layer).matrices(layer.weight)


def _kept(channels: Channels, layer: nn.Module, removed: set[int]) -> tuple[Tensor, Tensor]:
    """Return masks of the inputs and of the outputs that stay."""
    device = [*layer.parameters(), *layer.buffers()][0].device
    sides = [channels.scales.get(layer) or table[layer] for table in (channels.inputs, channels.outputs)]
    inputs, outputs = ([channels.root(each) not in removed for each in side] for side in sides)
    return torch.tensor(inputs, device=device), torch.tensor(outputs, device=device)


def _absorb_means(layer: Any, lost: Tensor) -> None:
    """Add to the bias what the removed inputs gave on average. A dead filter still emits a constant."""
    if isinstance(layer.bias, Tensor) and not isinstance(layer, TRANSPOSED):
        weight = _matrices(layer)
        layer.bias.add_((weight.sum(3) * lost.view(len(weight), 1, -1)).sum(2).flatten())


def _narrow(layer: Any, inputs: Tensor, outputs: Tensor) -> None:
    if inputs.all() and outputs.all():
        return
    if getattr(layer.weight, "ndim", 0) > 1:
        weight = _matrices(layer)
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


def _set_weight(layer: Any, matrices: Tensor) -> None:
    old, new = layer.weight, read_layer(layer).from_matrices(matrices)
    layout = torch.channels_last if old.ndim == 4 and not old.is_contiguous() else torch.contiguous_format
    layer.weight = nn.Parameter(new.contiguous(memory_format=layout), old.requires_grad)


def _note_left(left: Left, channels: Channels, weights: list[Weight], removed: set[int]) -> None:
    """Note the layers that lose no filter, as skipped where the caller would not expect it."""
    idle, left.by_layer = set(channels.idle(weights)), True
    for each in weights:
        roots = {channels.root(channel) for channel in channels.outputs.get(each.layer, [])}
        reasons = sorted({channels.fixed[root] for root in roots if root in channels.fixed})
        if each in idle:
            left.skip(each, "is not run on these batches")
        elif each.kind == "experts":
            left.skip(each, "is a stack of experts")
        elif not roots:
            left.skip(each, "is not run as a plain, untied layer")
        elif roots & removed:
            continue
        elif not reasons:
            left.spare(each, "has too few filters")
        elif removed and (expected := sorted({OUTPUT, _EXCLUDED} & {*reasons})):
            left.spare(each, f"has channels that reach {expected[0]}")
        else:
            left.skip(each, f"has channels that reach {reasons[0]}")
