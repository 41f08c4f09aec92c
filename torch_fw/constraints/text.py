"""The string form of a set. It is parsed as a literal and never evaluated."""

import ast
import difflib
import functools
import inspect
import re
import sys
from typing import Any

from ._base import Constraint

_LONGEST = 1_000_000


def catalogue() -> dict[str, type[Constraint]]:
    """Return the sets that a string can name: those that this package exports."""
    classes: Any = inspect.getmembers(sys.modules[__package__], inspect.isclass)
    return {name: kind for name, kind in classes if Constraint in kind.__mro__[1:]}


def parse_constraint(constraint: Constraint | str) -> Constraint:
    """Return the set that a string such as `"LinfBall(radius=10.0)"` names. A set passes through."""
    if isinstance(constraint, Constraint):
        return constraint
    if not isinstance(constraint, str):
        raise TypeError(f"a set must be a Constraint or a string like 'LinfBall(1.0)', got {constraint!r}")
    return _parse(constraint)


def parse_pattern(pattern: str, owner: str = "") -> tuple[int, int]:
    found = re.fullmatch(r"(\d{1,9}):(\d{1,9})", pattern) if isinstance(pattern, str) else None
    if not found or not 0 < int(found[1]) <= int(found[2]):
        raise ValueError(f"{owner}pattern must be 'N:M' with 1 ≤ N ≤ M, such as '2:4', got {pattern!r}")
    return int(found[1]), int(found[2])


def to_text(constraint: Constraint) -> str | None:
    """Return the string that rebuilds the set, or None if it holds tensors or user code."""
    text = repr(constraint)
    try:
        rebuilt = _parse(text)
    except ValueError:
        return None
    return text if type(rebuilt) is type(constraint) and rebuilt == constraint else None


@functools.lru_cache(maxsize=1024)
def _parse(text: str) -> Constraint:
    unreadable = ValueError(f"cannot read the set {text[:200]!r}: write it like 'LinfBall(radius=1.0)'")
    if len(text) > _LONGEST:
        raise unreadable
    try:
        node = ast.parse(text.strip(), mode="eval").body
        if isinstance(node, ast.Name):
            _look_up(node.id)
        if not _is_set(node):
            raise unreadable
        return _build(node)
    except (SyntaxError, RecursionError, MemoryError, OverflowError):
        raise unreadable from None


def _look_up(name: str) -> type[Constraint]:
    known = catalogue()
    if name not in known:
        by_lower_case = {each.lower(): each for each in known}
        near = difflib.get_close_matches(name.lower(), by_lower_case, 1)
        hint = f"did you mean {by_lower_case[near[0]]}?" if near else f"choose from {', '.join(known)}"
        raise ValueError(f"unknown set {name!r}: {hint}")
    return known[name]


def _is_set(node: ast.expr) -> bool:
    if isinstance(node, ast.BinOp):
        return isinstance(node.op, ast.BitAnd) and _is_set(node.left) and _is_set(node.right)
    return isinstance(node, ast.Call)


def _build(call: Any) -> Constraint:
    if isinstance(call, ast.BinOp):
        return _build(call.left) & _build(call.right)
    kind = _look_up(ast.unparse(call.func).removeprefix("fw."))
    values = [_literal(node) for node in call.args]
    named = {keyword.arg or "**": _literal(keyword.value) for keyword in call.keywords}
    if len(named) < len(call.keywords):
        raise ValueError(f"cannot build {ast.unparse(call)}: an argument is given twice")
    try:
        inspect.signature(kind).bind(*values, **named)
    except TypeError as error:
        raise ValueError(f"cannot build {ast.unparse(call)}: {error}") from None
    return kind(*values, **named)


def _literal(node: ast.expr) -> object:
    if _is_set(node):
        return _build(node)
    if isinstance(node, (ast.List, ast.Tuple)):
        return tuple(map(_literal, node.elts))
    if isinstance(node, ast.Constant):
        return node.value
    if isinstance(node, (ast.Name, ast.Attribute)) and ast.unparse(node) in ("inf", "nan", "math.inf"):
        return float(ast.unparse(node).removeprefix("math."))
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, (ast.USub, ast.UAdd)):
        value = _literal(node.operand)
        if isinstance(value, (int, float)):
            return -value if isinstance(node.op, ast.USub) else value
    raise ValueError(f"the arguments of a set must be literals or sets, got {ast.unparse(node)!r}")
