"""Reads what the rules of versions 0.2 and 0.3 have stored."""

import sys
from typing import Any

import torch

from .._step.settings import State, step_count
from .bindings import Binding

sys.modules[f"{__package__}.memory"] = sys.modules[__name__]


class Memory:
    """Where a pickle of version 0.3 has the state of the rules."""


def upgrade_pickle(bindings: list[Binding], memory: Any) -> None:
    for binding in (each for each in bindings if "state" not in vars(each)):
        vars(binding).pop("states", None)
        binding.state = memory.state.get(binding.param, {}) if memory else {}
        binding.center = memory._centers.get(binding.param) if memory else None
        binding.steps_taken = step_count(binding.state) if "step" in binding.state else 0
        _upgrade_average(binding.state)


def upgrade_entries(own: State) -> State:
    """They kept one count, whose fraction was the rule's mark in version 0.3."""
    if "steps_taken" in own or "step" not in own:
        return own
    count, fraction = divmod(float(own["step"]), 1)
    own |= {"step": torch.tensor(count, dtype=torch.float32, device="cpu"), "steps_taken": count}
    if fraction:
        own["rule"] = round(fraction * 2**20)
    if own.pop("shown_size", 0) < 0:  # version 0.2 marked weights that had been replaced so
        own["to_hidden"].zero_()
    _upgrade_average(own)
    return own


def _upgrade_average(own: State) -> None:
    """They kept an average of the gradient, with β = 0.9. At rest that is minus the multiplier."""
    if own.pop("length", None) is not None:
        own["multiplier"] = own.pop("momentum_buffer") / (0.9 ** max(1, step_count(own)) - 1)
