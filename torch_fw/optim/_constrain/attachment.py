"""Ties rules to an optimizer's hooks, its state dict and its copies."""

from __future__ import annotations

import weakref
from collections import OrderedDict
from collections.abc import Callable
from itertools import chain
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_compiling

from ...constraints.adapter import as_stacked
from .._step.capture import refusal
from .._step.settings import capturing
from .._step.state import complete
from ..options import Group
from .approach import Approach
from .bindings import Binding, compare_ranks, locate, overridden
from .clamps import clamp
from .optimizers import moves, penalty_of
from .projector import Projector, settings_of

#: Our entries in `optimizer.state` have this before their names.
PREFIX = "fw_"


def attached(optimizer: Any) -> Attachment | None:
    return vars(optimizer).get("_fw_rules")


class Attachment:
    """All the rules on one optimizer. It does not hold the optimizer, whose memory would outlive it."""

    def __init__(self, bindings: list[Binding] | None = None) -> None:
        self.bindings = bindings or []
        self.projector = Projector()
        self._approach = Approach(self.projector.state)
        self._layout: Any = None  # the number of groups when the parameters were last located
        self._settled: set[Binding] = set()  # those that only a clamp sees to, after their first step
        self._clamps: dict[Any, list[Tensor]] = {}
        self._open: list[Binding] = []  # all others
        self._published: dict[Binding, dict[str, Tensor]] = {}
        self._loading: dict[Tensor, dict[str, Tensor]] = {}
        self._unscales = self._compared = self._awaits_closure = False

    def __reduce__(self) -> Any:
        return Attachment, (self.bindings,)

    def add(self, optimizer: Any, bindings: list[Binding]) -> None:
        if attached(optimizer) is None:
            optimizer.register_step_pre_hook(self._before_step)
            optimizer.register_step_post_hook(self._after_step)
            optimizer.register_state_dict_pre_hook(self._before_saving)
            optimizer.register_load_state_dict_pre_hook(self._before_loading)
            optimizer.register_load_state_dict_post_hook(self._after_loading, prepend=True)
            vars(optimizer).update(_fw_rules=self, __getstate__=_StateWithRules(optimizer))
        self.bindings += bindings
        self._layout, self._compared = None, False
        self._locate(optimizer)
        # A fused optimizer unscales for GradScaler itself, too late for a correction.
        if getattr(optimizer, "_step_supports_amp_scaling", False) and any(b.correction for b in bindings):
            optimizer._step_supports_amp_scaling, self._unscales = False, True

    def remove(self, optimizer: Any, bindings: list[Binding]) -> None:
        self._locate(optimizer)
        for binding in (binding for binding in bindings if binding in self.bindings):
            self.bindings.remove(binding)
            self._published.pop(binding, None)
            self.projector.state.pop(binding.param, None)
            for name in _ours(state := optimizer.state.get(binding.param, {})):
                del state[name]
        self._layout, self._approach = None, Approach(self.projector.state)
        if not self.bindings:
            for name, own in self.hooks(optimizer).items():
                for key in own:
                    del vars(optimizer)[name][key]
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

    def overridden(self, optimizer: Any) -> list[Group]:
        """Return the groups of one of our optimizers, with the rules' sets in them."""
        self._locate(optimizer)
        return overridden(optimizer, self.bindings)

    def groups(self, optimizer: Any, bindings: list[Binding] | None = None) -> list[Group]:
        """Return groups for the projector: of these bindings, or else of all that it sees to."""
        if bindings is None:
            self._locate(optimizer)
            self._read_state(optimizer)
        found: dict[Any, Group] = {}
        for binding in self.bindings if bindings is None else bindings:
            if binding.place is None or binding.native:
                continue
            key = binding.place[0], id(binding.constraint), binding.deadline, *binding.options.values()
            if key not in found:
                theirs = optimizer.param_groups[binding.place[0]]
                found[key] = {
                    **binding.options, "params": [], "param_names": [], "constraint": binding.constraint,
                    "moves": moves(theirs), "correction": binding.correction,
                    "maximize": bool(theirs.get("maximize")), "penalty": penalty_of(optimizer, theirs),
                    "deadline": binding.deadline,
                }  # fmt: skip
            found[key]["params"].append(binding.param)
            found[key]["param_names"].append(binding.name)
        return list(found.values())

    def _locate(self, optimizer: Any) -> list[Binding]:
        """Notice parameters that were added or swapped. Return the bindings that have lost theirs."""
        if self._in_place(groups := optimizer.param_groups):
            return []
        lost = locate(self.bindings, groups)
        self._layout = None if lost else len(groups)
        self._sort()
        return lost

    def _in_place(self, groups: list[Group]) -> bool:
        try:
            for binding in self.bindings:
                if (place := binding.place) and groups[place[0]]["params"][place[1]] is not binding.param:
                    return False
        except IndexError:
            return False
        return self._layout == len(groups)

    def _sort(self) -> None:
        self._clamps, self._open = {}, []
        for binding in (binding for binding in self.bindings if binding.place):
            if binding.place and binding in self._settled:
                key = binding.place[0], as_stacked(binding.constraint).limits, binding.param.dtype
                self._clamps.setdefault(key, []).append(binding.param)
            else:
                self._open.append(binding)

    def _before_step(self, optimizer: Any, args: Any, kwargs: Any) -> Any:
        # Where clamps are all, even the wrapper that keeps a compiler out would show on a small model.
        if is_compiling() or self._open or not (self._compared and self._in_place(optimizer.param_groups)):
            return self._prepare(optimizer, args, kwargs)
        return None

    def _after_step(self, optimizer: Any, args: Any, kwargs: Any) -> None:
        (self._finish if is_compiling() or self._open else self._clamp)(optimizer)

    @torch._disable_dynamo
    def _prepare(self, optimizer: Any, args: Any, kwargs: Any) -> Any:
        if lost := self._locate(optimizer):
            raise ValueError(
                f"{type(optimizer).__name__} no longer holds {lost[0].name}, so its rule cannot be kept. "
                "DeepSpeed and FullyShardedDataParallel flatten parameters; use "
                "torch.distributed.fsdp.fully_shard (FSDP2)"
            )
        if not self._compared:
            self._read_state(optimizer)
            compare_ranks(optimizer, self.bindings)
            self._compared = True
        if not self._open:
            return None
        closure = args[1] if args[1:] else kwargs.get("closure")
        if not callable(closure):
            return self._correct(optimizer)
        self._awaits_closure = True

        def corrected() -> Any:
            self.projector.restore()
            loss = closure()
            self._correct(optimizer)
            return loss

        return (
            ((args[0], corrected, *args[2:]), kwargs) if args[1:] else (args, kwargs | {"closure": corrected})
        )

    @torch._disable_dynamo
    def _correct(self, optimizer: Any) -> None:
        self._awaits_closure = False
        if not self.projector.in_a_step:
            self._read_state(optimizer)
            approaching, self.projector.groups = self._approach.divide(self.groups(optimizer, self._open))
            if approaching and capturing():
                name = approaching[0].groups[0]["param_names"][0]
                raise refusal(
                    f"parameter {name}", "a structure, or a rule before within=, counts steps on the CPU"
                )
            self.projector.before()
            self._approach.before(approaching)

    def _clamp(self, optimizer: Any) -> None:
        with torch.set_grad_enabled(False):
            for (index, limits, _), params in self._clamps.items():
                if moves(optimizer.param_groups[index]):
                    clamp(params, limits)

    @torch._disable_dynamo
    def _finish(self, optimizer: Any) -> None:
        self._clamp(optimizer)
        if self._awaits_closure:  # the optimizer has ignored it
            self._correct(optimizer)
        if self._open:
            moved = set(map(id, self.projector.after()))
            self._approach.after()
            self._publish(optimizer, self._open)
            if settled := [each for each in self._open if id(each.param) in moved and each.clamps]:
                self._settled.update(settled)
                self._sort()

    def _publish(self, optimizer: Any, bindings: list[Binding]) -> None:
        """Put our state into the optimizer's. That waits for its step, which fills only an empty state."""
        for binding in bindings:
            own, known = self.projector.state.get(binding.param, {}), self._published.get(binding, {})
            if binding.clamps or not (own or optimizer.state.get(binding.param)):
                continue
            entries = {PREFIX + name: value for name, value in own.items()}
            if binding.scale is not None:
                scale = known.get(f"{PREFIX}scale")
                entries[f"{PREFIX}scale"] = (
                    torch.tensor(binding.scale, dtype=torch.float64, device="cpu") if scale is None else scale
                )
            optimizer.state[binding.param].update(entries)
            self._published[binding] = entries

    def _read_state(self, optimizer: Any) -> None:
        """Take up entries that are not those which we put there: they were loaded, moved or deleted."""
        for binding in self._open:
            theirs, known = optimizer.state.get(binding.param, {}), self._published.get(binding)
            if known and all(theirs.get(name) is value for name, value in known.items()):
                continue
            if (entries := _ours(theirs)) or known:
                self._published[binding] = entries
                own = {name.removeprefix(PREFIX): value for name, value in entries.items()}
                if (scale := own.pop("scale", None)) is not None and binding.scale is not None:
                    binding.rescale(float(scale))
                self.projector.state[binding.param] = own

    def _before_saving(self, optimizer: Any) -> None:
        # A distributed checkpoint loads only into entries that exist.
        for group in self.groups(optimizer):
            for param in (param for param in group["params"] if optimizer.state.get(param)):
                own = self.projector.state[param]
                own.update(complete(own, param, settings_of(group)))
        self._publish(optimizer, self._open)

    def _before_loading(self, optimizer: Any, saved: dict[str, Any]) -> None:
        groups = saved.get("param_groups", []), optimizer.param_groups
        keys, params = (chain.from_iterable(group.get("params", []) for group in each) for each in groups)
        self._loading = {
            param: _ours(saved.get("state", {}).get(key, {}))
            for key, param in zip(keys, params, strict=False)
        }

    def _after_loading(self, optimizer: Any) -> None:
        for param, entries in self._loading.items():
            if entries:  # PyTorch has cast them to the parameter's dtype
                optimizer.state[param].update({name: value.clone() for name, value in entries.items()})
        self._loading = {}
        self._locate(optimizer)
        self._read_state(optimizer)


def _ours(state: dict[Any, Any]) -> dict[str, Tensor]:
    return {name: value for name, value in state.items() if isinstance(name, str) and name.startswith(PREFIX)}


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
        }
