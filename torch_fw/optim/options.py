"""Checks on a parameter group: its options, and whether its set suits them and its parameters."""

import math
import sys
from collections.abc import Callable, Mapping, Sequence
from enum import Enum
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import Parameter, is_lazy

from ..constraints import Constraint, parse_constraint
from ..constraints.adapter import as_stacked
from ._callers import called_by
from .choices import subproblem_for

Group = dict[str, Any]

#: The layout of state dicts. Raise it, and migrate on loading, whenever that changes.
FORMAT = 2

#: The default of `constraint`. It is text, so that tools which write a signature to a config can.
REQUIRED = "required"

NOT_WITH_ZERO = "ZeRO gives each rank only some tensors of a joint rule; use DDP alone, or FSDP2"


def _number(value: Any, below: float) -> bool:
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    return isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) < below


def _one_of(*choices: object) -> tuple[Callable[[Any], bool], str]:
    return choices.__contains__, " or ".join(map(repr, choices))


_FLAGS = ("nesterov", "maximize", "capturable", "centered", "joint")
_FINITE = (lambda value: _number(value, math.inf), "a finite number that is not negative")
_POSITIVE = (lambda value: value is None or (_number(value, math.inf) and value > 0), "positive, or None")
_RULES: dict[str, tuple[Callable[[Any], bool], str]] = {
    "lr": _FINITE,
    "eps": _FINITE,
    "weight_decay": _FINITE,
    "radius": _POSITIVE,
    "pace": _POSITIVE,
    "momentum": (lambda value: _number(value, 1), "in [0, 1)"),
    "betas": (
        lambda pair: hasattr(pair, "__len__") and len(pair) == 2 and all(_number(beta, 1) for beta in pair),
        "two numbers in [0, 1)",
    ),
    "max_inner_steps": (
        lambda value: isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 1,
        "a positive integer",
    ),
    "inner_tol": (lambda value: value == "adaptive" or _number(value, 1), "in [0, 1) or 'adaptive'"),
    "rescale": _one_of("gradient", "diameter", None),
    "subproblem": _one_of("auto", "frank_wolfe", "projection"),
    "infeasible": _one_of("repair", "raise"),
    **dict.fromkeys(_FLAGS, _one_of(False, True)),
    **dict.fromkeys(("foreach", "fused"), _one_of(False, True, None)),
    "process_group": (
        lambda value: value is None or isinstance(value, torch.distributed.ProcessGroup),
        "a ProcessGroup of this rank or None",
    ),
    "format": (
        lambda value: value in (1, FORMAT),
        f"1 or {FORMAT}, which are those that this torch_fw reads",
    ),
}


def plain(value: Any) -> Any:
    """Turn what configs, sweeps and schedulers bring in into Python's own values, which load safely."""
    if type(value).__module__ == "numpy":
        return value.tolist()
    if isinstance(value, Mapping):
        return {plain(key): plain(each) for key, each in value.items()}
    if isinstance(value, Sequence) and not isinstance(value, (str, bytes)):
        return (tuple if isinstance(value, tuple) else list)(map(plain, value))
    if isinstance(value, Enum):
        return plain(value.value)
    return next((kind(value) for kind in (bool, int, float, str) if isinstance(value, kind)), value)


def check_option(name: str, value: object, shown_as: str = "") -> None:
    if name in _RULES and not _RULES[name][0](value):
        raise ValueError(f"{shown_as or name} must be {_RULES[name][1]}, got {value!r}")


def constraint_of(group: Group) -> Constraint | None:
    """Return the group's set. The string form may turn up in a group at any time."""
    return None if group["constraint"] is None else parse_constraint(group["constraint"])


def parameter_name(group: Group, group_index: int, index: int) -> str:
    names = group.get("param_names") or ()  # ZeRO may leave a group the names of another rank's part
    return names[index] if index < len(names) else f"param_groups[{group_index}][{index}]"


def describe(group: Group, group_index: int, index: int) -> str:
    param = group["params"][index]
    shape = "" if is_lazy(param) else f" of shape {tuple(param.shape)}"
    return f"parameter {parameter_name(group, group_index, index)}{shape}"


def joint_name(names: Sequence[str]) -> str:
    return ", ".join(names) if len(names) <= 4 else f"{names[0]} and {len(names) - 1} more"


def describe_joint(group: Group, group_index: int) -> str:
    names = [parameter_name(group, group_index, index) for index in range(len(group["params"]))]
    return f"the vector of {joint_name(names)}"


