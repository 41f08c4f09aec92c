"""The base of polytopes whose oracle is a NumPy or SciPy routine, and so runs on the CPU."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .numerics import normalized, rows
from .stacked import Slack, StackedSet

Array = NDArray[np.float64]


def to_numpy(x: Tensor) -> Array:
    return x.detach().cpu().double().numpy()


def on_cpu(method: Callable[..., Any], *stacks: Tensor) -> Tensor:
    """Call `method` on each flattened tensor of the stacks, with zeros for what is not finite."""
    arrays = [to_numpy(rows(stack).nan_to_num(0.0, 0.0, 0.0)) for stack in stacks]
    answers = np.stack([method(*each) for each in zip(*arrays, strict=True)])
    return torch.as_tensor(answers, dtype=stacks[0].dtype, device=stacks[0].device)


def nearest_weights(atoms: Array, x: Array) -> Array:
    """Return the convex weights of the point nearest to `x` in the hull of the rows of `atoms`."""
    from scipy.optimize import nnls

    # The non-negative w that minimises ‖Pw‖² + (Σw − 1)² is a multiple of the answer.
    offsets = (atoms - x).T
    system = np.vstack([offsets / (np.abs(offsets).max() or 1.0), np.ones(len(atoms))])
    weights = nnls(system, np.r_[np.zeros(len(x)), 1], maxiter=100 * len(atoms))[0]
    return weights / weights.sum()


class CpuPolytope(StackedSet):
    """A polytope that needs only `_vertex`: membership and repair come from its nearest point."""

    @abstractmethod
    def _vertex(self, direction: Array) -> Array: ...

    def _nearest(self, x: Array) -> Array:
        """Find the nearest point by adding vertices until none helps (Wolfe, 1976)."""
        y = self._vertex(-x / (np.abs(x).max() or 1.0))
        atoms = y[None]
        while (distance := np.linalg.norm(y - x)) > 1e-13 * np.linalg.norm(atoms, axis=1).max():
            atoms = np.vstack([atoms, self._vertex((y - x) / distance)])
            weights = nearest_weights(atoms, x)
            closer = weights @ atoms
            if (closer - y) @ (closer + y - 2 * x) >= -1e-15 * distance * np.linalg.norm(closer - y):
                break
            y, atoms = closer, atoms[weights > 0]
        return y

    def _contains(self, x: Array, error: Array, rtol: float) -> bool:
        y = self._nearest(x)
        scale = max(np.linalg.norm(y), np.linalg.norm(self._vertex(np.ones_like(x))))
        return bool(np.linalg.norm(y - x) <= np.linalg.norm(error) + rtol * scale)

    def lmo_stack(self, direction: Tensor) -> Tensor:
        return on_cpu(self._vertex, normalized(direction)).view(direction.shape)

    def contains_stack(self, x: Tensor, slack: Slack) -> Tensor:
        inside = on_cpu(lambda each, error: self._contains(each, error, slack.rtol), x, slack.error)
        return inside.bool() & rows(x).isfinite().all(1)

    def repair_stack(self, x: Tensor) -> Tensor:
        return on_cpu(self._nearest, x).view(x.shape) + x * 0
