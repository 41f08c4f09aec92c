"""Checks on a parameter group: its options, and whether its set suits them and its parameters."""

import math
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from enum import Enum
from numbers import Integral
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parameter import Parameter, is_lazy

from ..constraints import Constraint, parse_constraint
from ..constraints.adapter import as_stacked
from ..constraints.arguments import Check, checked, is_a, number, optional, positive, such_that
from ._callers import called_by
from .choices import subproblem_for

Group = dict[str, Any]

#: The layout of state dicts. Raise it, and migrate on loading, whenever that changes.
FORMAT = 2

#: The default of `constraint`. It is text, so that tools which write a signature to a config can.
REQUIRED = "required"

USE_FSDP2 = "use torch.distributed.fsdp.fully_shard (FSDP2)"
NOT_WITH_ZERO = "ZeRO gives each rank only some tensors of a joint rule; use DDP alone, or FSDP2"


def _one_of(*choices: object) -> Check:
    return such_that(choices.__contains__, " or ".join(map(repr, choices)))


_FINITE = number(lambda value: 0 <= value < math.inf, "a finite number that is not negative")
_SHARE = number(lambda value: 0 <= value < 1, "in [0, 1)")
_TOLERANCE = number(lambda value: 0 <= value < 1, "in [0, 1) or 'adaptive'")
_PAIR = such_that(lambda pair: hasattr(pair, "__len__") and len(pair) == 2, "two numbers in [0, 1)")
_CHECKS: dict[str, Check] = {
    **dict.fromkeys(("lr", "eps", "weight_decay"), _FINITE),
    **dict.fromkeys(("radius", "pace"), optional(positive)),
    **dict.fromkeys(("nesterov", "maximize", "capturable", "centered", "joint"), _one_of(False, True)),
    **dict.fromkeys(("foreach", "fused"), _one_of(False, True, None)),
    "momentum": _SHARE,
    "betas": lambda pair: list(map(_SHARE, _PAIR(pair))),
    "max_inner_steps": such_that(lambda value: is_a(Integral, value) and value >= 1, "a positive integer"),
    "inner_tol": lambda value: value == "adaptive" or _TOLERANCE(value),
    "rescale": _one_of("gradient", "diameter", None),
    "subproblem": _one_of("auto", "frank_wolfe", "projection"),
    "infeasible": _one_of("repair", "raise"),
    "process_group": optional(such_that(lambda x: isinstance(x, dist.ProcessGroup), "a ProcessGroup")),
    "format": such_that((1, FORMAT).__contains__, f"1 or {FORMAT}, which are those that this torch_fw reads"),
}


@contextmanager
def about(subject: str, advice: str = "") -> Iterator[None]:
    """Name the subject in any `ValueError`."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{subject}: {error}{advice}") from None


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
    if name in _CHECKS:
        checked(_CHECKS[name], value, shown_as or name)


def constraint_of(group: Group) -> Constraint | None:
    """Return the group's set. The string form may turn up in a group at any time."""
    return None if group["constraint"] is None else parse_constraint(group["constraint"])


def names_of(group: Group, index: int) -> dict[Tensor, str]:
    names = group.get("param_names") or ()  # ZeRO may leave a group the names of another rank's part
    places = enumerate(group["params"])
    return {param: names[at] if at < len(names) else f"param_groups[{index}][{at}]" for at, param in places}


def named(groups: list[Group]) -> list[tuple[Group, Tensor, str]]:
    return [(group, *each) for index, group in enumerate(groups) for each in names_of(group, index).items()]


def describe(param: Tensor, name: str) -> str:
    return f"parameter {name}" + ("" if is_lazy(param) else f" of shape {tuple(param.shape)}")


def joint_name(names: Iterable[str]) -> str:
    first, *others = names
    return ", ".join([first, *others]) if len(others) < 4 else f"{first} and {len(others)} more"


def check_joint(constraint: Constraint, params: Sequence[Tensor]) -> None:
    """Raise `ValueError` unless these tensors can be one vector in the set."""
    if any(map(is_lazy, params)):
        raise ValueError("joint=True needs their shapes: run the model once first")
    if len({(param.device, param.dtype == torch.float64) for param in params}) > 1:
        raise ValueError("joint=True needs them on one device, and all or none of them in float64")
    with about("joint=True needs a set of such vectors"):
        constraint.check_shape([sum(param.numel() for param in params)])
        if as_stacked(constraint).reads_shape:
            raise ValueError(f"{constraint!r} goes by each tensor's shape")


def check_group(group: Group, index: int, defaults: Group) -> None:
    """Raise `ValueError` for anything that would go wrong in a step."""
    for name in defaults:
        check_option(name, group.get(name, defaults[name]))
    names = names_of(group, index)
    if "constraint" not in group:
        first = f", which holds {describe(*next(iter(names.items())))}," if names else ""
        advice = "name a set for it or for the optimizer, or pass constraint=None to leave it free"
        raise ValueError(f"group {index}{first} has no constraint: {advice}")
    if (constraint := constraint_of(group)) is not None:
        check_members(constraint, {name: group.get(name) for name in defaults})
    check_option("joint", joint := group.get("joint", False))
    if joint and constraint is not None and names:
        with about(f"the vector of {joint_name(names.values())}"):
            if len(group.get("param_names") or group["params"]) != len(group["params"]):
                raise ValueError(NOT_WITH_ZERO)
            check_joint(constraint, group["params"])
    for param, name in names.items():
        with about(describe(param, name)):
            _check_parameter(param, constraint, group)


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
    if getattr(param, "_is_flat_param", False) or getattr(param, "_fsdp_flattened", False):
        raise ValueError(f"FullyShardedDataParallel has flattened it, so it can have no set; {USE_FSDP2}")
    if flattened_by_deepspeed(param, group) and not as_stacked(constraint).limits:
        cause = "DeepSpeed hides the shapes of tensors, so only a box with numeric bounds has a meaning"
        raise ValueError(f"{cause}, got {constraint!r}; {USE_FSDP2}")
    if not group.get("joint"):
        constraint.check_shape(param.shape)


def flattened_by_deepspeed(param: Tensor, group: Group) -> bool:
    """ZeRO puts one plain vector in the place of a group's parameters. `zero.Init` empties each one."""
    if "deepspeed" not in sys.modules or hasattr(param, "ds_id"):
        return hasattr(param, "ds_id")
    flat = len(group["params"]) == param.ndim == 1 and not isinstance(param, Parameter)
    return flat and called_by("deepspeed.")
