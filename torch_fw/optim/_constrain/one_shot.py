"""`project`: the rules at once, with no optimizer."""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ...constraints.adapter import as_stacked
from ...constraints.metric import Metric, widths
from .._fast.feasibility import bring_inside
from .._ranks.layout import has_values, local, whole
from .._rules import Rules, as_module
from ..options import Group
from .fitting import Fit, add_gradient, jump, share_of_zeros
from .targets import targets_of


def project(
    model: Any,
    rules: Rules,
    *,
    batches: Iterable[Any] | None = None,
    loss: Callable[[Any], Tensor] | None = None,
) -> None:
    """Give a model its rules now and in place, frozen weights included. A call that fails changes nothing.

    Each weight becomes the nearest member of its set, or a near one if the set has no projection. With
    `batches`, a structure takes the member that is nearest as `loss(batch)` sees it: by GPTQ, or for zeros
    by ADMM. That costs a backward pass for each batch, in the model's present mode. Progress goes to stderr.

    Raises:
        ValueError: A rule does not fit or is centred, or the batches give no finite gradient.

    Examples:
        >>> model = torch.nn.Linear(8, 2)
        >>> fw.project(model, {"weight": fw.Sparse("2:4")})
        >>> int(model.weight.count_nonzero())
        8
    """
    if (batches is None) != (loss is None) or isinstance(batches, (Tensor, Mapping, str)):
        raise ValueError("give a list or loader of batches, and a function loss(batch), or else neither")
    groups = _groups(model := as_module(model), rules)
    sets = {param: as_stacked(group["constraint"]) for group in groups for param in group["params"]}
    metrics = {p: each for p in sets if loss and (each := Metric(sets[p], p.shape)).shape}
    fits = zip(metrics.items(), widths(list(metrics.values())), strict=True)
    weights = {param: Fit(param, {}, metric, width) for (param, metric), width in fits}
    if weights and loss and batches is not None:
        with _left_as_it_is(model):
            _add_gradients(model, weights, batches, loss)
    with _undone_on_error(sets) as before:
        bring_inside([group for group in groups if group["joint"]], {})
        for param in (param for group in groups if group["joint"] for param in group["params"]):
            if param in weights:
                weights[param] = weights[param]._replace(metric=share_of_zeros(param))
                local(param).copy_(before[param])
        jump(weights.values())
        bring_inside([group for group in groups if not group["joint"]], {})


def _groups(model: nn.Module, rules: Rules) -> list[Group]:
    groups = []
    for rule, members in (target for targets in targets_of(model, rules) for target in targets):
        if rule.options.get("centered"):
            advice = "give Shifted(set, center) in its place, as only its optimizer knows the centre"
            raise ValueError(f"rule {rule.match!r} is centred: {advice}")
        if (constraint := rule.constraint_for(members)) is None:
            continue
        for name, param in members:
            if nn.parameter.is_lazy(param) or not param.is_floating_point():
                raise ValueError(f"parameter {name} must hold real numbers; a lazy one needs a forward pass")
        if not (constraint.supports("project") or constraint.supports("repair")):
            raise ValueError(f"rule {rule.match!r}: {constraint!r} needs project() or contains()")
        params = [param for _, param in members]
        groups.append({"params": params, "constraint": constraint, "centered": False, "joint": rule.joint})
    return groups


def _add_gradients(model: nn.Module, weights: dict[Tensor, Fit], batches: Iterable[Any], loss: Any) -> None:
    for param in weights:
        param.requires_grad_()
    count = 0
    for count, batch in enumerate(batches, 1):
        model.zero_grad()
        with torch.enable_grad():
            if getattr(value := loss(batch), "requires_grad", False):
                value.backward()
        sums = [whole(param.grad.sum(dtype=torch.float32)) for param in weights if param.grad is not None]
        if not sums or not all(map(torch.isfinite, sums)):
            raise ValueError(f"loss gave the weights no finite gradient in batch {count}: {value!r:.80}")
        for fit in weights.values():
            add_gradient(*fit)
        print(f"project: batch {count}, loss {value.item():.4f}", end="\r", file=sys.stderr, flush=True)
    if not count:
        raise ValueError("batches is empty")
    print(f"\nproject: fitting {len(weights)} weights", file=sys.stderr)


@contextmanager
def _left_as_it_is(model: nn.Module) -> Iterator[None]:
    modules = {each: (each.training, dict(each._buffers)) for each in model.modules()}
    buffers = {each: each.clone() for each in model.buffers()}
    flags = {each: (each.requires_grad, each.grad) for each in model.parameters()}
    try:
        yield
    finally:
        for module, (training, own) in modules.items():
            module.training = training
            module._buffers.update(own)
        for buffer, values in buffers.items():
            buffer.data.copy_(values)
        for param, (flag, grad) in flags.items():
            param.requires_grad, param.grad = flag, grad


@contextmanager
def _undone_on_error(params: Iterable[Tensor]) -> Iterator[dict[Tensor, Tensor]]:
    with torch.no_grad():
        before = {param: local(param).to("cpu", copy=True) for param in params if has_values(param)}
        try:
            yield before
        except BaseException:
            for param, values in before.items():
                local(param).copy_(values)
            raise
