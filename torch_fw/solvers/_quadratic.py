"""Quadratic objectives: their line search is a formula, and their gradient is updated, not recomputed."""

from __future__ import annotations

import copy
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._atoms import Atom, SparseAtom, dot
from ._objective import Line, Objective, Point, uncounted

_CACHED_NUMBERS = 2**24


def as_float_tensor(value: Any) -> Tensor:
    """Return a tensor, in float64 unless it is floating already. It may share memory with `value`."""
    if not isinstance(value, Tensor):
        value = torch.from_numpy(np.require(value, requirements=["C", "W"]))
    if value.is_complex():
        raise ValueError(f"complex input is not supported, got {value.dtype}")
    return value.detach() if value.is_floating_point() else value.double()


class Quadratic(Objective):
    """½⟨x, Qx⟩ + ⟨c, x⟩ + constant, as a function that the solvers can see into.

    `Q` is a matrix over the flattened x, a number, or a symmetric linear function of x.
    """

    def __init__(self, Q: Any, c: Any = 0.0, constant: float = 0.0) -> None:
        self.Q, self.c, self.constant = Q if callable(Q) else as_float_tensor(Q), as_float_tensor(c), constant
        if isinstance(self.Q, Tensor) and self.Q.ndim:
            if self.Q.ndim != 2 or self.Q.shape[0] != self.Q.shape[1]:
                raise ValueError(f"Q must be square, got shape {tuple(self.Q.shape)}")
            self.Q = (self.Q + self.Q.T) / 2
        self._count: Callable[[str], None] = uncounted
        self._images: OrderedDict[bytes, Tensor] = OrderedDict()

    def __call__(self, x: Any) -> Tensor:
        x = x if isinstance(x, Tensor) else as_float_tensor(x)
        this = self.bound(x, self._count)
        return (x * (this.apply(x) / 2 + this.c)).sum() + self.constant

    def bound(self, x: Tensor, count: Callable[[str], None]) -> Quadratic:
        """Return a copy for one run, in the dtype and on the device of `x`."""
        this = copy.copy(self)
        vars(this).update(
            {name: value.to(x) for name, value in vars(self).items() if isinstance(value, Tensor)}
        )
        sizes = {"c": this.c.numel() if this.c.ndim else x.numel()}
        sizes["Q"] = len(this.Q) if isinstance(this.Q, Tensor) and this.Q.ndim else x.numel()
        if set(sizes.values()) != {x.numel()}:
            raise ValueError(
                f"the objective takes {max(sizes.values(), key=x.numel().__ne__)} entries, got {x.numel()}"
            )
        this.c = this.c.reshape(x.shape) if this.c.ndim else this.c
        this._count, this._images = count, OrderedDict()
        return this

    def apply(self, x: Tensor) -> Tensor:
        """Return Qx."""
        if not isinstance(self.Q, Tensor):
            return self.Q(x)
        return (self.Q @ x.reshape(-1)).view(x.shape) if self.Q.ndim else self.Q * x

    def apply_sparse(self, atom: SparseAtom) -> Tensor:
        """Return Q·atom. Override this where a few entries make it cheaper."""
        if isinstance(self.Q, Tensor) and self.Q.ndim:
            return (atom.data.values @ self.Q[atom.data.indices]).view(atom.shape)
        return self.apply(atom.dense())

    def image(self, atom: Atom) -> Tensor:
        """Return Q·atom, remembering the latest answers: active-set methods come back to their atoms."""
        if atom.key not in self._images:
            self._count("gradient")
            image = self.apply_sparse(atom) if isinstance(atom, SparseAtom) else self.apply(atom.dense())
            if len(self._images) > min(4 * image.numel(), _CACHED_NUMBERS // image.numel()):
                self._images.popitem(last=False)
            self._images[atom.key] = image
        self._images.move_to_end(atom.key)
        return self._images[atom.key]

    def at(self, x: Tensor) -> Point:
        self._count("value")
        self._count("gradient")
        gradient = (self.apply(x) + self.c).contiguous()
        return Point(x, dot(x, gradient + self.c) / 2 + self.constant, lambda: gradient)

    def line(self, start: Point, direction: Tensor, toward: Atom | None, away: Atom | None) -> Line:
        if any(isinstance(atom, SparseAtom) for atom in (toward, away)):
            ends = [start.gradient - self.c if atom is None else self.image(atom) for atom in (toward, away)]
            return _Parabola(self, start, direction, ends[0] - ends[1])
        self._count("gradient")
        return _Parabola(self, start, direction, self.apply(direction))

    def tilted(self, u: Tensor) -> Quadratic:
        this = copy.copy(self)
        this.c = self.c - u
        return this


class _Parabola(Line):
    def __init__(self, objective: Objective, start: Point, direction: Tensor, image: Tensor) -> None:
        super().__init__(objective, start, direction)
        self._image, self._slope = image, self.slope
        self.curvature: float = dot(direction, image)

    def _evaluate(self, x: Tensor, step: float) -> Point:
        start, image = self.start, self._image
        value = start.value + step * (self._slope + step * self.curvature / 2)
        return Point(x, value, lambda: torch.add(start.gradient, image, alpha=step))


class LeastSquares(Quadratic):
    """½‖Ax − b‖² for a dense matrix A over the flattened x. AᵀA is never formed."""

    def __init__(self, A: Any, b: Any) -> None:
        self.A, b = as_float_tensor(A), as_float_tensor(b)
        if self.A.ndim != 2 or b.shape != self.A.shape[:1]:
            raise ValueError(
                f"A needs a row for each entry of b, got shapes {tuple(self.A.shape)}, {tuple(b.shape)}"
            )
        self.b = b.to(self.A)
        super().__init__(0.0, -(self.b @ self.A), dot(self.b, self.b) / 2)

    def apply(self, x: Tensor) -> Tensor:
        return ((self.A @ x.reshape(-1)) @ self.A).view(x.shape)

    def apply_sparse(self, atom: SparseAtom) -> Tensor:
        return ((self.A[:, atom.data.indices] @ atom.data.values) @ self.A).view(atom.shape)
