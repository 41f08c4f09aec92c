"""Keeps a rule by projecting, with a corrected gradient: a method of multipliers. With P the projection:

    the optimizer is given g + n, and proposes x + d
    z = x + d + ρ·n
    x = P(z)
    n = (z − x)/ρ

The multiplier n is always normal to the set. So at rest, where d has a mean of zero, −g is normal to the set
too, however the optimizer rescales what it sees. ρ is chosen so that n changes by a third of g + n.
On a smooth set n is known at once, and an optimizer that steps along the gradient needs none.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...constraints import L2Ball
from ...constraints.adapter import acts_as
from ...constraints.numerics import show_non_finite, working_dtype
from ...constraints.precision import full_precision
from .._check import Checker
from .._fast import feasibility
from .._fast.buckets import Bucket
from .._fast.load import buffers, dense_gradient, gradients, load, stack_up, stacked, store, unstack
from .._fast.plan import Planner
from .._ranks.layout import local, spread_like
from .._step import idle
from .._step.settings import JointRule, Settings, State
from ..choices import choices
from ..options import Group
from .bindings import OPTIONS
from .rows import Rows, goes_by_rows

#: The multiplier follows the gradient over about so many steps.
_MEMORY = 3


def settings_of(group: Group) -> Settings:
    return Settings(
        float(group["moves"]),
        method="projection",
        maximize=group["maximize"],
        centered=group["centered"],
        capturable=True,
        joint=JointRule.of(group),
        penalty=group["penalty"],
        carries=False,
        correction=group["correction"],
        by_rows=group.get("by_rows", False),
        hides=choices(group["constraint"]).pull > 0,
    )


@dataclass
class _Step:
    """What `after` needs to know of a bucket from before the optimizer's step."""

    bucket: Bucket
    start: list[Tensor] = field(default_factory=list)  # x
    given: Any = None  # ‖g + n‖ for each parameter
    rows: Rows | None = None  # if the bucket holds only those


class Projector:
    """Does what comes `before` and `after` the optimizer's own step, on batches of tensors."""

    defaults, process_group = OPTIONS, None

    def __init__(self, state: dict[Tensor, State]) -> None:
        self.groups: list[Group] = []
        self.state = state
        self._checker, self._planner = Checker(), Planner()
        self._started: list[_Step] = []
        self._swapped: list[tuple[Tensor, Tensor, Tensor]] = []  # a parameter, the user's gradient, and ours

    def _groups(self) -> list[Group]:
        return self.groups

    def _prepare(self, new: set[int]) -> bool:
        return False

    _settings = staticmethod(settings_of)

    @property
    def idle(self) -> set[int]:
        """The ids of the parameters that had no gradient."""
        return self._checker.skipped

    @torch._disable_dynamo
    def before(self) -> None:
        """Refuse what is wrong, bring in the weights that lie outside, and correct the gradients."""
        self.restore()
        self._started = []
        with torch.no_grad(), full_precision():
            tasks = self._checker.check(self)
            self._checker.repair(None)
            for bucket in self._planner.plan(tasks, self._checker.is_new):
                if goes_by_rows(bucket):
                    self._started += map(partial(self._start_rows, bucket), bucket.params, bucket.states)
                else:
                    self._started.append(self._start(bucket))

    def _start_rows(self, bucket: Bucket, table: Any, state: State) -> _Step:
        rows = Rows(bucket, table, state)
        step, theirs, table.grad = self._start(rows.bucket), table.grad, rows.gradient()
        self._swapped.append((table, theirs, table.grad))
        return replace(step, rows=rows)

    def _start(self, bucket: Bucket) -> _Step:
        step, correction, constraint = _Step(bucket), bucket.settings.correction, bucket.constraint
        searches = not (constraint.entrywise or constraint.smooth or acts_as(constraint, L2Ball))
        if searches or correction == "averaged":
            step.start = [x.clone() for x in load(bucket)]
        if correction == "exact":
            descent = [-g for g in stack_up(bucket, gradients(bucket))]
            normals = bucket.on_whole(lambda each, x, g: each.normal_stack(x, g), load(bucket), descent)
            self._correct(bucket, normals)
        elif correction:
            if bucket.step == 1:
                _first_multipliers(step)
            step.given = _measured(bucket, self._correct(bucket, stacked(bucket, "multiplier")))
        return step

    @torch._disable_dynamo
    def after(self) -> list[Tensor]:
        """Project the optimizer's proposals, and return those parameters."""
        self.restore()
        started, self._started = self._started, []
        with torch.no_grad(), full_precision():
            for step in started:
                _project(step)
            if started:
                self._checker.remember()
        return [p for step in started for p in ([step.rows.table] if step.rows else step.bucket.params)]

    def _correct(self, bucket: Bucket, normals: list[Tensor]) -> dict[Tensor, Tensor]:
        """Give the optimizer g + n, and return that for each parameter that it steps."""
        # A graph may save them, and `.data` hides from it what we write to them later.
        pairs = zip(bucket.params, bucket.members([each.data.contiguous() for each in normals]), strict=True)
        normal, given = {param: each.to(param.dtype) for param, each in pairs}, {}
        for part in bucket.stepped():
            g, n = list(map(dense_gradient, part.params)), [normal[param] for param in part.params]
            with torch.enable_grad():  # an optimizer of second order differentiates the gradient again
                corrected = torch._foreach_add(g, n, alpha=-1 if part.settings.maximize else 1)
            for param, state, ours in zip(part.params, part.states, corrected, strict=True):
                given[param], theirs = ours, param.grad
                if theirs is not None:
                    ours = (
                        _sparse(bucket, param, ours, state) if theirs.is_sparse else spread_like(ours, param)
                    )
                    self._swapped.append((param, theirs, ours))
                    param.grad = ours
        return given

    def restore(self) -> None:
        """Give the user's gradients back."""
        for param, theirs, ours in self._swapped:
            if param.grad is ours:
                param.grad = theirs
        self._swapped.clear()


