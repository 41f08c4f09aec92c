"""A recipe's optimizer and schedule, and how well the weights keep to its sets."""

import math
import re
from collections import Counter
from dataclasses import asdict
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ... import optim
from ...constraints import Constraint, Intersection
from ...constraints.adapter import as_stacked
from ...optim.options import constraint_of
from ..config.schema import BASELINES, OPTIONS, Config, OptimizerConfig
from .muon import MuonWithAdamW

_OURS = {
    "dcfw": "DCFW",
    "adam_fw": "AdamFW",
    "adagrad_fw": "AdagradFW",
    "stochastic_fw": "StochasticFW",
    "frank_wolfe": "StochasticFW",
    "spectral_fw": "SpectralFW",
}
_TRAPEZOID_FALL = 0.6


def optimizer_options(config: OptimizerConfig) -> dict[str, Any]:
    """Return the options that the chosen optimizer takes. It ignores the others, so a sweep can mix kinds."""
    given = {name: value for name in OPTIONS[config.name] if (value := getattr(config, name)) is not None}
    if not config.fused and config.name in BASELINES:
        given.pop("fused", None)  # to PyTorch, False also rules out its default of foreach
    if "betas" in given:
        given["betas"] = tuple(given["betas"])
    if config.name == "frank_wolfe":  # the baseline of Maskan et al.; `schedule_factor` adds 2/(t + 1)
        return given | {"lr": 1.0, "momentum": 0.0, "rescale": None}
    defaults = {"sgd": {"lr": 0.1, "momentum": 0.9}, "stochastic_fw": {"rescale": None}}
    return defaults.get(config.name, {}) | given  # type: ignore[operator]


def _rules(config: OptimizerConfig, without: tuple[str, ...] = ()) -> list[optim.Rule]:
    rules = []
    for rule in config.rules:
        given = {key: value for key, value in asdict(rule).items() if not (value is None or key in without)}
        given["constraint"] = rule.constraint
        rules.append(optim.Rule(**given))
    return rules


def _groups(model: nn.Module, config: OptimizerConfig) -> list[dict[str, Any]]:
    groups = []
    for group in optim.parameter_groups(model, _rules(config)):
        named = list(zip(group.pop("param_names"), group.pop("params"), strict=True))
        if "constraint" in group:
            groups.append({"params": named, **group})
            continue
        free = {name for name, param in named if config.apply_to == "matrices" and param.ndim < 2}
        groups.append(
            {"params": [each for each in named if each[0] not in free], "constraint": config.constraint}
        )
        spared = [each for each in named if each[0] in free]
        groups.append({"params": spared, "constraint": None, "weight_decay": 0.0})
    return [group for group in groups if group["params"]]


def build_optimizer(
    model: nn.Module, config: OptimizerConfig, process_group: Any = None
) -> torch.optim.Optimizer:
    """Return the optimizer. The baselines carry the sets too, as text, for `violations` to measure."""
    options = optimizer_options(config)
    if process_group is not None and config.name in _OURS:
        options["process_group"] = process_group
    if config.name == "spectral_fw":
        return optim.SpectralFW(model, rules=_rules(config), **options)
    groups = _groups(model, config)
    for group in groups:
        group["constraint"] = None if group["constraint"] is None else str(group["constraint"])
    baselines: dict[str, Any] = {"sgd": torch.optim.SGD, "adamw": torch.optim.AdamW}
    baselines["muon"] = partial(MuonWithAdamW, model)
    try:
        optimizer = (baselines.get(config.name) or getattr(optim, _OURS[config.name]))(groups, **options)
    except RuntimeError as error:  # fused=True without what it needs
        raise ValueError(f"optimizer: {error}") from None
    if config.name in BASELINES and config.enforce:
        _enforce(optimizer, model, config)
    if config.name in BASELINES:
        # Its state holds no centres. A resumed run, too, builds its optimizer on the first weights.
        centered = [group["params"] for group in optimizer.param_groups if group.get("centered")]
        optimizer.first_weights = {param: param.detach().clone() for each in centered for param in each}
    return optimizer


