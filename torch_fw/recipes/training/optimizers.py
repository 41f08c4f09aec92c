"""A recipe's optimizer and schedule, and how well the weights keep to its sets."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn

from ... import optim
from ...constraints import Constraint
from ...constraints.adapter import as_stacked
from ...optim.options import constraint_of
from ..config.schema import Config, OptimizerConfig

_KINDS: dict[str, Callable[..., torch.optim.Optimizer]] = {
    "dcfw": optim.DCFW,
    "adam_fw": optim.AdamFW,
    "adagrad_fw": optim.AdagradFW,
    "stochastic_fw": optim.StochasticFW,
    "frank_wolfe": optim.StochasticFW,
    "sgd": torch.optim.SGD,
    "adamw": torch.optim.AdamW,
}


def optimizer_options(config: OptimizerConfig) -> dict[str, Any]:
    """Return the options that the chosen optimizer takes. It ignores the others, so a sweep can mix kinds."""
    taken = inspect.signature(_KINDS[config.name]).parameters
    given = {name: value for name, value in asdict(config).items() if name in taken and value is not None}
    given.pop("constraint", None)
    if not config.fused:
        del given["fused"]  # to PyTorch, False also rules out its default of foreach
    if "betas" in given:
        given["betas"] = tuple(given["betas"])
    if config.name == "frank_wolfe":  # the baseline of Maskan et al.; `schedule_factor` adds 2/(t + 1)
        return given | {"lr": 1.0, "momentum": 0.0, "rescale": None}
    defaults = {"sgd": {"lr": 0.1, "momentum": 0.9}, "stochastic_fw": {"rescale": None}}
    return defaults.get(config.name, {}) | given  # type: ignore[operator]


def _groups(model: nn.Module, config: OptimizerConfig) -> list[dict[str, Any]]:
    rules = [
        optim.Rule(**{k: v for k, v in asdict(rule).items() if v is not None or k != "lr"})
        for rule in config.rules
    ]
    groups = []
    for group in optim.parameter_groups(model, rules):
        named = list(zip(group.pop("param_names"), group.pop("params"), strict=True))
        if "constraint" in group:
            groups.append({"params": named, **group})
            continue
        free = {name for name, param in named if config.apply_to == "matrices" and param.ndim < 2}
        groups.append(
            {"params": [each for each in named if each[0] not in free], "constraint": config.constraint}
        )
        groups.append({"params": [each for each in named if each[0] in free], "constraint": None})
        if "weight_decay" in inspect.signature(_KINDS[config.name]).parameters:
            groups[-1]["weight_decay"] = 0.0
    return [group for group in groups if group["params"]]


def build_optimizer(model: nn.Module, config: OptimizerConfig) -> torch.optim.Optimizer:
    """Return the optimizer. The baselines carry the sets too, as text, but only to be measured against."""
    groups = _groups(model, config)
    for group in groups:
        group["constraint"] = None if group["constraint"] is None else str(group["constraint"])
    try:
        return _KINDS[config.name](groups, **optimizer_options(config))
    except RuntimeError as error:  # fused=True without what it needs
        raise ValueError(f"optimizer: {error}") from None


def schedule_factor(config: Config, step: int, total: int) -> float:
    """Return the multiple of lr for a step counted from 0. It keeps no state, so a resume needs none."""
    factor = min(1.0, (step + 1) / (config.warmup_steps + 1))
    if config.schedule == "frank_wolfe" or config.optimizer.name == "frank_wolfe":
        return factor * 2 / (step + 2)
    if config.schedule == "cosine":
        return factor * (1 + math.cos(math.pi * step / total)) / 2
    return factor


@torch.no_grad()
def violations(optimizer: torch.optim.Optimizer) -> dict[str, float]:
    """Return the most that any weight must move to be inside, and the share of weights that must move."""
    largest, outside, count = 0.0, 0, 0
    for group in optimizer.param_groups:
        constraint = constraint_of(group)
        for param in group["params"]:
            x = (
                param - optimizer.state.get(param, {}).get("center", param)
                if group.get("centered")
                else param
            )
            if constraint is not None and (moves := _moves(constraint, x)) is not None:
                largest = max(largest, float(moves.max()))
                outside, count = outside + int(moves.count_nonzero()), count + moves.numel()
    return {"max_violation": largest, "share_outside": outside / max(1, count)}


def _moves(constraint: Constraint, x: Tensor) -> Tensor | None:
    try:
        constraint.check_shape(x.shape)
    except ValueError:
        return None  # only a baseline gets this far with a set that does not fit
    return (x - (constraint.project(x) if as_stacked(constraint).entrywise else constraint.repair(x))).abs()
