"""One optimizer for a whole network: stochastic Frank-Wolfe with a set for each role."""

import functools
import math
from collections.abc import Mapping
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.optim.optimizer import ParamsT

from ...constraints import Constraint, L2Ball
from ...constraints.adapter import as_stacked
from ...constraints.numerics import lp_norm, working_dtype
from .._base import FrankWolfeOptimizer, average
from .._constrain import constrain
from .._fast.move import Subproblem, dots
from .._fast.plan import plan
from .._keywords import drop_keywords
from .._ranks.layout import has_values, shards, whole
from .._rules import Rule, frozen_groups, listed, parameter_groups
from .._state_dict import ParamGroup
from .._step import idle
from .._step.settings import START, Averaging, Settings, State, Task, step_count
from .._step.whole import Record
from ..options import Group, constraint_of, names_of
from . import migration, paces, sets
from .oracle import StepsOnly, balanced_lmo
from .sets import chosen_width, is_split, own_key, unit_of, widen

#: A set that we choose leaves the weights as they stand at least this much room.
_HEADROOM = 1.25


class SpectralFW(FrankWolfeOptimizer):
    """Muon's step for matrices and its like for all else, each inside a set that suits the parameter's role.

    A step is x ← (1 − η)·x + η·lmo(m). Its length goes with lr and not with the radius: a matrix moves by a
    fixed share of its first size, and farther where its gradients agree. Each group is split into one for
    every role and set. The other options are those of `StochasticFW`, and `weight_decay` comes on top
    of the decay that the radius brings.

    Args:
        params: A module, whose layers give the roles. Or parameters, named parameters or groups, whose shapes
            and names do. A group may name its own `role` or `constraint`.
        lr: The learning rate.
        radius: The spectral norm that a square matrix may reach; other shapes, embeddings and heads scale
            with it. Weights shrink by about 3·lr/radius a step. None chooses one, wide enough for the weights
            as they stand at their first step with lr > 0. Only a group of vectors alone gives them one.
        pace: The multiple of its role's step that each parameter takes. None chooses it at the first step.
        rules: With a module, `Rule`s that give some parameters a set or options of their own.

    Examples:
        >>> model = torch.nn.Sequential(torch.nn.Linear(4, 8), torch.nn.ReLU(), torch.nn.Linear(8, 2))
        >>> optimizer = fw.SpectralFW(model, lr=0.02)
        >>> [group["role"] for group in optimizer.param_groups]
        ['matrix', 'vector', 'head']
    """

    _optional = frozenset(["pace", "capturable", "foreach"])
    _needs_a_set = True
    _assigned: Mapping[Tensor, sets.Assignment] = {}  # by the module, while the groups are being built
    _former_groups: Any = None  # for `fit_schedulers`, after loading other groups

    def __init__(
        self,
        params: nn.Module | ParamsT,
        lr: float | Tensor = 0.02,
        *,
        radius: float | None = None,
        pace: float | None = None,
        momentum: float = 0.85,
        nesterov: bool = True,
        rules: Any = (),
        constraint: Constraint | str | None = None,
        **options: Any,
    ) -> None:
        rules = listed(rules or ())
        if isinstance(model := params, nn.Module):
            self._assigned = sets.assign_model(model)
            params = [(n, p) for n, p in model.named_parameters() if p.is_floating_point() or p.requires_grad]
            params = [*parameter_groups(model, rules), *frozen_groups(model, rules)] if rules else params
        elif rules:
            raise ValueError(f"rules go by names, so SpectralFW needs the module, got {type(params)}")
        drop_keywords(self, options, without="capturable")
        super().__init__(
            cast(ParamsT, params), lr, radius=radius, pace=pace, role=None, momentum=momentum,
            nesterov=nesterov, constraint=constraint, **options,
        )  # fmt: skip
        self._assigned = {}

    def add_param_group(self, param_group: Group) -> None:
        """Add a group for each set that this one needs, or raise `ValueError` and add none."""
        if not isinstance(param_group, Mapping) or is_split(param_group):
            return super().add_param_group(param_group)
        count, given = len(self.param_groups), dict(param_group)
        if given.keys() & {"unit", "chosen"}:
            given["fw_unit"] = None
        try:
            if given.get("joint"):
                return self._add_joint(given)
            super().add_param_group(given)
            for group in self._split(self.param_groups.pop(), "radius" in given):
                super().add_param_group(group)
        except ValueError:
            del self.param_groups[count:]
            raise

    def _add_joint(self, group: Group) -> None:
        """Each tensor steps as its role does, and `constrain` keeps them all in their one set."""
        keys, count = ("constraint", "centered", "infeasible", "joint"), len(self.param_groups)
        rule = Rule("*", **{key: group.pop(key, self.defaults.get(key)) for key in keys})
        self.add_param_group(group | {"constraint": None, "centered": False})
        added = [names_of(each, index) for index, each in enumerate(self.param_groups)][count:]
        constrain(self, {name: param for names in added for param, name in names.items()}, rule)

    def _split(self, group: Group, has_radius: bool) -> list[Group]:
        names, alike = group.get("param_names") or [""] * len(group["params"]), dict[Any, Group]()
        for name, param in zip(names, group["params"], strict=True):
            if not ((found := self._assigned.get(param)) and group["role"] in (None, found.role)):
                found = sets.assign(name, param, group["role"])
            # How a set of the user's compares with the role's depends on the shape.
            key = found, id(param) if is_lazy(param) else group["constraint"] and param.shape
            part = alike.setdefault(key, group | {"params": [], "param_names": []})
            part["params"].append(param)
            part["param_names"].append(name)
        only_vectors = has_radius and all(found.role == "vector" for found, _ in alike)
        alike = alike or {(sets.assign("", torch.empty(1, device="meta"), group["role"]), None): group}
        for index, ((found, _), part) in enumerate(alike.items()):
            if "param_names" not in group:
                part.pop("param_names", None)
            if len(alike) > 1 and isinstance(group.get("name"), str):
                part["name"] = f"{group['name']}/{index}"  # Lightning wants no two alike
            if found.role == "vector" and not only_vectors:
                part["radius"] = None  # what suits a matrix would crush a gain that starts at 1
            _give_role(part, found)
        return list(alike.values())

    def _own_groups(self) -> list[Group]:
        if any(group["format"] == 1 for group in self.param_groups):  # from a pickle, or loaded by ZeRO
            hosts, groups = zip(*migration.upgraded(self.param_groups), strict=True)
            if len(groups) != len(self.param_groups):
                self._former_groups = {len(self.param_groups): hosts}
            self.param_groups = list(map(ParamGroup, groups))
        for group in self.param_groups:
            if group[own_key(group, "unit")] is None and not is_lazy(group["params"][0]):
                name = (group.get("param_names") or [""])[0]
                _give_role(group, sets.assign(name, group["params"][0], group["role"]))
            elif group["radius"] is not None and group[own_key(group, "unit")] and chosen_width(group):
                widen(group, group["radius"] / sets.MATRIX_STEP)  # a schedule may have changed it
        return self.param_groups

    def _prepare(self, new: set[int]) -> bool:
        """Give the weights that are now to take their first step a set that holds them."""
        super()._prepare(new)
        if self._former_groups:
            migration.fit_schedulers(self, vars(self).pop("_former_groups"))
        usage = dict[Tensor, float]()
        for group in self._groups():
            if group["radius"] is None and chosen_width(group) and not group["centered"]:
                usage |= self._measure(self._starting(group, new), constraint_of(group))
        for group in self.param_groups:
            sizes = [size for param in group["params"] if (size := usage.get(param, 0)) < math.inf]
            if (most := _HEADROOM * max(sizes, default=0)) > 1:
                widen(group, group[own_key(group, "chosen")] * 2 ** math.ceil(math.log2(most)))
        return bool(usage)

    def _starting(self, group: Group, new: set[int], stepped: bool = False) -> list[Tensor]:
        """Return those of these ids that move, and that take their first step, or else have `stepped`."""
        params = [p for p in group["params"] if group["lr"] and id(p) in new and has_values(p)]
        return [param for param in params if bool(step_count(self.state.get(param) or START)) == stepped]

    def _begin(self, new: set[int]) -> None:
        """Give them a pace."""
        groups = self._groups() if new else []
        for group in groups:
            for param in self._starting(group, new, stepped=True):
                migration.carry_pace(self.state[param], group, param)
        if not (starting := {param: group for group in groups for param in self._starting(group, new)}):
            return
        states = {param: START | self.state.get(param, {}) for group in groups for param in group["params"]}
        heeds = {param: float(state.get("heed", 0)) for param, state in states.items() if step_count(state)}
        matrices = [p for p, group in starting.items() if group["role"] == "matrix" and p.ndim > 1]
        norms = self._measure(matrices, L2Ball(1))
        for param, kind in paces.kinds_of([*starting], groups, heeds, self._measure).items():
            group, norm = starting[param], norms.get(param, math.nan)
            pace = group.get("pace") or paces.pace_of(group["role"], kind, unit_of(group), param.shape, norm)
            states[param]["pace"].fill_(pace)
            states[param]["heed"].fill_(paces.HEEDS[kind])

    def _measure(self, params: list[Tensor], within: Any, function: Any = None) -> dict[Tensor, float]:
        """Return how much of a set each parameter uses, or a function of weights as the set sees them."""
        task = Task(Settings(1.0), as_stacked(within), params, [START] * len(params))
        found = dict[Tensor, float]()
        for bucket in plan([task], self.process_group):
            x = bucket.stack_up(shards(bucket.params))
            sizes = bucket.measure(lambda each, x: (function or each.usage_stack)(x), x)
            found.update(zip(bucket.params, sizes, strict=True))
        return found

    def update(self, x: Tensor, grad: Tensor, constraint: Any, group: Group, state: State) -> Tensor:
        """Move towards a vertex, by lr times the parameter's pace and trust."""
        beta, stacked = paces.momentum(group["momentum"], state["step"]), as_stacked(constraint)
        m = average(state, "momentum_buffer", grad, beta)
        squares = grad.square().sum(), state.get("momentum_buffer", grad).square().sum()
        if group["nesterov"]:
            m = (1 - beta) * grad + beta * m
        reach = (x * m).sum().abs() / m.abs().sum() / step if (step := sets.head_step_of(group)) else None
        kept = [state[name] for name in paces.SCALARS]
        multiple = paces.multiple(*squares, kept, beta, state["step"], reach)
        if stacked.entrywise:  # the average would go on driving a dead unit's bias down
            m = m * (grad != 0)
        if not m.any():
            return x
        s = idle.pin(balanced_lmo(stacked, m[None])[0], x, m, constraint)
        eta = min(1, group["lr"] / self._width(group) * float(multiple))
        return idle.restore(x + eta * (s - x), x, m, constraint)

    def _quick_settings(self, group: Group) -> Settings:
        settings = Settings.of(group, Averaging.momentum(group["momentum"], group["nesterov"]), "fixed")
        width = self._width(group)
        return settings._replace(
            lr=settings.lr / width,
            weight_decay=settings.weight_decay * width,
            scalars=paces.SCALARS,
            own_move=_move_for(sets.head_step_of(group)),
            beta_at=paces.momentum,
        )

    def _width(self, group: Group) -> float:
        if (constraint := constraint_of(group)) is None:
            raise ValueError("SpectralFW leaves no parameter free, but a group's constraint was set to None")
        key = group.get(own_key(group, "unit")), *map(id, group["params"][:1])
        known = vars(self).setdefault("_widths", {})
        if known.get(key, (None,))[0] is not constraint:
            known[key] = constraint, sets.width_of(group, constraint)
        return known[key][1]

    def _under_a_rule(self, group: Group, native: bool) -> Group:
        steps = {} if native else {"constraint": StepsOnly(constraint_of(group))}
        return steps | {own_key(group, "chosen"): None}

    def _role_and_step(self, param: Tensor, group: Group, state: State) -> tuple[str | None, float | None]:
        if not state.get("pace"):
            return group["role"], None
        length = float(group["lr"] * state["pace"]) * unit_of(group).diameter(param.shape) / 2
        return group["role"], float(length / whole(param).to(working_dtype(param.dtype)).norm())

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load state, options and sets. Where the saved groups differ, the parameters go by their names."""
        if not (state_dict.get("param_groups") and "state" in state_dict):
            return super().load_state_dict(state_dict)
        before = self.param_groups
        self.param_groups, saved, sources = migration.regrouped(before, state_dict)
        try:
            super().load_state_dict(saved)
        except Exception:
            self.param_groups = before
            raise
        self._former_groups = sources


@functools.cache
def _move_for(head_step: float | None) -> Any:
    """Return the same function for groups that step alike, so that they share buckets."""
    return functools.partial(_move, head_step)


def _move(head_step: float | None, problem: Subproblem) -> list[Record]:
    """Do `SpectralFW.update` for a bucket."""
    bucket, g, name = problem.bucket, problem.g, problem.bucket.settings.averaging.average
    norms = torch.stack(torch._foreach_norm([*g, *(bucket.buffers(name) if name else g)]))
    now, mean = bucket.total([norms.square_()])[0].chunk(2)
    entries = [state[name] for name in paces.SCALARS for state in bucket.states]
    kept = torch.stack(entries).chunk(3)
    reach = None
    if head_step:
        along, size = bucket.sums(dots(problem.x, problem.m), [lp_norm(m, 1) for m in problem.m])
        reach = along.abs_() / size / head_step
    multiples = paces.multiple(now, mean, kept, bucket.settings.averaging.beta, bucket.step, reach)
    torch._foreach_copy_(entries[-len(now) :], kept[-1].unbind())
    if bucket.constraint.entrywise:
        pairs = zip(problem.m, bucket.stack_up(g), strict=True)
        problem.m = [idle.keep_where_nonzero(each, of, out=torch.empty_like(each)) for each, of in pairs]
    return problem.step_to_vertex(balanced_lmo, multiples)


def _give_role(group: Group, found: sets.Assignment) -> None:
    """Give a group its role and unit, and a set if it has none. A lazy parameter waits for its shape."""
    lazy = any(map(is_lazy, group["params"]))
    ours = group["constraint"] is None or (is_split(group) and chosen_width(group))
    group.update({own_key(group, "unit"): None if lazy else repr(found.unit), own_key(group, "chosen"): None})
    group["role"] = group["role"] if lazy else found.role
    if ours:
        radius = group["radius"]
        widen(group, sets.WIDTHS[found.role] if radius is None else radius / sets.MATRIX_STEP)
