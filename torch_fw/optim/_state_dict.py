"""State dicts that hold only tensors and plain values, and come back exactly as they were."""

from typing import Any

import torch
from torch import Tensor

from ..constraints.numerics import working_dtype
from ..constraints.text import catalogue, to_text
from ._settings import State
from .options import FORMAT, Group, check_group, constraint_of, describe

#: Stands for a set that has no string form. Loading keeps the optimizer's own.
LIVE = "<live>"

_SCALARS = ("step", "tolerance")

# ZeroRedundancyOptimizer saves its groups as they are, sets included. Ours are plain records.
torch.serialization.add_safe_globals(list(catalogue().values()))


def encode(group: Group) -> Group:
    constraint = constraint_of(group)
    text = None if constraint is None else to_text(constraint) or LIVE
    return {**{name: _plain(value) for name, value in group.items()}, "constraint": text}


def _plain(value: Any) -> Any:
    """Turn NumPy scalars, which sweeps and schedulers bring in, into numbers that load safely."""
    if type(value) in (tuple, list):
        return type(value)(map(_plain, value))
    return value.tolist() if type(value).__module__ == "numpy" else value


def decode(saved: dict[str, Any], optimizer: torch.optim.Optimizer) -> dict[str, Any]:
    """Check all of a state dict before any of it is loaded, and return it with live sets."""
    if len(saved["param_groups"]) != len(optimizer.param_groups):
        counts = f"{len(saved['param_groups'])} groups, the optimizer {len(optimizer.param_groups)}"
        raise ValueError(f"the state dict has {counts}")
    groups = []
    for index, (group, live) in enumerate(zip(saved["param_groups"], optimizer.param_groups, strict=True)):
        version = group.get("format")
        if isinstance(version, int) and version > FORMAT:
            raise ValueError(f"the state dict has format {version}, newer than {FORMAT}: upgrade torch_fw")
        if missing := sorted(optimizer.defaults.keys() - group.keys() - {"differentiable"}):
            raise ValueError(f"the state dict is not from {type(optimizer).__name__}: it lacks {missing}")
        if len(group["params"]) != len(live["params"]):
            counts = f"{len(group['params'])} parameters, the optimizer's {len(live['params'])}"
            raise ValueError(f"group {index} of the state dict has {counts}")
        group = {**group, "constraint": constraint_of(live if group["constraint"] == LIVE else group)}
        check_group({**live, **group, "params": live["params"]}, index, optimizer.defaults)
        for place, (key, param) in enumerate(zip(group["params"], live["params"], strict=True)):
            for name, value in saved["state"].get(key, {}).items():
                if name not in _SCALARS and isinstance(value, Tensor) and value.shape != param.shape:
                    raise ValueError(f"{describe(live, index, place)}: {name} has shape {tuple(value.shape)}")
        groups.append(group)
    return {**saved, "param_groups": groups}


def restore(state: State, saved: State, param: Tensor) -> None:
    """Undo PyTorch's cast of the state to the parameter's dtype, and share no memory with the source."""
    dtype = working_dtype(param.dtype)
    for name, value in state.items():
        if name == "step":
            state[name] = torch.tensor(float(value), dtype=torch.float32, device="cpu")
        elif isinstance(value, Tensor):
            source = saved.get(name, value) if dtype != param.dtype else value
            state[name] = source.to(value.device, dtype, copy=True, memory_format=torch.contiguous_format)
