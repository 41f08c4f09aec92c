"""`constrain`: sets around an optimizer that the user keeps."""

import copy
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from ...constraints.adapter import as_stacked
from ...layers import Weight, read_weights
from .._rules import Named, Rule, Rules, match_rules
from .attachment import Attachment, attached
from .bindings import Binding, Deadline
from .holding import bring_inside
from .optimizers import Reader, readers_of, refuse_if_unfit

__all__ = ["Handle", "attached", "constrain", "project", "readers_of"]


class Handle:
    """What `constrain` returns. The rules hold whether or not it is kept."""

    def __init__(self, bindings: list[tuple[Any, list[Binding]]]) -> None:
        self._bindings = bindings

    def remove(self) -> None:
        """Take the rules of that call off the optimizer. The weights stay as they are."""
        for optimizer, bindings in self._bindings:
            if (attachment := attached(optimizer)) is not None:
                attachment.remove(optimizer, bindings)


def constrain(optimizer: Any, model: torch.nn.Module, rules: Rules, *, within: int = 0) -> Handle:
    """Make the named weights obey their rules after every step of an optimizer.

    The optimizer stays the same object, and the model keeps its parameters. Unless a projection alone is
    right, the optimizer is given each gradient less the part that pushes out of the set: Adam followed by a
    projection would stop far from the optimum. `.grad` reads the same after a step as before it.

    Args:
        optimizer: Any optimizer that takes one gradient a step. A list of them, a container, or a wrapper
            such as Lookahead or SAM will do. On one of ours, a rule's set replaces the parameter's own.
        model: The module whose names the rules go by.
        rules: As for `parameter_groups`. Of a group's options, a rule may have `centered` and `infeasible`.
        within: The weights get there gradually, and obey their rules after this step and every later one.
            For `Sparse`, `LowRank`, `Quantized` and `Integers`, give about four fifths of the run.

    Raises:
        ValueError: A rule does not fit, or the optimizer cannot be served. Nothing has changed.

    Examples:
        >>> model = torch.nn.Linear(8, 2)
        >>> optimizer = torch.optim.AdamW(model.parameters())
        >>> handle = fw.constrain(optimizer, model, {"weight": fw.Sparse("2:4")}, within=10)
        >>> for _ in range(10):
        ...     model(torch.randn(8)).sum().backward()
        ...     optimizer.step()
        >>> int(model.weight.count_nonzero())
        8
    """
    readers, deadline = readers_of(optimizer), Deadline(within)
    for wrapper in (wrapper for reader in readers for wrapper in reader.wrappers):
        refuse_if_unfit(wrapper, wraps=True)
    found: list[list[Binding]] = [[] for _ in readers]
    taken = {
        id(binding.param): binding
        for reader in readers
        for binding in getattr(attached(reader.optimizer), "bindings", ())
    }
    spared: dict[Tensor, str] = {}
    for members in _matched(model, rules, spared):
        holders = [
            at for at, each in enumerate(readers) if any(id(param) in each.held for _, _, param in members)
        ]
        for rule, name, param in members:
            own = [at for at in holders if id(param) in readers[at].held]
            if rule.constraint is None and not own:
                continue
            # A frozen weight cannot move. Its rule waits until an optimizer is given it.
            if len(own) > 1 or not (own or (holders and not param.requires_grad)):
                raise ValueError(_not_held_once(rule, name, [readers[at] for at in own], readers))
            if id(param) in taken:
                raise ValueError(_second_rule(name, taken[id(param)].constraint, rule.constraint))
            for at in own or holders:
                reader = readers[at]
                group = reader.held.get(id(param), reader.optimizer.defaults)
                found[at] += Binding.of(rule, name, param, reader.optimizer, group, deadline)
    served = [(reader, bindings) for reader, bindings in zip(readers, found, strict=True) if bindings]
    for reader, _ in served:
        refuse_if_unfit(reader.optimizer)
    for reader, bindings in served:
        attachment = attached(reader.optimizer) or Attachment()
        attachment.add(reader.optimizer, bindings, reader.wrappers)
        attachment.spared |= spared
    return Handle([(reader.optimizer, bindings) for reader, bindings in served])


