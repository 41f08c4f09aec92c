"""One rule on one parameter, and where an optimizer holds that parameter."""

import difflib
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral
from typing import Any

from torch import Tensor
from torch.nn.parameter import is_lazy

from ...constraints.adapter import as_stacked
from ...constraints.arguments import is_a
from ...constraints.stacked import StackedSet
from .._base import FrankWolfeOptimizer
from .._ranks.agreement import agree, fingerprint
from .._rules import Rule
from .._step.settings import State
from ..choices import choices
from ..options import NOT_WITH_ZERO, USE_FSDP2, Group, about, check_group, check_members, named
from .optimizers import Reader, correction_for

OPTIONS = {"centered": False, "joint": False, "infeasible": "repair"}
Place = tuple[str, Tensor, Reader]  # a parameter, with its name and its optimizer


@dataclass(frozen=True, eq=False)
class Deadline:
    """The step from which the rules of one call hold."""

    within: int


@dataclass(eq=False)
class Binding:
    name: str
    param: Tensor
    written: Any  # the set as the rule has it
    constraint: Any
    scale: float | None  # of one to the other, if that went by the weights and so has to be saved
    options: Group
    deadline: Deadline
    native: bool = False  # whether the optimizer is ours, and itself keeps the weights in the set
    correction: str | None = None
    place: tuple[int, int, int] | None = None  # its group, its place there, and the group's length
    peers: list["Binding"] | None = None  # all those of a joint rule, on whichever optimizer
    state: State = field(default_factory=dict)  # what the rule remembers of the parameter
    steps_taken: int = 0  # by this optimizer, under this rule
    center: Any = None  # if native: the optimizer's centre, its version, and our copy

    def rescale(self, scale: float) -> None:
        if scale != self.scale:
            self.scale = scale
            self.constraint = as_stacked(self.written).scaled(scale) if scale else self.written

    @cached_property
    def mark(self) -> int:
        """A checksum that tells this rule from the one that a state was saved with."""
        return 1 + (fingerprint(self.written) + self.options["centered"] + 2 * bool(self.peers)) % (2**20 - 1)

    @property
    def in_force(self) -> bool:
        """Whether step `within` has been taken. A joint rule goes by the optimizer that is furthest."""
        return any(each.steps_taken >= self.deadline.within for each in self.peers or [self])

    @property
    def clamps(self) -> bool:
        """Whether a clamp is all that it takes."""
        plain = self.options == OPTIONS and self.scale is None and not (self.native or self.deadline.within)
        return plain and not self.correction and as_stacked(self.constraint).limits is not None


def group_of(alike: list[Binding]) -> Group:
    shared = {name: getattr(alike[0], name) for name in ("constraint", "deadline", "correction")}
    own = {"params": [each.param for each in alike], "param_names": [each.name for each in alike]}
    return alike[0].options | own | shared


def bind(rule: Rule, places: list[Place], deadline: Deadline) -> list[tuple[Reader, Binding]]:
    """Return the bindings of one tensor, or of those of a joint rule, or raise `ValueError`."""
    if not places:
        return []
    groups = [reader.group_of.get(id(param), reader.optimizer.defaults) for _, param, reader in places]
    _check_options(rule, groups[0])
    unique = {param: name for name, param, _ in places}
    members = [(name, param) for param, name in unique.items() if param.requires_grad] or [places[0][:2]]
    factor = rule.factor_for(members)
    constraint, options = rule.constraint_for(members, factor), OPTIONS | rule.options
    with about(f"rule {rule.match!r}"):
        names, params = map(list, zip(*members, strict=True))
        check_group({"params": params, "param_names": names, "constraint": constraint, **options}, 0, OPTIONS)
        if constraint is not None:
            _check_approach(*members[0], as_stacked(constraint), deadline.within)
        if rule.joint and any(reader.zero for _, _, reader in places):
            raise ValueError(NOT_WITH_ZERO)
    found, peers = [], list[Binding]() if rule.joint and constraint else None
    scale, apart = factor if rule.relative else None, rule.joint and len(set(map(id, groups))) > 1
    for (name, param, reader), group in zip(places, groups, strict=True):
        optimizer, ours = reader.optimizer, isinstance(reader.optimizer, FrankWolfeOptimizer)
        if constraint is None and (not ours or optimizer._needs_a_set):
            continue
        binding = Binding(name, param, rule.constraint, constraint, scale, options, deadline, peers=peers)
        if ours and not ((deadline.within or rule.joint) and constraint):
            binding.native = _takes(constraint, {key: group.get(key) for key in optimizer.defaults})
        if constraint is not None and not binding.native:
            binding.correction = correction_for(optimizer, as_stacked(constraint), apart)
        found.append((reader, binding))
    if peers is not None:
        peers += [binding for _, binding in found]
    return found


