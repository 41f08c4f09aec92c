"""The order in which a model calls its modules, read from the code of `forward` without running it."""

from __future__ import annotations

import dis
import inspect
from collections.abc import Iterator
from itertools import pairwise

from torch import nn


def in_call_order(module: nn.Module, path: str = "") -> Iterator[tuple[str, nn.Module]]:
    """Yield what `named_modules` does, but with the children in the order that `forward` calls them."""
    yield path, module
    children = dict(module.named_children())
    calls = [name for name in _calls(type(module), "forward", set()) if name in children]
    by_last_call = list(dict.fromkeys(reversed(calls)))
    for declared in children:
        name = by_last_call.pop() if declared in calls else declared
        yield from in_call_order(children[name], f"{path}.{name}".lstrip("."))


def _calls(kind: type, method: str, seen: set[str]) -> Iterator[str]:
    """Yield the attributes of `self` that a method uses, each when its call ends. It follows methods."""
    function = inspect.getattr_static(kind, method, None)
    if method in seen or not inspect.isfunction(function):
        return
    seen.add(method)
    depth, waiting = 0, list[tuple[int, str]]()  # with the height of the stack when each was looked up
    for before, now in pairwise(dis.get_instructions(inspect.unwrap(function))):
        loaded = before.argval[-1] if isinstance(before.argval, tuple) and before.argval else before.argval
        if now.opname in ("LOAD_ATTR", "LOAD_METHOD") and loaded == "self":
            waiting.append((depth, now.argval))
        depth += dis.stack_effect(now.opcode, now.arg, jump=False)
        while waiting and now.opname.startswith(("CALL", "STORE", "RETURN")) and depth <= waiting[-1][0]:
            name = waiting.pop()[1]
            yield from (name, *_calls(kind, name, seen))