def _sparse(bucket: Bucket, param: Any, corrected: Tensor, state: State) -> Tensor:
    """Keep the rows that the gradient has. Where rows share a set, the others' corrections wait."""
    pattern, shared = param.grad.coalesce(), 0 not in bucket.constraint.independent_dims(param.ndim)
    if bucket.settings.correction == "averaged" and (shared or bucket.settings.joint):
        total = corrected + state.get("owed", 0)
        state["owed"] = (total - total.sparse_mask(pattern)).to(working_dtype(total.dtype))
        corrected = total.to(corrected.dtype)
    return corrected.sparse_mask(pattern)


def _measured(bucket: Bucket, given: dict[Tensor, Tensor]) -> Tensor:
    """Return ‖g + n‖, with the optimizer's own penalty. Leave a trace of it in n, which marks the entries."""
    for part in bucket.stepped():
        sign, seen = -1 if part.settings.maximize else 1, [given[param] for param in part.params]
        if penalty := part.settings.penalty:
            seen = list(torch._foreach_add(seen, list(map(local, part.params)), alpha=sign * penalty))
            given.update(zip(part.params, seen, strict=True))
        torch._foreach_add_(buffers(part, "multiplier"), seen, alpha=sign * 1e-14)
    seen = [given[param] if param in given else torch.zeros_like(local(param)) for param in bucket.params]
    return bucket.norms(stack_up(bucket, seen))


def _project(step: _Step) -> None:
    if step.rows:
        step.rows.read()
    bucket, xs = step.bucket, load(step.bucket)
    torch._foreach_add_([state["step"] for part in bucket.stepped() for state in part.states], 1)
    if step.given is not None:
        _project_with_multipliers(step, xs)
    elif bucket.constraint.entrywise:
        feasibility.project(bucket, xs)
    else:
        ys = feasibility.projected(bucket, xs, step.start or xs)
        torch._foreach_copy_(xs, list(map(show_non_finite, ys, xs)))
    store(bucket, xs)
    if step.rows:
        step.rows.write()


def _first_multipliers(step: _Step) -> None:
    """Begin with the normal part of −g, or Adam would take all of g for its scale, and remember that."""
    bucket, ns = step.bucket, buffers(step.bucket, "multiplier")
    for part in bucket.stepped():
        torch._foreach_sub_(buffers(part, "multiplier"), gradients(part))
    still = replace(step, given=bucket.norms(stack_up(bucket, ns)))
    _project_with_multipliers(still, [x.clone() for x in step.start])


def _project_with_multipliers(step: _Step, zs: list[Tensor]) -> None:
    bucket, ns = step.bucket, stacked(step.bucket, "multiplier")
    size, pushing = bucket.norms(zs), bucket.norms(ns)
    length = _MEMORY * bucket.norms(list(torch._foreach_sub(zs, step.start)))
    # Were ρ·n much shorter, z − P(z) would be rounding alone. Were it longer, the search would start afar.
    shortest = size * max(torch.finfo(size.dtype).eps ** 0.5, 4 * torch.finfo(bucket.dtype).eps)
    rho = (length / step.given).fmin((length + size / 2) / pushing).fmax(shortest / (pushing + step.given))
    rhos, finites = bucket.spread(rho.nan_to_num_(0.0, 0.0), zs), bucket.spread(size * 0, zs)
    torch._foreach_addcmul_(zs, ns, rhos)
    xs = feasibility.projected(bucket, zs, step.start)
    for z, x, n, each, finite in zip(zs, xs, ns, rhos, finites, strict=True):
        normal = z.sub_(x).mul_(each.reciprocal().nan_to_num_(posinf=0))
        if bucket.constraint.solid:  # the optimizer is not to move an entry that has never had a gradient
            idle.keep_where_nonzero(normal, n, out=n)
        else:
            n.copy_(normal)
        torch.add(x, finite, out=z)  # a projection could hide NaN
    unstack(bucket, ns, buffers(bucket, "multiplier"))
