"""Assigns sets to a model's parameters by name or by predicate."""

import bisect
import copy
import difflib
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from fnmatch import fnmatchcase
from typing import Any

import torch
from torch import Tensor
from torch.nn.modules.lazy import LazyModuleMixin
from torch.nn.parameter import is_lazy

from ..constraints import Constraint, parse_constraint
from ..constraints.adapter import as_stacked
from ..constraints.arguments import checked, optional, positive
from ..layers import Weight, first_uses, is_layer, read_weights, spellings
from ._callers import warn
from ._joint import joint_usage
from ._ranks.layout import whole
from .options import Group, about, check_joint, describe, joint_name

#: Class tokens and layer scales start below this root mean square, and have to grow far beyond it.
_TINY = 5e-4

Match = str | type[torch.nn.Module] | Callable[[str, Tensor], bool]
Named = list[tuple[str, Tensor]]


class Rule:
    """Gives a set, and any other optimizer options, to the parameters that it matches.

    Args:
        match: A name, a shell pattern such as `"*.weight"`, or a predicate of (name, parameter). A layer's
            class, such as `nn.Linear`, means the weight matrices within such layers, and no bias.
            `nn.Linear` takes in `Conv1D` of Hugging Face, attention's projections and stacks of experts.
        constraint: A set, its string form, or None to leave the parameters free.
        diameter: Scale the set to this Euclidean diameter, for each parameter.
        relative: Scale the set to this multiple of each parameter's present norm, in the set's own norm.
            An all-zero parameter has no size to go by, and gets the set as written if it lies in it.
        **options: Group options, such as `lr` or `centered=True`. With `joint=True`, all the tensors that
            the rule matches are one vector, which lies in the set.

    Examples:
        >>> rule = fw.Rule("*weight", fw.LinfBall(0.01), centered=True, lr=1e-4)
        >>> fw.parameter_groups(torch.nn.Linear(4, 2), [rule])[0]["lr"]
        0.0001
    """

    def __init__(
        self,
        match: Match,
        constraint: Constraint | str | None,
        *,
        diameter: float | None = None,
        relative: float | None = None,
        **options: Any,
    ) -> None:
        other_class = isinstance(match, type) and not issubclass(match, torch.nn.Module)
        if other_class or not (isinstance(match, str) or callable(match)):
            raise ValueError(f"a rule matches by a pattern, a layer's class or a predicate, got {match!r}")
        self.match, self.diameter, self.relative, self.options = match, diameter, relative, options
        with about(f"rule {match!r}"):
            self.constraint = None if constraint is None else parse_constraint(constraint)
            if diameter is not None and relative is not None:
                raise ValueError(f"give one of diameter={diameter} and relative={relative}")
            name, member = ("relative", "usage") if diameter is None else ("diameter", "diameter")
            checked(optional(positive), getattr(self, name), name)
            if self.scales and not (self.constraint and self.constraint.supports(member)):
                raise ValueError(f"{name} needs a set with {member}(), got {self.constraint!r}")

    def matches(self, name: str, param: Tensor) -> bool:
        if not isinstance(self.match, str):
            return bool(self.match(name, param))
        return any(fnmatchcase(each, self.match) for each in spellings(name))

    @property
    def stem(self) -> str:
        """What every name that it matches starts with."""
        return re.split(r"[*?[]", self.match)[0] if isinstance(self.match, str) else ""

    def factor_for(self, members: Named) -> float:
        """Return what the set is scaled by for a parameter, or for those of a joint rule. 0 leaves it."""
        params = [param for _, param in members]
        if self.constraint is None or (is_lazy(params[0]) and not (self.scales or self.joint)):
            return 0.0
        with self.about(members):
            if hasattr(params[0], "ds_id") and self.scales:
                raise ValueError("DeepSpeed has emptied it, so no set can be scaled to it; use FSDP2")
            shape = [sum(map(Tensor.numel, params))] if self.joint else params[0].shape
            if self.joint:
                check_joint(self.constraint, params)
            self.constraint.check_shape(shape)
            if self.relative is None:
                return self.diameter / (self.constraint.diameter(shape) or math.inf) if self.diameter else 0.0
            if params[0].is_meta:
                raise ValueError("relative= goes by its values, and on the meta device it has none")
            weights = (whole(param.detach()).cpu().double() for param in params)
            x = None if self.joint else next(weights)
            usage = joint_usage(self.constraint, weights) if x is None else self.constraint.usage(x)
            tests = not usage and self.constraint.supports("contains")
            if tests and not self.constraint.contains(torch.zeros(shape)):
                raise ValueError("it is zero, so relative= has no size to go by: give it an earlier rule")
        if usage and x is not None and (size := float(x.square().mean().sqrt())) < _TINY:
            cause = f"parameter {members[0][0]} starts with entries of about {size:.1g}"
            warn(f"{cause}, so relative={self.relative} leaves it almost no room: give it an earlier rule")
        return self.relative * usage

    def constraint_for(self, members: Named, factor: float | None = None) -> Constraint | None:
        constraint, factor = self.constraint, self.factor_for(members) if factor is None else factor
        with self.about(members):
            return as_stacked(constraint).scaled(factor) if constraint and factor else constraint

    def about(self, members: Named) -> Any:
        names, params = zip(*members, strict=True)
        return about(f"the vector of {joint_name(names)}" if self.joint else describe(params[0], names[0]))

    def with_set(self, constraint: Constraint, **options: Any) -> "Rule":
        other = copy.copy(self)
        other.constraint, other.options = constraint, self.options | options
        return other

    def as_stored(self, weight: Weight | None) -> "Rule":
        """Turn the set the way that the layer stores its inputs, its outputs and its experts."""
        if self.constraint is None or weight is None or weight.kind in ("table", "other"):
            return self
        if not ((transposed := weight.input_dim < weight.output_dim) or weight.stacked):
            return self
        layout = transposed, weight.stacked, weight.param.ndim, weight.groups
        return self.with_set(as_stacked(self.constraint).as_stored(*layout))

    @property
    def joint(self) -> bool:
        return bool(self.options.get("joint"))

    @property
    def scales(self) -> bool:
        return self.diameter is not None or self.relative is not None


