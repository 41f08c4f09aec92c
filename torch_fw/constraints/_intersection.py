"""Several sets at once."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, reduce
from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor

from ._balls import L1Ball, L2Ball
from ._base import Constraint
from ._box import Box, Entrywise
from ._composite import PerOutput, PerSlice, a_set, of_all_parts
from ._linear import Sum
from ._multipliers import precise, scaled_within_box, threshold
from ._polytopes import Polytope
from ._simplex import Simplex
from .adapter import acts_as, as_stacked
from .arguments import several
from .numerics import normalized, peak, rows, widest_dtype
from .stacked import Slack, StackedSet, rtol_of

_ROUNDS, _ROUNDS_BETWEEN_READS = 1000, 4


class Intersection(StackedSet):
    """The points that lie in all of `sets`, which are convex. It is written `a & b`.

    Boxes and masks merge into one box, and a `Polytope` takes in the other linear rules. A cone, such as
    `NonNegative()`, with a ball that suits it has an oracle, and two projections in turn are exact. A sum, a
    simplex, an ℓ1 or an ℓ2 ball within a box has one multiplier. Any other mix goes by Dykstra's method.
    """

    sets: Annotated[Sequence[Constraint], several(a_set)]

    def __post_init__(self) -> None:
        super().__post_init__()
        nested = (each.sets if isinstance(each, Intersection) else [each] for each in self.sets)
        vars(self)["sets"] = tuple(part for parts in nested for part in parts)
        for each in self.sets:
            if not each.convex:
                cause = f"{self!r}: only convex sets can be joined with &, and {each!r} is not"
                raise ValueError(f"{cause}. The one exception is Integers with Sparse or Masked")
            for member in ("contains", "project"):
                if not each.supports(member) and not (member == "project" and self._ball):
                    raise ValueError(f"{self!r} needs {member}(), which {each!r} lacks")

    @cached_property
    def _parts(self) -> list[Any]:
        """The sets, with the boxes merged. Unbounded ones and boxes come last, and so hold exactly."""
        stacked = list(map(as_stacked, self.sets))
        boxes = [each for each in stacked if isinstance(each, Entrywise)]
        others = [each for each in stacked if not isinstance(each, Entrywise)]
        if len(boxes) > 1:
            lowers, uppers = zip(*(box._bounds for box in boxes), strict=True)
            with suppress(ValueError, RuntimeError):  # `check_shape` refuses, where the parameter is known
                boxes = [Box(_extreme(lowers, max), _extreme(uppers, min))]
        parts = sorted(others, key=lambda each: not each.supports("lmo")) + boxes
        linear = [each for each in parts if type(each) in (Polytope, Simplex, Sum) or each.limits]
        if len(linear) > 1 and Polytope in map(type, linear):
            with suppress(ValueError):
                return [each for each in parts if each not in linear] + [_one_polytope(linear)]
        return parts

    @cached_property
    def _ball(self) -> Any:
        """The cone and the ball, if the projection on the ball never leaves the cone."""
        for cone, ball in [self._parts, self._parts[::-1]] if len(self._parts) == 2 else []:
            keeps_signs = cone.entrywise and ball.solid and ball.at_origin and ball.supports("lmo")
            if cone.cone and (keeps_signs or acts_as(ball, L2Ball)):
                return cone, ball
        return None

    @cached_property
    def _boxed(self) -> Any:
        """The set, if this is one of `_WITHIN_A_BOX` and a box: of the whole tensor, or of each slice."""
        first: Any = self._parts[0]
        inner = first.set if type(first) in (PerSlice, PerOutput) else first
        boxed = len(self._parts) == 2 and isinstance(self._parts[1], Entrywise)
        return inner if boxed and type(inner) in _WITHIN_A_BOX else None

    entrywise = property(lambda self: len(self._parts) == 1 and self._parts[0].entrywise)
    at_origin = property(lambda self: bool(self._ball) or all(each.at_origin for each in self._parts))
    solid = property(lambda self: self._ball[0].entrywise if self._ball else self.entrywise)
    reads_shape = property(lambda self: any(each.reads_shape for each in self._parts))
    cone = of_all_parts("cone")
    limits = property(lambda self: self._parts[0].limits if len(self._parts) == 1 else None)

    def supports(self, member: str) -> bool:
        if len(self._parts) == 1:
            return self._parts[0].supports(member)
        if self._ball and (self.solid or member != "project_in_metric"):
            return member != "diameter" and self._ball[1].supports(member)
        return member in ("contains", "repair", "project")

    def _sized(self, member: str) -> StackedSet:
        self._require(member)
        return self._ball[1] if self._ball else self._parts[0]

    def lmo_stack(self, direction: Tensor) -> Tensor:
        ball = self._sized("lmo")
        if self._ball:
            direction = -self._ball[0].project_stack(-normalized(direction))
        return ball.lmo_stack(direction)

    def usage_stack(self, x: Tensor) -> Tensor:
        return self._sized("usage").usage_stack(x)

    def diameter(self, shape: Sequence[int]) -> float:
        return self._sized("diameter").diameter(shape)

    def scaled(self, factor: float) -> Constraint:
        if len(self._parts) == 1:
            return self._parts[0].scaled(factor)
        pairs = zip(self.sets, map(as_stacked, self.sets), strict=True)
        return Intersection([given if each.cone else each.scaled(factor) for given, each in pairs])

    def as_stored(self, transposed: bool, stacked: bool, ndim: int, groups: int = 1) -> Constraint:
        turned = tuple(as_stacked(each).as_stored(transposed, stacked, ndim, groups) for each in self.sets)
        return self if turned == self.sets else Intersection(turned)

    def contains_stack(self, x: Tensor, slack: Slack) -> Tensor:
        return reduce(torch.logical_and, (each.contains_stack(x, slack) for each in self._parts))

    def repair_stack(self, x: Tensor) -> Tensor:
        if not self._ball:
            return super().repair_stack(x)
        return self._ball[1].repair_stack(self._ball[0].project_stack(x)) + x * 0

    def project_stack(self, x: Tensor) -> Tensor:
        if self._ball or len(self._parts) == 1:
            return _in_turn(self._ball or self._parts, x)
        if self._boxed:
            return self._fill(x, warm=False)
        rtol, y = rtol_of(x.dtype) / 16, x.nan_to_num(0.0, 0.0, 0.0).to(widest_dtype(x.device))
        normals = [torch.zeros_like(y) for _ in self._parts]
        for done in range(_ROUNDS):  # Boyle and Dykstra (1986)
            moved = y.new_zeros(len(y))
            for each, normal in zip(self._parts, normals, strict=True):
                before, y = y, each.project_stack(normal.add_(y))
                normal.sub_(y)
                moved += peak(y - before)
            if done % _ROUNDS_BETWEEN_READS == 1 and (moved <= rtol * peak(y)).all():
                break
        return self._member_near(y, x.dtype).to(x.dtype)

    def project_from_stack(self, x: Tensor, start: Any, h: Tensor | None = None) -> Tensor:
        if self._ball or len(self._parts) == 1:
            return reduce(lambda y, each: each.project_from_stack(y, start, h), self._ball or self._parts, x)
        return self._fill(x, warm=True) if self._boxed else self.project_stack(x)

    def _fill(self, x: Tensor, warm: bool) -> Tensor:
        (whole, box), y = self._parts, precise(x.nan_to_num(0.0, 0.0, 0.0), warm).view(x.shape)

        def within(inner: Any, *stacks: Tensor) -> Tensor:
            return _WITHIN_A_BOX[type(inner)](inner, *map(rows, stacks)).view(stacks[0].shape)

        return whole.by_parts(within, y, *(bound.expand_as(y) for bound in box._tensors_like(y))).to(x.dtype)

    def _member_near(self, y: Tensor, dtype: torch.dtype) -> Tensor:
        """Project in turn until y lies in every set. That ends far sooner than Dykstra's method."""
        for _ in range(10 * _ROUNDS):
            slack = Slack.of(y, dtype)
            if self.contains_stack(y, slack._replace(rtol=slack.rtol / 8)).all():
                return y
            before, y = y, _in_turn(self._parts, y)
            if (peak(y - before) <= 1e-13 * peak(y)).all():
                break
        raise ValueError(f"{self!r} is empty for shape {tuple(y[0].shape)}: its sets have no point in common")

    def check_shape(self, shape: Sequence[int]) -> None:
        for each in (*self.sets, *self._parts):
            each.check_shape(shape)
        checked = vars(self).setdefault("_fitting", set())
        if len(self._parts) > 1 and not self._ball and tuple(shape) not in checked and 0 not in shape:
            zero = torch.zeros(1, *shape, dtype=torch.float64, device="cpu")
            self._member_near(self._fill(zero, False).nan_to_num_() if self._boxed else zero, torch.float32)
            checked.add(tuple(shape))

    def __repr__(self) -> str:
        return " & ".join(map(repr, self.sets)) if self.sets[1:] else super().__repr__()


