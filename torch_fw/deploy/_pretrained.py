"""Keeps a Hugging Face config true of a model that was cut, so that `from_pretrained` builds the same."""

from __future__ import annotations

import copy
import re
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import torch
from torch import nn
from torch.nn.utils import parametrize

from ..layers import read_weights
from ._trials import trying

Shapes = dict[str, tuple[int, ...]]
Misfits = set[tuple[str, int]]  # parameters, each with a dimension
_WIDTH = re.compile(r"inner|intermediate|ffn|d_ff|mlp|hidden")
_FACTOR = re.compile(r"ratio|mult|expan")


class _Unsavable:
    """Stands in for `save_pretrained`. Its pickle cannot be called either, and loads without torch_fw."""

    def __init__(self, why: str) -> None:
        self.why = why

    def __call__(self, *_: Any, **__: Any) -> None:
        raise RuntimeError(self.why)

    def __deepcopy__(self, _: Any) -> _Unsavable:
        return self

    def __reduce__(self) -> Any:
        return SimpleNamespace, (), {"why": self.why}


def update_configs(model: nn.Module, before: nn.Module) -> str | None:
    """Write the new widths into the configs in `model`. Where none fits, bar saving and return a warning."""
    advice = None
    for path, part in _savable(model, ""):
        old, new = _shapes(before.get_submodule(path)), _shapes(part)
        if old == new:
            continue
        misfits = _fit_config(part, old, new) if old.keys() == new.keys() else None
        if misfits != set():
            advice = _advice(part, path, misfits or set())
            vars(part)["save_pretrained"] = _Unsavable(advice)
    return advice


def _advice(model: nn.Module, path: str, misfits: Misfits) -> str:
    text = (
        f"No config describes the {type(model).__name__} that was cut, so from_pretrained will not load "
        "it, and save_pretrained raises. Load its state dict into the same cut of the original model"
    )
    if not any(map(parametrize.is_parametrized, model.modules())):  # those cannot be pickled
        text += ", or keep it whole with torch.save(model, file) and torch.load(file, weights_only=False)"
    weights = [each for each in read_weights(model) if each.kind != "vector"]
    names = [f"{path}.{each.path}".strip(".") for each in weights if (each.name, each.output_dim) in misfits]
    more = f" and {len(names) - 4} more" * (len(names) > 4)
    return f"{text}." + f" The config cannot give the new width of {', '.join(names[:4])}{more}." * bool(
        names
    )


def _savable(module: nn.Module, path: str) -> Iterator[tuple[str, nn.Module]]:
    """Yield the outermost modules that have `save_pretrained`."""
    if hasattr(type(module), "save_pretrained"):
        yield path, module
    else:
        for name, child in module.named_children():
            yield from _savable(child, f"{path}.{name}".lstrip("."))


def _shapes(module: nn.Module) -> Shapes:
    return {name: tuple(param.shape) for name, param in module.named_parameters(remove_duplicate=False)}


def _fit_config(model: Any, old: Shapes, new: Shapes) -> Misfits | None:
    """Change one field at a time, as long as a model built from the config gets nearer to this one.

    Return what still differs, or None if the config does not build such a model. Only a full fit is kept.
    """
    if not _is_config(getattr(model, "config", None)) or _misfits(model, model.config, old):
        return None
    pairs = {pair for name in new for pair in zip(old[name], new[name], strict=True) if pair[0] != pair[1]}
    trial, changes = copy.deepcopy(model.config), []
    wrong = _misfits(model, trial, new)
    for path, key, index, value in list(_candidates(trial, sorted(pairs), ())):
        if not wrong:
            break
        changed = copy.deepcopy(trial)
        if _assign(changed, path, key, index, value) and (now := _misfits(model, changed, new)) < wrong:
            trial, wrong = changed, now
            changes.append((path, key, index, value))
    if wrong:
        return wrong
    for path, key, index, value in changes:
        config = _at(model.config, path)
        stale = getattr(config, key)
        _assign(model.config, path, key, index, value)
        for module in model.modules():  # blocks keep copies, such as `intermediate_size`
            if (
                getattr(module, "config", None) is config
                and key in vars(module)
                and vars(module)[key] == stale
            ):
                setattr(module, key, getattr(config, key))
    return set()


def _is_config(value: Any) -> bool:
    return hasattr(value, "to_dict") and hasattr(value, "model_type")


def _candidates(config: Any, pairs: list[tuple[int, int]], path: tuple[str, ...]) -> Iterator[Any]:
    """Yield each field, or place in a list, that may hold or scale a width, with what it would become."""
    for key, held in vars(config).items():
        if _is_config(held):
            yield from _candidates(held, pairs, (*path, key))
            continue
        for index, value in enumerate(held) if isinstance(held, (list, tuple)) else [(None, held)]:
            if value is None and _WIDTH.search(key):  # GPT-2's `n_inner` stands for four times the width
                values: list[Any] = [after for _, after in pairs]
            elif type(value) in (int, float) and _FACTOR.search(key):
                values = [type(value)(value * after / before) for before, after in pairs]
            else:
                values = [after for before, after in pairs if type(value) is int and value == before]
            yield from ((path, key, index, each) for each in dict.fromkeys(values))


def _at(config: Any, path: tuple[str, ...]) -> Any:
    return _at(getattr(config, path[0]), path[1:]) if path else config


def _assign(config: Any, path: tuple[str, ...], key: str, index: int | None, value: Any) -> bool:
    config = _at(config, path)
    if index is not None:
        held = getattr(config, key)
        value = type(held)([*held[:index], value, *held[index + 1 :]])
    try:
        setattr(config, key, value)
    except Exception:  # a config's own checks raise anything
        return False
    return True


def _misfits(model: nn.Module, config: Any, wanted: Shapes) -> Misfits:
    """Return the dimensions of parameters in which a model built from the config differs."""
    try:
        with trying(model, training=False), torch.device("meta"):
            built = _shapes(type(model)(copy.deepcopy(config)))
    except Exception:  # a model's own checks raise anything
        built = {}
    sizes = [
        {(name, *place) for name, shape in each.items() for place in enumerate(shape)}
        for each in (built, wanted)
    ]
    return {(name, dim) for name, dim, _ in sizes[0] ^ sizes[1]}
