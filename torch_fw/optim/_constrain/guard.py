"""Stands in for a method that moves weights, so that the rules hold however its call ends."""

import weakref
from typing import Any

#: What a wrapper steps by, and what Lookahead writes its slow weights by between steps.
STEPS, WRITES = ("step", "second_step"), ("sync_lookahead", "backup_and_load_cache")


class Guard:
    """A hook would not see an exception, nor what a wrapper writes after the step. It keeps nothing alive."""

    def __init__(self, owner: Any, name: str, reader: Any) -> None:
        self._owner, self._name, self._reader = weakref.ref(owner), name, weakref.ref(reader)
        self._replaced = vars(owner).get(name)

    @staticmethod
    def put_on(owner: Any, reader: Any) -> list["Guard"]:
        names = [
            name
            for name in ((*STEPS, *WRITES) if owner is not reader else ["step"])
            if hasattr(type(owner), name)
        ]
        found = {
            name: each
            for name, each in vars(owner).items()
            if type(each) is Guard and each._reader() is reader
        }
        guards = {name: found.get(name) or Guard(owner, name, reader) for name in names}
        vars(owner).update(guards)
        return list(guards.values())

    def is_on(self, owner: Any) -> bool:
        return self._owner() is owner

    def remove(self) -> None:
        """One that a scheduler has wrapped since then stays, and passes its calls on."""
        if (own := getattr(self._owner(), "__dict__", {})).get(self._name) is self:
            del own[self._name]
            own.update({} if self._replaced is None else {self._name: self._replaced})

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        owner, reader = self._owner(), self._reader()
        if owner is None:
            raise ReferenceError(f"{self._name}() has outlived its optimizer: keep the optimizer itself")
        method = self._replaced or getattr(type(owner), self._name).__get__(owner)
        if (rules := getattr(reader, "__dict__", {}).get("_fw_rules")) is None:
            return method(*args, **kwargs)
        return rules.call(reader, method, args, kwargs, owner is not reader, self._name in WRITES)

    @property
    def __func__(self) -> Any:
        """A scheduler wraps this, as it takes `step` for a bound method."""
        return lambda owner, *args, **kwargs: self(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._replaced or getattr(type(self._owner()), self._name), name)

    def __reduce__(self) -> Any:
        return Guard, (self._owner(), self._name, self._reader())
