"""State dicts that hold only tensors and plain values, and come back exactly as they were.

It runs as the hooks nearest to PyTorch's own code, so the user's hooks work as in `torch.optim`.
"""

import copy
from itertools import chain
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from ..constraints.text import catalogue, to_text
from ._callers import called_by, warn
from ._load_planner import extend_load_planner
from ._step import whole
from ._step.remembered import ENTRIES
from ._step.settings import State, Task, step_count
from ._step.state import complete, conform, has_center
from .options import FORMAT, Group, about, check_group, constraint_of, describe, names_of, plain

#: Stands for a set that has no string form. Loading keeps the optimizer's own.
LIVE = "<live>"
#: Options that a group holds only when they are on. A distributed checkpoint must have every key of the
#: optimizer that loads it, and those from before these options have none. `foreach` stays with the defaults.
OPTIONAL = {"weight_decay": 0.0, "nesterov": False, "capturable": False, "foreach": None, "pace": None}

# ZeroRedundancyOptimizer saves its groups as they are, sets included. Ours are plain records.
torch.serialization.add_safe_globals(list(catalogue().values()))


class ParamGroup(dict[str, Any]):
    """A group whose `OPTIONAL` options read as off when it does not hold them."""

    def __missing__(self, key: str) -> Any:
        return OPTIONAL[key]

    def __or__(self, changes: Any) -> Any:
        return ParamGroup({**self, **changes})


def drop_strays(optimizer: Any) -> None:
    """Forget unused state of parameters that have been swapped for others, as Accelerate does under FSDP2."""
    held = {id(param) for group in optimizer.param_groups for param in group["params"]}
    for param, state in list(optimizer.state.items()):
        if id(param) not in held and isinstance(param, Tensor) and "step" in state and not step_count(state):
            del optimizer.state[param]


def allocate_centers(optimizer: Any) -> None:
    """A distributed checkpoint loads only into entries that exist, so a centre always has one."""
    groups = optimizer._groups()
    needs_all = not optimizer.state and any(group["centered"] for group in groups)
    # Accelerate moves the state dict to its device while weights are still whole, or on the meta device.
    if needs_all and called_by("accelerate.optimizer.__init__"):
        return
    for group in (group for group in groups if needs_all or group["centered"]):
        for param in group["params"]:
            if not is_lazy(param) and (param.requires_grad or param in optimizer.state):
                state = optimizer.state[param]
                state.update(complete(state, param, optimizer._settings(group)))


def encode(optimizer: Any, saved: dict[str, Any]) -> dict[str, Any]:
    if any(name in state for state in saved["state"].values() for name in ENTRIES):
        extend_load_planner()
    groups = []
    for group in saved["param_groups"]:
        constraint = constraint_of(group)
        text = None if constraint is None else to_text(constraint) or LIVE
        groups.append({**plain(group), "constraint": text, "format": FORMAT})
    return {**saved, "state": saved["state"] | _placeholders(optimizer, saved), "param_groups": groups}


def keys_of(optimizer: Any, saved: dict[str, Any]) -> dict[Tensor, Any]:
    """Return each parameter's key in a state dict."""
    groups = optimizer.param_groups, saved.get("param_groups", [])
    params, keys = (chain.from_iterable(group.get("params", []) for group in each) for each in groups)
    return dict(zip(params, keys, strict=False))


def _placeholders(optimizer: Any, saved: dict[str, Any]) -> dict[Any, State]:
    """A distributed checkpoint loads only into entries that exist, and `update` has yet to make its own."""
    if not optimizer._overrides_update:
        return {}
    keys = keys_of(optimizer, saved)
    found: dict[Any, State] = {}
    for group in optimizer._groups():
        params = [p for p in group["params"] if "step" in optimizer.state.get(p, ())]
        params = [p for p in params if not step_count(optimizer.state[p])]
        task = Task.of(group, optimizer._settings(group), params, optimizer.state)
        found |= {keys[param]: state for param, state in whole.placeholders(task, optimizer.update)}
    return found


