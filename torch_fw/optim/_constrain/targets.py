"""What each rule of `constrain` applies to, with its set as the layers need it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor, nn

from ...constraints import Sparse
from ...layers import Weight, first_uses, is_layer
from .._rules import Named, Rule, Rules, as_module, match_rules
from ..choices import choices
from .filters import Filters, companions, norms_of


class Target(NamedTuple):
    """One tensor, or the tensors that a joint rule makes one vector."""

    rule: Rule
    members: Named


def targets_of(model: object, rules: Rules, spared: dict[Tensor, str]) -> Iterator[list[Target]]:
    """Yield each rule's targets. Note the gains that it spares."""
    module = as_module(model)
    weights = first_uses(module)
    matched, left = match_rules(module, rules, frozen=True)
    for rule, members in matched:
        gains = _gains(rule, members, weights)
        free = {param: name for name, param in (*left, *members)}
        filters = list(_filters(rule, members, weights, free, module))
        taken = {param for target in filters for _, param in target.members}
        spared.update({param: name for param, name in gains.items() if param not in taken})
        rest = [(name, param) for name, param in members if param not in gains and param not in taken]
        if rule.joint:
            yield [Target(rule, rest)]
        else:
            yield filters + [Target(rule.as_stored(weights.get(each[1])), [each]) for each in rest]


def _gains(rule: Rule, members: Named, weights: dict[Tensor, Weight]) -> dict[Tensor, str]:
    """Return the gains of norm layers that a wildcard would give a structure, unless it means only those."""
    wildcard = isinstance(rule.match, str) and rule.stem != rule.match
    if not (wildcard and rule.constraint and choices(rule.constraint).pull):
        return {}
    gains = {
        param: name
        for name, param in members
        if (weight := weights.get(param))
        and "Norm" in type(weight.layer).__name__
        and "bias" not in weight.attribute
    }
    return gains if len(gains) < len(members) else {}


def _filters(
    rule: Rule, members: Named, weights: dict[Tensor, Weight], free: dict[Tensor, str], model: nn.Module
) -> Iterator[Target]:
    """Yield a joint target for each layer that is to lose filters. It takes what no other rule has."""
    if rule.joint or not (isinstance(rule.constraint, Sparse) and rule.constraint.block == "outputs"):
        return
    norms = norms_of(model)
    for name, param in members:
        if (weight := weights.get(param)) and is_layer(weight.layer) and weight.kind != "vector":
            rule.as_stored(weight).factor_for([(name, param)])  # refuses too few filters
            others = [
                (free[each], each) for each in companions(weight, norms.get(weight.layer)) if each in free
            ]
            joint = rule.with_set(Filters(rule.constraint, replace(weight, layer=None)), joint=True)
            yield Target(joint, [(name, param), *others])
