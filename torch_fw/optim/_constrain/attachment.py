"""Ties rules to an optimizer's hooks, its state dict and its copies."""

from __future__ import annotations

import weakref
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

from torch import Tensor

from .._step.state import complete
from .approach import Approach
from .bindings import Binding
from .guard import Guard
from .memory import Memory
from .optimizers import calling_wrappers, refuse_if_unfit
from .projector import settings_of
from .stepping import Stepping


def attached(optimizer: Any) -> Attachment | None:
    return vars(optimizer).get("_fw_rules")


class Attachment(Stepping):
    """All the rules on one optimizer. It does not hold the optimizer, whose memory would outlive it."""

    def __init__(self, bindings: list[Binding] | None = None, memory: Memory | None = None) -> None:
        super().__init__(bindings or [], memory or Memory())
        self.spared: dict[Tensor, str] = {}  # the gains that a wildcard has passed over, with their names
        self._guards: list[Guard] = []
        self._hooked: list[Any] = []  # the handles of our hooks on wrappers
        self._unscales = False

    def __reduce__(self) -> Any:
        return Attachment, (self.bindings, self.memory), {"spared": self.spared}

    def add(self, optimizer: Any, bindings: list[Binding], wrappers: list[Any]) -> None:
        if attached(optimizer) is None:
            optimizer.register_step_pre_hook(self._before_step)
            optimizer.register_step_post_hook(self._after_step)
            optimizer.register_state_dict_pre_hook(self._before_saving)
            optimizer.register_load_state_dict_pre_hook(self._before_loading)
            optimizer.register_load_state_dict_post_hook(self._after_loading, prepend=True)
            vars(optimizer).update(_fw_rules=self, __getstate__=_StateWithRules(optimizer))
        self.bindings += bindings
        for binding in bindings:
            binding.states = self.memory.state
        self._guard(optimizer, wrappers)
        self._layout, self._compared = None, False
        self._locate(optimizer)
        self._take_up(optimizer)
        # A fused optimizer unscales for GradScaler itself, too late for a correction.
        if getattr(optimizer, "_step_supports_amp_scaling", False) and any(b.correction for b in bindings):
            optimizer._step_supports_amp_scaling, self._unscales = False, True

    def _before_the_first_step(self, optimizer: Any) -> None:
        for wrapper in (wrappers := list(calling_wrappers(optimizer))):
            refuse_if_unfit(wrapper, wraps=True)
        self._guard(optimizer, wrappers)
        super()._before_the_first_step(optimizer)

    def _guard(self, optimizer: Any, wrappers: list[Any]) -> None:
        for owner in (optimizer, *wrappers):
            if any(guard.is_on(owner) for guard in self._guards):
                continue
            self._guards += Guard.put_on(owner, optimizer)
            self._wrapped |= owner is not optimizer
            # A wrapper such as SAM may save a state dict of its own making.
            if owner is not optimizer and "_optimizer_state_dict_pre_hooks" in vars(owner):
                self._hooked.append(owner.register_state_dict_post_hook(self._after_saving))
                self._hooked.append(owner.register_load_state_dict_pre_hook(self._before_loading))
                self._hooked.append(owner.register_load_state_dict_post_hook(self._adopt))

    def remove(self, optimizer: Any, bindings: list[Binding]) -> None:
        self._locate(optimizer)
        for binding in (gone := set(bindings)).intersection(self.bindings):
            self.memory.forget(binding)
        self.bindings = [binding for binding in self.bindings if binding not in gone]
        self._layout, self._approach = None, Approach(self.memory.state)
        if not self.bindings:
            for name, own in self.hooks(optimizer).items():
                for key in own:
                    del vars(optimizer)[name][key]
            for each in (*self._hooked, *reversed(self._guards)):
                each.remove()
            del optimizer._fw_rules, optimizer.__getstate__
            if self._unscales:
                optimizer._step_supports_amp_scaling = True

    def hooks(self, optimizer: Any) -> dict[str, dict[Any, Callable[..., Any]]]:
        """Return our hooks, by the attribute that holds them."""
        tables = {name: table for name, table in vars(optimizer).items() if isinstance(table, OrderedDict)}
        return {
            name: own
            for name, table in tables.items()
            if (own := {key: hook for key, hook in table.items() if getattr(hook, "__self__", None) is self})
        }

    def _before_saving(self, optimizer: Any) -> None:
        if "_optimizer_state_dict_post_hooks" not in self.hooks(optimizer):
            optimizer.register_state_dict_post_hook(self._after_saving, prepend=True)
        # A distributed checkpoint loads only into entries that exist.
        for group in self.groups(optimizer):
            for param in (param for param in group["params"] if optimizer.state.get(param)):
                own = self.memory.state[param]
                own.update(complete(own, param, settings_of(group)))

    def _after_saving(self, optimizer: Any, saved: dict[str, Any]) -> dict[str, Any]:
        return self._saving.with_entries(optimizer, saved, self.bindings)

    def _before_loading(self, optimizer: Any, saved: dict[str, Any]) -> dict[str, Any] | None:
        return self._saving.read(optimizer, saved)

    def _after_loading(self, optimizer: Any) -> None:
        self._locate(optimizer)
        self._adopt(optimizer)
        self._keep_centers(optimizer)

    def _adopt(self, _: Any) -> None:
        self._saving.adopt(self.bindings)


class _StateWithRules:
    """Stands in for an optimizer's `__getstate__`, which would leave a copy unconstrained."""

    def __init__(self, optimizer: Any) -> None:
        self._optimizer: Any = weakref.ref(optimizer)

    def __reduce__(self) -> Any:
        return _StateWithRules, (self._optimizer(),)

    def __call__(self) -> dict[str, Any]:
        optimizer = self._optimizer()
        # Another process would hand out the hooks' numbers again.
        hooks = {
            name: OrderedDict(torch_fw=hook)
            for name, own in optimizer._fw_rules.hooks(optimizer).items()
            for hook in own.values()
        }
        return {
            **optimizer.__class__.__getstate__(optimizer),
            **hooks,
            "_fw_rules": optimizer._fw_rules,
            "__getstate__": self,
            "step": Guard(optimizer, "step", optimizer),
        }
