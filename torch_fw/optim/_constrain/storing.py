"""Storing: carries what rules remember through an optimizer's state dict, whoever loads that and however.

It is not kept in `optimizer.state`, which other code resets and casts.
"""

from typing import Any

import torch
from torch import Tensor

from ...constraints.numerics import working_dtype
from .._load_planner import PREFIX, extend_load_planner
from .._ranks.layout import is_distributed, whole
from .._state_dict import keys_of
from .._step.settings import State
from .._step.state import complete, has_center
from ..options import Group
from . import migration
from .bindings import Binding
from .keeper import Keeper
from .projector import settings_of

KEY, _BITS = "torch_fw", "_bits"


class Store:
    """The hooks of an optimizer's state dict, and of a wrapper's."""

    def __init__(self, keeper: Keeper) -> None:
        self.keeper = keeper
        self._loading: dict[Tensor, tuple[State, State]] = {}
        self._adopted: set[Tensor] = set()  # their entries in the optimizer's state are only cast copies

    def _before_saving(self, optimizer: Any) -> None:
        optimizer._optimizer_state_dict_post_hooks.setdefault(KEY, self._after_saving)  # old pickles lack it
        extend_load_planner()
        for group in self.groups(optimizer):  # a sharded checkpoint loads into the shards that it finds
            for param in filter(optimizer.state.get, group["params"]):
                own = self.keeper.state[param]
                own.update(complete(own, param, settings_of(group)))

    def _after_saving(self, optimizer: Any, saved: dict[str, Any]) -> dict[str, Any]:
        keys, states = keys_of(optimizer, saved), dict(saved["state"])
        for binding in (each for each in self.keeper.bindings if each.param in keys and not each.clamps):
            theirs = _split(states.get(key := keys[binding.param], {}))[1]
            if theirs or binding.state:
                states[key] = theirs | {PREFIX + name: value for name, value in _entries(binding).items()}
        return saved | {"state": states}

    def _before_loading(self, optimizer: Any, saved: dict[str, Any]) -> dict[str, Any] | None:
        """Note our entries before PyTorch casts them. They count only once the load has succeeded."""
        keys, states = keys_of(optimizer, saved), saved.get("state", {})
        self._loading = {param: _split(states.get(key, {})) for param, key in keys.items()}
        if not states or type(optimizer).load_state_dict is not torch.optim.Optimizer.load_state_dict:
            return None  # one that loads in its own way may look each entry up again
        # Adam would take ours alone, as saved after a reset, for a state of its own that is damaged.
        alone = {keys[param] for param, (ours, theirs) in self._loading.items() if ours and not theirs}
        return saved | {"state": {key: state for key, state in states.items() if key not in alone}}

    def _after_loading(self, optimizer: Any) -> None:
        self.keeper.locate(optimizer)
        self._adopt(optimizer)
        self.keep_centers(optimizer)

    def _adopt(self, _: Any) -> None:
        _restore(self.keeper.bindings, self._loading)
        self._adopted, self._loading = self._adopted.union(self._loading), {}

    def groups(self, optimizer: Any) -> list[Group]:
        """Return the groups of all rules but those that one of our optimizers keeps itself."""
        return self.refresh(optimizer).groups(optimizer, [b for b in self.keeper.bindings if not b.native])

    def refresh(self, optimizer: Any) -> Keeper:
        """Take our entries out of the optimizer's state. A load that ran no hook has left them only there."""
        self.keeper.locate(optimizer)
        bindings = self.keeper.unsettled
        found = {each.param: _split(optimizer.state.get(each.param, {})) for each in bindings}
        if calls := {b.deadline for b in bindings if found[b.param][0] and b.param not in self._adopted}:
            _restore([each for each in bindings if each.deadline in calls], found)
        for param, (ours, _) in found.items():
            for name in ours:
                del optimizer.state[param][PREFIX + name]
        self._adopted.clear()
        self.keep_centers(optimizer)
        return self.keeper

    def keep_centers(self, optimizer: Any) -> None:
        """Our optimizers hold a rule's centre in their state. Copy it, or put it back after a reset."""
        for binding in (each for each in self.keeper.unsettled if each.native and each.options["centered"]):
            if binding.center is not None:
                (theirs, version, kept), state = binding.center, optimizer.state[param := binding.param]
                if state.get("center") is theirs and theirs._version == version:
                    continue
                state["center"] = kept.to(param.device, working_dtype(param.dtype), copy=True)
                state["settled"] = torch.ones((), device="cpu")
            elif has_center(state := optimizer.state.get(binding.param, {})):
                kept = state["center"].clone()
            else:
                continue
            binding.center = state["center"], state["center"]._version, kept


