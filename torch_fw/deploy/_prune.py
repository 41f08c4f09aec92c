"""Sets the smallest weights to zero."""

import contextlib
import re
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..constraints.text import parse_pattern
from ..layers import Weight, is_layer
from ._batches import Batches, check_batches, reestimate_batch_norm
from ._layers import Patterns, check_share, copied, find_weights, owners
from ._summary import Left, PruneSummary, complaint, count_parameters

_TIED = "is tied to an embedding"


@torch.no_grad()
def prune(
    model: nn.Module,
    sparsity: float | None = None,
    *,
    pattern: str | None = None,
    exclude: Patterns = (),
    batches: Batches | None = None,
) -> PruneSummary:
    """Set the smallest weights of linear, convolution, attention and recurrent layers to zero, in place.

    Each expert of a stack counts as a layer. Biases, norm layers, embeddings and a head that is tied to an
    embedding stay as they are. The summary names every matrix that is left whole, and there is a warning if
    more had to be skipped than was pruned. No mask or hook is left on the model, and a call that fails
    changes nothing.

    Args:
        model: The model to change.
        sparsity: The share of those weights to set to zero. They are ranked together, each against the
            larger ones of its own layer, so a layer's scale does not matter and none is emptied.
        pattern: In place of `sparsity`, such as `"2:4"`: keep the 2 largest of each 4 neighbours along the
            input. A layer whose inputs do not divide by 4 is skipped.
        exclude: Names or shell patterns of modules or weights to leave alone.
        batches: Training batches on which to re-estimate batch norm statistics afterwards. Each is a
            tensor, an (inputs, labels) pair or a mapping of keywords.

    Examples:
        >>> model = torch.nn.Linear(10, 10)
        >>> summary = fw.prune(model, sparsity=0.9)
        >>> int(model.weight.count_nonzero())
        10
    """
    if (sparsity is None) == (pattern is None):
        raise ValueError(f"give one of sparsity and pattern, got sparsity={sparsity!r}, pattern={pattern!r}")
    if pattern is None:
        check_share("sparsity", sparsity)
    n, m = (1, 1) if pattern is None else parse_pattern(pattern)
    check_batches(batches)
    weights, left = _prunable(model, exclude, None if pattern is None else m)
    if sparsity is None:
        masks = [_pattern_mask(each, n, m) for each in weights]
    else:
        masks = _share_masks(weights, float(sparsity))

    removed = []
    try:
        for each, mask in zip(weights, masks, strict=True):
            removed.append((each.param, mask, each.param[mask]))
            each.param.masked_fill_(mask, 0)
        if batches is not None:
            reestimate_batch_norm(model, batches)
    except BaseException:
        for tensor, mask, values in removed:
            tensor[mask] = values
        raise
    layers = {each.name: (int((each.param == 0).sum()), each.param.numel()) for each in weights}
    summary = PruneSummary(layers, left.skipped, count_parameters(model), left.spared, left.sizes())
    if sum(summary.sizes[name] for name, why in left.skipped.items() if why != _TIED) > summary.entries:
        warnings.warn(f"prune {complaint(summary.reached, left)}", stacklevel=3)
    return summary


def _prunable(model: nn.Module, exclude: Patterns, m: int | None) -> tuple[list[Weight], Left]:
    """Return each weight that can be pruned once, and the reason for each that cannot."""
    (found, left), holders = find_weights(model, exclude, merged_adapters=True), owners(model)
    weights: dict[Tensor, Weight] = {}
    for each in found:
        if each.computed:
            raise ValueError(
                f"{each.name} is computed by a parametrisation or a hook, so zeros would not last: "
                "make it a plain parameter first, or exclude it"
            )
        inputs = each.matrices(each.param.detach().to("meta")).shape[2]
        if any(isinstance(holder, (nn.Embedding, nn.EmbeddingBag)) for holder in holders[each.param]):
            left.skip(each, _TIED)
        elif m and each.guessed:
            left.skip(each, "does not show which of its dimensions holds the inputs")
        elif m and inputs % m:
            left.skip(each, f"its number of inputs, {inputs}, is not a multiple of {m}")
        elif _fills_zeros_in(each.layer):
            left.skip(each, f"belongs to a {type(each.layer).__name__}, which would fill the zeros in")
        else:
            weights.setdefault(each.param, each)
    skipped = {left.params[name] for name in left.skipped}  # under another of its names, perhaps
    if not (kept := [each for param, each in weights.items() if param not in skipped]):
        raise ValueError(f"no weight can be pruned ({left.listed()})")
    return kept, left


