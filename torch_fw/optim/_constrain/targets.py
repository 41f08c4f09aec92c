"""What each rule of `constrain` applies to, with its set as the layers need it."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from ...constraints import Sparse
from ...layers import Weight, first_uses, is_layer
from .._callers import warn
from .._ranks.layout import has_values, whole
from .._rules import Named, Rule, Rules, as_module, match_rules
from ..choices import choices
from .filters import Filters, companions, norms_of


class Target(NamedTuple):
    """One tensor, or the tensors that a joint rule makes one vector."""

    rule: Rule
    members: Named


def targets_of(model: Any, rules: Rules, spared: dict[Tensor, str] | None = None) -> Iterator[list[Target]]:
    """Yield each rule's targets. An optimizer passes `spared`, to learn which gains a wildcard leaves out."""
    module = as_module(model)
    weights = first_uses(module)
    matched, left = match_rules(module, rules, frozen=True)
    gains = {param: name for each in matched for param, name in _gains(*each, weights).items()}
    pulled = [(rule, *each) for rule, members in matched if choices(rule.constraint).pull for each in members]
    structured = [(rule, name, p) for rule, name, p in pulled if not (p in gains or is_lazy(p))]
    _check_structures(structured, module, weights, spared is not None)
    unread = [name for name, param in left if ".experts." in name and weights[param].kind == "other"]
    if unread and any(rule.match is nn.Linear for rule, _, _ in structured):
        raise ValueError(f"the layout of the experts in {unread[0]} is not known: give them a rule by name")
    for rule, members in matched:
        free = {param: name for name, param in (*left, *members)}
        filters = list(_filters(rule, members, weights, free, module))
        taken = {param for target in filters for _, param in target.members}
        if spared is not None:
            spared.update({param: name for name, param in members if param in gains and param not in taken})
        rest = [(name, param) for name, param in members if param not in gains and param not in taken]
        if rule.joint:
            yield [Target(rule, rest)]
        else:
            yield filters + [Target(rule.as_stored(weights.get(each[1])), [each]) for each in rest]


def _check_structures(
    structured: list[tuple[Rule, str, Tensor]], model: nn.Module, weights: dict[Tensor, Weight], trains: bool
) -> None:
    """Refuse, or else name, the weights that would end without their structure."""
    found = (re.match(r"(.*?)(?<![^.])(base_layer\.|lora_)", name) for name, _ in model.named_parameters())
    adapted, frozen = tuple({match[1] for match in found if match}), []
    for rule, name, param in structured:
        constraint: Any = rule.as_stored(weights.get(param)).constraint
        with rule.about([(name, param)]):
            if name.startswith(adapted) and "lora_" not in name and "base_layer" not in str(rule.match):
                advice = "Train, merge it as peft's merge_and_unload() does, and then call fw.project"
                raise ValueError(f"its adapter would undo {rule.constraint!r}. {advice}")
            if rule.options.get("centered") or not has_values(param) or not param.is_floating_point():
                continue
            if check_size := getattr(rule.constraint, "check_size", None):
                check_size(whole(param))
        if trains and not param.requires_grad:
            frozen.append(name)
            with suppress(ValueError, NotImplementedError):  # a set that cannot tell
                if constraint.contains(whole(param)):
                    frozen.pop()
    names = ", ".join(frozen[:3]) + (f" and {len(frozen) - 3} more" if frozen[3:] else "")
    advice = "unfreeze them, or merge any adapter and call fw.project"
    if frozen and not any(param.requires_grad for _, _, param in structured):
        raise ValueError(f"all the weights that are to take a structure are frozen ({names}): {advice}")
    if frozen:
        warn(f"frozen weights do not take their structure ({names}): {advice}")


def _gains(rule: Rule, members: Named, weights: dict[Tensor, Weight]) -> dict[Tensor, str]:
    """Return the gains of norm layers that a wildcard would give a structure, unless it means only those."""
    wildcard = isinstance(rule.match, str) and rule.stem != rule.match
    if not (wildcard and choices(rule.constraint).pull):
        return {}
    norms = [(name, p) for name, p in members if p in weights and "Norm" in type(weights[p].layer).__name__]
    gains = {param: name for name, param in norms if "bias" not in weights[param].attribute}
    return gains if len(gains) < len(members) else {}


def _filters(
    rule: Rule, members: Named, weights: dict[Tensor, Weight], free: dict[Tensor, str], model: nn.Module
) -> Iterator[Target]:
    """Yield a joint target for each layer that is to lose filters. It takes what no other rule has."""
    if rule.joint or not (isinstance(rule.constraint, Sparse) and rule.constraint.block == "outputs"):
        return
    norms = norms_of(model, {param for _, param in members}, free)
    for name, param in members:
        if (weight := weights.get(param)) and is_layer(weight.layer) and weight.kind != "vector":
            rule.as_stored(weight).factor_for([(name, param)])  # refuses too few filters
            others = [(free[p], p) for p in companions(weight, norms.get(weight.layer)) if p in free]
            joint = rule.with_set(Filters(rule.constraint, replace(weight, layer=None)), joint=True)
            yield Target(joint, [(name, param), *others])
