"""A user's set, dressed as one of ours."""

import functools
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from ._base import Constraint
from .numerics import rows
from .stacked import Slack, StackedSet, towards

_SEARCHES = {"project_from_stack", "basis_stack", "project_in_basis"}
#: For each method that answers for one tensor, what no longer holds once a subclass overrides it.
_OUTDATED = {
    "lmo": {"lmo_stack", "limits"},
    "contains": {"contains_stack"},
    "repair": {"repair_stack"},
    "project": {"project_stack", "retract_stack", *_SEARCHES, "project_by_gram", "limits"},
    "project_in_metric": _SEARCHES,
    "project_from": _SEARCHES,
    "usage": {"usage_stack"},
}
_INHERITED = {name for name in vars(StackedSet) if not name.startswith("_")} - _OUTDATED.keys()
_INHERITED -= {"supports", "scaled", "as_stored", "over", "by_parts"}


def as_stacked(constraint: Constraint, vmap: bool = False) -> StackedSet:
    """Give any set the stack methods. A subclass of ours keeps its parent's, but for what it overrides."""
    return _Adapter(constraint, vmap) if _own_members(type(constraint)) else constraint  # type: ignore[return-value]


def acts_as(constraint: Any, kind: type) -> bool:
    """Tell whether a set has the oracle and the projection of that class."""
    methods = (constraint.lmo_stack, constraint.project_stack) if constraint else [None]
    return all(isinstance(getattr(method, "__self__", None), kind) for method in methods)


@functools.lru_cache(maxsize=1024)
def _own_members(kind: type) -> frozenset[str]:
    """Return the members that answer for one tensor, and for which no stack method stands."""
    return frozenset(name for name in _OUTDATED if getattr(kind, name) is not getattr(StackedSet, name))


class _Adapter(StackedSet):
    wrapped: Any
    vmap: bool

    def __post_init__(self) -> None:
        kept = {"convex", "diameter", "check_shape", "lmo_error"}
        if isinstance(self.wrapped, StackedSet):
            kept |= _INHERITED.difference(*(_OUTDATED[member] for member in self._own))
        vars(self).update({name: getattr(self.wrapped, name) for name in kept})

    _own = property(lambda self: _own_members(self.wrapped.__class__))

    def _key(self) -> tuple[object, ...]:
        return (id(self.wrapped),)  # it need not be hashable, nor compare all that it holds

    def __getattr__(self, name: str) -> Any:
        """Give what only some sets have, such as `radius`."""
        return getattr(vars(self).get("wrapped"), name)

    def _each(self, method: Callable[..., Tensor], stack: Tensor, *others: Tensor) -> Tensor:
        answers = []
        for x, *rest in zip(stack.nan_to_num(0.0, 0.0, 0.0), *others, strict=True):
            answer = method(x, *rest)
            if not isinstance(answer, Tensor) or answer.shape != x.shape:
                got = tuple(answer.shape) if isinstance(answer, Tensor) else type(answer).__name__
                raise ValueError(f"{self!r} must answer with a tensor of shape {tuple(x.shape)}, got {got}")
            answers.append(answer)
        return torch.stack(answers).to(stack)

    def lmo_stack(self, direction: Tensor) -> Tensor:
        if self.vmap:
            with suppress(RuntimeError):  # it may branch on values; a true fault is raised again below
                return torch.vmap(self.wrapped.lmo)(direction.nan_to_num(0.0, 0.0, 0.0)).clone()
        return self._each(self.wrapped.lmo, direction)

    def contains_stack(self, x: Tensor, slack: Slack) -> Tensor:
        if not self.wrapped.supports("contains"):
            # No member lies farther along d than the oracle's answer, so that proves x to be outside.
            farthest = self.lmo_stack(-(d := x - (member := self.repair_stack(x))))
            allowed = d.abs() * (slack.error + slack.rtol * member.abs())
            return ~(rows(d * (x - farthest) - allowed).sum(1) > 0)
        inside = [bool(each.isfinite().all()) and bool(self.wrapped.contains(each)) for each in x]
        return torch.tensor(inside, device=x.device)

    def repair_stack(self, x: Tensor) -> Tensor:
        if not self.wrapped.supports("repair"):
            return towards(self, x, self.lmo_stack(-x))
        return self._each(self.wrapped.repair, x) + x * 0

    def project_stack(self, x: Tensor) -> Tensor:
        return self._each(self.wrapped.project, x)

    def project_from_stack(self, x: Tensor, start: Any, h: Tensor | None = None) -> Tensor:
        searches = type(self.wrapped).project_from not in (Constraint.project_from, StackedSet.project_from)
        if searches and start is not None:
            return self._each(self.wrapped.project_from, x, start, *([] if h is None else [h]))
        if h is None or self.entrywise:
            return super().project_from_stack(x, start)
        return self._each(self.wrapped.project_in_metric, x, h)

    def usage_stack(self, x: Tensor) -> Tensor:
        return x.new_tensor([self.wrapped.usage(each) for each in x])

    def supports(self, member: str) -> bool:
        if member == "project_in_metric" and "project" in self._own and isinstance(self.wrapped, StackedSet):
            return self.entrywise or member in self._own  # its parent's would be for another set
        overridden = isinstance(self.wrapped, StackedSet) and member in self._own
        return overridden or self.wrapped.supports(member)

    def scaled(self, factor: float) -> Constraint:
        if not hasattr(self.wrapped, "scaled"):
            raise ValueError(f"{self!r} has no scaled() to change its radius with")
        return self.wrapped.scaled(factor)

    def as_stored(self, transposed: bool, stacked: bool, ndim: int, groups: int = 1) -> Constraint:
        ours = isinstance(self.wrapped, StackedSet)
        return self.wrapped.as_stored(transposed, stacked, ndim, groups) if ours else self.wrapped

    def __repr__(self) -> str:
        return repr(self.wrapped)
