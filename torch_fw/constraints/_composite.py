"""Sets built from other sets."""

import math
import operator
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import field, replace
from itertools import groupby, repeat
from typing import Annotated, Any

import torch
from torch import Tensor

from ._base import Constraint
from .adapter import as_stacked
from .arguments import Count, Dim, Unfit, cast_like, integer, number_or_array, one_or_several, several
from .numerics import rows
from .stacked import Slack, StackedSet, option
from .text import parse_constraint


def a_set(value: object) -> Constraint:
    if not isinstance(value, (Constraint, str)):
        raise Unfit("built from sets", value)
    return parse_constraint(value)


def of_all_parts(name: str) -> Any:
    """Return a fact that a composite has if all its sets do."""
    return property(lambda self: all(getattr(as_stacked(each), name) for each in self.sets))


def _on_each_part(name: str) -> Any:
    """Return the method of a composite that calls the same method of each part's set."""

    def method(self: Any, *stacks: Any) -> Tensor:
        return self._join(self._each(lambda each, *parts: getattr(each, name)(*parts), *stacks), stacks[0])

    return method


class _Parts(StackedSet):
    """A set that cuts a tensor into parts, and holds each in a set of its own."""

    def _rebuilt(self: Any, sets: list[Constraint]) -> Constraint:
        if all(map(operator.is_, sets, self.sets)):
            return self
        return replace(self, set=sets[0]) if hasattr(self, "set") else replace(self, sets=sets)

    @abstractmethod
    def _split(self, stack: Tensor) -> list[tuple[StackedSet, Tensor]]:
        """Return stacks of equal parts, tensor by tensor, each with its set."""

    @abstractmethod
    def _join(self, parts: list[Tensor], like: Tensor) -> Tensor:
        """Undo `_split`, for parts whose first two dimensions are the tensor and its part."""

    def _each(self, function: Callable[..., Tensor], *stacks: Tensor) -> list[Tensor]:
        """Return `function(set, *parts)` for each stack of parts, with a first dimension for the tensors."""
        splits: Any = (repeat((None, None)) if stack is None else self._split(stack) for stack in stacks)
        parts = (zip(*each, strict=True) for each in zip(*splits, strict=False))
        answers = (function(sets[0], *own) for sets, own in parts)
        return [answer.unflatten(0, (len(stacks[0]), -1)) for answer in answers]

    lmo_stack = _on_each_part("lmo_stack")
    support_stack = _on_each_part("support_stack")
    repair_stack = _on_each_part("repair_stack")
    normal_stack = _on_each_part("normal_stack")
    project_stack = _on_each_part("project_stack")
    retract_stack = _on_each_part("retract_stack")
    project_from_stack = _on_each_part("project_from_stack")
    basis_stack = _on_each_part("basis_stack")
    project_in_basis = _on_each_part("project_in_basis")

    def contains_stack(self, x: Tensor, slack: Slack) -> Tensor:
        def contains(part: StackedSet, x: Tensor, error: Tensor) -> Tensor:
            return part.contains_stack(x, slack._replace(error=error))

        return torch.cat(self._each(contains, x, slack.error), 1).all(1)

    def usage_stack(self, x: Tensor) -> Tensor:
        return torch.cat(self._each(lambda each, x: each.usage_stack(x), x), 1).amax(1)

    def by_parts(self, function: Callable[..., Tensor], *stacks: Tensor) -> Tensor:
        answers = self._each(lambda each, *parts: each.by_parts(function, *parts), *stacks)
        return self._join(answers, stacks[0])

    entrywise, at_origin, solid = map(of_all_parts, ("entrywise", "at_origin", "solid"))
    convex, cone, smooth = map(of_all_parts, ("convex", "cone", "smooth"))

    def supports(self, member: str) -> bool:
        return all(each.supports(member) for each in self.sets)

    def scaled(self, factor: float) -> Constraint:
        return self._rebuilt([as_stacked(each).scaled(factor) for each in self.sets])

    def sharpened(self) -> Constraint:
        return self._rebuilt([each.sharpened() for each in self.sets])

    def lmo_error(self, direction: Tensor, answer: Tensor) -> float:
        if all(type(each).lmo_error is Constraint.lmo_error for each in self.sets):
            return 0.0
        parts = zip(self._split(direction[None]), self._split(answer[None]), strict=True)
        return sum(sum(map(each.lmo_error, d, s)) for (each, d), (_, s) in parts)


class _Wrapper(_Parts):
    set: Annotated[Constraint, a_set]

    sets = property(lambda self: [self.set])
    reads_shape = True

    def as_stored(self, transposed: bool, stacked: bool, ndim: int, groups: int = 1) -> Constraint:
        return self._rebuilt([as_stacked(self.set).as_stored(transposed, stacked, ndim, groups)])

    def _check_part(self, part: Sequence[int], kind: str, shape: Sequence[int]) -> None:
        try:
            self.set.check_shape(part)
        except ValueError as error:
            raise ValueError(f"{error} as a {kind} of shape {tuple(shape)}") from None


