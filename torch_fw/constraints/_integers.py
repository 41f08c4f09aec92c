"""The grid of integers and scales that runtimes execute."""

import math
from collections.abc import Sequence
from typing import Annotated, Any

import torch
from torch import Tensor

from ._base import Constraint
from ._box import Masked
from ._gram import round_in_turn
from ._structures import Sparse, Structure
from .adapter import as_stacked
from .arguments import integer, optional
from .numerics import divide, matrices, peak, rows
from .stacked import Slack, StackedSet

_LARGEST_SCALE = 65280.0  # that both float16 and bfloat16 hold
_SMALLEST_SCALE = 2.0**-20  # that float16 holds to 3%
_CLIPS = (0, -0.25, 0.25, 0.5, 0.75, 1.1, 1.5)  # levels that the extreme entry loses, to round the rest finer


class Integers(Structure):
    """Each run of `group_size` inputs is a float16 scale times integers from −2^(bits−1) to 2^(bits−1) − 1.

    The entry that is largest in size has the lowest integer, so a scale has either sign. That is the grid of
    llama.cpp's Q4_0 and of ONNX Runtime's `MatMulNBits`, whose own quantisers leave a member as it is.
    `project` rounds as they do and then fits the scale, which gives a near member and not the nearest.
    With a `group_size` of None, each output has one scale and any number of inputs.

    Examples:
        >>> grid = fw.Integers(4, group_size=4)
        >>> grid.encode(grid.project(torch.tensor([[0.5, -2.0, 1.0, 0.27]])))
        (tensor([[ 2, -8,  4,  1]], dtype=torch.int8), tensor([[0.2500]], dtype=torch.float16))
    """

    bits: Annotated[int, integer(least=2, most=8)]
    group_size: Annotated[int | None, optional(integer(least=1))]

    def check_shape(self, shape: Sequence[int]) -> None:
        if math.prod(shape[1:] or shape) % (self.group_size or 1):
            raise self._refuse(shape, f"a number of inputs that is a multiple of {self.group_size}")

    def check_size(self, weight: Tensor) -> None:
        """Refuse a weight whose largest scale is out of float16's range."""
        scale = peak(weight.detach()[None]).float() / -self._lowest
        known = not scale.is_meta and scale.isfinite()
        if known and not _SMALLEST_SCALE <= scale <= _LARGEST_SCALE and scale != scale.half():
            cause = f"{self!r} needs a scale of {float(scale):.1g}, which float16 cannot hold"
            raise ValueError(f"{cause}: rescale the weight, or leave it out")

    def _apply(self, method: Any, x: Tensor) -> Tensor:
        self.check_size(self._stack(x))
        return super()._apply(method, x)

    def encode(self, weight: Tensor) -> tuple[Tensor, Tensor]:
        """Return the int8 integers in the weight's shape, and the float16 scales as (outputs, groups).

        The weight is (outputs, inputs, ...). One that is no member is rounded.
        """
        stack = self._stack(weight)
        if not stack.isfinite().all():
            raise ValueError(f"{self!r} cannot encode a weight that is not finite")
        self.check_size(stack)
        integers, scales = self._rounded(self._groups(stack))
        outputs = len(weight) if weight.ndim > 1 else 1
        return integers.view(weight.shape).to(torch.int8), scales.view(outputs, -1).half()

    @property
    def _lowest(self) -> int:
        return -(2 ** (self.bits - 1))

    def _groups(self, x: Tensor) -> Tensor:
        return x.reshape(-1, self.group_size or math.prod(x.shape[2:] or x.shape[1:]))

    def _rounded(self, groups: Tensor) -> tuple[Tensor, Tensor]:
        """Return the integers and the scales by the runtimes' rule."""
        least, most = groups.amin(1, keepdim=True), groups.amax(1, keepdim=True)
        scales = torch.where(most > -least, most, least).div_(self._lowest)
        return divide(groups, scales).round_().clamp_(self._lowest, -self._lowest - 1), scales

    def contains_stack(self, x: Tensor, slack: Slack) -> Tensor:
        integers, scales = self._rounded(self._groups(x))
        errors = integers.mul_(scales.half()).view(x.shape).sub_(x).abs_()
        return rows(errors <= 2 * slack.error).all(1)  # the scale comes from an entry that was rounded too

    def retract_stack(self, x: Tensor) -> Tensor:
        """Fit each scale to its integers, so that it follows the gradient of its whole group."""
        integers = self._rounded(groups := self._groups(x))[0]
        square = torch.linalg.vector_norm(integers, dim=1).square_()
        scales = divide(torch.linalg.vecdot(integers, groups), square)
        return integers.mul_(_storable(scales)[:, None]).view(x.shape)

    def project_stack(self, x: Tensor) -> Tensor:
        integers, scales = self._rounded(groups := self._groups(x))
        inside = (integers.mul_(scales.half()) == groups).all(1, keepdim=True)
        return torch.where(inside, groups, self._groups(self.retract_stack(x)), out=integers).view(x.shape)

    def project_by_gram(self, x: Tensor, h: Tensor, kept: Any = None) -> Tensor:
        kept = x.new_ones(()).expand_as(x) if kept is None else kept
        if self.group_size:
            return round_in_turn(x, h, kept, grids=self._grids, group=self.group_size)
        scales, lower, upper = self._grids(matrices(x).mT, matrices(kept).mT)
        return round_in_turn(x, h, scales[0].expand_as(lower).mT, lower.mT, upper.mT)

    def _grids(self, groups: Tensor, kept: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For groups along dimension 1, return the scales to try, and bounds that pin the extreme entry."""
        extreme = (groups := groups * kept).abs().argmax(1, keepdim=True)
        lower, upper = kept * self._lowest, kept * (-self._lowest - 1)
        scales = torch.stack([groups.gather(1, extreme) / (self._lowest - clip) for clip in _CLIPS])
        return _storable(scales), lower, upper.scatter_(1, extreme, lower.gather(1, extreme))


def _storable(scales: Tensor) -> Tensor:
    """Round to what bfloat16 holds too, so that weights in either half precision keep their scales."""
    return scales.clamp(-_LARGEST_SCALE, _LARGEST_SCALE).bfloat16().half().to(scales.dtype)


class SparseIntegers(StackedSet):
    """`zeros & integers`. Rounding keeps a zero, so the two take turns."""

    convex, reads_shape = False, True

    zeros: Annotated[Any, as_stacked]
    integers: Annotated[Any, as_stacked]

    def encode(self, weight: Tensor) -> tuple[Tensor, Tensor]:
        return self.integers.encode(weight)

    def check_size(self, weight: Tensor) -> None:
        self.integers.check_size(weight)

    def check_shape(self, shape: Sequence[int]) -> None:
        self.zeros.check_shape(shape)
        self.integers.check_shape(shape)

    def independent_dims(self, ndim: int) -> frozenset[int]:
        return self.zeros.independent_dims(ndim) & self.integers.independent_dims(ndim)

    def as_stored(self, transposed: bool, stacked: bool, ndim: int, groups: int = 1) -> Constraint:
        layout = transposed, stacked, ndim, groups
        return SparseIntegers(self.zeros.as_stored(*layout), self.integers.as_stored(*layout))

    def contains_stack(self, x: Tensor, slack: Slack) -> Tensor:
        return self.zeros.contains_stack(x, slack) & self.integers.contains_stack(x, slack)

    def project_stack(self, x: Tensor) -> Tensor:
        return self.integers.project_stack(self.zeros.project_stack(x))

    def retract_stack(self, x: Tensor) -> Tensor:
        return self.integers.retract_stack(self.zeros.project_stack(x))

    def __repr__(self) -> str:
        return f"{self.zeros!r} & {self.integers!r}"


def joined(*sets: Constraint) -> SparseIntegers | None:
    """Return the join of zeros and integers, in either order, or None for any other two sets."""
    for zeros, integers in (sets, sets[::-1]):
        if isinstance(zeros, (Sparse, Masked)) and isinstance(integers, Integers):
            return SparseIntegers(zeros, integers)
    return None
