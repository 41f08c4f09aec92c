"""The base of our own sets, which answer for a whole stack of tensors at once."""

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from typing_extensions import dataclass_transform

from ._base import Constraint, SparseVertex
from .arguments import check_fields
from .numerics import divide, full_precision, peak, rows, show_non_finite, spread, working_dtype

_STEPS_TOWARDS = 32
#: After a step, weights are repaired once they lie outside by this share of what `contains` allows.
DRIFT = 1 / 8
_PROJECTIONS = ["project_stack", "project_from_stack"]
_GIVEN_BY = {"diameter": ["diameter"], "project": _PROJECTIONS, "repair": ["repair_stack", *_PROJECTIONS]}


def rtol_of(dtype: torch.dtype) -> float:
    """Return what arithmetic in this dtype may add to a member, as a share of the set's size."""
    return 1e-9 if dtype == torch.float64 else 2e-5


class Slack(NamedTuple):
    """How far outside its set a member may seem to be."""

    error: Tensor  # what storing each entry can have changed it by
    eps: float  # the precision that the entries were stored with
    rtol: float  # what arithmetic can have added, as a share of the set's size

    @staticmethod
    def of(x: Tensor, dtype: torch.dtype | None = None) -> "Slack":
        """Return the slack of `x`, if it was stored in `dtype` (by default its own)."""
        info = torch.finfo(dtype or x.dtype)
        size = x.abs().to(working_dtype(x.dtype))
        if (dtype or x.dtype) == torch.float16:  # the one dtype whose subnormal numbers are in everyday use
            size.clamp_(min=info.tiny)
        return Slack(size.mul_(info.eps / 2), info.eps, rtol_of(dtype or x.dtype))


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
class StackedSet(Constraint):
    """A set whose `*_stack` methods take tensors of one shape, stacked along a new first dimension.

    Stacks are float32 or float64. The public members are those methods on a stack of one, so `PerSlice`
    and the optimizers get their batching for free. `lmo_stack` must survive non-finite input.
    """

    #: Whether each entry is bounded on its own, so that `project` is right in any diagonal metric.
    entrywise: Any = False
    #: Whether it is centred on the origin, so that `lmo` answers 0 to 0 and members may be scaled down.
    at_origin: Any = False
    #: Whether a member stays one when any of its entries moves towards the centre.
    solid: Any = False
    #: Whether every positive multiple of a member is a member.
    cone: Any = False
    #: Whether it has no edges and no interior, so that `normal_stack` is defined at every member.
    smooth: Any = False
    #: Whether it takes a vector, and yet goes by rows or neighbours, so that `joint=True` has no meaning.
    reads_shape: Any = False
    #: The interval that every entry lies in, if that describes the whole set.
    limits: Any = None
    sets: Any  # the parts of a composite
    _has_metric: Any = False

    __post_init__ = check_fields

    def __init_subclass__(cls, **options: Any) -> None:
        """Make each of our sets a frozen dataclass. A user's subclass may be any kind of class."""
        super().__init_subclass__(**options)
        if cls.__module__.startswith("torch_fw."):
            dataclasses.dataclass(frozen=True, repr=False, eq=False)(cls)

    def lmo_stack(self, direction: Tensor) -> Tensor:
        raise self._lacks("lmo")

    def contains_stack(self, x: Tensor, slack: Slack) -> Tensor:
        raise self._lacks("contains")

    def repair_stack(self, x: Tensor) -> Tensor:
        """Return members near tensors that may lie outside."""
        return self.project_stack(x) + x * 0  # NaN stays NaN

    def project_stack(self, x: Tensor) -> Tensor:
        self._require("project")
        return self.project_from_stack(x, None)

    def project_from_stack(self, x: Tensor, start: Any, h: Tensor | None = None) -> Tensor:
        """A set that searches for its projection writes this alone, and begins afresh if `start` is None."""
        return self.retract_stack(x) if self.supports("project") else towards(self, x, start)

    def basis_stack(self, x: Tensor, start: Tensor) -> Tensor:
        """Return the singular vectors that projections near this one need, padded to x's shape with zeros."""
        return torch.zeros_like(x)

    def project_in_basis(self, x: Tensor, start: Tensor, basis: Tensor) -> Tensor:
        """As `project_from_stack`, but with what `basis_stack` gave some steps ago."""
        return self.project_from_stack(x, start)

    def usage_stack(self, x: Tensor) -> Tensor:
        raise self._lacks("usage")

    def retract_stack(self, x: Tensor) -> Tensor:
        """Project tensors that are a step away from members."""
        return self.project_stack(x)

    def normal_stack(self, x: Tensor, direction: Tensor) -> Tensor:
        """Return the part of `direction` that is at right angles to a smooth set at the member `x`."""
        return direction - self.project_stack(direction)  # right for a linear space

    def support_stack(self, direction: Tensor) -> Tensor:
        """Return 1 where the oracle's answer can differ from the centre, and 0 where it cannot."""
        return (direction != 0).to(direction.dtype) if self.solid else torch.ones_like(direction)

    def by_parts(self, function: Callable[..., Tensor], *stacks: Tensor) -> Tensor:
        """Return `function(set, *stacks)`. A set that cuts tensors into parts applies it to each of them."""
        return function(self, *stacks)

    def independent_dims(self, ndim: int) -> frozenset[int]:
        """Return the dimensions along which a shard can be given to the set as if it were the whole."""
        return frozenset(range(ndim) if self.limits else ())

    def as_stored(self, transposed: bool, stacked: bool, ndim: int, groups: int = 1) -> Constraint:
        """Return it for a weight that has its inputs first, in `groups`, or is a stack of experts."""
        return self

    def over(self, shapes: Sequence[torch.Size]) -> "StackedSet":
        """Return it for the vector that has tensors of these shapes end to end."""
        return self

    def scaled(self: Any, factor: float) -> Constraint:
        """Return the set with its radius multiplied by `factor`."""
        if not hasattr(self, "radius"):
            raise ValueError(f"{self!r} has no radius to scale")
        return dataclasses.replace(self, radius=self.radius * factor)

    def supports(self, member: str) -> bool:
        if member == "project_in_metric":
            return self._has_metric
        names = _GIVEN_BY.get(member, [f"{member}_stack"])
        return any(getattr(type(self), name) is not getattr(StackedSet, name) for name in names)

    def lmo(self, direction: Tensor) -> Tensor:
        return self._apply(self.lmo_stack, direction)

    def contains(self, x: Tensor) -> bool:
        stack = self._stack(x)
        if x.numel() == 0:
            return True
        with full_precision():
            return bool(peak(stack).isfinite()) and bool(self.contains_stack(stack, Slack.of(stack, x.dtype)))

    def repair(self, x: Tensor) -> Tensor:
        return x if self.contains(x) else self._apply(self.repair_stack, x)

    def project(self, x: Tensor) -> Tensor:
        return self._apply(self.project_stack, x)

    def project_in_metric(self, x: Tensor, h: Tensor) -> Tensor:
        self._require("project_in_metric")
        return self._apply(lambda stack: self.project_from_stack(stack, None, self._stack(h)), x)

    def project_from(self, x: Tensor, start: Tensor, h: Tensor | None = None) -> Tensor:
        member = "project" if h is None else "project_in_metric"
        if not self.supports(member) or getattr(type(self), member) is not getattr(StackedSet, member):
            return super().project_from(x, start, h)  # it refuses, or a user's subclass has its own
        others = [self._stack(each) for each in (start, h) if each is not None]
        return self._apply(lambda stack: self.project_from_stack(stack, *others), x)

    def usage(self, x: Tensor) -> float:
        with full_precision():
            return float(self.usage_stack(self._stack(x))) if x.numel() else 0.0

    def _require(self, member: str) -> None:
        if not self.supports(member):
            raise self._lacks(member)

    def _stack(self, x: Tensor) -> Tensor:
        if not isinstance(x, Tensor) or not x.is_floating_point():
            got = getattr(x, "dtype", type(x))
            raise TypeError(f"{self!r} takes a real floating-point tensor, got {got}")
        self.check_shape(x.shape)
        return x.detach().to(working_dtype(x.dtype)).contiguous()[None]

    def _apply(self, method: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """Run a stack method on one tensor. Non-finite input gives NaN, not an answer that looks right."""
        stack = self._stack(x)
        if x.numel() == 0:
            return torch.empty_like(x)
        with full_precision():
            return show_non_finite(method(stack), stack)[0].to(x.dtype)

    def _check_dims(self, shape: Sequence[int], dims: Sequence[int]) -> None:
        for dim in dims:
            if not -len(shape) <= dim < len(shape):
                raise self._refuse(shape, f"a dimension {dim}")

    def _check_broadcasts(self: Any, shape: Sequence[int]) -> None:
        for name in self.__match_args__:
            own = getattr(getattr(self, name), "shape", ())
            pairs = zip(reversed(own), reversed(shape), strict=False)
            if len(own) > len(shape) or any(size not in (1, wanted) for size, wanted in pairs):
                raise self._refuse(shape, f"a shape that its {name} broadcasts to")

    def _check_matrix(self, shape: Sequence[int]) -> None:
        if len(shape) < 2:
            raise self._refuse(shape, "at least two dimensions")

    def _check_inputs(self, shape: Sequence[int], m: int) -> None:
        if not shape or shape[min(1, len(shape) - 1)] % m:
            raise self._refuse(shape, f"a number of inputs that is a multiple of {m}")

    def _check_square(self, shape: Sequence[int]) -> None:
        if len(shape) < 2 or shape[0] != math.prod(shape[1:]):
            raise self._refuse(shape, "a square matrix")

    def _refuse(self, shape: Sequence[int], wanted: str) -> ValueError:
        return ValueError(f"{self!r} needs {wanted}, got shape {tuple(shape)}")

    def _key(self: Any) -> tuple[object, ...]:
        """Return what equality compares: the arguments, with tensors counted by identity."""
        values = (getattr(self, name) for name in self.__match_args__)
        return type(self), *(("tensor", id(each)) if isinstance(each, Tensor) else each for each in values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, StackedSet) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self: Any) -> str:
        shown = []
        for field in (field for field in dataclasses.fields(self) if field.init):
            if isinstance(value := getattr(self, field.name), Tensor):
                shown.append(f"{field.name}=<tensor of shape {tuple(value.shape)}>")
            elif field.repr or value != field.default:
                shown.append(f"{field.name}={value!r}")
        return f"{type(self).__name__}({', '.join(shown)})"


