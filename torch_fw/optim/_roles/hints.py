"""What the model around a parameter tells about the length of its steps."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from itertools import pairwise
from typing import Any, Literal, NamedTuple

from torch import Tensor, nn

from ... import layers
from ...layers import Weight, shape_of
from .sets import matrix_step

#: A perceptron or a convolutional network, with layer or group norm or with no normalisation.
Network = Literal["normalised", "bare"]
_OTHER = re.compile(r"attention|attn|qkv|query|q_proj|batchnorm", re.IGNORECASE)
_NORMALISES = re.compile(r"Norm(?!al)")
_FEED_FORWARD = {"linear", "convolution", "transposed"}


class Hint(NamedTuple):
    """What a parameter's own shape does not tell."""

    inputs: int | None = None
    share: float | None = None  # for one of two thin layers: the step of their product over its own
    network: Network | None = None
    before_relu: bool = False


def hints_of_model(model: nn.Module) -> dict[str, Hint]:
    """Return every parameter's hint by its name."""
    read = layers.read_weights(model)
    names: dict[Any, str] = {param: name for name, param in model.named_parameters()}
    found = {
        names[each.param]: Hint(each.param.shape[each.input_dim])
        for each in read
        if each.kind in ("linear", "experts") and each.param in names
    }
    series = (module for module in model.modules() if isinstance(module, nn.Sequential))
    neighbours = [pair for each in series for pair in pairwise(each)]
    for pair in neighbours:
        plain = [each for each in pair if layers.is_layer(each) and getattr(each, "groups", 1) == 1]
        weights: list[Any] = [each._parameters.get("weight") for each in plain if not layers.is_conv1d(each)]
        if len(weights) == 2 and all(each in names for each in weights):
            found |= _pair(*((names[each], each) for each in weights))
    found |= hints_of_names(model.named_parameters())
    network = _network(model, read)
    cut = {layer._parameters.get("weight") for layer, after in neighbours if isinstance(after, nn.ReLU)}
    return {
        name: found.get(name, Hint())._replace(network=network, before_relu=param in cut)
        for param, name in names.items()
    }


def _network(model: nn.Module, weights: list[Weight]) -> Network | None:
    """Return None for a single layer, and for attention, batch norm, tables, recurrence or experts."""
    types = {getattr(each, "original_name", type(each).__name__) for each in model.modules()}
    kinds = [each.kind for each in weights if each.kind != "vector"]
    if len(kinds) < 2 or not _FEED_FORWARD.issuperset(kinds):
        return None
    if any(map(_OTHER.search, [*types, *(each.name for each in weights)])):
        return None
    return "normalised" if any(map(_NORMALISES.search, types)) else "bare"


def hints_of_names(named: Iterable[tuple[str, Tensor]]) -> dict[str, Hint]:
    """Return hints for the pairs of LoRA."""
    params, found = dict(named), dict[str, Hint]()
    for name in params:
        if "lora_A" in name and (second := name.replace("lora_A", "lora_B")) in params:
            found |= _pair((name, params[name]), (second, params[second]))
    return found


def _pair(first: tuple[str, Tensor], second: tuple[str, Tensor]) -> dict[str, Hint]:
    a, b = shape_of(first[1]), shape_of(second[1])
    if min(len(a), len(b)) < 2 or not 0 < a[0] == math.prod(b[1:]) < min(b[0], math.prod(a[1:])):
        return {}
    whole = matrix_step((b[0], *a[1:]))
    return {name: Hint(share=whole / matrix_step(shape)) for name, shape in ((first[0], a), (second[0], b))}