class _Kernels(TorchFunctionMode):
    """Collects the weights that reach PyTorch's linear layers and convolutions."""

    def __init__(self) -> None:
        super().__init__()
        self.seen: list[Tensor] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if re.fullmatch(r"linear|conv(_transpose)?\dd", getattr(func, "__name__", "")):
            self.seen.append(args[1] if len(args) > 1 else kwargs["weight"])
        return func(*args, **kwargs)


def _fills_zeros_in(layer: Any) -> bool:
    """Tell a layer whose own `forward` shifts its weight, as weight standardisation does, by trying it."""
    if not is_layer(layer) or type(layer).forward.__module__.startswith("torch.nn."):
        return False
    probe: Any = copied(layer).eval()
    weight, inputs = probe.weight, getattr(layer, "in_channels", getattr(layer, "in_features", 0))
    zeros = torch.arange(weight.numel(), device=weight.device).view(weight.shape) % 2 == 0
    weight.copy_(~zeros)
    x = weight.new_zeros(1, inputs, *(2 * size for size in getattr(layer, "kernel_size", ())))
    # It may want other inputs than these. Called through `forward`, it runs none of the user's hooks.
    with contextlib.suppress(Exception), _Kernels() as kernels:
        probe.forward(x)
    return any(each.shape == zeros.shape and bool(each[zeros].any()) for each in kernels.seen)


def _pattern_mask(weight: Weight, n: int, m: int) -> Tensor:
    """Mark all but the n largest of each m neighbours. Of equal entries the earlier stays."""
    sizes = weight.param.abs().movedim(weight.input_dim, -1).unflatten(-1, (-1, m))
    losers = sizes.argsort(dim=-1, descending=True, stable=True)[..., n:]
    mask = torch.zeros_like(sizes, dtype=torch.bool).scatter_(-1, losers, True)
    return mask.flatten(-2).movedim(-1, weight.input_dim)


def _share_masks(weights: list[Weight], share: float) -> list[Tensor]:
    """Mark that share of all entries, less any that are the last of their layer."""
    stacks = [each.param if each.stacked else each.param[None] for each in weights]
    layers = [layer for stack in stacks for layer in stack]
    scores = torch.cat([_scores(layer) for layer in layers])
    count = min(round(share * len(scores)), int((scores < 1).sum()))
    parts = _smallest(scores, count).split([layer.numel() for layer in layers])
    masks = (
        _smallest(layer.abs().flatten().cpu().double(), int(part.sum())).view(layer.shape).to(layer.device)
        for layer, part in zip(layers, parts, strict=True)
    )
    return [
        torch.stack([next(masks) for _ in stack]).view(each.param.shape)
        for each, stack in zip(weights, stacks, strict=True)
    ]


def _scores(layer: Tensor) -> Tensor:
    """Return, in rising order, each entry's square over the sum of the squares from it upwards.

    This is the LAMP score of Lee et al. (2021). Scores meet on the CPU, as layers may span devices.
    """
    sizes = layer.abs().flatten().sort(descending=True).values.cpu().double()
    squares = sizes.div_(sizes[0].item()).square_()
    return squares.div_(squares.cumsum(0)).nan_to_num_(0).flip(0).float()


def _smallest(values: Tensor, count: int) -> Tensor:
    """Mark exactly that many of the smallest values."""
    place = max(count - 1, 0)
    threshold = float(np.partition(values.numpy(), place)[place])  # `kthvalue` is quadratic on sorted values
    mask = values < threshold
    # Ties are common in half precision, and in a box. They go evenly, so that no row bears them all.
    ties, missing = (values == threshold).nonzero()[:, 0], count - int(mask.sum())
    mask[ties[torch.arange(missing, device="cpu") * len(ties) // max(missing, 1)]] = True
    return mask
