"""Sets the smallest weights to zero."""

from __future__ import annotations

import re
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ..constraints.numerics import working_dtype
from ._batches import Batches, check_batches, reestimate_batch_norm
from ._layers import TRANSPOSED, Patterns, Weight, check_share, find_weights, owners


@dataclass(frozen=True, repr=False)
class PruneSummary:
    """What `prune` did. Print it for a table.

    Attributes:
        layers: For each pruned weight, its number of exact zeros and of entries.
        skipped: For each weight that was left as it is, the reason.
        parameters: The number of entries in all the model's parameters.
    """

    layers: dict[str, tuple[int, int]]
    skipped: dict[str, str]
    parameters: int

    @property
    def zeros(self) -> int:
        """The number of exact zeros in the pruned weights."""
        return sum(zeros for zeros, _ in self.layers.values())

    @property
    def entries(self) -> int:
        """The number of entries in the pruned weights."""
        return sum(entries for _, entries in self.layers.values())

    @property
    def sparsity(self) -> float:
        """The share of exact zeros in the pruned weights."""
        return self.zeros / self.entries

    def __repr__(self) -> str:
        counts = [*self.layers.items(), ("total", (self.zeros, self.entries))]
        width = max(len(name) for name in ["weight", *self.layers])
        lines = [f"{'weight':{width}}  {'entries':>13}  {'zeros':>7}"]
        lines += [f"{name:{width}}  {size:13,}  {zeros / size:7.1%}" for name, (zeros, size) in counts]
        lines[-1] += f"  ({self.zeros / self.parameters:.1%} of all {self.parameters:,} parameters)"
        lines += [f"skipped {name}: {reason}" for name, reason in self.skipped.items()]
        return "\n".join(lines)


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

    Biases, norm layers, embeddings and a head that is tied to an embedding stay as they are. No mask or hook
    is left on the model, and a call that fails changes nothing.

    Args:
        model: The model to change.
        sparsity: The share of those weights to set to zero, with one threshold for all layers.
        pattern: In place of `sparsity`, such as `"2:4"`: keep the 2 largest of each 4 neighbours along the
            input. A layer whose inputs do not divide by 4 is skipped.
        exclude: Names or shell patterns of modules or weights to leave alone.
        batches: Training batches on which to re-estimate batch norm statistics afterwards. Each is a
            tensor, an (inputs, labels) pair or a mapping of keywords.
    """
    if (sparsity is None) == (pattern is None):
        raise ValueError(f"give one of sparsity and pattern, got sparsity={sparsity!r}, pattern={pattern!r}")
    if pattern is None:
        check_share("sparsity", sparsity)
    n, m = (1, 1) if pattern is None else _parse_pattern(pattern)
    check_batches(batches)
    weights, skipped = _prunable(model, exclude, m)
    if sparsity is None:
        masks = [_pattern_mask(each, n, m) for each in weights]
    else:
        masks = _smallest([each.tensor for each in weights], float(sparsity))

    removed = []
    try:
        for each, mask in zip(weights, masks, strict=True):
            removed.append((each.tensor, mask, each.tensor[mask]))
            each.tensor.masked_fill_(mask, 0)
        if batches is not None:
            reestimate_batch_norm(model, batches)
    except BaseException:
        for tensor, mask, values in removed:
            tensor[mask] = values
        raise
    layers = {each.name: (int((each.tensor == 0).sum()), each.tensor.numel()) for each in weights}
    return PruneSummary(layers, skipped, sum(param.numel() for param in model.parameters()))


def _parse_pattern(pattern: str) -> tuple[int, int]:
    found = re.fullmatch(r"(\d{1,9}):(\d{1,9})", pattern) if isinstance(pattern, str) else None
    if not found or not 0 < int(found[1]) <= int(found[2]):
        raise ValueError(f"pattern must be 'N:M' with 1 ≤ N ≤ M, such as '2:4', got {pattern!r}")
    return int(found[1]), int(found[2])


def _prunable(model: nn.Module, exclude: Patterns, m: int) -> tuple[list[Weight], dict[str, str]]:
    """Return each weight that can be pruned once, and the reason for each that cannot."""
    found, holders = find_weights(model, exclude), owners(model)
    weights, skipped, seen = [], {}, set()
    for each in found:
        if each.tensor not in holders:
            raise ValueError(
                f"{each.name} is computed by a parametrisation or a hook, so zeros would not last: "
                "make it a plain parameter first, or exclude it"
            )
        if each.tensor in seen or not each.tensor.numel():
            continue
        seen.add(each.tensor)
        inputs = each.tensor.shape[each.input_dim]
        if isinstance(each.layer, TRANSPOSED):
            inputs //= each.layer.groups
        if any(isinstance(holder, (nn.Embedding, nn.EmbeddingBag)) for holder in holders[each.tensor]):
            skipped[each.name] = "it is tied to an embedding"
        elif inputs % m:
            skipped[each.name] = f"its number of inputs, {inputs}, is not a multiple of {m}"
        else:
            weights.append(each)
    if not weights:
        reasons = "; ".join(f"{name}: {reason}" for name, reason in list(skipped.items())[:3])
        raise ValueError(f"no weight can be pruned ({reasons or 'all are empty'})")
    return weights, skipped


def _pattern_mask(weight: Weight, n: int, m: int) -> Tensor:
    """Mark all but the n largest of each m neighbours. Of equal entries the earlier stays."""
    sizes = weight.tensor.abs().movedim(weight.input_dim, -1).unflatten(-1, (-1, m))
    losers = sizes.argsort(dim=-1, descending=True, stable=True)[..., n:]
    mask = torch.zeros_like(sizes, dtype=torch.bool).scatter_(-1, losers, True)
    return mask.flatten(-2).movedim(-1, weight.input_dim)


def _smallest(tensors: list[Tensor], share: float) -> list[Tensor]:
    """Mark exactly that share of all entries. Sizes meet on the host, as layers may span devices."""
    sizes = torch.cat([each.abs().flatten().to("cpu", working_dtype(each.dtype)) for each in tensors])
    count = round(share * len(sizes))
    threshold = sizes.kthvalue(max(count, 1)).values
    mask = sizes < threshold
    # Ties are common in half precision. They go evenly, so that no layer bears them all.
    ties, missing = (sizes == threshold).nonzero()[:, 0], count - int(mask.sum())
    mask[ties[torch.arange(missing, device="cpu") * len(ties) // max(missing, 1)]] = True
    parts = mask.split([each.numel() for each in tensors])
    return [part.view(each.shape).to(each.device) for part, each in zip(parts, tensors, strict=True)]
