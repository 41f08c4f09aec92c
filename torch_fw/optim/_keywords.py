"""Names that are not our options: the keywords of `torch.optim`, and near misses."""

import difflib
import inspect
from collections.abc import Iterable
from typing import Any

from ._callers import warn
from .options import Group

#: For each keyword, the value that asks for what we do anyway, and what to do about any other.
_TORCH: dict[str, tuple[Any, str]] = {
    "amsgrad": (False, "leave it out, or raise the second of AdamFW's betas for a longer memory"),
    "capturable": (False, "call step() outside the CUDA graph, or use another of ours on a box"),
    "differentiable": (False, "leave it out, as a vertex is not differentiable in the gradient"),
    "decoupled_weight_decay": (True, "decay is always decoupled, so add an ℓ2 penalty to the loss instead"),
    "dampening": (0, "momentum is an average here, so scale lr instead"),
    "lr_decay": (0, "use a scheduler of torch.optim.lr_scheduler"),
    "initial_accumulator_value": (0, "raise AdagradFW's eps instead"),
    "nesterov": (False, "use StochasticFW or SpectralFW"),
    "momentum": (None, "give AdamFW betas=(momentum, 0.999), or use DCFW or StochasticFW"),
    "betas": (None, "pass the first of them as momentum, or use AdamFW"),
    "eps": (None, "leave it out, as nothing is divided by the gradient's size, or use AdamFW"),
    "ns_steps": (None, "name a set such as SpectralBall(radius, steps=5)"),
    "ns_coefficients": (None, "leave it out, as other coefficients could leave the ball"),
    "adjust_lr_fn": (None, "leave it out, as SpectralFW scales each step by the shape itself"),
}
_SYNONYMS = {"learning_rate": "lr", "wd": "weight_decay", "centre": "centered", "set": "constraint"}
_OF_RULES = ("diameter", "relative")


def _nearest(name: str, known: list[str]) -> str | None:
    word = name.lower()
    if _SYNONYMS.get(word) in known:
        return _SYNONYMS[word]
    # Other libraries build keys from ours, such as `max_momentum` and `weight_decay_scale`.
    if any(f"_{each}" in word or f"{each}_" in word for each in known):
        return None
    return next(iter(difflib.get_close_matches(word, known, 1, 0.75)), None)


def named_options(optimizer: Any) -> list[str]:
    """Return the options that the constructors of an optimizer and of its bases name."""
    constructors = [vars(kind)["__init__"] for kind in type(optimizer).__mro__ if "__init__" in vars(kind)]
    given = [each for own in constructors[:-2] for each in inspect.signature(own).parameters.values()]
    names = [each.name for each in given if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)]
    return [name for name in dict.fromkeys(names) if name not in ("self", "params")]


def drop_keywords(built: Any, options: dict[str, Any], without: str = "") -> None:
    """Take out the keywords of `torch.optim` that change nothing, and say what to do about any other."""
    if built._overrides_update:
        return  # they are the options of a subclass
    optimizer, known = type(built).__name__, [name for name in named_options(built) if name != without]
    for name in [name for name in options if name not in known]:
        value = options.pop(name)
        if name not in _TORCH:
            near = _nearest(name, known)
            hint = f"did you mean {near!r}?" if near else f"it takes {', '.join(known)}"
            raise TypeError(f"{optimizer} has no option {name!r}: {hint}")
        harmless, advice = _TORCH[name]
        if value is not None and value != harmless:
            raise TypeError(f"{optimizer} does not support {name}={value!r}: {advice}")


def warn_of_near_misses(group: Group, known: Iterable[str], warned: set[Any]) -> None:
    """Keys of other libraries are welcome in a group, but one that looks like ours is a slip."""
    names = [*known, "constraint"]
    for key in group.keys() - {*names, "params", "param_names"}:
        if key in _OF_RULES:
            cause = "it is an argument of Rule, for parameter_groups"
        elif isinstance(key, str) and (near := _nearest(key, [*names, *_OF_RULES])):
            cause = f"did you mean {near!r}?"
        elif key in _TORCH and group[key] is True and _TORCH[key][0] is False:
            cause = _TORCH[key][1]
        else:
            continue
        warn(f"the group's key {key!r} has no effect: {cause}", warned, key)
