"""`solve_traffic`."""

import dataclasses
from collections.abc import Callable
from numbers import Real

import numpy as np

from ..solvers import Iterate, Result, Status
from ..solvers.parts import Run
from ._assignment import Assignment
from ._link_costs import LinkCosts
from ._network import RoadNetwork
from ._sweep import sweep_function


def link_costs(network: RoadNetwork, system_optimum: bool) -> LinkCosts:
    """Return the costs whose equilibrium is wanted. The system optimum is that of the marginal costs."""
    times = LinkCosts.of(network.free_time, network.b, network.capacity, network.power)
    # No path takes a closed link, and an infinite cost would spoil every sum over the links.
    costs = times._replace(base=np.where(network.closed, 0.0, times.base + network.surcharges))
    return costs.marginal() if system_optimum else costs


def solve_traffic(
    network: RoadNetwork,
    gap: float = 1e-10,
    time_limit: float | None = None,
    *,
    system_optimum: bool = False,
    max_iter: int = 1000,
    callback: Callable[[Iterate], object] | None = None,
) -> Result:
    """Find the link flows at which no trip has a cheaper route: the user equilibrium.

    The result's `x` is an array of the flows, in the order of the network's links, and `fun` is Beckmann's
    potential. Its `gap` is the relative gap of those flows, however the run ended: their total cost less
    that of the shortest paths, over their total cost. Ctrl-C returns the flows so far.

    Args:
        network: From `read_tntp`, or built from arrays.
        gap: Stop once the relative gap is at most this.
        time_limit: Stop after this many seconds, and one more search for shortest paths to find the gap.
        system_optimum: Minimise the total cost instead. That is then `fun`, and the gap is in marginal costs.
        max_iter: Stop after this many iterations. Each finds the shortest paths of all pairs.
        callback: Called with an `Iterate` at each iteration. Return True to stop.
    """
    if not isinstance(network, RoadNetwork):
        raise TypeError(f"network must be a RoadNetwork, such as read_tntp returns, got {network!r}")
    if not isinstance(gap, Real) or not float(gap) >= 0:
        raise ValueError(f"gap must be 0 or more, got {gap!r}")
    sweep_function()  # building it, once on each machine, is not part of the time limit
    run = Run(gap, max_iter, time_limit, callback, progress=False, numpy=True)
    result = run(Assignment(network, link_costs(network, system_optimum), run.deadline))
    messages = {
        Status.CONVERGED: f"the relative gap is at most {gap:g}",
        Status.MAX_ITER: f"the limit of {max_iter} iterations is reached",
    }
    return dataclasses.replace(result, message=messages.get(result.status, result.message))
