"""The update rule of `constrain`. With P the projection, and ḡ a running average of the gradient g:

    y = x − ρ·ḡ, where ρ·‖ḡ‖ is the length of the last step
    the optimizer is given g + (y − P(y))/ρ
    x = P(the optimizer's proposal)

At rest the optimizer sees a mean of zero exactly when −ḡ is normal to the set, however it rescales what it
sees. On a smooth set the normal part of g is known without an average.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ...constraints.numerics import divide, show_non_finite, working_dtype
from ...constraints.precision import full_precision
from ...constraints.stacked import StackedSet
from .._check import Checker
from .._fast import feasibility, joint_ball
from .._fast.average import average
from .._fast.buckets import Bucket
from .._fast.inner_loop import Subproblem
from .._fast.load import Tensors, buffers, dense_gradient, load_weights, stack_up, store, with_gradients
from .._fast.move import move
from .._fast.plan import Planner
from .._ranks.layout import spread_like
from .._step import idle
from .._step.settings import Averaging, JointRule, Settings, State
from ..choices import choices
from ..options import Group
from .bindings import OPTIONS

_BETA = 0.9
#: The inner loop of `DCFW` stands in for a projection that a set lacks.
_INNER_STEPS = 32


def settings_of(group: Group) -> Settings:
    averaged, exact = group["correction"] == "averaged", group["constraint"].supports("project")
    return Settings(
        float(group["moves"]),
        Averaging.momentum(_BETA if averaged else 0),
        "projection" if exact else "frank_wolfe",
        max_inner_steps=1 if exact else _INNER_STEPS,
        maximize=group["maximize"],
        centered=group["centered"],
        capturable=True,
        joint=JointRule.of(group),
        scalars=("length",) if averaged else (),
        penalty=group["penalty"],
        carries=False,
        correction=group["correction"],
        hides=choices(group["constraint"]).pull > 0,
    )


def _by_rows(bucket: Bucket, param: Any) -> bool:
    """Tell whether the gradient is sparse, and each row has a set of its own."""
    return (
        not bucket.settings.joint
        and param.grad.is_sparse
        and 0 in bucket.constraint.independent_dims(param.ndim)
    )


def _shortest(bucket: Bucket) -> float:
    """Return the least ρ·‖ḡ‖, as a share of ‖x‖. In a much shorter step, y − P(y) would be rounding alone."""
    if any(_by_rows(bucket, param) for param in bucket.params):
        return 0.1  # the last step, of a few rows, says little of how far inside the others lie
    return max(torch.finfo(working_dtype(bucket.dtype)).eps ** 0.5, 4 * torch.finfo(bucket.dtype).eps)


def _as_last_seen(bucket: Bucket, g: Tensor, m: Tensor) -> Tensor:
    """Fill in the rows that have no gradient, so that each row's average is over the steps that saw it."""
    bias = 1 - _BETA ** (bucket.step - 1)
    torch.where(m == 0, g * bias, m, out=m)
    return torch.where(g == 0, m / (bias or 1), g)


def _with_what_is_owed(corrected: Tensor, sparse: Tensor, state: State) -> Tensor:
    """Where rows share a set, the corrections of those that a sparse gradient lacks wait for their turn."""
    total = corrected + state.get("owed", 0)
    state["owed"] = (total - total.sparse_mask(sparse.coalesce())).to(working_dtype(total.dtype))
    return total.to(corrected.dtype)


