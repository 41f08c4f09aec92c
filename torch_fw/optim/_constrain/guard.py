"""Stands in for a method that moves weights, so that the rules hold however its call ends."""

import weakref
from typing import Any

#: What a wrapper steps by, and what Lookahead writes its slow weights by between steps.
_STEPS, _WRITES = ("step", "second_step"), ("sync_lookahead", "backup_and_load_cache")


class Guard:
    """A hook would not see an exception, nor what a wrapper writes after the step. It keeps nothing alive."""

    def __init__(self, owner: Any, name: str, optimizer: Any) -> None:
        self.owner, self._name, self._optimizer = weakref.ref(owner), name, weakref.ref(optimizer)
        self._replaced = vars(owner).get(name)

    @staticmethod
    def put_on(owner: Any, optimizer: Any) -> list["Guard"]:
        names = ["step"] if owner is optimizer else [*_STEPS, *_WRITES]
        guards = {name: Guard(owner, name, optimizer) for name in names if hasattr(type(owner), name)}
        vars(owner).update(guards)
        return list(guards.values())

    def remove(self) -> None:
        """One that a scheduler has wrapped since then stays, and passes its calls on."""
        if (own := getattr(self.owner(), "__dict__", {})).get(self._name) is self:
            del own[self._name]
            own.update({} if self._replaced is None else {self._name: self._replaced})

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        owner, optimizer = self.owner(), self._optimizer()
        if owner is None:
            raise ReferenceError(f"{self._name}() has outlived its optimizer: keep the optimizer itself")
        method = self._replaced or getattr(type(owner), self._name).__get__(owner)
        if (attachment := getattr(optimizer, "__dict__", {}).get("_fw_rules")) is None:
            return method(*args, **kwargs)
        result = attachment.call(optimizer, method, args, kwargs, owner is not optimizer)
        if self._name in _WRITES:
            attachment.keeper.hold(optimizer, attachment.keeper.bindings)
        return result

    @property
    def __func__(self) -> Any:
        """A scheduler wraps this, as it takes `step` for a bound method."""
        return lambda owner, *args, **kwargs: self(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._replaced or getattr(type(self.owner()), self._name), name)

    def __reduce__(self) -> Any:
        return Guard, (self.owner(), self._name, self._optimizer())
