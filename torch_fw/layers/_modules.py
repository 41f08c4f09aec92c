"""What the types and attributes of a model's modules say of their parameters."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from torch import Tensor, nn
from torch.nn.utils import parametrize

from ._names import fused_parts, label_of, read_parameter
from ._weight import Weight, shape_of

CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
TRANSPOSED = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)


def is_conv1d(module: nn.Module) -> bool:
    """Tell Hugging Face's `Conv1D`, a linear layer with a transposed weight, without importing it."""
    return any(kind.__name__ == "Conv1D" for kind in type(module).__mro__) and hasattr(module, "nf")


def is_layer(module: nn.Module) -> bool:
    """Tell a linear layer or a convolution."""
    return isinstance(module, (nn.Linear, *CONVOLUTIONS, *TRANSPOSED)) or is_conv1d(module)


def read_weights(model: nn.Module) -> list[Weight]:
    """Return every use of every parameter, in the order of the modules. A tied one comes once for each name.

    A linear layer or convolution whose weight is no parameter is there too, as `computed`.
    """
    modules = dict(model.named_modules(remove_duplicate=False))
    return [
        _by_head(weight, modules.get(path.removesuffix(".base_layer").rpartition(".")[0]))
        for path, module in modules.items()
        if not isinstance(module, parametrize.ParametrizationList)  # its parameters are its layer's
        for weight in _read_module(module, path)
    ]


def first_uses(model: nn.Module) -> dict[Tensor, Weight]:
    """Return each parameter as the first layer that uses it reads it."""
    return {each.param: each for each in reversed(read_weights(model))}


def read_layer(layer: nn.Module) -> Weight:
    """Return the weight of one linear layer or convolution."""
    return next(each for each in _read_module(layer, "") if each.attribute == "weight")


def _read_module(module: nn.Module, path: str) -> Iterator[Weight]:
    own, plain = list(_own_parameters(module)), dict(module._parameters.items())
    if is_layer(module) and "weight" not in dict(own):
        held = vars(module).get("weight", module._buffers.get("weight"))
        own += [("weight", held)] if isinstance(held, Tensor) else []
    for attribute, param in own:
        weight = _read(module, f"{path}.{attribute}".lstrip("."), param)
        yield replace(weight, layer=module, computed=plain.get(attribute) is not param)


def _own_parameters(module: nn.Module) -> Iterator[tuple[str, Tensor]]:
    """Yield a module's parameters by the attribute that they stand for, reparametrised or not."""
    for name, param in module.named_parameters(recurse=False, remove_duplicate=False):
        # `prune`, and the older `spectral_norm` and `weight_norm`, rename what they wrap.
        stem = re.sub(r"_(orig|v)$", "", name)
        wrapped = stem.endswith("weight") or isinstance(vars(module).get(stem), Tensor)
        yield stem if wrapped else name, param
    if parametrize.is_parametrized(module):
        for name, originals in module.get_submodule("parametrizations").named_children():
            own = list(originals.parameters(recurse=False))
            largest = max(reversed(own), key=lambda param: math.prod(shape_of(param)), default=None)
            yield from ((name if param is largest else f"{name}_g", param) for param in own)


def _read(module: nn.Module, name: str, param: Tensor) -> Weight:
    shape, attribute = shape_of(param), name.rpartition(".")[2]
    if len(shape) < 2 or 0 in shape or attribute.endswith("_g"):
        return Weight(name, param, "vector")
    if isinstance(module, (nn.RNNBase, nn.RNNCellBase)) and re.match(r"weight_(ih|hh|hr)", attribute):
        gates = 1 if attribute.startswith("weight_hr") else shape[0] // module.hidden_size
        return Weight(name, param, "recurrent", parts=gates)
    if isinstance(module, nn.MultiheadAttention) and attribute.endswith("proj_weight"):
        return Weight(name, param, "linear", parts=fused_parts(attribute, shape, 0))
    if isinstance(module, nn.Bilinear):
        return Weight(name, param, "other")
    if attribute == "weight" and isinstance(module, (nn.Embedding, nn.EmbeddingBag)):
        return Weight(name, param, "table")
    if attribute == "weight" and is_layer(module):
        return _read_known(module, name, param)
    if "Norm" in type(module).__name__:
        return Weight(name, param, "vector")
    weight = read_parameter(name, param)
    # Convolutions are known by their type, so any other weight with three dimensions is a stack.
    return _read_stack(module, weight) if len(shape) == 3 and weight.kind in ("experts", "other") else weight


def _read_known(layer: Any, name: str, param: Tensor) -> Weight:
    if isinstance(layer, TRANSPOSED):
        return Weight(name, param, "transposed", output_dim=1, input_dim=0, groups=layer.groups)
    dim, groups = int(is_conv1d(layer)), layer.groups if isinstance(layer, CONVOLUTIONS) else 1
    parts = fused_parts(label_of(name), shape_of(param), dim) if groups == 1 else 1
    kind: Any = "convolution" if isinstance(layer, CONVOLUTIONS) else "linear"
    return Weight(name, param, kind, output_dim=dim, input_dim=1 - dim, groups=groups, parts=parts)


def _read_stack(module: nn.Module, weight: Weight) -> Weight:
    shape = shape_of(weight.param)
    named = re.search(r"(?i)expert|moe", f"{weight.name} {type(module).__name__}")
    experts = (named and "conv" not in weight.name) or getattr(module, "num_experts", None) == shape[0]
    transposed = _is_transposed(module, shape) if experts else None
    output_dim = 2 if transposed else 1
    parts = fused_parts(label_of(weight.name), shape[1:], output_dim - 1)
    alternating = parts == 2 and getattr(module, "is_concatenated", True) is False
    return replace(
        weight,
        kind="experts" if experts else "other",
        output_dim=output_dim,
        input_dim=3 - output_dim,
        stacked=True,
        parts=parts,
        repeats=shape[output_dim] // 2 if alternating else 1,
        guessed=transposed is None,
    )


def _is_transposed(module: nn.Module, shape: tuple[int, ...]) -> bool | None:
    """Tell whether experts are stored as (inputs, outputs), or return None if nothing shows it."""
    if isinstance(stated := getattr(module, "is_transposed", None), bool):
        return stated
    shapes = {name: shape_of(param)[1:] for name, param in _own_parameters(module)}
    up, down = shapes.get("gate_up_proj", ()), shapes.get("down_proj", ())
    if len(down) == 2 and up in ((2 * down[1], down[0]), (down[1], 2 * down[0])):
        return up[0] == down[1]  # the side that holds both the gate and the value is the outputs'
    inputs = getattr(module, "in_features", getattr(module, "input_size", None))
    return shape[1] == inputs if shape[1:].count(inputs) == 1 else None


def _by_head(weight: Weight, attention: Any) -> Weight:
    """Mark a `query_key_value` whose rows go queries, keys, values for each head in turn."""
    if weight.kind != "linear" or weight.parts == 1 or label_of(weight.name) != "query_key_value":
        return weight
    size = getattr(attention, "head_size", getattr(attention, "head_dim", None))
    outputs, inputs = shape_of(weight.param)[:2]
    if not isinstance(size, int) or size < 1 or inputs % size or (outputs - inputs) % (2 * size):
        return weight
    runs = (outputs - inputs) // (2 * size)
    if runs < 2 or inputs // size % runs:
        return weight
    return replace(weight, parts=3 if inputs == runs * size else (inputs // runs, size, size), repeats=runs)
