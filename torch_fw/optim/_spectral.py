"""One optimizer for a whole network: stochastic Frank-Wolfe with a set for each role."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.optim.optimizer import ParamsT
from torch.utils.weak import WeakTensorKeyDictionary

from ..constraints import Constraint, L2Ball, SpectralBall
from ..constraints.adapter import as_stacked
from ._constrain import constrain
from ._ranks.layout import local
from ._roles import hints, paces
from ._roles import sets as roles
from ._roles.groups import (
    Notes,
    Own,
    add_part,
    cut,
    is_ours,
    is_split,
    multiple,
    names_of,
    read_stored,
    restored,
    scale,
    stored,
    without_frozen,
)
from ._rules import Rule, frozen_groups, listed, parameter_groups
from ._step.buckets import Bucket
from ._step.check import has_values
from ._step.load import Tensors, stack_up
from ._step.plan import plan
from ._step.settings import Averaging, Settings, Task, step_count
from ._stochastic import FrankWolfeStep
from .options import Group, constraint_of, parameter_name

#: A set that we choose leaves the weights as they stand at least this much room.
_HEADROOM = 1.25
_START = {"step": torch.zeros((), device="cpu")}


class SpectralFW(FrankWolfeStep):
    """Muon's step for matrices and its like for all else, each inside a set that suits the parameter's role.

    A step is x ← (1 − η)·x + η·lmo(m), with η such that its length goes with lr and not with the radius.
    It also goes by how each parameter starts, and by how well its gradients agree.
    Each group is split into one for every set. It then holds the set `unit`, which a step at lr = 1 spans,
    and the number `chosen`: how many times as wide a set we gave it, or None if you named one.
    The other options are those of `StochasticFW`.

    Args:
        params: A module, whose layers give the roles. Or parameters, named parameters or groups, whose shapes
            and names do. A group may name its own `role` or `constraint`.
        lr: The learning rate.
        radius: The spectral norm that a square matrix may reach; other shapes, embeddings and heads scale
            with it. Weights shrink by about 3·lr/radius a step. None chooses one, wide enough for the weights
            as they stand at their first step with lr > 0. Only a group of vectors alone gives them one.
        rules: With a module, `Rule`s that give some parameters a set or options of their own.
        weight_decay: Decay on top of that which the radius brings.

    Examples:
        >>> model = torch.nn.Sequential(torch.nn.Linear(4, 8), torch.nn.ReLU(), torch.nn.Linear(8, 2))
        >>> optimizer = fw.SpectralFW(model, lr=0.02)
        >>> [group["role"] for group in optimizer.param_groups]
        ['matrix', 'vector', 'head']
    """

    _optional: Any = ()
    _steps_by_its_sets = True
    _assigned: Mapping[Tensor, roles.Assignment] = {}
    _coarse: Mapping[Tensor, roles.Assignment] = {}
    _hints: dict[str, hints.Hint] = {}  # noqa: RUF012 (replaced, never changed)

    def __init__(
        self,
        params: nn.Module | ParamsT,
        lr: float | Tensor = 0.02,
        *,
        radius: float | None = None,
        momentum: float = roles.MOMENTUM,
        nesterov: bool = True,
        maximize: bool = False,
        weight_decay: float = 0.0,
        rules: Any = (),
        constraint: Constraint | str | None = None,
        fused: bool = False,
        infeasible: str = "repair",
        centered: bool = False,
        process_group: Any = None,
        **torch_options: Any,
    ) -> None:
        model, rules = params, listed(rules or ())
        if isinstance(params, nn.Module):
            self._assigned = WeakTensorKeyDictionary(roles.assign_model(params))
            self._coarse = WeakTensorKeyDictionary(roles.assign_model(params, coarse=True))
            self._hints = hints.hints_of_model(params)
            named = [
                each
                for each in params.named_parameters()
                if each[1].is_floating_point() or each[1].requires_grad
            ]
            params = parameter_groups(params, rules) if rules else named
        elif rules:
            raise ValueError(
                f"rules go by names, so SpectralFW needs the module, got {type(params).__name__}"
            )
        super().__init__(
            params, process_group, torch_options, lr=lr, radius=radius, role=None, momentum=momentum,
            nesterov=nesterov, maximize=maximize, weight_decay=weight_decay, constraint=constraint,
            fused=fused, infeasible=infeasible, centered=centered,
        )  # fmt: skip
        if rules and isinstance(model, nn.Module):
            self._add_frozen(model, rules)

    def add_param_group(self, param_group: Group) -> None:
        """Add a group for each set that this one needs, or raise `ValueError` and add none."""
        if not isinstance(param_group, Mapping) or is_split(param_group):
            return super().add_param_group(param_group)
        if param_group.get("joint"):
            return self._add_joint(dict(param_group))
        before = self.param_groups
        self.param_groups = [without_frozen(group) for group in before]
        try:
            added = [self._checked(self._split(part)) for part in self._divide(param_group)]
        finally:
            self.param_groups = before
        taken = {param for group in added for param in group["params"]}
        for group in before:
            group.update(without_frozen(group, taken))
        self.param_groups += added

    def _add_joint(self, group: Group) -> None:
        """Each tensor steps as its role does, and `constrain` keeps them all in their one set."""
        options = {
            key: group.pop(key, self.defaults.get(key))
            for key in ("constraint", "centered", "infeasible", "joint")
        }
        rule, count = Rule("*", **options), len(self.param_groups)
        self.add_param_group(group | {"constraint": None, "centered": False})
        added = list(enumerate(self.param_groups))[count:]
        named = {
            parameter_name(each, index, at): p for index, each in added for at, p in enumerate(each["params"])
        }
        try:
            constrain(self, named, rule)
        except ValueError:
            del self.param_groups[count:]
            raise

    def _checked(self, group: Group) -> Group:
        """Let PyTorch read the parameters and names, and check the options."""
        super().add_param_group(group)
        return self.param_groups[-1]

    def _divide(self, given: Group) -> list[Group]:
        """Return a group for each coarse layout."""
        if given.keys() & {"unit", "chosen", "multiple"}:
            given = {**given, "fw_unit": None}
        super().add_param_group(given)
        group = self.param_groups.pop()
        names = group.get("param_names") or [""] * len(group["params"])
        self._hints = hints.hints_of_names(zip(names, group["params"], strict=True)) | self._hints
        alike: dict[Any, list[tuple[str, Tensor]]] = {}
        for name, param in zip(names, group["params"], strict=True):
            # How a set of the user's compares with the role's depends on the shape.
            shape = None if is_lazy(param) or group["constraint"] is None else param.shape
            coarse = self._assign(name, param, group["role"], self._coarse)
            alike.setdefault(id(param) if is_lazy(param) else (coarse, shape), []).append((name, param))
        vectors = "radius" in given and all(
            self._assign(*members[0], group["role"], self._coarse).role == "vector"
            for members in alike.values()
        )
        found = []
        for members in alike.values() or [[]]:
            found.append(part := {**group, "params": [param for _, param in members]})
            if "param_names" in group:
                part["param_names"] = [name for name, _ in members]
            if len(alike) > 1 and isinstance(group.get("name"), str):
                part["name"] = f"{group['name']}/{len(found) - 1}"  # Lightning wants no two alike
            if members and not vectors and self._assign(*members[0], group["role"]).role == "vector":
                part["radius"] = None  # what suits a matrix would crush a gain that starts at 1
        return found

    def _split(self, group: Group) -> Group:
        """Give a group the set of its first parameter, and a part for those that need another."""
        names = group.get("param_names") or [""] * len(group["params"])
        alike: dict[roles.Assignment, list[tuple[str, Tensor]]] = {}
        for name, param in zip(names, group["params"], strict=True):
            alike.setdefault(self._assign(name, param, group["role"]), []).append((name, param))
        first, *others = list(alike.values()) or [[("", torch.empty(1, device="meta"))]]
        chosen = self._choose(dict(group), *first[0])
        Own(chosen).notes = Notes(paced=True, parts=[])
        for members in others if all(names) else ():
            own = self._choose(dict(group), *members[0])
            add_part(chosen, own, [name for name, _ in members], self.defaults, frozen=False)
        return chosen

    def _add_frozen(self, model: nn.Module, rules: list[Any]) -> None:
        """Take in the frozen parameters, which `parameter_groups` leaves out, without adding a group."""
        for given, sibling in frozen_groups(model, rules):
            hosts = [each for each in self.param_groups if any(param is sibling for param in each["params"])]
            host = (hosts or self.param_groups)[-1]
            for group in map(self._split, self._divide(given)):
                if group["lr"] and not host["lr"]:  # no multiple of the host's rate would do
                    self._checked(group)
                    continue
                for each in cut(group):
                    add_part(host, each, each["param_names"], self.defaults, frozen=True)
                    host["params"] += each["params"]
                    host["param_names"] += each["param_names"]

    def _assign(self, name: str, param: Tensor, role: str | None, among: Any = None) -> roles.Assignment:
        known = (self._assigned if among is None else among).get(param)
        return known if known and role in (None, known.role) else roles.assign(name, param, role)

    def _hint(self, name: str) -> hints.Hint:
        return self._hints.get(name, hints.Hint())

    def _choose(self, group: Group, name: str, param: Tensor) -> Group:
        """Give a group its role, its `unit`, and a set if it has none."""
        role, unit = self._assign(name, param, group["role"])
        ours = group["constraint"] is None or is_ours(group)
        group.update(role=group["role"] if is_lazy(param) else role)
        own = Own(group)
        own.unit, own.chosen = unit, None
        if ours:
            bare = self._hint(name).network == "bare"
            usual = roles.VECTOR_RADIUS if role == "vector" else roles.BARE_RADIUS if bare else roles.RADIUS
            scale(group, usual if group["radius"] is None else group["radius"] / roles.MATRIX_STEP)
        if is_lazy(param):
            own.unit = None  # it passes for a vector until it has a shape
        return group

    def _own_groups(self) -> list[Group]:
        found = []
        for group in self.param_groups:
            read_stored(group)
            self._update_set(group)
            found += (parts := cut(group))
            for part in parts[1:]:
                self._update_set(part)
        return found

    def _update_set(self, group: Group) -> None:
        if Own(group).unit is None and not is_lazy(group["params"][0]):
            self._assigned = self._coarse = {}  # what the module said of it went by no shape
            self._choose(group, (group.get("param_names") or [""])[0], group["params"][0])
        elif group["radius"] is not None and Own(group).unit and is_ours(group):
            scale(group, group["radius"] / roles.MATRIX_STEP)  # a schedule may have changed it

    def _prepare(self, new: set[int]) -> bool:
        """Give the weights that are now to take their first step a pace, and a set that holds them."""
        super()._prepare(new)
        for group in self.param_groups:
            states = [state for param in group["params"] if (state := self.state.get(param))]
            if any("step" in state and step_count(state) and "pace" not in state for state in states):
                Own(group).notes = Own(group).notes | {"paced": False}
        starting = []
        for group in (group for group in self._groups() if group["lr"]):
            params = [param for param in group["params"] if id(param) in new and has_values(param)]
            starting.append(
                (group, [each for each in params if not step_count(self.state.get(each) or _START)])
            )
        self._find_paces(starting)
        free = [(group, params) for group, params in starting if group["radius"] is None and is_ours(group)]
        usage = self._measure([(g, params, constraint_of(g)) for g, params in free if not g["centered"]])
        for group in self._own_groups():
            sizes = [size for param in group["params"] if (size := usage.get(id(param), 0)) < math.inf]
            if (most := _HEADROOM * max(sizes, default=0)) > 1:
                scale(group, Own(group).chosen * 2 ** math.ceil(math.log2(most)))
        return bool(usage)

    def _find_paces(self, starting: list[tuple[Group, list[Tensor]]]) -> None:
        sized = [(group, params) for group, params in starting if group["role"] != "vector"]
        norms = self._measure([(group, params, L2Ball(1)) for group, params in sized])
        names = {param: name for group, _ in starting for param, name in names_of(group).items()}

        def may_be_noise(param: Tensor) -> bool:
            return param.ndim == 2 or (param.ndim > 2 and self._hint(names[param]).network is not None)

        matrices = [(g, list(filter(may_be_noise, params))) for g, params in sized if g["role"] == "matrix"]
        tops = self._measure([(group, params, SpectralBall(1, steps=5)) for group, params in matrices])
        starts = {}
        for group, params in starting:
            for param in params:
                hint = self._hint(names[param])
                rms = norms.get(id(param), 0) / max(1, param.numel()) ** 0.5
                starts[id(param)] = paces.Start(group["role"], param.shape, hint, rms, tops.get(id(param), 0))
        self._paces.update(zip(starts, paces.paces_of(list(starts.values())), strict=True))

    def _measure(self, wanted: list[tuple[Group, list[Tensor], Any]]) -> dict[int, float]:
        """Return, by id, how much of a set some parameters of a group use."""
        tasks = [
            Task(self._settings(group), as_stacked(constraint), params, [_START] * len(params))
            for group, params, constraint in wanted
        ]
        usage = dict[int, float]()
        for bucket in plan(tasks, self.process_group):
            with (scratch := self._memory.scratch):
                x = stack_up(bucket, [local(param) for param in bucket.params], scratch)
                sizes = bucket.measure(lambda constraint, x: constraint.usage_stack(x), x)
                usage.update(zip(map(id, bucket.params), sizes, strict=True))
        return usage

    def _settings(self, group: Group) -> Settings:
        own, averaging = Own(group), Averaging.momentum(group["momentum"], group["nesterov"])
        settings = Settings.of(group, averaging, "paced" if not own.notes or own.notes["paced"] else None)
        constraint, known = constraint_of(group), self._widths
        if constraint is None:
            raise ValueError("SpectralFW leaves no parameter free, but a group's constraint was set to None")
        key = own.unit, *map(id, group["params"][:1])
        if known.get(key, (None,))[0] is not constraint:
            known[key] = constraint, multiple(group, constraint)
        return settings._replace(lr=settings.lr / known[key][1])

    def _multiples_for(self, bucket: Bucket, tensors: Tensors) -> Tensor | None:
        return paces.multiples(bucket, tensors, self._paces) if bucket.settings.method else None

    @functools.cached_property
    def _widths(self) -> dict[Any, tuple[Constraint, float]]:
        return {}

    @functools.cached_property
    def _paces(self) -> dict[int, paces.Pace]:
        return {}

    _stored, _restored = staticmethod(stored), staticmethod(restored)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_hints": self._hints}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for group in self.param_groups:
            read_stored(group)
