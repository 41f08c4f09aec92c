"""The active sets of traffic assignment: the paths that each pair uses, and the trips on each."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ._network import RoadNetwork
from ._shortest_paths import Graph, WeightedGraph

_TREE_ENTRIES = 2**18  # the shortest-path trees that are held at once, in vertices
_LEAST_BATCHES = 8  # the first flows are loaded in as many parts, each of which avoids the earlier ones
_ROUNDING = 8 * np.finfo(float).eps


class Pairs(NamedTuple):
    """The pairs of a few origins. Pair i sends `trips[i]` from vertex `sources[trees[i]]` to `ends[i]`."""

    sources: np.ndarray
    trees: np.ndarray
    ends: np.ndarray
    trips: np.ndarray
    places: np.ndarray  # in the network's arrays


def batches(network: RoadNetwork, graph: Graph) -> Iterator[Pairs]:
    """Yield the pairs that use the roads, a few origins at a time."""
    places = np.flatnonzero((network.trips > 0) & (network.origins != network.destinations))
    places = places[np.lexsort((network.destinations[places], network.origins[places]))]
    firsts = np.unique(network.origins[places], return_index=True)[1]
    origins = max(1, min(_TREE_ENTRIES // graph.size, max(32, len(firsts) // _LEAST_BATCHES)))
    for part in np.split(places, firsts[::origins])[1:]:
        sources, trees = np.unique(graph.exit(network.origins[part]), return_inverse=True)
        yield Pairs(sources, trees, graph.entrance(network.destinations[part]), network.trips[part], part)


class Choices(NamedTuple):
    """The paths of the pairs that have several, pair by pair.

    Row i of `detours` is path i less the busiest path of its pair, so the links that they share cancel.
    """

    detours: Any
    flows: np.ndarray
    counts: np.ndarray  # of each pair's paths

    @classmethod
    def joined(cls, parts: Sequence[Choices]) -> Choices:
        from scipy.sparse import vstack

        detours = vstack([part.detours for part in parts], "csr")
        detours.data = detours.data.astype(np.float64)  # once, and not in every product
        flows, counts = zip(*(part[1:] for part in parts), strict=True)
        return cls(detours, np.concatenate(flows), np.concatenate(counts))


class Routes(NamedTuple):
    """Row i of `paths` marks the links of a path, which carries `flows[i]` of pair `owners[i]`."""

    pairs: Pairs
    paths: Any
    owners: np.ndarray
    flows: np.ndarray

    def link_flows(self) -> np.ndarray:
        return self.paths.T @ self.flows

    def extended(self, graph: WeightedGraph, costs: np.ndarray) -> tuple[Routes, float]:
        """Drop empty paths and add shorter ones. Also return what the trips would cost on the shortest."""
        from scipy.sparse import vstack

        pairs, used = self.pairs, np.flatnonzero(self.flows)
        distances, before = graph.trees(pairs.sources)
        shortest = distances[pairs.trees, pairs.ends]
        # A known path adds its links up in Dijkstra's order, so it is never found a second time.
        known = np.full(len(shortest), np.inf)
        np.minimum.at(known, self.owners[used], (self.paths @ costs)[used])
        better = np.flatnonzero(shortest < known * (1 - _ROUNDING))
        paths = self.paths if len(used) == len(self.flows) else self.paths[used]
        if len(better):
            paths = vstack([paths, graph.paths(before, pairs.trees[better], pairs.ends[better])], "csr")
        owners = np.append(self.owners[used], better)
        flows = np.append(self.flows[used], np.zeros(len(better)))
        return Routes(pairs, paths, owners, flows), float(shortest @ pairs.trips)

    def choices(self) -> tuple[np.ndarray, Choices]:
        """Return the rows of the paths that compete with another, and those paths."""
        counts = np.bincount(self.owners)
        rows = np.flatnonzero(counts[self.owners] > 1)
        rows, counts = rows[np.lexsort((-self.flows[rows], self.owners[rows]))], counts[counts > 1]
        busiest = np.repeat(rows[counts.cumsum() - counts], counts)
        return rows, Choices(self.paths[rows] - self.paths[busiest], self.flows[rows], counts)

    def with_flows(self, rows: np.ndarray, changed: np.ndarray) -> Routes:
        """Return these routes with other flows on some rows, scaled so that rounding loses no trip."""
        flows = self.flows.copy()
        flows[rows] = changed
        flows *= (self.pairs.trips / np.bincount(self.owners, flows))[self.owners]
        return self._replace(flows=flows)
