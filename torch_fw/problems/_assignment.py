"""Block pairwise Frank-Wolfe over the paths of each origin and destination."""

import math

import numpy as np
import torch
from torch import Tensor

from ..solvers import Status
from ..solvers.parts import Counts, Solver, Stop
from ._balance import balance
from ._link_costs import LinkCosts
from ._network import RoadNetwork
from ._routes import Choices, Pairs, Routes, batches
from ._shortest_paths import Graph

_INNER_SHARE = 0.05  # known paths are balanced to this share of the gap, before new ones are looked for
_ROUNDING, _NEAR_ROUNDING = 1e-15, 1e-13
_PATIENCE = 5  # iterations near rounding without a new least gap


class Assignment(Solver):
    """`examine` finds every pair's shortest path, and `advance` balances each pair's trips among its paths.

    The method is that of Dafermos and Sparrow (1969), with the inner loop of Xie, Nie and Liu (2018). A
    batch of routes is only ever replaced whole, so that an interrupt leaves every trip on some path.
    """

    def __init__(self, network: RoadNetwork, costs: LinkCosts, deadline: float) -> None:
        self.counts, self._costs, self._deadline = Counts(nlmo=1), costs, deadline
        self._graph, self._flows = Graph(network), np.zeros(len(network.tails))
        self.routes: list[Routes] = []
        for pairs in batches(network, self._graph):
            self.routes.append(self._first_routes(network, pairs))
            self._flows += self.routes[-1].link_flows()
            if not math.isfinite(self.value):
                link = int(costs(self._flows).argmax())
                raise ValueError(
                    f"the time on the link from {network.tails[link]} to {network.heads[link]} overflows: "
                    f"flow {self._flows[link]:g}, capacity {costs.capacity[link]:g}, "
                    f"power {costs.power[link]:g}"
                )
        self._gap: float | None = None
        self._least_gap, self._idle = math.inf, 0

    def _first_routes(self, network: RoadNetwork, pairs: Pairs) -> Routes:
        graph = self._graph.weighted(self._costs(self._flows))
        distances, before = graph.trees(pairs.sources)
        if len(stranded := pairs.places[np.isinf(distances[pairs.trees, pairs.ends])]):
            origin, destination, trips = (
                each[stranded[0]] for each in (network.origins, network.destinations, network.trips)
            )
            first = network.first_thru_node
            closed = first is not None and first > network.nodes[0]
            raise ValueError(
                f"no route leads from {origin} to {destination}, for {trips:g} trips"
                + (f"; nodes below {first} may not be crossed" if closed else "")
                + (f"; {network.closed.sum()} of the links are closed" if network.closed.any() else "")
            )
        paths = graph.paths(before, pairs.trees, pairs.ends)
        return Routes(pairs, paths, np.arange(len(pairs.trips)), pairs.trips)

    @property
    def x(self) -> Tensor:
        return torch.from_numpy(self._flows)

    @property
    def value(self) -> float:
        return self._costs.potential(self._flows)

    def examine(self) -> float:
        self._flows = sum((routes.link_flows() for routes in self.routes), np.zeros_like(self._flows))
        costs = self._costs(self._flows)
        graph, least = self._graph.weighted(costs), 0.0
        for index, routes in enumerate(self.routes):
            self.routes[index], shortest = routes.extended(graph, costs)
            least += shortest
        self.counts.nfev += 1
        self.counts.njev += 1
        self.counts.nlmo += 1
        self._total = float(costs @ self._flows)
        self._gap = max((self._total - least) / self._total, 0.0) if self._total else 0.0
        return self._gap

    def certify(self) -> float:
        return self.examine() if self._gap is None else self._gap

    def advance(self, tol: float) -> None:
        gap = self.certify()
        self._idle = self._idle + 1 if self._least_gap <= gap < _NEAR_ROUNDING else 0
        self._least_gap = min(self._least_gap, gap)
        rows, parts = zip(*(routes.choices() for routes in self.routes), strict=True)
        if self._idle >= _PATIENCE or not any(map(len, rows)):
            raise Stop(Status.STALLED, "rounding in float64 allows no smaller gap")
        choices = Choices.joined(parts)
        del parts
        target = self._total * max(_INNER_SHARE * gap, tol / 4, _ROUNDING)
        balanced = balance(choices, self._costs, self._flows, target, self._deadline)
        self._gap = None
        for index, changed in enumerate(np.split(balanced, np.cumsum([len(each) for each in rows])[:-1])):
            self.routes[index] = self.routes[index].with_flows(rows[index], changed)