def project(model: torch.nn.Module, rules: Rules) -> None:
    """Give a model its rules now and in place, as after an early stop or for an average of weights.

    Each weight becomes the nearest member of its set, or a near one if the set has no projection.

    Raises:
        ValueError: A rule does not fit, or is centred. Nothing has changed.

    Examples:
        >>> model = torch.nn.Linear(8, 2)
        >>> fw.project(model, {"weight": fw.Sparse("2:4")})
        >>> int(model.weight.count_nonzero())
        8
    """
    groups = []
    for rule, name, param in (member for members in _matched(model, rules, {}) for member in members):
        if rule.options.get("centered"):
            raise ValueError(
                f"rule {rule.match!r} is centred, and only its optimizer knows the centre: give "
                "Shifted(set, center) in its place"
            )
        if (constraint := rule.constraint_for(name, param)) is None:
            continue
        if is_lazy(param) or not param.is_floating_point():
            raise ValueError(
                f"parameter {name} must hold real numbers; a lazy one needs a forward pass first"
            )
        if not (constraint.supports("project") or constraint.supports("repair")):
            raise ValueError(f"rule {rule.match!r}: {constraint!r} needs project() or contains()")
        groups.append({"params": [param], "constraint": constraint, "centered": False})
    bring_inside(groups, {})


def _matched(
    model: torch.nn.Module, rules: Rules, spared: dict[Tensor, str]
) -> Iterator[list[tuple[Rule, str, Tensor]]]:
    """Yield each rule's parameters, with the rule as each layer needs it. Note the gains that it spares."""
    if not isinstance(model, torch.nn.Module):
        raise TypeError(f"rules go by names, so they need the module, got {type(model).__name__}")
    weights = {each.param: each for each in reversed(read_weights(model))}
    for rule, members in match_rules(model, rules, frozen=True)[0]:
        gains = _gains(rule, members, weights)
        spared.update(gains)
        yield [
            (_as_stored(rule, weights.get(param)), name, param)
            for name, param in members
            if param not in gains
        ]


def _gains(rule: Rule, members: Named, weights: dict[Tensor, Weight]) -> dict[Tensor, str]:
    """Return the gains of norm layers that a wildcard would give a structure, unless it means only those."""
    wildcard = isinstance(rule.match, str) and rule.stem != rule.match
    if not (wildcard and rule.constraint and as_stacked(rule.constraint).pull):
        return {}
    gains = {
        param: name
        for name, param in members
        if (weight := weights.get(param))
        and "Norm" in type(weight.layer).__name__
        and "bias" not in weight.attribute
    }
    return gains if len(gains) < len(members) else {}


def _as_stored(rule: Rule, weight: Weight | None) -> Rule:
    """Turn a structure the way that the layer stores its inputs, its outputs and its experts."""
    if rule.constraint is None or weight is None or weight.kind in ("table", "other"):
        return rule
    constraint, transposed = as_stacked(rule.constraint), weight.input_dim < weight.output_dim
    if not (constraint.pull and (transposed or weight.stacked)):
        return rule
    turned = copy.copy(rule)
    turned.constraint = constraint.as_stored(transposed, weight.stacked, weight.param.ndim)
    return turned


def _not_held_once(rule: Rule, name: str, holders: list[Reader], readers: list[Reader]) -> str:
    kinds = [type(reader.optimizer).__name__ for reader in holders or readers]
    if holders:
        return f"rule {rule.match!r} names {name}, which both {' and '.join(kinds)} hold: give it to one"
    return (
        f"rule {rule.match!r} names {name}, which {' or '.join(kinds)} does not hold: narrow the rule, "
        "or pass a list of all the optimizers"
    )


def _second_rule(name: str, first: Any, second: Any) -> str:
    try:
        advice = f"remove() that one, and give {first & second!r}"
    except (TypeError, ValueError):  # the first rule may be None
        advice = f"it cannot be joined with {second!r}, so to replace it, remove() that one first"
    return f"parameter {name} has the rule {first!r} already: {advice}"
