"""What each parameter of a model is for, judged by module types, names and shapes but never by values.

A state dict holds the groups that the `coarse` layouts lead to, so those must not change.
"""

from __future__ import annotations

import math
import re
from typing import NamedTuple

from torch import Tensor, nn
from torch.nn.utils import parametrize

from ... import layers
from ...layers import Weight, shape_of
from .calls import in_call_order

__all__ = ["Layout", "read_model", "read_parameter", "shape_of"]

_CONTAINERS = (nn.Sequential, nn.ModuleList, nn.ModuleDict)
_ROLES = {"vector": "vector", "table": "embedding"}

_HEAD = re.compile(
    r"(?!conv_|pre_|multi_)(\w+_)?(head|classifier|logits|unembed)(_dist)?|score|embed_out|qa_outputs"
)
_OUTPUT = re.compile(r"(^|\.)(head\.(fc|linear)|classifier\.out_proj)\.weight$")


class Layout(NamedTuple):
    """How to read one parameter."""

    role: str
    parts: int | tuple[int, ...] = 1  # the maps that lie side by side along `dim`: their count or sizes
    dim: int = 0  # the dimension of the outputs
    stacked: bool = False  # whether the first dimension counts matrices
    fan_in: float | None = None  # the inputs that reach one output, where the shape does not tell
    repeats: int = 1  # the pieces that each part lies in


def read_parameter(name: str, param: Tensor, role: str | None = None) -> Layout:
    """Judge a parameter by its name and shape alone. A given `role` is kept."""
    if role is None and _named_as_head(name, shape_of(param)):
        return Layout("head")
    layout = _layout(layers.read_parameter(name, param, matrix=role == "matrix"))
    return layout if role in (None, layout.role) else Layout(role or layout.role)


def _named_as_head(name: str, shape: tuple[int, ...]) -> bool:
    if len(shape) == 2 and _OUTPUT.search(name):
        return True
    return len(shape) > 1 and 0 not in shape and bool(_HEAD.fullmatch(layers.label_of(name)))


def _layout(weight: Weight) -> Layout:
    """Return the layout for a role other than the head's."""
    if weight.kind in _ROLES:
        return Layout(_ROLES[weight.kind])
    if weight.kind == "transposed":
        windows = zip(weight.layer.kernel_size, weight.layer.stride, strict=True)
        taps = math.prod(max(1, size / stride) for size, stride in windows)
        return Layout("matrix", weight.groups, fan_in=len(weight.param) / weight.groups * taps)
    parts = weight.parts if isinstance(weight.parts, int) else tuple(n * weight.repeats for n in weight.parts)
    parts, dim = weight.groups if weight.groups > 1 else parts, weight.output_dim - weight.stacked
    return Layout("matrix", parts, dim, weight.stacked, repeats=weight.repeats)


def _coarse(layout: Layout) -> Layout:
    """Take each expert for one map, and parts to lie in runs."""
    return Layout("matrix", stacked=True) if layout.stacked else layout._replace(repeats=1)


def _in_block(model: nn.Module, path: str) -> bool:
    """Tell whether a layer belongs to one of a numbered series of blocks."""
    parts = path.split(".")
    around = [model.get_submodule(".".join(parts[:end])) for end in range(len(parts))]
    return any(
        isinstance(module, (nn.MultiheadAttention, nn.TransformerEncoderLayer, nn.TransformerDecoderLayer))
        or (
            part.isdigit()
            and type(module) not in _CONTAINERS
            and not _HEAD.search(type(module).__name__.lower())
        )
        for part, module in zip(["", *parts], around, strict=False)
    )


def _heads(model: nn.Module, coarse: bool) -> list[nn.Module]:
    """Return the output layers: the last layer under each name like `head`, or else the last of all."""
    modules = model.named_modules() if coarse else in_call_order(model)
    found = {path: module for path, module in modules if layers.is_layer(module)}
    named: dict[str, nn.Module] = {}
    for path, module in found.items():
        parts = path.split(".")
        end = next((end for end, part in enumerate(parts, 1) if _HEAD.fullmatch(part)), None)
        if end and not _in_block(model, ".".join(parts[:end])):
            named[".".join(parts[:end])] = module
    if named or not found:
        heads = list(named.values())
    else:
        path, last = found.popitem()
        inner = "pooler" in path or "lora_" in path or (path.endswith("_projection") and not coarse)
        heads = [] if inner or _in_block(model, path) else [last]
    return heads if coarse else heads + _auxiliary(found, heads)


def _auxiliary(found: dict[str, nn.Module], heads: list[nn.Module]) -> list[nn.Module]:
    """Return the layers under a name like `aux` that have as many outputs as a head."""

    def outputs(layer: nn.Module) -> int | None:
        return getattr(layer, "out_features", getattr(layer, "out_channels", None))

    classes = set(map(outputs, heads))
    return [layer for path, layer in found.items() if "aux" in path.lower() and outputs(layer) in classes]


def _in_model(weight: Weight, heads: list[nn.Module]) -> Layout:
    if "Norm" in type(weight.layer).__name__ or (weight.kind == "vector" and not weight.guessed):
        return Layout("vector")
    if (weight.guessed or weight.stacked) and _named_as_head(weight.name, shape_of(weight.param)):
        return Layout("head")
    layout = _layout(weight)
    plain = layout == Layout("matrix") and weight.attribute == "weight"
    return Layout("head") if plain and weight.layer in heads else layout


def read_model(model: nn.Module, coarse: bool = False) -> dict[Tensor, Layout]:
    """Return the layout of every parameter, in the order of `model.parameters()`."""
    heads, paths = _heads(model, coarse), {path for path, _ in model.named_modules()}
    uses: dict[Tensor, list[Layout]] = {}
    for weight in layers.read_weights(model):
        if weight.path in paths:  # a shared module counts once
            uses.setdefault(weight.param, []).append(_in_model(weight, heads))
            if parametrize.is_parametrized(weight.layer, weight.attribute):  # its name counts as a use too
                uses[weight.param].append(read_parameter(weight.name, weight.param))
    found: dict[Tensor, Layout] = {param: _of_all(uses[param]) for param in model.parameters()}
    return {param: _coarse(layout) for param, layout in found.items()} if coarse else found


def _of_all(uses: list[Layout]) -> Layout:
    """Return the layout of the first use. But a layer that shares a table reads tokens out."""
    shared = ({"embedding", "matrix"}, {"embedding", "head"})
    return Layout("head") if any({uses[0].role, each.role} in shared for each in uses) else uses[0]
