"""The corrective step of traffic assignment: the equilibrium among the paths that are known."""

import time

import numpy as np

from ._link_costs import LinkCosts
from ._newton import newton_flows
from ._routes import Choices
from ._sweep import sweep_over

_MOST_SWEEPS = 200
_NEWTON_PERIOD = 25  # in sweeps; ordinary networks are balanced before the first


def balance(
    choices: Choices, costs: LinkCosts, link_flows: np.ndarray, target: float, deadline: float
) -> np.ndarray:
    """Return path flows at which all trips together pay at most `target` above their cheapest known paths.

    Pairs that share a steep link undo each other's steps, and plain sweeps then creep along a valley. So
    each sweep starts ahead of the last: by Nesterov's momentum, or now and then by Newton's step for all
    pairs at once. If the potential has risen after it, the sweep is undone and the momentum dropped.
    """
    (detours, flows, counts), sweep = choices, sweep_over(choices, costs)
    onto_links, firsts = detours.T, counts.cumsum() - counts
    trips = np.add.reduceat(flows, firsts)
    prices, previous, streak = detours @ costs(link_flows), flows, 0
    for number in range(1, _MOST_SWEEPS + 1):
        jump = None
        if number % _NEWTON_PERIOD == 0:
            jump = newton_flows(choices._replace(flows=flows), costs, link_flows)
        ahead = np.maximum(flows + streak / (streak + 3) * (flows - previous) if jump is None else jump, 0)
        ahead *= np.repeat(trips / np.add.reduceat(ahead, firsts), counts)
        new_link_flows = link_flows + onto_links @ (ahead - flows)
        sweep(ahead, new_link_flows)
        new_prices = detours @ costs(new_link_flows)
        # The trapezoid rule shows changes in the potential that are far below its own rounding.
        if (streak or jump is not None) and not (prices + new_prices) @ (ahead - flows) <= 0:
            streak = 0
            continue
        previous, flows, link_flows, prices = flows, ahead, new_link_flows, new_prices
        streak = streak + 1 if jump is None else 0
        excess = flows @ (prices - np.repeat(np.minimum.reduceat(prices, firsts), counts))
        if excess <= target or time.perf_counter() > deadline:
            break
    return flows