def check_joint(constraint: Constraint, params: Sequence[Tensor]) -> None:
    """Raise `ValueError` unless these tensors can be one vector in the set."""
    if any(map(is_lazy, params)):
        raise ValueError("joint=True needs their shapes: run the model once first")
    if len({(param.device, param.dtype == torch.float64) for param in params}) > 1:
        raise ValueError("joint=True needs them on one device, and all or none of them in float64")
    try:
        constraint.check_shape([sum(param.numel() for param in params)])
        if as_stacked(constraint).reads_shape:
            raise ValueError(f"{constraint!r} goes by each tensor's shape")
    except ValueError as error:
        raise ValueError(f"joint=True needs a set of such vectors, but {error}") from None


def check_group(group: Group, group_index: int, defaults: Group) -> None:
    """Raise `ValueError` for anything that would go wrong in a step."""
    for name in defaults:
        check_option(name, group.get(name, defaults[name]))
    if "constraint" not in group:
        first = f", which holds {describe(group, group_index, 0)}," if group["params"] else ""
        raise ValueError(
            f"group {group_index}{first} has no constraint: name a set for it or for the optimizer, "
            "or pass constraint=None to leave it free"
        )
    constraint = constraint_of(group)
    if constraint is not None:
        check_members(constraint, {name: group.get(name) for name in defaults})
    check_option("joint", joint := group.get("joint", False))
    if joint and constraint is not None and group["params"]:
        try:
            if len(group.get("param_names") or group["params"]) != len(group["params"]):
                raise ValueError(NOT_WITH_ZERO)
            check_joint(constraint, group["params"])
        except ValueError as error:
            raise ValueError(f"{describe_joint(group, group_index)}: {error}") from None
    for index, param in enumerate(group["params"]):
        try:
            _check_parameter(param, constraint, group)
        except ValueError as error:
            raise ValueError(f"{describe(group, group_index, index)}: {error}") from None


def check_members(constraint: Constraint, options: Group) -> None:
    """Raise `ValueError` if an optimizer with these options cannot keep weights in this set."""
    method = subproblem_for(constraint, options["subproblem"]) if "subproblem" in options else None
    instead = "keep your optimizer and call fw.constrain(optimizer, model, rules)"
    if not (constraint.supports("lmo") or constraint.supports("project")):
        raise ValueError(f"a set needs lmo() or project(), and {constraint!r} has neither")
    if "lr" in options and not constraint.convex:
        raise ValueError(f"{constraint!r} is not convex, so no Frank-Wolfe step stays in it: {instead}")
    if "lr" in options and method != "projection" and not constraint.supports("lmo"):
        raise ValueError(f"Frank-Wolfe steps need an oracle, and {constraint!r} has none: {instead}")
    needs = [("rescale", "diameter", "diameter"), ("subproblem", "projection", "project")]
    for name, value, member in [*needs, ("infeasible", "raise", "contains")]:
        if options.get(name) == value and not constraint.supports(member):
            raise ValueError(f"{name}={value!r} needs {member}(), which {constraint!r} lacks")


def _check_parameter(param: Tensor, constraint: Constraint | None, group: Group) -> None:
    if param.is_complex():
        raise ValueError(f"complex dtypes are not supported, got {param.dtype}; store its view_as_real")
    if constraint is None or is_lazy(param):
        return
    instead = "use torch.distributed.fsdp.fully_shard (FSDP2)"
    if getattr(param, "_is_flat_param", False) or getattr(param, "_fsdp_flattened", False):
        raise ValueError(
            f"FullyShardedDataParallel has flattened it, so a set for each tensor has no meaning; {instead}"
        )
    if flattened_by_deepspeed(param, group) and not as_stacked(constraint).limits:
        raise ValueError(
            "DeepSpeed hides the shapes of tensors, so only a box with numeric bounds that you name has a "
            f"meaning, got {constraint!r}; {instead}"
        )
    if not group.get("joint"):
        constraint.check_shape(param.shape)


def flattened_by_deepspeed(param: Tensor, group: Group) -> bool:
    """ZeRO puts one plain vector in the place of a group's parameters. `zero.Init` empties each one."""
    if "deepspeed" not in sys.modules or hasattr(param, "ds_id"):
        return hasattr(param, "ds_id")
    flat = len(group["params"]) == param.ndim == 1 and not isinstance(param, Parameter)
    return flat and called_by("deepspeed.")
