"""Polytopes given by their atoms, their inequalities or a graph."""

import graphlib
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor

from ._linear import TIGHT, UNFINISHED, nearest_in_metric, reconciled
from ._on_cpu import Array, CpuPolytope, nearest_weights, on_cpu, to_numpy
from .arguments import Positive, array, cast_like, integer, optional, several, such_that
from .numerics import normalized, rows
from .stacked import option

_ROUNDING = 1e-13  # a cycle that is negative by less than this share of the largest cost counts as free
_PAIRS = such_that(lambda edges: set(map(len, edges)) == {2}, "pairs of nodes")


class ConvexHull(CpuPolytope):
    """The convex hull of `atoms`, which are stacked along the first dimension."""

    atoms: Annotated[Tensor, array, such_that(lambda atoms: atoms.ndim and len(atoms), "at least one atom")]

    def check_shape(self, shape: Sequence[int]) -> None:
        if tuple(shape) != self.atoms.shape[1:]:
            raise self._refuse(shape, f"the shape of an atom, {tuple(self.atoms.shape[1:])}")

    def lmo_stack(self, direction: Tensor) -> Tensor:
        atoms = cast_like(self.atoms, direction)
        return atoms[(rows(normalized(direction)) @ rows(atoms).T).argmin(1)]

    @cached_property
    def _points(self) -> Array:
        return to_numpy(rows(self.atoms))

    def _vertex(self, direction: Array) -> Array:
        return self._points[np.argmin(self._points @ direction)]

    def _nearest(self, x: Array) -> Array:
        return nearest_weights(self._points, x) @ self._points

    project_stack = CpuPolytope.repair_stack

    def diameter(self, shape: Sequence[int]) -> float:
        self.check_shape(shape)
        points = torch.from_numpy(self._points - self._points.mean(0))
        return max(float(torch.cdist(block, points).max()) for block in points.split(1024))


class Polytope(CpuPolytope):
    """A_ub·x ≤ b_ub, A_eq·x = b_eq and `bounds`, on the flattened tensor.

    The arguments are those of `scipy.optimize.linprog`, except that entries are free unless `bounds` says
    otherwise. The oracle is HiGHS, and raises `ValueError` where the set is unbounded. `project` serves
    there too, and solves no linear program. Both run on the CPU.
    """

    A_ub: Annotated[Any, optional(array)] = option(None)
    b_ub: Annotated[Any, optional(array)] = option(None)
    A_eq: Annotated[Any, optional(array)] = option(None)
    b_eq: Annotated[Any, optional(array)] = option(None)
    bounds: Any = option(None)

    _has_metric = True
    __eq__, __hash__ = object.__eq__, object.__hash__  # `bounds` stays as it is given, perhaps as a list

    def __post_init__(self) -> None:
        super().__post_init__()
        widths = set()
        for kind, a, b in (("ub", self.A_ub, self.b_ub), ("eq", self.A_eq, self.b_eq)):
            rules, limits = (None if each is None else tuple(each.shape) for each in (a, b))
            if rules and len(rules) == 2 and limits == rules[:1]:
                widths.add(rules[1])
            elif (rules, limits) != (None, None):
                wanted = f"A_{kind} needs a row for each entry of b_{kind}"
                raise ValueError(f"Polytope: {wanted}, got shapes {rules} and {limits}")
        if len(widths) != 1:
            raise ValueError(f"Polytope: give A_ub, A_eq or both with one width, got widths {sorted(widths)}")
        try:
            pairs = np.array((None, None) if self.bounds is None else self.bounds, dtype=float)
            pairs = np.broadcast_to(pairs, (widths.pop(), 2))
        except (TypeError, ValueError) as error:
            raise ValueError(f"Polytope: bounds must be (lower, upper) pairs, got {self.bounds!r}") from error
        vars(self)["_limits"] = np.where(np.isnan(pairs), [-np.inf, np.inf], pairs)

    @cached_property
    def _rules(self) -> dict[str, Array]:
        given = {name: getattr(self, name) for name in ("A_ub", "b_ub", "A_eq", "b_eq")}
        program = {name: to_numpy(value) for name, value in given.items() if value is not None}
        return reconciled({**program, "bounds": vars(self)["_limits"]})

    def check_shape(self, shape: Sequence[int]) -> None:
        if math.prod(shape) != len(self._rules["bounds"]):
            raise self._refuse(shape, f"{len(self._rules['bounds'])} entries")
        self._member  # noqa: B018 - it refuses an empty set

    @cached_property
    def _member(self) -> Array:
        return self._vertex(np.zeros(len(self._rules["bounds"])))

    def _nearest(self, x: Array, h: Any = 1.0) -> Array:
        self.check_shape(x.shape)
        for _ in range(8):  # from afar, or in a metric, digits are lost on the way
            x, h = nearest_in_metric(x, h, self._rules), 1.0
            if self._contains(x, 0 * x, 1e-10):
                return x
        raise RuntimeError(UNFINISHED)

    def project_from_stack(self, x: Tensor, start: Any, h: Tensor | None = None) -> Tensor:
        return self.repair_stack(x) if h is None else on_cpu(self._nearest, x, h).view(x.shape)

    def _vertex(self, direction: Array) -> Array:
        from scipy.optimize import linprog

        result = linprog(direction, **self._rules, method="highs", options=TIGHT)
        if not result.success:
            cause = {2: "is empty", 3: "is unbounded"}.get(result.status, f"defeats HiGHS: {result.message}")
            raise ValueError(f"{self!r} {cause}")
        return result.x

    def _contains(self, x: Array, error: Array, rtol: float) -> bool:
        program, (lower, upper) = self._rules, self._rules["bounds"].T
        # Near the origin x says nothing about the polytope's size, so the finite bounds have a say.
        sizes = np.abs(program["bounds"])
        error = error + rtol * max(np.abs(x).max(), min(1.0, sizes[np.isfinite(sizes)].max(initial=0)))
        inside = np.all(x >= lower - error) and np.all(x <= upper + error)
        for kind, size in (("ub", np.positive), ("eq", np.abs)):
            a, b = program[f"A_{kind}"], program[f"b_{kind}"]
            inside = inside and np.all(size(a @ x - b) <= np.abs(a) @ error)
        return bool(inside)


