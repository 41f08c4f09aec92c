"""Finds a model's weight matrices and filter banks, and says how each is laid out."""

from __future__ import annotations

import copy
import difflib
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from fnmatch import fnmatchcase
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn

CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
TRANSPOSED = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)
Patterns = str | Iterable[str]


@dataclass(frozen=True)
class Weight:
    """One weight of one layer. `input_dim` is the dimension that runs over the layer's inputs."""

    name: str
    layer: nn.Module
    tensor: Tensor
    input_dim: int


def is_conv1d(layer: nn.Module) -> bool:
    """Tell Hugging Face's `Conv1D`, a linear layer with a transposed weight, without importing it."""
    return any(kind.__name__ == "Conv1D" for kind in type(layer).__mro__) and hasattr(layer, "nf")


def grouped_weight(layer: Any) -> Tensor:
    """See the weight of a linear layer or convolution as (groups, outputs, inputs, taps)."""
    weight = layer.weight.reshape(*layer.weight.shape[:2], -1).unflatten(0, (getattr(layer, "groups", 1), -1))
    return weight.transpose(1, 2) if is_conv1d(layer) or isinstance(layer, TRANSPOSED) else weight


def _weight_names(layer: nn.Module) -> list[str]:
    if isinstance(layer, nn.MultiheadAttention):
        names = ["in_proj_weight", "q_proj_weight", "k_proj_weight", "v_proj_weight"]
        return [name for name in names if getattr(layer, name) is not None]
    if isinstance(layer, (nn.RNNBase, nn.RNNCellBase)):
        return [name for name, _ in layer.named_parameters(recurse=False) if name.startswith("weight_")]
    return (
        ["weight"] if isinstance(layer, (nn.Linear, *CONVOLUTIONS, *TRANSPOSED)) or is_conv1d(layer) else []
    )


def find_weights(model: nn.Module, exclude: Patterns = ()) -> list[Weight]:
    """Return the weights of linear, convolution, attention and recurrent layers, a tied one for each use.

    A weight is left out under all its names if a pattern matches one of them, or a module above it.
    """
    check_model(model)
    with evaluating(model):  # reading a parametrised weight in training mode can change buffers
        weights = [
            Weight(
                f"{path}.{name}".lstrip("."),
                layer,
                getattr(layer, name),
                0 if is_conv1d(layer) or isinstance(layer, TRANSPOSED) else 1,
            )
            for path, layer in model.named_modules(remove_duplicate=False)
            for name in _weight_names(layer)
        ]
    if not weights:
        raise ValueError(f"{type(model).__name__} has no linear, convolution, attention or recurrent layer")
    named = [(each.name, each.tensor) for each in weights] + [*model.named_parameters(remove_duplicate=False)]
    excluded: set[Tensor] = set()
    for pattern in [exclude] if isinstance(exclude, str) else exclude:
        if not isinstance(pattern, str):
            raise ValueError(f"exclude takes names or shell patterns, got {pattern!r}")
        found = {tensor for name, tensor in named if _matches(name, pattern)}
        if not found:
            near = difflib.get_close_matches(pattern, [each.name for each in weights], 3, 0)
            raise ValueError(f"exclude={pattern!r} matches no layer; the nearest are {', '.join(near)}")
        excluded |= found
    if not (kept := [each for each in weights if each.tensor not in excluded]):
        raise ValueError(f"exclude={exclude!r} leaves no layer")
    for each in kept:
        if not each.tensor.isfinite().all():
            raise ValueError(f"{each.name} has entries that are not finite")
    return kept


def _matches(name: str, pattern: str) -> bool:
    bare = name.replace("_orig_mod.", "").removeprefix("module.")  # the prefixes of torch.compile and DDP
    return any(fnmatchcase(each, pattern + end) for each in (name, bare) for end in ("", ".*"))


def check_model(model: nn.Module) -> None:
    """Refuse what is not a module whose weights are all here."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
    for name, param in model.named_parameters():
        if nn.parameter.is_lazy(param) or param.is_meta:
            raise ValueError(f"{name} has no values yet: load the weights, or run a lazy model once")
        if hasattr(param, "device_mesh"):
            raise ValueError(f"{name} is sharded: load the full state dict into a plain model first")
        if param.is_complex():
            raise ValueError(f"{name} is {param.dtype}, and only real weights are supported")


def check_share(name: str, value: object) -> None:
    """Refuse what is not a number in [0, 1)."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < 1:
        raise ValueError(f"{name} must be at least 0 and below 1, got {value!r}")


def owners(model: nn.Module) -> dict[Tensor, list[nn.Module]]:
    """Return the distinct modules that hold each parameter."""
    found: dict[Tensor, list[nn.Module]] = {}
    for module in model.modules():
        for param in module.parameters(recurse=False):
            found.setdefault(param, []).append(module)
    return found


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Put the model in evaluation mode, and afterwards give each module its own mode back."""
    modes = {module: module.training for module in model.modules()}
    try:
        for module in modes:
            module.training = False
        yield
    finally:
        for module, mode in modes.items():
            module.training = mode


def copied(model: nn.Module) -> nn.Module:
    """Return a deep copy, also of a model whose hooks have left computed weights on it."""
    attributes = [value for module in model.modules() for value in vars(module).values()]
    computed = [value for value in attributes if isinstance(value, Tensor) and not value.is_leaf]
    with torch.inference_mode(False):
        return copy.deepcopy(model, {id(value): value.detach().clone() for value in computed})


def replaced(model: nn.Module, new: Mapping[nn.Module, nn.Module]) -> nn.Module:
    """Swap modules wherever they occur, and return the model or what stands in its place."""
    for path, module in list(model.named_modules(remove_duplicate=False)):
        if path and module in new:
            parent, _, name = path.rpartition(".")
            setattr(model.get_submodule(parent), name, new[module])
    return new.get(model, model)


def listed(reasons: dict[str, str]) -> str:
    """Name the first few layers, each with its reason."""
    first = "; ".join(f"{name or 'the model'} {reason}" for name, reason in list(reasons.items())[:4])
    return first + f"; and {len(reasons) - 4} more" * (len(reasons) > 4)


def warn_left(function: str, left: dict[str, str], changed: bool, asked: str) -> None:
    """Warn the function's caller of layers that it could not cut, or that it had nothing to cut."""
    if left:
        warnings.warn(f"{function} left these whole: {listed(left)}. Exclude them to say so.", stacklevel=3)
    elif not changed:
        warnings.warn(f"{function} changed nothing: no layer gets smaller at {asked}", stacklevel=3)
