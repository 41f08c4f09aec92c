"""Newton's step on the flows of all pairs at once, for congestion in which no pair can move alone."""

import numpy as np

from ._link_costs import LinkCosts
from ._routes import Choices

_MOST_PATHS = 500  # the Hessian is dense, so only the paths with the most trips to move take part
_MOST_FACTORISATIONS = 40
_MOST_HALVINGS = 20
_RIDGE = 1e-13


def newton_flows(choices: Choices, costs: LinkCosts, link_flows: np.ndarray) -> np.ndarray | None:
    """Return better flows on the paths in use, or None if none are found."""
    detours, flows, counts = choices
    # Each pair's busiest path gives up what its other paths gain.
    owners = np.repeat(np.arange(len(counts)), counts)
    donors = np.lexsort((-flows, owners))[counts.cumsum() - counts][owners]
    free = np.flatnonzero((flows > 0) & (donors != np.arange(len(flows))))
    if len(free) == 0:
        return None
    free = free[np.argsort(-flows[free], kind="stable")[:_MOST_PATHS]]
    swaps = detours[free] - detours[donors[free]]
    gradient = swaps @ costs(link_flows)
    hessian = (swaps.multiply(costs.slopes(link_flows)) @ swaps.T).toarray()
    # The ridge is for paths that differ by constant costs, or in the same links as others.
    hessian += np.diag(_RIDGE * (hessian.diagonal() + np.abs(gradient) / flows[free]) + 1e-300)
    change = _model_step(hessian, gradient, flows, free, donors[free])
    for _ in range(_MOST_HALVINGS):
        there = swaps @ costs(np.maximum(link_flows + swaps.T @ change[free], 0))
        if (gradient + there) @ change[free] < 0:
            return flows + change
        change /= 2
    return None


def _model_step(
    hessian: np.ndarray, gradient: np.ndarray, flows: np.ndarray, free: np.ndarray, donors: np.ndarray
) -> np.ndarray:
    """Head for the model's minimum, and go on without each path that runs empty on the way (Wolfe, 1976)."""
    from scipy.linalg import LinAlgError, cho_factor, cho_solve

    total = np.zeros(len(flows))
    for _ in range(_MOST_FACTORISATIONS):
        try:
            gains = cho_solve(cho_factor(hessian), -gradient)
        except (LinAlgError, ValueError):
            break
        change = np.bincount(np.append(free, donors), np.append(gains, -gains), len(flows))
        left = np.maximum(flows + total, 0)
        room = np.divide(left, -change, out=np.ones(len(flows)), where=left + change < 0)
        empty = room.argmin()
        total += room[empty] * change
        kept = (free != empty) & (donors != empty)
        if room[empty] == 1 or not kept.any():
            break
        gradient, hessian = (1 - room[empty]) * gradient[kept], hessian[np.ix_(kept, kept)]
        free, donors = free[kept], donors[kept]
    return total