def _split(state: dict[Any, Any]) -> tuple[State, State]:
    """Return our entries of a parameter's state, without their prefix, and the optimizer's."""
    ours = {name for name in state if isinstance(name, str) and name.startswith(PREFIX)}
    theirs = {name: value for name, value in state.items() if name not in ours}
    return {name.removeprefix(PREFIX): state[name] for name in ours}, theirs


def _entries(binding: Binding) -> State:
    own, param = dict(binding.state), binding.param
    if is_distributed(param):
        own.pop("shown", None)  # it describes this rank's shard
    if not binding.native:
        own["rule"] = torch.tensor(binding.mark, dtype=torch.float32, device="cpu")
        own["steps_taken"] = torch.tensor(binding.steps_taken, dtype=torch.float32, device="cpu")
    if binding.scale is not None:
        own["scale"] = torch.tensor(binding.scale, dtype=torch.float64, device="cpu")
    # Without our hooks, loading casts every entry to the parameter's dtype. These copies survive that.
    for name, value in list(own.items()):
        if value.itemsize > param.itemsize and not is_distributed(value):
            bits = value[..., None].clone(memory_format=torch.contiguous_format)
            own[name + _BITS] = bits.view(param.dtype)
    return own


def _uncast(entries: State) -> State:
    """Return copies of the entries, each from its bits if loading has cast it."""
    own = {name: value.clone() for name, value in entries.items() if not name.endswith(_BITS)}
    for name, value in own.items():
        if (bits := entries.get(name + _BITS)) is not None and value.itemsize <= bits.itemsize:
            wide = torch.float64 if bits.shape[-1] * bits.itemsize == 8 else torch.float32
            own[name] = bits.clone().view(wide)[..., 0]
    return own


def _restore(bindings: list[Binding], loaded: dict[Tensor, tuple[State, State]]) -> None:
    """Replace what the rules remember. Each parameter comes with our entries, and the optimizer's."""
    latest: dict[Any, int] = {}
    for binding in (each for each in bindings if each.param in loaded):
        own = migration.upgrade_entries(_uncast(loaded[binding.param][0]))
        if (scale := own.pop("scale", None)) is not None and binding.scale is not None:
            binding.rescale(float(scale))
        binding.steps_taken = int(own.pop("steps_taken", 0))
        if int(own.pop("rule", binding.mark)) != binding.mark and binding.steps_taken:
            # Another rule starts anew, about the same centre.
            kept = {name: own[name] for name in ("center", "to_hidden", "shown") if name in own}
            binding.steps_taken, own = 0, kept | {"settled": torch.ones((), device="cpu")}
        if "to_hidden" in own and "shown" not in own and whole(own["to_hidden"].abs().sum()) != 0:
            own["shown"] = torch.zeros((), device="cpu")  # it marks hidden weights, though it fits no rows
        binding.state, binding.center = own, None
        latest[binding.deadline] = max(latest.get(binding.deadline, 0), binding.steps_taken)
    for binding in bindings:
        if not any(loaded.get(binding.param, ())):  # it has had no gradient, and goes by the others
            binding.steps_taken = latest.get(binding.deadline, binding.steps_taken)