def _enforce(optimizer: torch.optim.Optimizer, model: nn.Module, config: OptimizerConfig) -> None:
    rules = _rules(config, without=("lr", "weight_decay"))  # the groups have those
    # Only a group that comes from a rule says whether it is centered.
    groups = [group for group in optimizer.param_groups if "centered" not in group and group["constraint"]]
    rest = {id(param) for group in groups for param in group["params"]}
    if rules:
        optim.constrain(optimizer, model, rules)
    if rest:
        try:
            optim.constrain(optimizer, model, [(lambda _, param: id(param) in rest, config.constraint)])
        except ValueError as error:
            spare = "; optimizer.apply_to=matrices leaves vectors free" * (config.apply_to == "all")
            raise ValueError(f"optimizer.constraint: {error}{spare}") from None


def describe_optimizer(optimizer: torch.optim.Optimizer, config: OptimizerConfig) -> str:
    """Return the optimizer's name with the options that it really has, its own defaults included."""
    own = {name: optimizer.defaults.get(name) for name in OPTIONS[config.name]}
    if "subproblem" in own:  # a resumed run keeps its own, which need not be today's default
        own["subproblem"] = optimizer.param_groups[0]["subproblem"]
    options = {name: value for name, value in own.items() if value is not None and value is not False}
    options |= optimizer_options(config)
    decay = config.weight_decay
    if decay and all(group.get("weight_decay") != decay for group in optimizer.param_groups):
        options["weight_decay"] = f"{decay} unused"  # by a run that began without it, or under rules
    shown = [f"{name}={value}" for name, value in options.items() if name != "fused" or value]
    return f"{config.name}({', '.join(shown)})"


def describe_sets(optimizer: torch.optim.Optimizer, config: OptimizerConfig) -> str:
    """Return the sets and how many tensors each holds. Where there are many, only their kinds."""
    sets = [constraint_of(group) for group in optimizer.param_groups for _ in group["params"]]
    counts = Counter("no set" if each is None else str(each) for each in sets)
    if len(counts) > 4:
        counts = Counter("no set" if each is None else _kind(each) for each in sets)
    listed = ", ".join(f"{name} × {count}" for name, count in counts.items())
    if config.name in _OURS:
        return f"in {listed}"
    return f"held to {listed}" if config.enforce else f"unconstrained, measured against {listed}"


def _kind(constraint: Constraint) -> str:
    if isinstance(constraint, Intersection):
        return " & ".join(map(_kind, constraint.sets))
    names = re.findall(r"(\w+)\(", str(constraint))
    return "(".join(names) + ")" * (len(names) - 1)


def schedule_factor(config: Config, step: int, total: int) -> float:
    """Return the multiple of lr for a step counted from 0. It keeps no state, so a resume needs none."""
    factor = min(1.0, (step + 1) / (config.warmup_steps + 1))
    if config.schedule == "frank_wolfe" or config.optimizer.name == "frank_wolfe":
        return factor * 2 / (step + 2)
    if config.schedule == "cosine":
        return factor * (1 + math.cos(math.pi * step / total)) / 2
    if config.schedule == "trapezoid":
        return factor * min(1.0, (1 - step / total) / _TRAPEZOID_FALL)
    return factor


def gap(optimizer: torch.optim.Optimizer) -> dict[str, float]:
    """Return the Frank-Wolfe gap, unless the optimizer keeps no set that has an oracle."""
    try:
        return {"gap": float(optim.gap(optimizer))}
    except (TypeError, ValueError):
        return {}


@torch.no_grad()
def violations(optimizer: torch.optim.Optimizer) -> dict[str, float]:
    """Return the most that any weight must move to be inside, and the share of weights that must move."""
    largest, outside, count = 0.0, 0, 0
    for group in optimizer.param_groups:
        constraint = constraint_of(group)
        for param in group["params"]:
            x = param - _center(optimizer, param) if group.get("centered") else param
            if constraint is not None and (moves := _moves(constraint, x)) is not None:
                largest = max(largest, float(moves.max()))
                outside, count = outside + int(moves.count_nonzero()), count + moves.numel()
    return {"max_violation": largest, "share_outside": outside / max(1, count)}


def _center(optimizer: torch.optim.Optimizer, param: Tensor) -> Tensor:
    state, first = optimizer.state.get(param, {}), getattr(optimizer, "first_weights", {}).get(param, param)
    return state.get("center", first)


def _moves(constraint: Constraint, x: Tensor) -> Tensor | None:
    x = x.cpu() if x.device.type == "mps" else x  # MPS lacks the factorisations of matrix sets
    try:
        constraint.check_shape(x.shape)
    except ValueError:
        return None  # only a baseline gets this far with a set that does not fit
    return (x - (constraint.project(x) if as_stacked(constraint).entrywise else constraint.repair(x))).abs()