def _filled(x: Tensor, total: float, lower: Tensor, upper: Tensor, exactly: bool = True) -> Tensor:
    """Return clamp(x − θ, lower, upper), for the θ that gives each row that sum, or at most that sum."""
    room = (total - lower.sum(1, keepdim=True)).clamp_(min=torch.finfo(x.dtype).tiny)
    above = threshold(x - lower, room, upper - lower, None, torch.zeros_like(room), exactly)
    return above.add_(lower).clamp_(max=upper)


def _in_simplex(simplex: Any, x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    lower, upper = lower.clamp(0, simplex.radius), upper.clamp(0, simplex.radius)
    return _filled(x, simplex.radius, lower, upper, simplex.equality)


def _with_sum(plane: Any, x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """No entry moves farther than the sum lacks, which makes the bounds finite."""
    free = x.clamp(lower, upper)
    lacking = (plane.total - free.sum(1, keepdim=True)).abs_()
    return _filled(x, plane.total, lower.maximum(free - lacking), upper.minimum(free.add_(lacking)))


def _in_l1_ball(ball: Any, x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """The sizes lie between those that the box gives to 0 and to x."""
    least, most = (each.clamp(lower, upper).abs_() for each in (torch.zeros_like(x), x))
    return _filled(x.abs(), ball.radius, least, most, exactly=False).copysign_(x.clamp(lower, upper))


_WITHIN_A_BOX: dict[type, Any] = {
    Sum: _with_sum,
    Simplex: _in_simplex,
    L1Ball: _in_l1_ball,
    L2Ball: lambda ball, x, *bounds: scaled_within_box(x, ball.radius, *bounds),
}


def _one_polytope(sets: list[Any]) -> Polytope:
    programs: list[Any] = [each._rules for each in sets if type(each) is Polytope]
    ones = np.ones((1, len(programs[0]["bounds"])))
    for each in sets:
        if type(each) is Sum:
            programs.append({"A_eq": ones, "b_eq": [each.total]})
        elif type(each) is Simplex:
            kind = "eq" if each.equality else "ub"
            programs.append({f"A_{kind}": ones, f"b_{kind}": [each.radius], "bounds": ones.T * [0, np.inf]})
        elif each.limits:
            programs.append({"bounds": ones.T * each.limits})
    given = {name: [each[name] for each in programs if name in each] for name in set().union(*programs)}
    lower, upper = np.stack(given.pop("bounds")).T
    bounds = np.stack([lower.max(1), upper.min(1)], 1)
    return Polytope(**{name: np.concatenate(values) for name, values in given.items()}, bounds=bounds)


def _in_turn(sets: Sequence[StackedSet], x: Tensor) -> Tensor:
    return reduce(lambda y, each: each.project_stack(y), sets, x)


def _extreme(bounds: Sequence[Any], choose: Any) -> Any:
    if not any(isinstance(bound, Tensor) for bound in bounds):
        return choose(bounds)
    tensors = [torch.as_tensor(bound, dtype=torch.float64, device="cpu") for bound in bounds]
    return reduce(torch.maximum if choose is max else torch.minimum, tensors)
