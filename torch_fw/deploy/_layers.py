"""Finds the weights that a cut may change, and copies and rearranges models."""

import copy
import difflib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from fnmatch import fnmatchcase
from numbers import Real
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from ..layers import Weight, read_weights, spellings
from ._summary import Left

Patterns = str | Iterable[str]


class Found(NamedTuple):
    """The weights that a cut may try, a tied one for each use, and the other matrices."""

    weights: list[Weight]
    left: Left


def find_weights(model: nn.Module, exclude: Patterns = (), merged_adapters: bool = False) -> Found:
    """Return the weights of linear, convolution, attention and recurrent layers, and of experts.

    A weight is left out under all its names if a pattern matches one of them, or a module above it. One
    under an adapter is refused, unless `merged_adapters` is set and the adapter is merged.
    """
    check_model(model)
    every = read_weights(model)
    matrices = [each for each in every if each.kind != "vector"]
    if all(each.kind == "table" for each in matrices):
        raise ValueError(f"{type(model).__name__} has no linear, convolution, attention or recurrent layer")
    excluded, adapters = _excluded(model, every, exclude), _adapters(model)
    weights, left = [], Left()
    for each in matrices:
        if each.param in excluded:
            left.spare(each, "is excluded")
        elif each.kind == "table":
            left.spare(each, "is an embedding")
        elif _belongs_to_adapter(each, adapters, merged_adapters):
            left.spare(each, "belongs to a merged adapter")
        elif each.kind == "other":
            left.skip(each, f"belongs to a {type(each.layer).__name__}, whose use of it is not known")
        elif not _is_plain(each.param):
            left.skip(each, "is quantised or packed")
        elif not value_of(each).isfinite().all():
            raise ValueError(f"{each.name} has entries that are not finite")
        else:
            weights.append(each)
    if not weights and not left.skipped:
        raise ValueError(f"exclude={exclude!r} leaves no layer")
    return Found(weights, left)


def _is_plain(param: Tensor) -> bool:
    """Tell a dense tensor of floats from one of integers, a sparse one and a quantiser's subclass."""
    wraps = type(param).__torch_dispatch__ is not Tensor.__torch_dispatch__
    return param.is_floating_point() and param.itemsize > 1 and param.layout == torch.strided and not wraps


def value_of(weight: Weight) -> Tensor:
    """Return the weight as its layer uses it."""
    if not weight.computed:
        return weight.param
    with evaluating(weight.layer):  # reading a parametrised weight in training mode can change buffers
        return getattr(weight.layer, weight.attribute, weight.param)


def _excluded(model: nn.Module, weights: list[Weight], exclude: Patterns) -> set[Tensor]:
    named = [(each.name, each.param) for each in weights] + [*model.named_parameters(remove_duplicate=False)]
    excluded: set[Tensor] = set()
    for pattern in [exclude] if isinstance(exclude, str) else exclude:
        if not isinstance(pattern, str):
            raise ValueError(f"exclude takes names or shell patterns, got {pattern!r}")
        found = {tensor for name, tensor in named if _matches(name, pattern)}
        if not found:
            names = [each.name for each in weights if each.kind != "vector"]
            near = difflib.get_close_matches(pattern, names, 3, 0)
            raise ValueError(f"exclude={pattern!r} matches no layer; the nearest are {', '.join(near)}")
        excluded |= found
    return excluded


def _adapters(model: nn.Module) -> dict[str, nn.Module]:
    """Return, by the prefix of their weights' names, peft's layers and those of other LoRA libraries."""
    return {
        f"{path}.".lstrip("."): module
        for path, module in model.named_modules(remove_duplicate=False)
        if ("base_layer" in module._modules and hasattr(module, "merged"))
        or any(name in module._modules or name in module._parameters for name in ("lora_A", "lora_a"))
    }


def _belongs_to_adapter(weight: Weight, adapters: dict[str, nn.Module], allow_merged: bool) -> bool:
    """Tell an adapter's own weight from any other, and refuse one whose cut the adapter would undo."""
    above = [prefix for prefix in adapters if weight.name.startswith(prefix)]
    for prefix in above:
        merged = getattr(adapters[prefix], "merged", False)
        if not (merged and allow_merged):
            state = "is merged but not unloaded" if merged else "is not merged"
            raise ValueError(
                f"{prefix[:-1] or 'the model'} has an adapter that {state}, so the cut would not last: "
                "merge it first, as peft's model.merge_and_unload() does"
            )
    return bool(above) and weight.name[len(above[-1]) :].partition(".")[0] not in ("base_layer", "weight")


def _matches(name: str, pattern: str) -> bool:
    return any(fnmatchcase(each, pattern + end) for each in spellings(name) for end in ("", ".*"))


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


def copied(model: nn.Module, new: Mapping[nn.Module, nn.Module] | None = None) -> nn.Module:
    """Return a deep copy, also of a model whose hooks have left computed weights on it.

    In the copy, copies of the modules in `new` stand in for their keys.
    """
    attributes = tree_leaves([vars(module) for module in model.modules()])
    computed = [value for value in attributes if isinstance(value, Tensor) and not value.is_leaf]
    with torch.inference_mode(False):
        memo: dict[int, object] = {id(value): value.detach().clone() for value in computed}
        return copy.deepcopy(model, memo | {id(old): copied(each) for old, each in (new or {}).items()})


def replaced(model: nn.Module, new: Mapping[nn.Module, nn.Module]) -> nn.Module:
    """Swap modules wherever they occur, and return the model or what stands in its place."""
    for path, module in list(model.named_modules(remove_duplicate=False)):
        if path and module in new:
            parent, _, name = path.rpartition(".")
            setattr(model.get_submodule(parent), name, new[module])
    return new.get(model, model)