class PerSlice(_Wrapper):
    """Each slice along `dim` lies in `set` on its own.

    `PerSlice(L2Ball(c))` bounds every filter's norm, and `PerSlice(Simplex())` makes rows stochastic.

    Examples:
        >>> fw.PerSlice(fw.L2Ball(1)).project(torch.tensor([[0.0, 2.0], [0.5, 0.0]])).tolist()
        [[0.0, 1.0], [0.5, 0.0]]
    """

    dim: Dim = option(0)

    def _slice_shape(self, shape: Sequence[int]) -> list[int]:
        return [size for dim, size in enumerate(shape) if dim != self.dim % len(shape)]

    def check_shape(self, shape: Sequence[int]) -> None:
        self._check_dims(shape, [self.dim])
        self._check_part(self._slice_shape(shape), "slice", shape)

    def _split(self, stack: Tensor) -> list[tuple[StackedSet, Tensor]]:
        slices = stack.movedim(self.dim % (stack.ndim - 1) + 1, 1).flatten(0, 1).contiguous()
        return [(as_stacked(self.set, vmap=True), slices)]

    def _join(self, parts: list[Tensor], like: Tensor) -> Tensor:
        return parts[0].movedim(1, self.dim % (like.ndim - 1) + 1).contiguous()

    def independent_dims(self, ndim: int) -> frozenset[int]:
        return frozenset([self.dim % ndim])

    def as_stored(self, transposed: bool, stacked: bool, ndim: int, groups: int = 1) -> Constraint:
        dim = self.dim % ndim
        if stacked <= dim < stacked + 2:  # the slices are no matrices, and `dim` says how they run
            return self
        return super().as_stored(transposed, stacked and dim > 0, ndim - 1, groups)

    def diameter(self, shape: Sequence[int]) -> float:
        self.check_shape(shape)
        return math.sqrt(shape[self.dim]) * self.set.diameter(self._slice_shape(shape))


class PerOutput(PerSlice):
    """Each output's weights lie in `set`. A rule reads from the layer where it stores its outputs.

    With no layer to go by, they run along the first dimension.
    """

    dim: Dim = field(default=0, init=False)

    def as_stored(self, transposed: bool, stacked: bool, ndim: int, groups: int = 1) -> Constraint:
        each = PerSlice(self.set, int(transposed))
        return PerSlice(each) if stacked else Blocks(each, groups) if groups > 1 else each


class Transposed(_Wrapper):
    """The tensor lies in `set` once its first two dimensions are swapped. The set must take any strides."""

    def check_shape(self, shape: Sequence[int]) -> None:
        self.set.check_shape([shape[1], shape[0], *shape[2:]])

    def _split(self, stack: Tensor) -> list[tuple[StackedSet, Tensor]]:
        return [(as_stacked(self.set), stack.transpose(1, 2))]

    def _join(self, parts: list[Tensor], like: Tensor) -> Tensor:
        return parts[0][:, 0].transpose(1, 2).contiguous()


