"""Turns a recipe and `key=value` overrides into a typed `Config`."""

import copy
import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ...recipe_files import shipped_recipes
from ...text_files import read_text
from . import _yaml
from .schema import OPEN, Config, RuleConfig, nearest, optimizer_name

_LARGEST_FILE = 1_000_000
#: Their rates and sets have nothing in common with those of other optimizers.
_SELF_CONTAINED = {"spectral_fw", "muon"}


def recipe_path(recipe: str | Path) -> Path:
    """Return the file of a shipped recipe's name, or of a path."""
    shipped = shipped_recipes()
    if str(recipe) in shipped:
        return shipped[str(recipe)]
    path = Path(recipe).expanduser()
    if not path.is_file():
        raise ValueError(f"{str(recipe)!r} is neither a recipe nor a file: {nearest(path.stem, shipped)}")
    return path


def load_config(recipe: str | Path, overrides: Sequence[str] = ()) -> Config:
    """Return the checked config, or raise `ValueError` naming the key and the value."""
    path = recipe_path(recipe)
    if path.stat().st_size > _LARGEST_FILE:
        raise ValueError(f"{path} is too large: over {_LARGEST_FILE:,} bytes")
    values = _yaml.parse(read_text(path), path)
    if not isinstance(values, dict):
        raise ValueError(f"{path} must hold 'key: value' lines, got {values!r:.60}")
    values = _overridden(values, overrides)
    _check_keys(values, dataclasses.asdict(Config()), "")
    try:
        config = cast(
            Config, OmegaConf.to_object(OmegaConf.merge(OmegaConf.structured(Config), _inert(values)))
        )
    except OmegaConfBaseException as error:
        raise ValueError(f"{error.full_key or path}: {str(error).splitlines()[0]}") from None
    config.check()
    return config


def to_yaml(config: Config) -> str:
    return yaml.safe_dump(dataclasses.asdict(config), sort_keys=False, allow_unicode=True)


def flatten(config: Config) -> dict[str, Any]:
    """Return the values by dotted key."""
    return _flatten(dataclasses.asdict(config))


def open_keys(config: Config) -> list[str]:
    values = flatten(config)
    return [key for key, mark in OPEN.items() if values[key] == mark]


def settled(config: Config, chosen: dict[str, Any]) -> Config:
    """Return a copy whose open keys have the chosen values."""
    copied = copy.deepcopy(config)
    for key in open_keys(config):
        section, _, name = key.rpartition(".")
        setattr(getattr(copied, section) if section else copied, name, chosen[key])
    return copied


def _flatten(values: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in values.items():
        flat |= _flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return flat


def _overridden(values: dict[str, Any], overrides: Sequence[str]) -> dict[str, Any]:
    """Apply the overrides. What a recipe sets for its own optimizer does not pass to an unrelated one."""
    changed = copy.deepcopy(values)
    for override in overrides:
        _override(changed, override)
    old, new = _optimizer_of(values), _optimizer_of(changed)
    if old and new and old != new and {old, new} & _SELF_CONTAINED:
        return _overridden(values | {"optimizer": {}}, overrides)
    if new == "spectral_fw":
        changed["optimizer"].setdefault("constraint", None)
    return changed


def _optimizer_of(values: dict[str, Any]) -> str | None:
    section = values.get("optimizer")
    return optimizer_name(str(section["name"])) if isinstance(section, dict) and "name" in section else None


def _override(values: dict[str, Any], override: str) -> None:
    key, equals, text = override.partition("=")
    if not equals or not key:
        raise ValueError(f"an override is written key=value, got {override!r}")
    *sections, last = key.split(".")
    for section in sections:
        if values.get(section) is None:
            values[section] = {}
        values = values[section]
        if not isinstance(values, dict):
            raise ValueError(f"unknown key {key!r}: {section} has no keys below it")
    is_yaml = text.startswith(("[", "{", "'", '"')) or text in ("null", "~")
    values[last] = _yaml.parse(text, key) if is_yaml else text


def _check_keys(values: Any, known: dict[str, Any], prefix: str) -> None:
    if not isinstance(values, dict):
        raise ValueError(f"{prefix.rstrip('.')} holds the keys {', '.join(known)}, got {values!r}")
    for key, value in values.items():
        name = f"{prefix}{key}"
        if key not in known:
            keys = [*_flatten(known, prefix), *(prefix + each for each in known), *flatten(Config())]
            elsewhere = [each for each in keys if each.endswith(f".{key}") or each == key]
            raise ValueError(
                f"unknown key {name!r}: {nearest(elsewhere[0] if elsewhere else name, dict.fromkeys(keys))}"
            )
        if isinstance(known[key], dict):
            _check_keys(value, known[key], f"{name}.")
        elif isinstance(known[key], list) and not isinstance(value, list):
            raise ValueError(f"{name} must be a list in brackets, got {value!r}")
        elif key == "rules":
            for index, rule in enumerate(value):
                _check_keys(rule, dataclasses.asdict(RuleConfig()), f"{name}[{index}].")
        elif isinstance(value, dict) or (
            isinstance(value, list) and any(isinstance(v, (list, dict)) for v in value)
        ):
            raise ValueError(f"{name} takes no nested values, got {value!r}")


def _inert(value: Any) -> Any:
    """Escape OmegaConf's ${…}, so that text stays text."""
    if isinstance(value, dict):
        return {key: _inert(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_inert(each) for each in value]
    return re.sub(r"(?<!\\)(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value
