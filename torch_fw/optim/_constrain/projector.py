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
from ...constraints.numerics import full_precision, show_non_finite, working_dtype
from .._check import Checker
from .._fast import feasibility, projection
from .._fast.buckets import Bucket, Stack, dense_gradient
from .._fast.plan import Planner
from .._ranks.layout import local, spread_like
from .._step.remembered import BASIS
from .._step.settings import JointRule, Settings, State
from ..choices import choices
from ..options import Group
from .bindings import OPTIONS


def settings_of(group: Group) -> Settings:
    own = choices(group["constraint"])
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
        hides=own.pull > 0,
        remembers=(BASIS,) * own.keeps_basis,
    )


class Rows:
    """A copy of the rows that a sparse gradient touches, which stands in for their table during a step."""

    def __init__(self, bucket: Bucket, table: Any, state: State) -> None:
        self.table, self._state, self._grad = table, state, table.grad.coalesce()
        self.at = self._grad.indices()[0]
        self._own = {name: value[self.at] for name, value in state.items() if value.shape == table.shape}
        self.weights = table[self.at]
        self.weights.grad = self._grad.values()
        self.bucket = replace(bucket, stacks=[Stack(bucket.constraint, [self.weights], [state | self._own])])

    def gradient(self) -> Tensor:
        """Return that of the copy, as a sparse one for the table."""
        given: Any = self._grad.indices(), self.weights.grad, self.table.shape
        return torch.sparse_coo_tensor(*given, is_coalesced=True, check_invariants=False)

    def write(self) -> None:
        self.table[self.at] = self.weights
        for name, value in self._own.items():
            self._state[name][self.at] = value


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
        self.checker, self._planner = Checker(), Planner()
        self._started: list[_Step] = []
        self._swapped: list[tuple[Tensor, Any, Any]] = []  # a parameter, the user's gradient, and ours

    def _groups(self) -> list[Group]:
        return self.groups

    def _prepare(self, new: set[int]) -> bool:
        return False

    _settings = staticmethod(settings_of)

    @torch._disable_dynamo
    def before(self) -> None:
        """Refuse what is wrong, bring in the weights that lie outside, and correct the gradients."""
        self.restore()
        self._started = []
        with torch.no_grad(), full_precision():
            tasks = self.checker.check(self)
            self.checker.repair(None)
            for bucket in self._planner.plan(tasks, self.checker.is_new):
                if _goes_by_rows(bucket):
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
            step.start = [x.clone() for x in bucket.load()]
        if correction == "exact":
            descent = [-g for g in bucket.stack_up(bucket.gradients())]
            normals = bucket.ask("normal_stack", bucket.load(), descent)
            self._correct(bucket, normals)
        elif correction:
            if bucket.step == 1:
                _first_multipliers(step)
            step.given = _measured(bucket, self._correct(bucket, bucket.stacked("multiplier")))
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
                self.checker.remember()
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
                    sparse = theirs.is_sparse
                    param.grad = _sparse(bucket, param, ours, state) if sparse else spread_like(ours, param)
                    self._swapped.append((param, theirs, param.grad))
        return given

    def restore(self) -> None:
        """Give the user's gradients back."""
        for param, theirs, ours in self._swapped:
            if param.grad is ours:
                param.grad = theirs
        self._swapped.clear()


def _goes_by_rows(bucket: Bucket) -> bool:
    """Tell whether all gradients are sparse, and each row has a set of its own."""
    if not bucket.settings.by_rows or bucket.ranks:
        return False
    grads: list[Any] = [param.grad for param in bucket.params]
    sparse = all(grad.is_sparse and grad.sparse_dim() == 1 and grad._nnz() for grad in grads)
    return sparse and all(0 in bucket.constraint.independent_dims(grad.ndim) for grad in grads)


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
        torch._foreach_add_(part.buffers("multiplier"), seen, alpha=sign * 1e-14)
    seen = [given[param] if param in given else torch.zeros_like(local(param)) for param in bucket.params]
    return bucket.norms(bucket.stack_up(seen))


def _project(step: _Step) -> None:
    if step.rows:
        step.rows.weights.copy_(step.rows.table[step.rows.at])
    bucket, xs = step.bucket, step.bucket.load()
    torch._foreach_add_([state["step"] for part in bucket.stepped() for state in part.states], 1)
    if step.given is not None:
        _project_with_multipliers(step, xs)
    elif bucket.constraint.entrywise:
        feasibility.project(bucket, xs)
    else:
        ys = projection.nearest(bucket, xs, step.start or xs)
        xs = list(map(show_non_finite, ys, xs))
    bucket.store(xs)
    if step.rows:
        step.rows.write()


def _first_multipliers(step: _Step) -> None:
    """Begin with the normal part of −g, or Adam would take all of g for its scale, and remember that."""
    bucket, ns = step.bucket, step.bucket.buffers("multiplier")
    for part in bucket.stepped():
        torch._foreach_sub_(part.buffers("multiplier"), part.gradients())
    still = replace(step, given=bucket.norms(bucket.stack_up(ns)))
    _project_with_multipliers(still, [x.clone() for x in step.start])


def _project_with_multipliers(step: _Step, zs: list[Tensor]) -> None:
    ns = step.bucket.stacked("multiplier")
    # In a solid set, the optimizer is not to move an entry that has never had a gradient.
    projection.with_multipliers(step.bucket, zs, step.start, ns, step.given, step.bucket.constraint.solid)
    step.bucket.unstack(ns, step.bucket.buffers("multiplier"))
