"""Carries what rules remember through an optimizer's state dict, whoever loads that and however."""

from typing import Any

import torch
from torch import Tensor

from .._state_dict import keys_of
from .._step.settings import State
from .bindings import Binding
from .memory import PREFIX, Memory


def _split(state: dict[Any, Any]) -> tuple[State, State]:
    """Return our entries of a parameter's state, without their prefix, and the optimizer's."""
    ours = {name for name in state if isinstance(name, str) and name.startswith(PREFIX)}
    theirs = {name: value for name, value in state.items() if name not in ours}
    return {name.removeprefix(PREFIX): state[name] for name in ours}, theirs


class Saving:
    def __init__(self, memory: Memory) -> None:
        self._memory = memory
        self._loading: dict[Tensor, tuple[State, State]] = {}
        self._adopted: set[Tensor] = set()  # their entries in the optimizer's state are only cast copies

    def with_entries(self, optimizer: Any, saved: dict[str, Any], bindings: list[Binding]) -> dict[str, Any]:
        keys, states = keys_of(optimizer, saved), dict(saved["state"])
        for binding in (each for each in bindings if each.param in keys and not each.clamps):
            theirs = _split(states.get(key := keys[binding.param], {}))[1]
            if theirs or self._memory.state.get(binding.param):
                states[key] = theirs | self._memory.entries(binding)
        return saved | {"state": states}

    def read(self, optimizer: Any, saved: dict[str, Any]) -> dict[str, Any] | None:
        """Note our entries before PyTorch casts them. They count only once the load has succeeded."""
        keys = keys_of(optimizer, saved)
        self._loading = {param: _split(saved.get("state", {}).get(key, {})) for param, key in keys.items()}
        if (
            type(optimizer).load_state_dict is not torch.optim.Optimizer.load_state_dict
            or "state" not in saved
        ):
            return None  # one that loads in its own way may look each entry up again
        # Adam would take ours alone, as saved after a reset, for a state of its own that is damaged.
        alone = {keys[param] for param, (ours, theirs) in self._loading.items() if ours and not theirs}
        return saved | {"state": {key: state for key, state in saved["state"].items() if key not in alone}}

    def adopt(self, bindings: list[Binding]) -> None:
        loading, self._loading = self._loading, {}
        for binding in (binding for binding in bindings if binding.param in loading):
            ours, theirs = loading[binding.param]
            self._memory.adopt(binding, ours, trained=bool(theirs))
            self._adopted.add(binding.param)

    def take_up(self, optimizer: Any, bindings: list[Binding]) -> None:
        """Take our entries out of the optimizer's state. A load that ran no hook has left them only there."""
        for binding in bindings:
            state = optimizer.state.get(binding.param, ())
            if f"{PREFIX}step" in state or f"{PREFIX}scale" in state:
                ours, theirs = _split(state)
                state.clear()
                state.update(theirs)
                if binding.param not in self._adopted:
                    self._memory.adopt(binding, ours)
        self._adopted.clear()