Rules = Iterable[Rule | tuple[Match, Any]] | Mapping[Any, Any] | Rule | Constraint | str


def listed(rules: Rules) -> list[Rule]:
    if isinstance(rules, (Rule, Constraint, str)):
        return [rules if isinstance(rules, Rule) else Rule("*", rules)]
    return [_as_rule(rule) for rule in (rules.items() if isinstance(rules, Mapping) else rules)]


def as_module(model: Any) -> torch.nn.Module:
    """Return the module, or one that holds the tensor, or the tensors under their names."""
    if isinstance(model, torch.nn.Module):
        return model
    named: Any = {"tensor": model} if isinstance(model, Tensor) else model
    if not (isinstance(named, Mapping) and all(isinstance(each, Tensor) for each in named.values())):
        kind = type(model).__name__
        raise TypeError(f"rules need the module, a tensor, or a mapping of names to tensors, got {kind}")
    vars(holder := torch.nn.Module())["_parameters"] = {str(name): each for name, each in named.items()}
    return holder


def match_rules(
    model: torch.nn.Module, rules: Rules, frozen: bool = False
) -> tuple[list[tuple[Rule, Named]], Named]:
    """Return each rule with its parameters, and those that are left. The first matching rule wins."""
    aliases: dict[Tensor, list[str]] = {}  # a tied weight answers to each of its names
    for name, param in model.named_parameters(remove_duplicate=False):
        aliases.setdefault(param, []).append(name)
    left = {param: names[0] for param, names in aliases.items() if param.requires_grad or frozen}
    named = [(name, param) for param, names in aliases.items() for name in names]
    index = sorted((each, at) for at, (name, _) in enumerate(named) for each in spellings(name))
    found, rules = [], listed(rules)
    for rule in rules:
        first, last = (bisect.bisect_left(index, (rule.stem + end,)) for end in ("", "\U0010ffff"))
        candidates = [named[at] for at in sorted({at for _, at in index[first:last]})]
        if isinstance(rule.match, type):
            matched = dict.fromkeys(each.param for each in _matrices(model, rule.match) if not each.computed)
        else:
            matched = dict.fromkeys(param for name, param in candidates if rule.matches(name, param))
        if not (taken := [(left.pop(param), param) for param in matched if param in left]):
            _refuse_computed(model, [rule], left)
            raise ValueError(_no_match(rule, [aliases[param][0] for param in matched], aliases.values()))
        found.append((rule, taken))
    _refuse_computed(model, rules, left)
    return found, [(name, param) for param, name in left.items()]


def _matrices(model: torch.nn.Module, kind: type) -> list[Weight]:
    """Return the weight matrices of the layers of that class, and of the layers within them."""
    layers = {inner for layer in model.modules() if isinstance(layer, kind) for inner in layer.modules()}
    linear = ("linear", "experts") if kind is torch.nn.Linear else ()
    weights = (each for each in read_weights(model) if each.layer in layers or each.kind in linear)
    lazy = {layer.weight for layer in layers if is_layer(layer) and isinstance(layer, LazyModuleMixin)}
    return [each for each in weights if each.kind != "vector" or each.param in lazy]