class Loader:
    """Does all that can fail before PyTorch changes anything, and puts the result in place after it has."""

    def decode(self, optimizer: Any, saved: dict[str, Any]) -> dict[str, Any]:
        if missing := sorted({"state", "param_groups"} - saved.keys()):
            raise ValueError(f"an optimizer's state dict has {missing}, got the keys {list(saved)[:5]}")
        if len(saved["param_groups"]) != len(optimizer.param_groups):
            counts = f"{len(saved['param_groups'])} groups, the optimizer {len(optimizer.param_groups)}"
            raise ValueError(f"the state dict has {counts}")
        groups, states, others = [], dict(saved["state"]), dict(saved["state"])
        self._constraints, self._state = list[Any](), dict[Tensor, State]()
        for index, live in enumerate(optimizer.param_groups):
            group = _decode_group(saved["param_groups"][index], index, optimizer)
            settings = optimizer._quick_settings(live)
            names = names_of(live, index)
            for key, param in zip(group["params"], live["params"], strict=True):
                name, state = describe(param, names[param]), states.get(key, {})
                if group["centered"]:
                    _check_center(name, key, param, state, optimizer.state.get(param, {}))
                stepped = "step" in state and step_count(state)
                if stepped and (squares := settings.averaging.squares) and squares not in state:
                    cause = f"{name} lacks {squares!r}, got {list(state)}"
                    raise ValueError(f"the state dict is not from {type(optimizer).__name__}: {cause}")
                if not stepped and optimizer._overrides_update:
                    state = {entry: state[entry] for entry in state if not whole.is_placeholder(state[entry])}
                if others.pop(key, None) is not None:
                    self._state[param] = _decode_state(name, state, param, settings.scalars)
            # PyTorch would cast the state to the parameters' dtype, and deep-copy a user's set.
            self._constraints.append(group["constraint"])
            groups.append({**group, "constraint": None})
        return {**saved, "state": others, "param_groups": groups}

    def install(self, optimizer: Any) -> None:
        for group, constraint in zip(optimizer.param_groups, self._constraints, strict=True):
            group["constraint"] = constraint
        optimizer.state.update(self._state)


def _decode_group(group: Group, index: int, optimizer: Any) -> Group:
    live, version = optimizer.param_groups[index], group.get("format")
    if isinstance(version, int) and version > FORMAT:
        raise ValueError(f"the state dict has format {version}, newer than {FORMAT}: upgrade torch_fw")
    wanted = {*optimizer.defaults, "constraint", "params"} - {"differentiable", *OPTIONAL}
    if missing := sorted(wanted - group.keys()):
        raise ValueError(f"the state dict is not from {type(optimizer).__name__}: it lacks {missing}")
    if len(group["params"]) != len(live["params"]):
        counts = f"{len(group['params'])} parameters, the optimizer's {len(live['params'])}"
        raise ValueError(f"group {index} of the state dict has {counts}")
    group = {**plain(group), "constraint": constraint_of(live if group["constraint"] == LIVE else group)}
    check_group({**live, **group, "params": live["params"]}, index, optimizer.defaults)
    return group


def _decode_state(name: str, state: State, param: Tensor, scalars: tuple[str, ...]) -> State:
    """Return a parameter's state, sharing no memory with the source."""
    with about(name):
        own = conform(state, param, scalars, copy=True)
    return {key: copy.deepcopy(value) if value is state[key] else value for key, value in own.items()}


def _check_center(name: str, key: Any, param: Tensor, saved: State, live: State) -> None:
    if "center" in saved:
        return
    # Keys that are names come from a distributed checkpoint, which drops what it finds no entry for.
    if step_count(saved) if "step" in saved else isinstance(key, str) and param.requires_grad:
        advice = "build the optimizer with centered=True before loading a distributed checkpoint into it"
        raise ValueError(f"{name} is centered, but the state dict lacks its center: {advice}")
    if has_center(live):
        warn(f"the state dict has no center for {name}, so its set moves to the weights at the next step")
