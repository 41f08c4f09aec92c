"""`project`: the rules at once, with no optimizer."""

from typing import Any

from torch.nn.parameter import is_lazy

from .._rules import Rules
from .holding import bring_inside
from .targets import targets_of


def project(model: Any, rules: Rules) -> None:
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
    for rule, members in (target for targets in targets_of(model, rules, {}) for target in targets):
        if rule.options.get("centered"):
            raise ValueError(
                f"rule {rule.match!r} is centred, and only its optimizer knows the centre: give "
                "Shifted(set, center) in its place"
            )
        if (constraint := rule.constraint_for(members)) is None:
            continue
        for name, param in members:
            if is_lazy(param) or not param.is_floating_point():
                raise ValueError(
                    f"parameter {name} must hold real numbers; a lazy one needs a forward pass first"
                )
        if not (constraint.supports("project") or constraint.supports("repair")):
            raise ValueError(f"rule {rule.match!r}: {constraint!r} needs project() or contains()")
        params = [param for _, param in members]
        groups.append({"params": params, "constraint": constraint, "centered": False, "joint": rule.joint})
    bring_inside(groups, {})