def _refuse_computed(model: torch.nn.Module, rules: list[Rule], left: dict[Tensor, str]) -> None:
    """A pattern would pass over a weight that a parametrisation computes, since that has another name."""
    computed = [each for each in read_weights(model) if each.computed and each.param in left]
    for rule in (rule for rule in rules if rule.constraint and computed):
        named = {each.name for each in _matrices(model, rule.match)} if isinstance(rule.match, type) else ()
        for each in computed:
            if each.name in named or (isinstance(rule.match, str) and rule.matches(each.name, each.param)):
                stored = left[each.param]
                raise ValueError(
                    f"rule {rule.match!r} cannot hold for {each.name}, which is computed from {stored}: "
                    f"remove its parametrisation, or give {stored!r} a rule, with None to leave it free"
                )


def parameter_groups(model: Any, rules: Rules) -> list[Group]:
    """Return optimizer groups for the model's trainable parameters. The first matching rule wins.

    `rules` holds `Rule`s or (match, set) pairs, or maps matches to sets. In place of a set may stand a dict
    of `Rule`'s arguments. A bare set is for all parameters. Those that no rule matches form a last group,
    which takes the optimizer's own `constraint`. A rule that gets no parameter is an error.

    Examples:
        >>> groups = fw.parameter_groups(torch.nn.Linear(4, 2), {"weight": fw.L2Ball(3)})
        >>> [group["constraint"] for group in fw.DCFW(groups, constraint=None).param_groups]
        [L2Ball(radius=3.0), None]
    """
    matched, left = match_rules(model := as_module(model), rules)
    weights = first_uses(model)
    groups: list[Group] = []
    for rule, taken in matched:
        if rule.joint:
            groups.append(_group(taken, rule, rule.constraint_for(taken)))
            continue
        alike, turns = dict[Any, tuple[Any, Named]](), rule.constraint and rule.constraint.convex
        for name, param in taken:
            constraint = rule.as_stored(weights.get(param) if turns else None).constraint_for([(name, param)])
            # Scaled sets get a group each, so that the groups do not depend on the weights' values.
            key = name if rule.scales else repr(constraint)
            alike.setdefault(key, (constraint, []))[1].append((name, param))
        groups += [_group(members, rule, constraint) for constraint, members in alike.values()]
    return [*groups, _group(left)] if left else groups


def frozen_groups(model: torch.nn.Module, rules: Rules) -> Iterator[Group]:
    """Yield groups for what `parameter_groups` leaves out.

    A frozen parameter that does not suit its rule's set goes with those that no rule matches.
    """
    matched, left = match_rules(model, rules, frozen=True)
    for rule, member in ((rule, member) for rule, taken in matched for member in taken if _is_frozen(member)):
        group = None
        with suppress(ValueError):
            group = None if rule.joint else _group([member], rule, rule.constraint_for([member]))
        if group:
            yield group
        else:
            left.append(member)
    if frozen := list(filter(_is_frozen, left)):
        yield _group(frozen)


def _is_frozen(member: tuple[str, Tensor]) -> bool:
    return member[1].is_floating_point() and not member[1].requires_grad


def _group(members: Named, rule: Rule | None = None, constraint: Constraint | None = None) -> Group:
    group = {"params": [param for _, param in members], "param_names": [name for name, _ in members]}
    return group | rule.options | {"constraint": constraint} if rule else group


def _as_rule(rule: Any) -> Rule:
    if isinstance(rule, Rule):
        return rule
    if not isinstance(rule, (tuple, list)) or len(rule) != 2:
        raise ValueError(f"a rule is a Rule or a (match, set) pair, got {rule!r}")
    match, given = rule
    return Rule(match, **given) if isinstance(given, Mapping) else Rule(match, given)


def _no_match(rule: Rule, matched: list[str], aliases: Iterable[list[str]]) -> str:
    if matched:
        return f"rule {rule.match!r} matches only parameters that are frozen or already taken: {matched[:5]}"
    if isinstance(rule.match, type):
        return f"the model has no {rule.match.__name__} with a weight matrix; for a vector, give its name"
    names = [name for each in aliases for name in each]
    near = difflib.get_close_matches(rule.match, names, 5, 0) if isinstance(rule.match, str) else names[:5]
    return f"rule {rule.match!r} matches no parameter; the nearest names are {', '.join(near)}"
