"""The update rules for a whole bucket: from x, m and H to the new x. Only a long loop reads the device."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...constraints.numerics import divide, peak, rows, tuned_for_cpu
from .._step import idle
from .._step.remembered import NORMAL
from .._step.whole import Record, decayed
from ..choices import projects_in_metric
from . import feasibility, projection
from .buckets import SMALL, Bucket


class Subproblem:
    """Minimise ⟨m, y − x⟩ + ⟨y − x, H(y − x)⟩ / (2·lr) over y, for each parameter of a bucket.

    Building it counts the step, and adds the gradients `g` to the averages.
    `m` is `bias` times the corrected average. That costs no pass, because `lr` makes up for it.
    """

    def __init__(self, bucket: Bucket, x: list[Tensor], g: list[Tensor]) -> None:
        torch._foreach_add_([state["step"] for state in bucket.states], 1)
        self.bias, self._root = bucket.settings.averaging.biases(bucket.step)
        self.bucket, self.x, self.g, self.lr = bucket, x, g, bucket.settings.lr * self._root / self.bias
        self.m, self.h, self._zero = self._direction(), self._metric(), x[0].new_zeros(())

    def _direction(self) -> list[Tensor]:
        """Return the stacks of m, or of Nesterov's (1 − β)·g + β·m."""
        bucket, rule = self.bucket, self.bucket.settings.averaging
        if rule.average is None:
            return bucket.stack_up(self.g)
        torch._foreach_lerp_(m := bucket.buffers(rule.average), self.g, 1 - rule.beta)
        ahead = (1 - rule.beta) * (1 - rule.beta**bucket.step) * rule.nesterov
        return bucket.stack_up(torch._foreach_lerp(m, self.g, ahead / (ahead + rule.beta)) if ahead else m)

    def _metric(self) -> Any:
        """Return the stacks of H's diagonal, or None for the identity."""
        if (rule := self.bucket.settings.averaging).squares is None:
            return None
        v = self.bucket.buffers(rule.squares)
        if rule.decay != 1:
            torch._foreach_mul_(v, rule.decay)
        torch._foreach_addcmul_(v, self.g, self.g, rule.weight)
        h = [stack.sqrt() for stack in self.bucket.stack_up(v)]
        torch._foreach_add_(h, rule.eps * self._root)
        if self.bucket.constraint is not None:  # the square of a huge gradient is infinite, and 0·∞ is NaN
            torch._foreach_clamp_max_(h, torch.finfo(h[0].dtype).max * 1e-8)
        return h

    def solve(self) -> list[Record]:
        """Overwrite x with the new weights, which lie in their sets."""
        bucket, x, settings, constraint = self.bucket, self.x, self.bucket.settings, self.bucket.constraint
        if settings.keep != 1 and (constraint is None or constraint.at_origin):
            torch._foreach_mul_(x, settings.keep)
        elif settings.keep != 1:
            torch._foreach_copy_(x, bucket.on_whole(partial(decayed, keep=settings.keep), x))
        if constraint is None:
            self._descended(out=x)
            return []
        loops = settings.method == "frank_wolfe" and settings.max_inner_steps > 1
        start = [each.clone() for each in x] if idle.is_restored(constraint, loops) else []
        rules: dict[Any, Any] = {"frank_wolfe": Subproblem._slide, "projection": Subproblem._projected_step}
        seen = self._seen() if start and settings.method == "projection" else self.m
        records = (settings.own_move or rules.get(settings.method, Subproblem.step_to_vertex))(self)
        if start and constraint.at_origin:  # entry by entry, so no shard needs the others
            torch._foreach_copy_(x, list(map(partial(idle.restored, constraint), x, start, seen)))
        elif start:
            torch._foreach_copy_(x, bucket.on_whole(idle.restored, x, start, seen))
        if settings.method != "projection":
            feasibility.trim(bucket, x)
        return records

    def _seen(self) -> list[Tensor]:
        """Return stacks that are zero where there has never been a gradient, as far as the averages tell."""
        averaging = self.bucket.settings.averaging
        return self.bucket.stacked(averaging.squares) if averaging.squares else self.m

    def _slide(self) -> list[Record]:
        """As `_dcfw.slide`, but a tensor that has stopped takes steps of 0, and finds the same gap again."""
        bucket, cap, r = self.bucket, self.bucket.settings.max_inner_steps, self.m
        supports = cap > 1 and idle.is_masked(bucket.constraint) and bucket.ask("support_stack", r)
        d, room = ([torch.empty_like(x) for x in self.x] for _ in range(2))
        inverse_lr, moves = 1 / max(self.lr, torch.finfo(d[0].dtype).tiny), list[Tensor]()
        for done in range(1, cap + 1):
            self._offsets(list(map(torch.mul, r, supports)) if supports else r, out=d)
            hd = list(map(torch.mul, self.h, d)) if self.h else d
            gap, curvature = bucket.sums(dots(r, d), dots(d, hd))
            if done == 1:
                first, enough = gap, self._threshold(gap)
            moves.append(gap > enough)
            steps = self._advance(d, self.lr * gap / curvature, moves[-1], gap)
            asks = bucket.settings.reads_back and (done in (4, 8) or done % 16 == 0)
            if done == cap or (asks and not moves[-1].any()):
                break
            terms = zip(room, r, steps, hd, strict=True)
            r = [torch.addcmul(*each, value=-inverse_lr, out=out) for out, *each in terms]
        return [Record(bucket.params, first, self.bias, moves, done * len(bucket.params))]

    def _threshold(self, gap: Tensor) -> Tensor:
        if not isinstance(inner_tol := self.bucket.settings.inner_tol, str):
            return gap.clamp(min=0).mul_(inner_tol)
        saved = self.bucket.buffers("tolerance")
        epsilon, first = torch.stack(saved).to(gap), gap / self.bias
        epsilon = torch.where((first > 0) & ((epsilon == 0) | (first < epsilon)), 0.8 * first, epsilon)
        torch._foreach_copy_(saved, epsilon.unbind())
        return epsilon * (self.bias / 2)

    def step_to_vertex(self, oracle: Any = None, multiples: Tensor | None = None) -> list[Record]:
        """As `StochasticFW.update`. A fixed step may have a multiple for each parameter."""
        bucket, m, lr, rescale = self.bucket, self.m, self.bucket.settings.lr, self.bucket.settings.method
        d = self._offsets(m, [torch.empty_like(x) for x in self.x], oracle)
        gap, size = bucket.sums(dots(m, d), dots(m, m) if rescale == "gradient" else list(map(peak, m)))
        if rescale == "gradient":
            eta = (size / bucket.sums(dots(d, d))[0]).sqrt_().mul_(lr / self.bias)
        elif rescale == "diameter":
            eta = lr / bucket.diameters(gap)
        elif multiples is not None:
            eta = multiples.mul_(min(lr, torch.finfo(gap.dtype).max))
        else:
            eta = torch.full_like(gap, min(lr, 1))
        self._advance(d, eta, moves := size > 0, gap)
        return [Record(bucket.params, gap, self.bias, [moves], len(bucket.params))]

    def _offsets(self, r: list[Tensor], out: list[Tensor], oracle: Any = None) -> list[Tensor]:
        """Return y − lmo(r). On a box it builds no vertex, which would make a step 1.7 times as long."""
        if limits := self.bucket.constraint.limits:
            for y, each, d in zip(self.x, r, out, strict=True):
                torch.add(y, torch.sign(each, out=d), alpha=(limits[1] - limits[0]) / 2, out=d)
            if middle := sum(limits) / 2:
                torch._foreach_sub_(out, middle)
        else:
            vertices = self.bucket.on_whole(oracle, r) if oracle else self.bucket.ask("lmo_stack", r)
            for y, s, d in zip(self.x, vertices, out, strict=True):
                torch.sub(y, s, out=d)
        freezes = idle.freezes(self.bucket.constraint, self.bucket.settings)
        return list(map(idle.keep_where_nonzero, out, r, out)) if freezes else out

    def _advance(self, d: list[Tensor], step: Tensor, active: Tensor, gap: Tensor) -> list[Tensor]:
        """Do y −= min(1, step)·d for the active parameters, and return those factors for each stack."""
        # Adding 0·gap turns a non-finite gradient into a NaN step, where the cap would have hidden it.
        steps = self.bucket.spread(step.clamp_(max=1).where(active, self._zero).add_(gap, alpha=0), d)
        torch._foreach_addcmul_(self.x, d, steps, -1)
        return steps

    def _descended(self, out: list[Any]) -> list[Tensor]:
        """Solve the subproblem with no set: x − lr·m/H."""
        terms = zip(out, self.x, self.m, self.h or out, strict=True)
        if self.h:
            return [torch.addcdiv(x, m, h, value=-self.lr, out=y) for y, x, m, h in terms]
        return [torch.add(x, m, alpha=-self.lr, out=y) for y, x, m, _ in terms]

    def _projected_step(self) -> list[Record]:
        """As `_dcfw.projected_step`."""
        bucket, xs, (size,) = self.bucket, self.x, self.bucket.sums(list(map(peak, self.m)))
        if bucket.constraint.entrywise:
            feasibility.project(bucket, ys := self._descended(out=xs))
        elif not self.h:
            ys = projection.nearest(bucket, self._descended(out=[None] * len(xs)), xs)
        elif projects_in_metric(bucket.constraint):
            ys = bucket.ask("project_from_stack", self._descended(out=[None] * len(xs)), xs, self.h)
        elif NORMAL in bucket.settings.remembers:
            ys = self._with_last_normal()
        else:
            ys = projection.nearest(bucket, self._corrected(), xs)
        all_move = tuned_for_cpu(size.device) and size.all()
        for x, y, each in zip(xs, ys, bucket.spread(size, xs), strict=True):
            if y is not x and not all_move:
                torch.where(each == 0, x, y, out=y)  # projecting a member would round it
            torch.add(y, each, alpha=0, out=x)  # projecting would hide an infinite gradient
        return []

    def _with_last_normal(self) -> list[Tensor]:
        """Here m and H carry their biases, and n does not."""
        bucket, ns = self.bucket, self.bucket.stacked(NORMAL)
        for seen, h, n in zip(self._seen(), self.h, ns, strict=True):
            h.clamp_(min=idle.keep_where_nonzero(n, seen, out=n).abs().mul_(self._root))
        zs = list(torch._foreach_add(self.m, ns, alpha=self.bias))
        given = bucket.norms(zs) / self.bias
        for x, h, z in zip(self.x, self.h, zs, strict=True):
            torch.addcdiv(x, z, h, value=-self.lr, out=z)
        projection.with_multipliers(bucket, zs, self.x, ns, given, masks=False)
        bucket.unstack(ns, bucket.buffers(NORMAL))
        return zs

    def _corrected(self) -> list[Tensor]:
        """Return the point for the second projection."""
        bucket, xs, ms, hs = self.bucket, self.x, self.m, self.h
        rho = divide(bucket.norms(zs := list(map(torch.div, ms, hs))), bucket.norms(ms)).mul_(self.lr)
        for x, m, each, z in zip(xs, ms, rhos := bucket.spread(rho, xs), zs, strict=True):
            torch.addcmul(x, m, each, value=-1, out=z)
        ys = projection.nearest(bucket, zs, xs)
        for x, m, h, seen, each, z, y in zip(xs, ms, hs, self._seen(), rhos, zs, ys, strict=True):
            normal = torch.div(idle.keep_where_nonzero(z.sub_(y), seen, out=z), each + (each == 0), out=y)
            h.add_(normal.abs(), alpha=self.lr / bucket.settings.lr)
            z.add_(x).addcdiv_(normal.add_(m), h, value=-self.lr)
        return zs


def dots(left: list[Tensor], right: list[Tensor]) -> list[Tensor]:
    """Return the inner product of each pair of slices, for each pair of stacks."""
    pairs = zip(map(rows, left), map(rows, right), strict=True)
    return [a[0].dot(b[0])[None] if len(a) == 1 and a.numel() >= SMALL else (a * b).sum(1) for a, b in pairs]
