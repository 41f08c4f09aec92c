"""Which keys have an effect on a run, and the list that `torch-fw keys` prints."""

import textwrap
from typing import Any

import yaml

from .loading import flatten
from .schema import KEYS, OPTIONS, Config

#: A key, the key that decides whether it has an effect, and the values for which it has.
_SCOPES = {key: facts["only"] for key, facts in KEYS.items() if facts["only"]} | {
    f"optimizer.{option}": ("optimizer.name", " ".join(name for name in OPTIONS if option in OPTIONS[name]))
    for options in OPTIONS.values()
    for option in options
}


def _idle_keys(config: Config) -> dict[str, str]:
    """Return the keys that this run does not read, each with the setting that is the reason."""
    values = flatten(config)
    idle = {
        key: f"{by}={values[by]}" for key, (by, kinds) in _SCOPES.items() if values[by] not in kinds.split()
    }
    if config.model.is_pretrained():
        idle |= dict.fromkeys(("data.mean", "data.std"), "pretrained weights")
    if config.model.weights is not None:
        idle.setdefault("model.pretrained", "model.weights")
    if config.data.name == "text":
        idle["channels_last"] = "data.name=text"
    if config.optimizer.name == "frank_wolfe" and config.schedule != "frank_wolfe":
        idle["schedule"] = "optimizer.name=frank_wolfe"
    return idle


def stated_values(config: Config) -> dict[str, Any]:
    """Return the value of each key, with None for a default that this run does not read."""
    values, defaults = flatten(config), flatten(Config())
    unnamed = [*_idle_keys(config), "optimizer.enforce"]  # a plain baseline needs no label
    return values | {key: None for key in unnamed if values[key] == defaults[key]}


def without_effect(config: Config) -> list[str]:
    """Return a sentence for each reason why keys that were set have no effect."""
    values, defaults, by_reason = flatten(config), flatten(Config()), dict[str, list[str]]()
    for key, reason in _idle_keys(config).items():
        if values[key] not in (defaults[key], None, "auto"):
            by_reason.setdefault(reason, []).append(key)
    return [f"No effect with {reason}: {', '.join(keys)}" for reason, keys in by_reason.items()]


def require_root_is_read(config: Config) -> None:
    """Refuse a run that would train on other data than the user's."""
    if config.data.name == "digits" and config.data.root is not None:
        raise ValueError(
            f"data.root={config.data.root} is not read with data.name=digits: add data.name=folder for "
            "images, or use the recipe text_gpt for text"
        )
    config.data.require_root()


def describe_keys(config: Config, width: int = 100) -> str:
    """Return each key with its value and meaning. Those without an effect on this run come last."""
    values, idle, lines = flatten(config), _idle_keys(config), []
    for unread in (False, True):
        lines += ["", "Not read by this run:"] * unread
        for key in (key for key in values if (key in idle) == unread):
            shown = yaml.safe_dump([values[key]], default_flow_style=True, width=10**6, allow_unicode=True)
            scope = (
                " For {} {}.".format(_SCOPES[key][0], ", ".join(_SCOPES[key][1].split()))
                if unread and key in _SCOPES
                else ""
            )
            setting = f"{key}={shown.strip()[1:-1]}"
            first, lines = ("", [*lines, setting]) if len(setting) > 32 else (setting, lines)
            lines += textwrap.wrap(
                KEYS[key]["meaning"] + scope,
                width,
                initial_indent=first.ljust(34),
                subsequent_indent=" " * 34,
            )
    return "\n".join(lines)
