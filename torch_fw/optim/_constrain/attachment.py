"""Attaching: calls the rules' `before` and `after` once for each step of an optimizer and its wrappers."""

import weakref
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_compiling

from . import migration
from .bindings import Binding
from .guard import Guard
from .keeper import Keeper
from .optimizers import calling_wrappers, refuse_if_unfit
from .storing import KEY, Store

#: Our hooks, by the attribute of an optimizer that holds them. PyTorch's own keys would clash in a copy.
_HOOKS = {
    "_optimizer_step_pre_hooks": "_before_step",
    "_optimizer_step_post_hooks": "_after_step",
    "_optimizer_state_dict_pre_hooks": "_before_saving",
    "_optimizer_state_dict_post_hooks": "_after_saving",
    "_optimizer_load_state_dict_pre_hooks": "_before_loading",
    "_optimizer_load_state_dict_post_hooks": "_after_loading",
}


def attached(optimizer: Any) -> "Attachment | None":
    return vars(optimizer).get("_fw_rules")


class Attachment(Store):
    """Ties rules to one optimizer. It does not hold the optimizer, whose memory would outlive it."""

    def __init__(self, bindings: list[Binding], old_memory: Any = None) -> None:
        migration.upgrade_pickle(bindings, old_memory)
        super().__init__(Keeper(bindings))
        self.spared: dict[Tensor, str] = {}  # the gains that a wildcard has passed over, with their names
        self._calls: list[str] = []  # those in progress, from the outermost: "wrapper", "guard" or "step"
        self._guards: list[Guard] = []
        self._wrapper_hooks: list[Any] = []
        self._has_stepped = self._unscales = False

    def __reduce__(self) -> Any:
        return Attachment, (self.keeper.bindings,), {"spared": self.spared}

    def call(self, optimizer: Any, method: Callable[..., Any], args: Any, kwargs: Any, wraps: bool) -> Any:
        """Run a guarded method. Within a wrapper's, the step ends only when that returns."""
        depth = len(self._calls)
        self._calls.append("wrapper" if wraps else "guard")
        try:
            result = method(*args, **kwargs)
            if wraps and not depth:
                self._end(optimizer)
            return result
        except BaseException:
            self.keeper.abort(optimizer)
            raise
        finally:
            del self._calls[depth:]

    def _before_step(self, optimizer: Any, args: Any, kwargs: Any) -> Any:
        is_nested = "step" in self._calls  # a subclass calls its parent's step
        if self._calls:  # or else nothing would take it off after an exception
            self._calls.append("step")
        if is_nested:
            return None
        if self.keeper.in_step:  # a wrapper steps twice
            self._end(optimizer)
        if not callable(closure := args[1] if args[1:] else kwargs.get("closure")):
            self._begin(optimizer)
            return None

        def wrapped() -> Any:
            self.keeper.projector.restore()
            loss = closure()
            if not self.keeper.in_step:  # or else the optimizer calls it again, in the middle of its step
                self._begin(optimizer)
            return loss

        return ((args[0], wrapped, *args[2:]), kwargs) if args[1:] else (args, kwargs | {"closure": wrapped})

    def _after_step(self, optimizer: Any, args: Any, kwargs: Any) -> None:
        del self._calls[-1:]
        if "step" in self._calls:
            return
        if not self.keeper.in_step:  # the optimizer has ignored its closure
            self._begin(optimizer)
        if "wrapper" in self._calls:
            self.keeper.projector.restore()
        elif is_compiling() or self.keeper.unsettled:
            self._end(optimizer)
        else:
            self.keeper.after(optimizer)

    def _begin(self, optimizer: Any) -> None:
        # Where clamps are all, even keeping a compiler out would show in the time of a small model's step.
        if is_compiling() or self.keeper.unsettled or self.keeper.has_moved(optimizer):
            self._prepare(optimizer)
        self.keeper.in_step = True

    @torch._disable_dynamo
    def _prepare(self, optimizer: Any) -> None:
        if not self._has_stepped:
            self._guard(optimizer, calling_wrappers(optimizer))
            self._has_stepped = True
        self.refresh(optimizer).before(optimizer)

    @torch._disable_dynamo
    def _end(self, optimizer: Any) -> None:
        if self.keeper.in_step:
            self.keeper.after(optimizer)
            self.keep_centers(optimizer)

    def add(self, optimizer: Any, bindings: list[Binding], wrappers: list[Any]) -> None:
        if attached(optimizer) is None:
            for table, name in _HOOKS.items():
                getattr(optimizer, table)[KEY] = getattr(self, name)
                getattr(optimizer, table).move_to_end(KEY, last="dict_post" not in table)  # next to PyTorch
            vars(optimizer).update(_fw_rules=self, __getstate__=_StateWithRules(optimizer))
        self._guard(optimizer, wrappers)
        self.keeper.set_bindings(self.keeper.bindings + bindings)
        self.refresh(optimizer)
        # A fused optimizer unscales for GradScaler itself, too late for a correction.
        if getattr(optimizer, "_step_supports_amp_scaling", False) and any(b.correction for b in bindings):
            optimizer._step_supports_amp_scaling, self._unscales = False, True

    def _guard(self, optimizer: Any, wrappers: list[Any]) -> None:
        for wrapper in wrappers:
            refuse_if_unfit(wrapper, wraps=True)
            self.keeper.others_write = True
        for owner in (optimizer, *wrappers):
            if any(guard.owner() is owner for guard in self._guards):
                continue
            self._guards += Guard.put_on(owner, optimizer)
            # A wrapper such as SAM may save a state dict of its own making.
            if owner is not optimizer and "_optimizer_state_dict_pre_hooks" in vars(owner):
                self._wrapper_hooks.append(owner.register_state_dict_post_hook(self._after_saving))
                self._wrapper_hooks.append(owner.register_load_state_dict_pre_hook(self._before_loading))
                self._wrapper_hooks.append(owner.register_load_state_dict_post_hook(self._adopt))

    def remove(self, optimizer: Any, bindings: set[Binding]) -> None:
        self.keeper.set_bindings([each for each in self.keeper.bindings if each not in bindings])
        if self.keeper.bindings:
            return
        for table in _HOOKS:
            getattr(optimizer, table).pop(KEY, None)
        for each in (*self._wrapper_hooks, *reversed(self._guards)):
            each.remove()
        del optimizer._fw_rules, optimizer.__getstate__
        if self._unscales:
            optimizer._step_supports_amp_scaling = True


class _StateWithRules:
    """Stands in for an optimizer's `__getstate__`, which would leave a copy unconstrained."""

    def __init__(self, optimizer: Any) -> None:
        self._optimizer: Any = weakref.ref(optimizer)

    def __reduce__(self) -> Any:
        return _StateWithRules, (self._optimizer(),)

    def __call__(self) -> dict[str, Any]:
        rules = (optimizer := self._optimizer())._fw_rules
        hooks = {table: OrderedDict({KEY: getattr(rules, name)}) for table, name in _HOOKS.items()}
        own = {"_fw_rules": rules, "__getstate__": self, "step": Guard(optimizer, "step", optimizer)}
        return optimizer.__class__.__getstate__(optimizer) | hooks | own