class FlowPolytope(CpuPolytope):
    """The flows of value `demand` from `source` to `sink` in a directed graph.

    `edges` lists (tail, head) pairs of integer nodes, and x has an entry for each. A vertex sends
    everything along one shortest path. The set is unbounded along a cycle, so the oracle raises
    `ValueError` for a direction whose sum around one is negative. For many sources and sinks, see
    `solve_traffic`.
    """

    edges: Annotated[Sequence[tuple[int, int]], several(several(integer())), _PAIRS]
    source: Annotated[int, integer()]
    sink: Annotated[int, integer()]
    demand: Positive = option(1.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._vertex(np.zeros(len(self.edges)))  # refuses a graph without a path

    @cached_property
    def _graph(self) -> tuple[Any, Any, int, int, int]:
        """Tails, heads, source and sink as places, in topological order if there is one, and their number."""
        sorter: Any = graphlib.TopologicalSorter({self.source: (), self.sink: ()})
        for tail, head in self.edges:
            sorter.add(head, tail)
        try:
            order = list(sorter.static_order())
        except graphlib.CycleError:
            order = sorted({self.source, self.sink}.union(*self.edges))
        place = {node: index for index, node in enumerate(order)}
        tails, heads = (np.array([place[edge[end]] for edge in self.edges], dtype=np.int32) for end in (0, 1))
        return tails, heads, place[self.source], place[self.sink], len(place)

    @cached_property
    def _acyclic(self) -> bool:
        return bool(np.all(self._graph[0] < self._graph[1]))

    def _potential(self, costs: Array) -> Array:
        """Return heights of the nodes such that no edge climbs by more than its cost, which is in [−1, 1]."""
        tails, heads, _, _, nodes = self._graph
        if self._acyclic:
            return np.arange(0, -2 * nodes, -2, dtype=np.float64)
        heights = np.zeros(nodes)
        for _ in range(nodes):  # Bellman and Ford; one pass if no cost is negative
            reached = heights[tails] + costs
            if not (lower := reached < heights[heads] - _ROUNDING).any():
                return heights
            np.minimum.at(heights, heads[lower], reached[lower])
        raise ValueError(
            "FlowPolytope: no flow is cheapest, because the direction is negative around a cycle; bound "
            "the flows with Polytope, or see solve_traffic for a road network"
        )

    def check_shape(self, shape: Sequence[int]) -> None:
        if math.prod(shape) != len(self.edges):
            raise self._refuse(shape, f"{len(self.edges)} entries, one for each edge")

    def _vertex(self, direction: Array) -> Array:
        from scipy.sparse import csr_matrix
        from scipy.sparse.csgraph import dijkstra

        tails, heads, source, sink, nodes = self._graph
        # A potential takes the negative costs away, and adds the same amount to every path.
        heights = self._potential(direction)
        costs = np.maximum(direction + (heights[tails] - heights[heads]), 0)
        # A sparse matrix would add parallel edges up, so keep the cheapest of each.
        order = np.argsort(costs, kind="stable")
        pairs, first = np.unique((tails.astype(np.int64) * nodes + heads)[order], return_index=True)
        kept = order[first]
        graph = csr_matrix((costs[kept], (tails[kept], heads[kept])), shape=(nodes, nodes))
        before = dijkstra(graph, indices=source, return_predecessors=True)[1]
        if before[sink] < 0:
            raise ValueError(f"FlowPolytope: no path leads from source={self.source} to sink={self.sink}")
        flow, node = np.zeros(len(costs)), sink
        while node != source:
            flow[kept[np.searchsorted(pairs, int(before[node]) * nodes + node)]] = self.demand
            node = int(before[node])
        return flow

    def _nearest(self, x: Array) -> Array:
        if self._acyclic:
            return super()._nearest(x)
        # The search for the nearest point asks about any direction, so it needs a bounded part of the set.
        tails, heads, source, sink, nodes = self._graph
        places = np.arange(nodes)[:, None]
        incidence, supply = (1.0 * (places == a) - (places == b) for a, b in ((tails, heads), (source, sink)))
        bounds = 0, max(self.demand, x.max())
        return Polytope(A_eq=incidence, b_eq=self.demand * supply[:, 0], bounds=bounds)._nearest(x)

    def _contains(self, x: Array, error: Array, rtol: float) -> bool:
        tails, heads, source, sink, nodes = self._graph
        surplus = np.bincount(heads, x, nodes) - np.bincount(tails, x, nodes)
        surplus = surplus + np.bincount([source, sink], [self.demand, -self.demand], nodes)
        allowed = np.bincount(heads, error, nodes) + np.bincount(tails, error, nodes) + rtol * self.demand
        return bool(np.all(x >= -error - rtol * self.demand) and np.all(np.abs(surplus) <= allowed))