def _check_options(rule: Rule, group: Group) -> None:
    if unknown := sorted(rule.options.keys() - OPTIONS.keys()):
        known = [*OPTIONS, "diameter", "relative"]
        near = difflib.get_close_matches(unknown[0], known, 1)
        advice = f"did you mean {near[0]!r}?" if near else f"it takes {', '.join(known)}"
        advice = "do that in the optimizer's groups" if unknown[0] in group else advice
        raise ValueError(f"rule {rule.match!r}: constrain cannot set {unknown}; {advice}")


def _check_approach(name: str, param: Tensor, constraint: StackedSet, within: Any) -> None:
    if not is_a(Integral, within) or within < 0:
        raise ValueError(f"parameter {name}: within must be a number of steps, 0 or more, got {within!r}")
    if within and not any(map(constraint.supports, ("project", "repair"))):
        raise ValueError(f"parameter {name}: within={within} needs project() or repair() of {constraint!r}")
    if choices(constraint).pull and is_lazy(param):
        raise ValueError(f"parameter {name} has no shape yet: run the model once before {constraint!r}")


def _takes(constraint: Any, options: Group) -> bool:
    if constraint and "eps" in options and not any(map(constraint.supports, ("lmo", "project_in_metric"))):
        return False  # a multiplier spares it a second projection
    try:
        return constraint is None or check_members(constraint, options) is None  # type: ignore[func-returns-value]
    except ValueError:
        return False


def locate(bindings: list[Binding], optimizer: Any) -> None:
    """Find each parameter in the optimizer's groups, or raise `ValueError`.

    Under FSDP2, Accelerate and `Trainer` swap each parameter for its shard. The rule then goes by the place.
    """
    groups = optimizer.param_groups
    places = {
        id(param): (index, place, len(group["params"]))
        for index, group in enumerate(groups)
        for place, param in enumerate(group["params"])
    }
    for binding in bindings:
        if id(binding.param) in places or binding.place is None:
            binding.place = places.get(id(binding.param))
            continue
        index, place, length = binding.place
        params = groups[index]["params"] if index < len(groups) else []
        if len(params) != length or params[place].shape != binding.param.shape:
            lost = f"{type(optimizer).__name__} no longer holds {binding.name}, so its rule cannot be kept"
            raise ValueError(f"{lost}. DeepSpeed and FullyShardedDataParallel flatten weights; {USE_FSDP2}")
        binding.param, binding.state = params[place], {}


def compare_ranks(optimizer: Any, bindings: list[Binding]) -> None:
    """Raise on all ranks if their rules differ. Each would list other parameters in a step's exchanges."""
    ruled = {id(each.param): group_of([each]) for each in bindings}
    free = OPTIONS | {"constraint": None}
    held = named(optimizer.param_groups)
    groups = [ruled.get(id(p)) or free | {"params": [p], "param_names": [name]} for _, p, name in held]
    ours = isinstance(optimizer, FrankWolfeOptimizer)
    agree(groups, optimizer.process_group if ours else None, set(), set())