def mended(constraint: StackedSet, x: Tensor, share: float = 1.0) -> Tensor:
    """Repair the weights that lie outside by more than `share` of the tolerance, and keep the others."""
    rtol = rtol_of(x.dtype) * share

    def mend(part: StackedSet, x: Tensor) -> Tensor:
        if hasattr(type(part), "norm_stack"):  # a ball needs to be measured only once
            usage = spread(part.usage_stack(x), x)
            return x / usage.masked_fill_(usage <= 1 + rtol, 1)
        inside = part.contains_stack(x, Slack.of(x)._replace(rtol=rtol))
        return torch.where(spread(inside, x), x, part.repair_stack(x))

    return constraint.by_parts(mend, x) if constraint.at_origin else mend(constraint, x)


def towards(constraint: StackedSet, x: Tensor, member: Tensor) -> Tensor:
    """Take Frank-Wolfe steps on the distance from x. They stand in for a projection that a set lacks."""
    for _ in range(_STEPS_TOWARDS):
        away = member - x
        step = (constraint.lmo_stack(away) - member).nan_to_num_()  # a user's oracle may divide 0 by 0
        share = divide(-rows(away * step).sum(1), rows(step * step).sum(1)).clamp_(0, 1)
        member = member.addcmul(spread(share, x), step)
    if constraint.solid and constraint.at_origin:  # an entry that a vertex has pulled back may overshoot
        member = member.clamp_(-x.abs(), x.abs())
    return mended(constraint, member, DRIFT) if constraint.supports("repair") else member


class SparseVertices(StackedSet):
    """A set that can list the non-zero entries of its oracle's answer."""

    @abstractmethod
    def entries(self, direction: Tensor) -> tuple[Tensor, Tensor]:
        """Return the positions and the values of the answer's entries, for each row of `direction`."""

    def lmo_stack(self, direction: Tensor) -> Tensor:
        flat = rows(direction)
        return torch.zeros_like(flat).scatter_(1, *self.entries(flat)).view(direction.shape)

    def vertex(self, direction: Tensor) -> Tensor | SparseVertex:
        if direction.numel() == 0:
            return self.lmo(direction)
        where, values = self.entries(rows(self._stack(direction)))
        return SparseVertex(where[0], values[0].to(direction.dtype))


def option(default: Any) -> Any:
    """Declare a dataclass field that `repr` shows only when it differs from its default."""
    return dataclasses.field(default=default, repr=False)
