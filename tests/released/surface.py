"""Describes the public API of the `torch_fw` that Python finds, and compares two such descriptions.

To pin a release, unpack its `git archive`, install that, and run this file:

    python tests/released/surface.py > tests/fixtures/api_COMMIT.json

Then delete the members that the user docs do not show.
"""

import argparse
import dataclasses
import importlib
import inspect
import json
import re
from inspect import Parameter

import torch_fw
from torch_fw import cli
from torch_fw.recipes import config
from torch_fw.recipes.config import schema
from torch_fw.recipes.config.loading import shipped_recipes

#: What the docs import from the recipes. All other names are at the top level.
ENTRY_POINTS = {
    "torch_fw.recipes": ["load_model"],
    "torch_fw.recipes.config": ["load_config"],
    "torch_fw.recipes.data": ["load_data"],
    "torch_fw.recipes.models": ["build_model", "GPT"],
}
#: Stands for a default that has no stable text, such as a sentinel. Any default may replace it.
OPAQUE = "an object"
PROTOCOLS = {"__call__", "__contains__", "__getitem__", "__iter__", "__len__"}


def describe():
    """Return a flat dict. A value is a signature as a list, a dict of settings, or None for a bare name."""
    found = {}
    for module, names in ({"torch_fw": torch_fw.__all__} | ENTRY_POINTS).items():
        for name in names:
            thing = getattr(importlib.import_module(module), name)
            found[f"{module}.{name}"] = signature(thing)
            if inspect.isclass(thing) and module == "torch_fw":
                found |= {f"{module}.{name}.{key}": value for key, value in members(thing).items()}
    found |= flags(cli._parser(), "torch-fw")
    found |= {f"key {key}": {"default": value} for key, value in config.flatten(schema.Config()).items()}
    found |= {
        f"key optimizer.rules.{key}": {"default": value} for key, value in vars(schema.RuleConfig()).items()
    }
    found |= {f"optimizer.name={name}": None for name in schema.OPTIMIZERS}
    return found | {f"recipe {name}": None for name in shipped_recipes()}


def members(kind):
    """Return the methods, properties, fields and attributes that come from our classes and not PyTorch's."""
    names = set()
    for base in (base for base in kind.__mro__ if base.__module__.startswith("torch_fw")):
        names |= {*vars(base), *inspect.get_annotations(base)}
        names |= set(
            re.findall(r"\bself\.(\w+)(?=(?:: [^=\n]+|(?:, self\.\w+)*) = )", inspect.getsource(base))
        )
    return {
        name: signature(getattr(kind, name)) if inspect.isroutine(getattr(kind, name, None)) else None
        for name in sorted(names)
        if name in PROTOCOLS or not name.startswith("_")
    }


def signature(thing):
    """Return [name, kind] for each parameter, and its default if it has one."""
    try:
        parameters = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        [each.name, each.kind.name, *([] if each.default is Parameter.empty else [shown(each.default)])]
        for each in parameters
        if each.name != "self"
    ]


def shown(value):
    plain = (
        value is None or isinstance(value, (bool, int, float, str, tuple)) or dataclasses.is_dataclass(value)
    )
    return repr(value) if plain else OPAQUE


def flags(parser, command):
    found, places = {}, 0
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, child in action.choices.items():
                found |= {f"{command} {name}": None} | flags(child, f"{command} {name}")
            continue
        places += not action.option_strings
        settings = {"nargs": action.nargs, "default": str(action.default), "required": action.required}
        if action.dest in ("help", "version") or action.nargs == "*":
            settings = {"nargs": action.nargs}  # Python's versions disagree on the rest
        for flag in action.option_strings or [f"argument {places}"]:
            found[f"{command} {flag}"] = settings
            found |= {f"{command} {flag} {choice}": None for choice in action.choices or ()}
    return found


def breaks(old, new):
    """Return, by name, why something written for `old` may fail or change its meaning under `new`."""
    found = {}
    for name, was in old.items():
        if name not in new:
            found[name] = "is gone"
        elif isinstance(was, list):
            found |= {f"{name}({key})": why for key, why in signature_breaks(was, new[name])}
        elif was is not None and was != new[name]:
            found[name] = f"was {was}, and is {new[name]}"
    return found


def signature_breaks(old, new):
    if new is None:
        yield "", "can no longer be called"
        return
    by_name, kinds = {each[0]: each for each in new}, {each[1] for each in new}
    for place, (name, kind, *default) in enumerate(old):
        if kind.startswith("VAR_"):
            if kind not in kinds:
                yield name, "is gone"
        elif name not in by_name:
            if kind != "KEYWORD_ONLY" or "VAR_KEYWORD" not in kinds:
                yield name, "is gone"
        elif by_name[name][1] not in (kind, "POSITIONAL_OR_KEYWORD"):
            yield name, f"has become {by_name[name][1]}"
        elif kind != "KEYWORD_ONLY" and new.index(by_name[name]) != place:
            yield name, "has moved"
        elif default and by_name[name][2:] != default and not (default == [OPAQUE] and by_name[name][2:]):
            yield name, f"had the default {default[0]}"
    for name, kind, *default in new:
        if not default and not kind.startswith("VAR_") and name not in [each[0] for each in old]:
            yield name, "is new, and has no default"


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in describe().items()]
    print("{", ",\n".join(lines), "}", sep="\n")
