"""What each parameter of a model is for, judged by module types, names and shapes but never by values."""

import math
import re
from typing import NamedTuple

from torch import Tensor, nn
from torch.nn.utils import parametrize

from ... import layers
from ...layers import Weight, shape_of

_CONTAINERS = (nn.Sequential, nn.ModuleList, nn.ModuleDict)
_BLOCKS = (nn.MultiheadAttention, nn.TransformerEncoderLayer, nn.TransformerDecoderLayer)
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


def _in_block(model: nn.Module, path: str) -> bool:
    """Tell whether a layer belongs to one of a numbered series of blocks."""
    parts = path.split(".")
    for end, part in enumerate(["", *parts[:-1]]):
        module = model.get_submodule(".".join(parts[:end]))
        is_plain = type(module) in _CONTAINERS or _HEAD.search(type(module).__name__.lower())
        if isinstance(module, _BLOCKS) or (part.isdigit() and not is_plain):
            return True
    return False


def _heads(model: nn.Module) -> list[nn.Module]:
    """Return the output layers: the last under each name like `head`, or else the one that `_last` finds."""
    found = {path: module for path, module in model.named_modules() if layers.is_layer(module)}
    named: dict[str, nn.Module] = {}
    for path, module in found.items():
        parts = path.split(".")
        end = next((end for end, part in enumerate(parts, 1) if _HEAD.fullmatch(part)), None)
        if end and not _in_block(model, ".".join(parts[:end])):
            named[".".join(parts[:end])] = module
    heads = list(named.values()) if named or not found else _last(model, found)
    classes = {_sides(each)[0] for each in heads}
    return heads + [x for path, x in found.items() if "aux" in path.lower() and _sides(x)[0] in classes]


def _last(model: nn.Module, found: dict[str, nn.Module]) -> list[nn.Module]:
    """Return the layer that is declared last, unless a narrower one has outputs that no layer can read."""
    *others, last = found
    inputs = {_sides(each)[1] for each in found.values()}
    unread = [path for path in others if all(size % _sides(found[path])[0] for size in inputs)]
    if any(size % _sides(found[last])[0] == 0 for size in inputs):
        last = min([last, *unread], key=lambda path: _sides(found[path])[0])
    inner = "pooler" in last or "lora_" in last or last.endswith("_projection") or _in_block(model, last)
    return [] if inner else [found[last]]


def _sides(layer: nn.Module) -> list[int]:
    """Return the numbers of outputs and of inputs."""
    names = (("out_features", "out_channels", "nf"), ("in_features", "in_channels", "nx"))
    return [max(1, *(getattr(layer, name, 0) for name in each)) for each in names]


def _in_model(weight: Weight, heads: list[nn.Module]) -> Layout:
    if "Norm" in type(weight.layer).__name__ or (weight.kind == "vector" and not weight.guessed):
        return Layout("vector")
    if (weight.guessed or weight.stacked) and _named_as_head(weight.name, shape_of(weight.param)):
        return Layout("head")
    layout = _layout(weight)
    plain = layout == Layout("matrix") and weight.attribute == "weight"
    return Layout("head") if plain and weight.layer in heads else layout


def read_model(model: nn.Module) -> dict[Tensor, Layout]:
    """Return the layout of every parameter, in the order of `model.parameters()`."""
    heads, paths = _heads(model), {path for path, _ in model.named_modules()}
    uses: dict[Tensor, list[Layout]] = {}
    for weight in layers.read_weights(model):
        if weight.path in paths:  # a shared module counts once
            uses.setdefault(weight.param, []).append(_in_model(weight, heads))
            if parametrize.is_parametrized(weight.layer, weight.attribute):  # its name counts as a use too
                uses[weight.param].append(read_parameter(weight.name, weight.param))
    return {param: _of_all(uses[param]) for param in model.parameters()}


def _of_all(uses: list[Layout]) -> Layout:
    """Return the layout of the first use. But a layer that shares a table reads tokens out."""
    shared = ({"embedding", "matrix"}, {"embedding", "head"})
    return Layout("head") if any({uses[0].role, each.role} in shared for each in uses) else uses[0]
