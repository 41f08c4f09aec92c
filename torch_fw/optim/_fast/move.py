"""The update rules for a whole bucket: from x, m and H to the new x. Nothing is read from the device."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...constraints.numerics import divide, peak, rows, spread, tuned_for_cpu
from .._step import idle
from .._step.weights import decayed
from .._step.whole import Record
from ..choices import projects_in_metric
from . import feasibility
from .inner_loop import InnerLoop, Subproblem, dot


def move(problem: Subproblem) -> list[Record]:
    """Overwrite x with the new weights, which lie in their sets."""
    bucket, x, settings = problem.bucket, problem.x, problem.bucket.settings
    constraint = bucket.constraint
    if bucket.repair:
        feasibility.mend(bucket, x)
    if settings.keep != 1 and (constraint is None or constraint.at_origin):
        torch._foreach_mul_(x, settings.keep)
    elif settings.keep != 1:
        torch._foreach_copy_(x, bucket.on_whole(partial(decayed, keep=settings.keep), x))
    if constraint is None:
        _descend(problem)
        return []
    grows = not constraint.at_origin or (settings.method == "frank_wolfe" and settings.max_inner_steps > 1)
    start = [each.clone() for each in x] if grows and idle.is_restored(constraint) else []
    record = (settings.own_move or _RULES.get(settings.method, step_to_vertex))(problem)
    if start and constraint.at_origin:  # entry by entry, so no shard needs the others
        torch._foreach_copy_(x, list(map(partial(idle.restored, constraint), x, start, problem.m)))
    elif start:
        torch._foreach_copy_(x, bucket.on_whole(idle.restored, x, start, problem.m))
    if settings.method != "projection":
        feasibility.trim(bucket, x)
    return [record] if record else []


def _slide(problem: Subproblem) -> Record:
    """As `_dcfw.slide`, where a tensor that has stopped takes steps of 0."""
    loop, cap = InnerLoop(problem), problem.bucket.settings.max_inner_steps
    gap, curvature = loop.aim()
    first, threshold = gap, _threshold(problem, gap)
    moves = [gap > threshold]
    for done in range(1, cap + 1):
        loop.move(problem.lr * gap / curvature, moves[-1], last=done == cap)
        if done == cap or loop.all_stopped(moves[-1], done):
            break
        gap, curvature = loop.aim()
        moves.append(gap > threshold)  # one that has stopped finds the same gap again
    return Record(problem.bucket.params, first, problem.bias, moves, loop.oracle_calls)


def _threshold(problem: Subproblem, gap: Tensor) -> Tensor:
    inner_tol = problem.bucket.settings.inner_tol
    if not isinstance(inner_tol, str):
        return gap.clamp(min=0).mul_(inner_tol)
    saved = [state["tolerance"] for state in problem.bucket.states]
    epsilon, first = torch.stack(saved).to(gap), gap / problem.bias
    epsilon = torch.where((first > 0) & ((epsilon == 0) | (first < epsilon)), 0.8 * first, epsilon)
    torch._foreach_copy_(saved, epsilon.unbind())
    return epsilon * (problem.bias / 2)


def step_to_vertex(problem: Subproblem, multiples: Tensor | None = None) -> Record:
    """As `StochasticFW.update`. A fixed step may have a multiple for each parameter."""
    bucket, loop = problem.bucket, InnerLoop(problem)
    lr, rescale = bucket.settings.lr, bucket.settings.method
    size = bucket.sum([dot(rows(m), rows(m)) if rescale == "gradient" else peak(m) for m in problem.m])
    gap, squared_distance = loop.aim()
    if rescale == "gradient":
        eta = (size / squared_distance).sqrt_().mul_(lr / problem.bias)
    elif rescale == "diameter":
        eta = lr / bucket.diameters(gap)
    elif multiples is not None:
        eta = multiples.mul_(min(lr, torch.finfo(gap.dtype).max))
    else:
        eta = torch.full_like(gap, min(lr, 1))
    loop.move(eta, moves := size > 0, last=True)
    return Record(bucket.params, gap, problem.bias, [moves], loop.oracle_calls)


def _descend(problem: Subproblem) -> None:
    """Solve the subproblem with no set: x ← x − lr·m/H."""
    for x, m, h in zip(problem.x, problem.m, problem.h, strict=True):
        _descended(x, m, h, problem.lr, out=x)


def _descended(x: Tensor, m: Tensor, h: Tensor | None, lr: float, out: Tensor | None = None) -> Tensor:
    return torch.add(x, m, alpha=-lr, out=out) if h is None else torch.addcdiv(x, m, h, value=-lr, out=out)


def _projected_step(problem: Subproblem) -> None:
    """As `_dcfw.projected_step`."""
    bucket, xs, ms, hs = problem.bucket, problem.x, problem.m, problem.h
    sizes = bucket.by_stack(bucket.sum([peak(m) for m in ms]))
    if bucket.constraint.entrywise:
        _descend(problem)
        feasibility.project(bucket, ys := xs)
    elif hs[0] is None or projects_in_metric(bucket.constraint):
        zs = list(map(partial(_descended, lr=problem.lr), xs, ms, hs))
        ys = feasibility.projected(bucket, zs, xs, *([] if hs[0] is None else [hs]))
    else:
        ys = feasibility.projected(bucket, _corrected(problem), xs)
    for stack, x, y, size in zip(bucket.stacks, xs, ys, sizes, strict=True):
        if y is not x and not (tuned_for_cpu(x.device) and size.all()):
            torch.where(stack.spread(size == 0, x), x, y, out=y)  # projecting a member would round it
        torch.add(y, stack.spread(size * 0, x), out=x)  # projecting would hide an infinite gradient


def _corrected(problem: Subproblem) -> list[Tensor]:
    """Return the point for the second projection."""
    bucket, xs, ms, hs = problem.bucket, problem.x, problem.m, problem.h
    rho = divide(bucket.norms(zs := list(map(torch.div, ms, hs))), bucket.norms(ms)).mul_(problem.lr)
    rhos = list(map(spread, bucket.by_stack(rho), xs))
    for x, m, each, z in zip(xs, ms, rhos, zs, strict=True):
        torch.addcmul(x, m, each, value=-1, out=z)
    for x, m, h, each, z, y in zip(xs, ms, hs, rhos, zs, feasibility.projected(bucket, zs, xs), strict=True):
        normal = torch.div(idle.keep_where_nonzero(z.sub_(y), m, out=z), each + (each == 0), out=y)
        h.add_(normal.abs(), alpha=problem.lr / bucket.settings.lr)
        z.add_(x).addcdiv_(normal.add_(m), h, value=-problem.lr)
    return zs


_RULES: dict[str | None, Any] = {"frank_wolfe": _slide, "projection": _projected_step}