class Blocks(_Wrapper):
    """Each block along `dim` lies in `set` on its own. `parts` is a count of equal blocks, or their sizes.

    `Blocks(SpectralBall(c), 3)` bounds the query, key and value of a fused attention weight one by one.
    With `repeats`, the blocks take turns: each lies in that many pieces, as in GPT-NeoX's attention.
    """

    parts: Annotated[int | Sequence[int], one_or_several(integer(least=1))]
    dim: Dim = option(0)
    repeats: Count = option(1)

    def _runs(self, shape: Sequence[int]) -> list[tuple[int, list[int]]]:
        """Return the count and the shape of each run of equal blocks."""
        if isinstance(self.parts, int):
            runs = [(self.parts, shape[self.dim] // self.parts)]
        else:
            runs = [(len(list(run)), size) for size, run in groupby(self.parts)]
        dim = self.dim % len(shape)
        return [(count, [*shape[:dim], size, *shape[dim + 1 :]]) for count, size in runs]

    def check_shape(self, shape: Sequence[int]) -> None:
        self._check_dims(shape, [self.dim])
        runs = self._runs(shape)
        if sum(count * block[self.dim] for count, block in runs) != shape[self.dim]:
            raise self._refuse(shape, f"a dimension {self.dim} that splits into those parts")
        for _, block in runs:
            if block[self.dim] % self.repeats:
                raise self._refuse(shape, f"blocks that split into {self.repeats} pieces")
            self._check_part(block, "block", shape)

    def _split(self, stack: Tensor) -> list[tuple[StackedSet, Tensor]]:
        dim, runs = self.dim % (stack.ndim - 1) + 1, self._runs(stack.shape[1:])
        sizes = [count * block[self.dim] // self.repeats for count, block in runs]
        pieces = stack.unflatten(dim, (self.repeats, sum(sizes))).split(sizes, dim + 1)
        blocks = [
            piece.unflatten(dim + 1, (count, -1)).movedim(dim + 1, 1).flatten(dim + 1, dim + 2)
            for piece, (count, _) in zip(pieces, runs, strict=True)
        ]
        return [(as_stacked(self.set), each.flatten(0, 1).contiguous()) for each in blocks]

    def _join(self, parts: list[Tensor], like: Tensor) -> Tensor:
        dim = self.dim % (like.ndim - 1) + 1
        pieces = [
            part.unflatten(dim + 1, (self.repeats, -1)).movedim(1, dim + 1).flatten(dim + 1, dim + 2)
            for part in parts
        ]
        return (torch.cat(pieces, dim + 1) if pieces[1:] else pieces[0]).flatten(dim, dim + 1).contiguous()

    def diameter(self, shape: Sequence[int]) -> float:
        self.check_shape(shape)
        return math.sqrt(sum(count * self.set.diameter(block) ** 2 for count, block in self._runs(shape)))


class Shifted(_Wrapper):
    """The points `center` + s for s in `set`. The centre is a number, or a tensor that broadcasts."""

    center: Annotated[float | Tensor, number_or_array]

    at_origin = cone = smooth = False
    reads_shape = of_all_parts("reads_shape")

    def check_shape(self, shape: Sequence[int]) -> None:
        self._check_broadcasts(shape)
        self.set.check_shape(shape)

    def _split(self, stack: Tensor) -> list[tuple[StackedSet, Tensor]]:
        return [(as_stacked(self.set), stack - cast_like(self.center, stack))]

    def _join(self, parts: list[Tensor], like: Tensor) -> Tensor:
        return parts[0][:, 0] + cast_like(self.center, like)

    def lmo_stack(self, direction: Tensor) -> Tensor:
        return as_stacked(self.set).lmo_stack(direction) + cast_like(self.center, direction)

    def contains_stack(self, x: Tensor, slack: Slack) -> Tensor:
        # Adding the centre rounds once more than the inner set expects.
        slack = slack._replace(error=slack.error + Slack.of(x).error)
        return as_stacked(self.set).contains_stack(x - cast_like(self.center, x), slack)

    def project_from_stack(self, x: Tensor, start: Any, h: Tensor | None = None) -> Tensor:
        center = cast_like(self.center, x)
        start = None if start is None else start - center
        return as_stacked(self.set).project_from_stack(x - center, start, h) + center

    def diameter(self, shape: Sequence[int]) -> float:
        self.check_shape(shape)
        return self.set.diameter(shape)

    def lmo_error(self, direction: Tensor, answer: Tensor) -> float:
        return self.set.lmo_error(direction, answer - cast_like(self.center, answer))


def _a_shape(shape: Any) -> tuple[int, ...]:
    return tuple(map(integer(least=1), shape if isinstance(shape, Sequence) else [shape]))


class Product(_Parts):
    """Consecutive blocks of the flattened tensor, each in a set of its own.

    `shapes` gives each block's length or shape: `Product([Simplex(), NuclearBall(1.0)], [3, (2, 2)])`
    takes 7 entries.
    """

    sets: Annotated[Sequence[Constraint], several(a_set)]
    shapes: Annotated[Sequence[Any], several(_a_shape)]

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.sets) != len(self.shapes):
            raise ValueError(f"Product needs one shape for each of {len(self.sets)} sets, got {self.shapes}")
        for each, shape in zip(self.sets, self.shapes, strict=True):
            each.check_shape(shape)

    def check_shape(self, shape: Sequence[int]) -> None:
        size = sum(map(math.prod, self.shapes))
        if math.prod(shape) != size:
            raise self._refuse(shape, f"{size} entries")

    def split(self, x: Tensor) -> list[Tensor]:
        """Return the blocks of `x`, as views if it is contiguous."""
        self.check_shape(x.shape)
        return [block[0] for _, block in self._split(x[None])]

    def _split(self, stack: Tensor) -> list[tuple[StackedSet, Tensor]]:
        blocks = rows(stack).split([math.prod(shape) for shape in self.shapes], 1)
        parts = zip(map(as_stacked, self.sets), blocks, self.shapes, strict=True)
        return [(each, block.reshape(len(stack), *shape).contiguous()) for each, block, shape in parts]

    def _join(self, parts: list[Tensor], like: Tensor) -> Tensor:
        return torch.cat([rows(part) for part in parts], 1).view(like.shape)

    def diameter(self, shape: Sequence[int]) -> float:
        self.check_shape(shape)
        return math.hypot(*(each.diameter(own) for each, own in zip(self.sets, self.shapes, strict=True)))
