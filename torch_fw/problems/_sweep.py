"""Pairwise Frank-Wolfe steps for each pair that has several paths: `_sweep.cpp`, and the same in Python."""

import ctypes
import functools
import itertools
import math
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .. import native
from ._link_costs import LinkCosts
from ._routes import Choices

_ROUNDING = 4 * sys.float_info.epsilon
_CLOSE_ENOUGH = 0.25  # a step ends once it has cut the difference in cost to this share
_MOST_TRIALS = 60

#: Visits the pairs forwards and then backwards, and changes the path flows and link flows in place.
Sweep = Callable[[np.ndarray, np.ndarray], None]


@functools.cache
def sweep_function() -> Any:
    """Return the compiled sweep, or None after a warning if it cannot be built."""
    try:
        function = native.load(Path(__file__).with_name("_sweep.cpp")).fw_sweep
    except native.BuildError as error:
        warnings.warn(f"assigning traffic in plain Python, which is much slower: {error}", stacklevel=3)
        return None
    function.argtypes = [ctypes.c_int64, ctypes.c_int64, *[ctypes.c_void_p] * 10]
    function.restype = None
    return function


def sweep_over(choices: Choices, costs: LinkCosts) -> Sweep:
    if (function := sweep_function()) is None:
        return _PlainSweep(choices, costs)
    detours = choices.detours
    arrays = (
        *costs,
        np.append(0, choices.counts.cumsum()).astype(np.int64),
        detours.indptr.astype(np.int64),
        detours.indices.astype(np.int32, copy=False),
        detours.data.astype(np.float64, copy=False),
    )
    # A pointer from `data_as` keeps its array alive.
    fixed = len(costs.base), len(choices.counts), *(each.ctypes.data_as(ctypes.c_void_p) for each in arrays)
    return lambda path_flows, link_flows: function(*fixed, path_flows.ctypes.data, link_flows.ctypes.data)


class _Link:
    __slots__ = ("base", "capacity", "cost", "flow", "power", "scale", "slope")

    def __init__(self, base: float, scale: float, capacity: float, power: float) -> None:
        self.base, self.scale, self.capacity, self.power = base, scale, capacity, power

    def load(self, flow: float) -> None:
        use = flow / self.capacity if flow > 0 else 0.0
        if self.power == 4:
            rate = use * use * use
        elif use == 0 and self.power != 1:
            rate = 0.0  # below power 1 the slope is infinite here, and the bracket finds the step
        else:
            try:
                rate = use ** (self.power - 1)
            except OverflowError:
                rate = math.inf
        self.flow, self.cost = flow, self.base + self.scale * rate * use
        self.slope = self.scale * rate * self.power / self.capacity


def _shift(changes: list[tuple[_Link, float, float]], limit: float) -> float:
    """Move at most `limit` along (link, sign, flow), to where both paths cost about the same."""
    difference = slope = size = 0.0
    for link, sign, _ in changes:
        difference, slope, size = difference + sign * link.cost, slope + link.slope, size + link.cost
    if not difference < -_ROUNDING * size:
        return 0.0
    close = max(-_CLOSE_ENOUGH * difference, _ROUNDING * size)
    step, low, high = 0.0, 0.0, limit
    for trial in range(_MOST_TRIALS + 1):
        # Newton's step overshoots onto an empty or steep link, so it is kept within a bracket of the root.
        newton = step - difference / slope if slope > 0 else limit
        if trial == _MOST_TRIALS:
            step = low
        elif low < newton < high:
            step = newton
        elif trial == 0:
            step = limit
        else:
            step = math.sqrt(low) * math.sqrt(high) if low > 0 else high / 16
        difference = slope = 0.0
        for link, sign, start in changes:
            link.load(start + sign * step)
            difference, slope = difference + sign * link.cost, slope + link.slope
        if abs(difference) <= close or (difference < 0 and step == limit):
            break
        low, high = (step, high) if difference < 0 else (low, step)
    return step


class _PlainSweep:
    def __init__(self, choices: Choices, costs: LinkCosts) -> None:
        self._links = [_Link(*each) for each in zip(*(column.tolist() for column in costs), strict=True)]
        matrix = choices.detours
        links, signs = [self._links[i] for i in matrix.indices.tolist()], matrix.data.tolist()
        spans = itertools.pairwise(matrix.indptr.tolist())
        self._detours = [dict(zip(links[a:b], signs[a:b], strict=True)) for a, b in spans]
        self._pairs = [range(*span) for span in itertools.pairwise([0, *choices.counts.cumsum().tolist()])]

    def __call__(self, path_flows: np.ndarray, link_flows: np.ndarray) -> None:
        for link, flow in zip(self._links, link_flows.tolist(), strict=True):
            link.load(flow)
        flows = path_flows.tolist()
        for paths in (*self._pairs, *reversed(self._pairs)):
            self._visit(paths, flows)
        path_flows[:], link_flows[:] = flows, [max(link.flow, 0.0) for link in self._links]

    def _visit(self, paths: range, flows: list[float]) -> None:
        """Move trips from each of a pair's paths to its cheapest."""
        costs = dict.fromkeys(paths, 0.0)
        for path in paths:
            for link, sign in self._detours[path].items():
                costs[path] += sign * link.cost  # `sum` would round differently from the C++
        best = min(paths, key=costs.__getitem__)
        for path in paths:
            if flows[path] > 0 and costs[path] > costs[best]:
                direction = dict(self._detours[best])
                for link, sign in self._detours[path].items():
                    direction[link] = direction.get(link, 0) - sign
                changes = [(link, sign, link.flow) for link, sign in direction.items() if sign]
                step = _shift(changes, flows[path])
                flows[path], flows[best] = flows[path] - step, flows[best] + step
