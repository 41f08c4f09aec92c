"""What a CUDA graph may hold. A replay repeats the launches alone, with no Python between them."""

from typing import Any

import torch

from ...constraints.adapter import as_stacked
from .._ranks.layout import is_distributed
from ..options import Group, constraint_of, describe
from .settings import Settings


def refusal(what: str, cause: str) -> RuntimeError:
    return RuntimeError(
        f"{what} cannot be captured in a CUDA graph: {cause}. Otherwise capture the forward and backward "
        "passes, and step outside the graph"
    )


def require_capturable(groups: list[Group], settings: list[Settings], optimizer: Any) -> None:
    for index, (group, own) in enumerate(zip(groups, settings, strict=True)):
        for place, param in enumerate(group["params"]):
            if param.grad is not None and (cause := _obstacle(group, own, param, optimizer)):
                raise refusal(describe(group, index, place), cause)


def _obstacle(group: Group, settings: Settings, param: torch.Tensor, optimizer: Any) -> str | None:
    constraint, lr = constraint_of(group), group.get("lr")
    if settings.method is None or settings.own_move:
        return f"there is no kernel for the update of {type(optimizer).__name__}"
    if settings.joint:
        return "the kernels take no joint rule"
    if constraint is not None and not as_stacked(constraint).limits:
        return f"only a box with numeric bounds can be, got {constraint!r}"
    if settings.correction:
        return "with this optimizer, constrain counts steps on the CPU"
    if not settings.capturable:
        return "its step count and lr would freeze, so pass capturable=True"
    if isinstance(lr, torch.Tensor) and lr.device != param.device:
        return f"its lr would freeze on {lr.device}, so put that on {param.device}"
    if optimizer.process_group is not None or is_distributed(param):
        return "ranks agree on each step through the CPU"
    return None