class Projector:
    """Does what comes `before` and `after` the optimizer's own step, with the stages of ours."""

    defaults, process_group = OPTIONS, None

    def __init__(self, state: dict[Tensor, State]) -> None:
        self.groups: list[Group] = []
        self.state = state
        self._checker, self._planner = Checker(), Planner()
        self._started: list[tuple[Bucket, list[Tensor]]] = []  # with the weights before the step, if needed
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

    @property
    def in_a_step(self) -> bool:
        """Whether the gradients are ours, as when a subclass's `step` calls its parent's."""
        return bool(self._swapped) and all(param.grad is ours for param, _, ours in self._swapped)

    @torch._disable_dynamo
    def before(self) -> None:
        """Refuse what is wrong, bring in the weights that lie outside, and correct the gradients."""
        self.restore()
        self._started = []
        with torch.no_grad(), full_precision():
            for bucket in self._planner.plan(self._checker.check(self), None):
                settings, start = bucket.settings, []
                if joint_ball.serves(bucket):
                    start = self._start_in_ball(bucket) if settings.correction else []
                elif bucket.repair or settings.correction or settings.method == "frank_wolfe":
                    tensors = load_weights(bucket)
                    if bucket.repair:
                        feasibility.mend(bucket, tensors.x)
                        store(bucket, tensors)
                    if settings.correction == "averaged" or settings.method == "frank_wolfe":
                        start = [x.clone() for x in tensors.x]
                    if settings.correction:
                        normals = dict(
                            zip(map(id, bucket.stacks), self._normals(bucket, tensors), strict=True)
                        )
                        for part in bucket.stepped():
                            self._correct(part, [normals[id(stack)] for stack in part.stacks])
                self._started.append((bucket, start))

    def _start_in_ball(self, bucket: Bucket) -> list[Tensor]:
        self._average(bucket)
        start = joint_ball.offsets(bucket)
        normal = joint_ball.normals(bucket, start, _shortest(bucket), 1 - _BETA**bucket.step)
        for part in bucket.stepped():
            for stack in part.stacks:
                self._correct(replace(part, stacks=[stack]), [normal(stack)])
        return start

    @torch._disable_dynamo
    def after(self) -> list[Tensor]:
        """Project the optimizer's proposals, and return those parameters."""
        self.restore()
        started, self._started = self._started, []
        with torch.no_grad(), full_precision():
            for bucket, start in started:
                if bucket.settings.correction != "averaged":  # or else the average has counted the step
                    torch._foreach_add_(
                        [state["step"] for part in bucket.stepped() for state in part.states], 1
                    )
                if joint_ball.serves(bucket):
                    joint_ball.project(bucket, start)
                    continue
                tensors = load_weights(bucket)
                if bucket.settings.correction == "averaged":
                    lengths = bucket.norms(list(torch._foreach_sub(tensors.x, start)))
                    torch._foreach_copy_([state["length"] for state in bucket.states], lengths.unbind())
                self._project(bucket, tensors.x, start)
                store(bucket, tensors)
            if started:
                self._checker.remember()
        return [param for bucket, _ in started for param in bucket.params]

    def _project(self, bucket: Bucket, y: list[Tensor], members: list[Tensor], near: bool = True) -> None:
        """Overwrite y with P(y). An inner loop starts from `members`, and spoils them."""

        def nearest(constraint: StackedSet, y: Tensor) -> Tensor:
            projected = constraint.retract_stack(y) if near else constraint.project_stack(y)
            return show_non_finite(projected, y)

        if bucket.settings.method == "frank_wolfe":
            plain = replace(
                bucket, repair=False, settings=bucket.settings._replace(averaging=Averaging.momentum(0))
            )
            away = list(torch._foreach_sub(members, y))
            move(Subproblem(plain, Tensors(members, [], [], [], [], []), away, [None] * len(y)))
            torch._foreach_copy_(y, members)
        elif bucket.constraint.entrywise:
            feasibility.project(bucket, y)
        else:
            torch._foreach_copy_(y, bucket.on_whole(nearest, y))

    @staticmethod
    def _average(bucket: Bucket) -> list[Tensor]:
        """Add the gradients to their running averages, and return the stacks of those."""
        for part in bucket.stepped():
            own = with_gradients(Tensors([], [], [], [], [], []), part)
            given = zip(part.params, own.g, own.m, strict=True)
            g = [_as_last_seen(part, g, m) if _by_rows(part, param) else g for param, g, m in given]
            m, _ = average(part, own._replace(g=g))
        return stack_up(bucket, buffers(bucket, "momentum_buffer")) if bucket.settings.joint else m

    def _normals(self, bucket: Bucket, tensors: Tensors) -> list[Tensor]:
        """Return the part of each stack's gradient that the set will undo."""
        x, stacks = tensors.x, bucket.stacks
        if bucket.settings.correction == "exact":
            g = stack_up(bucket, with_gradients(tensors, bucket).g)
            return bucket.on_whole(lambda constraint, x, g: constraint.normal_stack(x, g), x, g)
        m, shortest = self._average(bucket), _shortest(bucket)
        length = torch.stack([state["length"] for state in bucket.states]).fmax(bucket.norms(x) * shortest)
        rho = (length / bucket.norms(m)).nan_to_num_(0.0, 0.0)
        rhos = [stack.spread(*each) for stack, *each in zip(stacks, bucket.by_stack(rho), x, strict=True)]
        y = [torch.addcmul(*each, value=-1) for each in zip(x, m, rhos, strict=True)]
        normals = [each.clone() for each in y]  # P(y), at first
        self._project(
            bucket, normals, [each.clone() for each in x] if bucket.settings.reads_back else [], near=False
        )
        torch._foreach_sub_(normals, y)
        bias = bucket.settings.averaging.biases(bucket.step)[0]
        normals = [divide(normal, each * bias) for normal, each in zip(normals, rhos, strict=True)]
        if bucket.constraint.solid:  # the optimizer is not to move an entry that has never had a gradient
            normals = [
                idle.keep_where_nonzero(normal, each, out=normal)
                for normal, each in zip(normals, m, strict=True)
            ]
        return normals

    def _correct(self, bucket: Bucket, normals: list[Tensor]) -> None:
        given = [dense_gradient(param) for param in bucket.params]
        stacks = enumerate(zip(bucket.stacks, normals, strict=True))
        parts = [
            part
            for at, (stack, each) in stacks
            for part in stack.members(each.to(given[at].dtype).contiguous())
        ]
        with torch.enable_grad():  # an optimizer of second order differentiates the gradient again
            corrected = torch._foreach_add(given, parts, alpha=1 if bucket.settings.maximize else -1)
        for param, state, ours in zip(bucket.params, bucket.states, corrected, strict=True):
            if (theirs := param.grad) is None:
                continue
            if theirs.is_sparse and bucket.settings.correction == "averaged" and not _by_rows(bucket, param):
                ours = _with_what_is_owed(ours, theirs, state)
            param.grad = ours.sparse_mask(theirs.coalesce()) if theirs.is_sparse else spread_like(ours, param)
            self._swapped.append((param, theirs, param.grad))

    def restore(self) -> None:
        """Give the user's gradients back."""
        for param, theirs, ours in self._swapped:
            if param.grad is ours:
                param.grad = theirs
        self._swapped.clear()
