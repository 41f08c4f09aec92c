"""Lets a distributed checkpoint decide which of our entries a parameter has.

PyTorch reads only the entries of the state dict that it is given, and fails on those that the checkpoint
lacks. But ours come and go: Gram matrices exist for a few steps, and old checkpoints have other entries.
"""

import functools
import sys
from collections import defaultdict
from typing import Any

import torch

from ._ranks.layout import is_distributed, shared
from ._step.remembered import ENTRIES

PREFIX = "fw_"  # marks the entries of `constrain`


def extend_load_planner() -> None:
    planner: Any = getattr(sys.modules.get("torch.distributed.checkpoint"), "DefaultLoadPlanner", None)
    if planner is None or hasattr(set_up := planner.set_up_planner, "_fw_extended"):
        return

    @functools.wraps(set_up)
    def extended(self: Any, state_dict: Any, metadata: Any = None, *args: Any, **kwargs: Any) -> None:
        if metadata is not None:
            stored: dict[str, dict[str, Any]] = defaultdict(dict)
            for key, entry in metadata.state_dict_metadata.items():
                stored[key.rpartition(".")[0]][key.rpartition(".")[2]] = entry
            _fit(state_dict, (), stored)
        set_up(self, state_dict, metadata, *args, **kwargs)
        for key in [key for key in self.state_dict if str(key).rpartition(".")[2] in ENTRIES]:
            if metadata is not None and key not in metadata.state_dict_metadata:
                del self.state_dict[key]  # from the planner's flat copy; any value of these will serve

    vars(extended)["_fw_extended"], planner.set_up_planner = True, extended


def _fit(node: Any, path: tuple[str, ...], stored: dict[str, dict[str, Any]]) -> None:
    if isinstance(node, dict) and f"{PREFIX}rule" in node and ".".join(path) in stored:
        shards = {name: value for name, value in node.items() if is_distributed(value)}
        for name in [name for name in node if str(name).startswith(PREFIX)]:
            del node[name]
        for name, entry in stored[".".join(path)].items():
            if name.startswith(PREFIX) and node.setdefault(name, shards.get(name)) is None:
                node[name] = torch.empty(entry.size, dtype=entry.properties.dtype, device="cpu")
                if name == f"{PREFIX}gram" and shards:
                    node[name] = shared(node[name], next(iter(shards.values())))
    elif isinstance(node, (dict, list)):
        for key, child in node.items() if isinstance(node, dict) else enumerate(node):
            _fit(child, (*path, str(key)), stored)
