"""The update rules for a whole bucket: from x, m and H to the new x. Only a long loop reads the device."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...constraints.numerics import divide, peak, tuned_for_cpu
from .._step import idle
from .._step.weights import decayed
from .._step.whole import Record
from ..choices import projects_in_metric
from . import feasibility
from .subproblem import Subproblem, dots


def move(problem: Subproblem) -> list[Record]:
    """Overwrite x with the new weights, which lie in their sets."""
    bucket, x, settings = problem.bucket, problem.x, problem.bucket.settings
    constraint = bucket.constraint
    if settings.keep != 1 and (constraint is None or constraint.at_origin):
        torch._foreach_mul_(x, settings.keep)
    elif settings.keep != 1:
        torch._foreach_copy_(x, bucket.on_whole(partial(decayed, keep=settings.keep), x))
    if constraint is None:
        _descended(problem, out=x)
        return []
    grows = not constraint.at_origin or (settings.method == "frank_wolfe" and settings.max_inner_steps > 1)
    start = [each.clone() for each in x] if grows and idle.is_restored(constraint) else []
    records = (settings.own_move or _RULES.get(settings.method, step_to_vertex))(problem)
    if start and constraint.at_origin:  # entry by entry, so no shard needs the others
        torch._foreach_copy_(x, list(map(partial(idle.restored, constraint), x, start, problem.m)))
    elif start:
        torch._foreach_copy_(x, bucket.on_whole(idle.restored, x, start, problem.m))
    if settings.method != "projection":
        feasibility.trim(bucket, x)
    return records


def _lmo(constraint: Any, r: Tensor) -> Tensor:
    return constraint.lmo_stack(r)


def _slide(problem: Subproblem, r: Any = None, enough: Any = None, start: int = 0) -> list[Record]:
    """As `_dcfw.slide`, where a tensor that has stopped takes steps of 0, and finds the same gap again.

    Every so often a long loop asks which stacks still move, and goes on with those alone.
    """
    bucket, cap, h = problem.bucket, problem.bucket.settings.max_inner_steps, problem.h
    masked, r, moves = cap > 1 and idle.is_masked(bucket.constraint), r or problem.m, list[Tensor]()
    supports = masked and bucket.on_whole(lambda constraint, m: constraint.support_stack(m), problem.m)
    d, room = ([torch.empty_like(x) for x in problem.x] for _ in range(2))
    inverse_lr = 1 / max(problem.lr, torch.finfo(d[0].dtype).tiny)
    for done in range(start + 1, cap + 1):
        problem.offsets(list(map(torch.mul, r, supports)) if supports else r, _lmo, out=d)
        hd = list(map(torch.mul, h, d)) if h else d
        gap, curvature = bucket.sums(dots(r, d), dots(d, hd))
        if not moves:
            first, enough = gap, _threshold(problem, gap) if enough is None else enough
        moves.append(gap > enough)
        steps = problem.advance(d, problem.lr * gap / curvature, moves[-1], gap)
        if done == cap:
            break
        terms = zip(room, r, steps, hd, strict=True)
        r = [torch.addcmul(*each, value=-inverse_lr, out=out) for out, *each in terms]
        if bucket.settings.reads_back and (done in (4, 8) or done % 16 == 0):
            flags = iter(moves[-1].tolist())
            going = [at for at, each in enumerate(bucket.stacks) if sum(next(flags) for _ in each.params)]
            if len(going) < len(r):
                break
    record = Record(bucket.params, first, problem.bias, moves, len(moves) * len(bucket.params))
    if done == cap or not going:
        return [record]
    enough = torch.cat([bucket.by_stack(enough)[at] for at in going])
    return [record, *_slide(problem.part(going), [r[at] for at in going], enough, done)]


def _threshold(problem: Subproblem, gap: Tensor) -> Tensor:
    inner_tol = problem.bucket.settings.inner_tol
    if not isinstance(inner_tol, str):
        return gap.clamp(min=0).mul_(inner_tol)
    saved = [state["tolerance"] for state in problem.bucket.states]
    epsilon, first = torch.stack(saved).to(gap), gap / problem.bias
    epsilon = torch.where((first > 0) & ((epsilon == 0) | (first < epsilon)), 0.8 * first, epsilon)
    torch._foreach_copy_(saved, epsilon.unbind())
    return epsilon * (problem.bias / 2)


def step_to_vertex(
    problem: Subproblem, oracle: Callable[..., Tensor] = _lmo, multiples: Tensor | None = None
) -> list[Record]:
    """As `StochasticFW.update`. A fixed step may have a multiple for each parameter."""
    bucket, m, lr = problem.bucket, problem.m, problem.bucket.settings.lr
    d, rescale = problem.offsets(m, oracle, [torch.empty_like(x) for x in problem.x]), bucket.settings.method
    gap, size = bucket.sums(dots(m, d), dots(m, m) if rescale == "gradient" else list(map(peak, m)))
    if rescale == "gradient":
        eta = (size / bucket.sums(dots(d, d))[0]).sqrt_().mul_(lr / problem.bias)
    elif rescale == "diameter":
        eta = lr / bucket.diameters(gap)
    elif multiples is not None:
        eta = multiples.mul_(min(lr, torch.finfo(gap.dtype).max))
    else:
        eta = torch.full_like(gap, min(lr, 1))
    problem.advance(d, eta, moves := size > 0, gap)
    return [Record(bucket.params, gap, problem.bias, [moves], len(bucket.params))]


def _descended(problem: Subproblem, out: list[Any]) -> list[Tensor]:
    """Solve the subproblem with no set: x − lr·m/H."""
    xs, ms, lr = problem.x, problem.m, problem.lr
    if not problem.h:
        return [torch.add(x, m, alpha=-lr, out=y) for x, m, y in zip(xs, ms, out, strict=True)]
    return [torch.addcdiv(*each, value=-lr, out=y) for y, *each in zip(out, xs, ms, problem.h, strict=True)]


def _projected_step(problem: Subproblem) -> list[Record]:
    """As `_dcfw.projected_step`."""
    bucket, xs, hs = problem.bucket, problem.x, problem.h
    (size,) = bucket.sums(list(map(peak, problem.m)))
    if bucket.constraint.entrywise:
        feasibility.project(bucket, ys := _descended(problem, out=xs))
    elif not hs or projects_in_metric(bucket.constraint):
        ys = feasibility.projected(bucket, _descended(problem, [None] * len(xs)), xs, *([hs] if hs else []))
    else:
        ys = feasibility.projected(bucket, _corrected(problem), xs)
    for x, y, each in zip(xs, ys, bucket.spread(size, xs), strict=True):
        if y is not x and not (tuned_for_cpu(x.device) and each.all()):
            torch.where(each == 0, x, y, out=y)  # projecting a member would round it
        torch.add(y, each * 0, out=x)  # projecting would hide an infinite gradient
    return []


def _corrected(problem: Subproblem) -> list[Tensor]:
    """Return the point for the second projection."""
    bucket, xs, ms, hs = problem.bucket, problem.x, problem.m, problem.h
    rho = divide(bucket.norms(zs := list(map(torch.div, ms, hs))), bucket.norms(ms)).mul_(problem.lr)
    for x, m, each, z in zip(xs, ms, rhos := bucket.spread(rho, xs), zs, strict=True):
        torch.addcmul(x, m, each, value=-1, out=z)
    for x, m, h, each, z, y in zip(xs, ms, hs, rhos, zs, feasibility.projected(bucket, zs, xs), strict=True):
        normal = torch.div(idle.keep_where_nonzero(z.sub_(y), m, out=z), each + (each == 0), out=y)
        h.add_(normal.abs(), alpha=problem.lr / bucket.settings.lr)
        z.add_(x).addcdiv_(normal.add_(m), h, value=-problem.lr)
    return zs


_RULES: dict[str | None, Any] = {"frank_wolfe": _slide, "projection": _projected_step}
