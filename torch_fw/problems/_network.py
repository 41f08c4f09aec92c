"""A road network and its trips."""

import math
from dataclasses import KW_ONLY, dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from ._arrays import as_array
from ._link_costs import LinkCosts

_FIELDS = {
    "link": ("tails", "heads", "free_time", "capacity", "b", "power", "length", "toll"),
    "pair": ("origins", "destinations", "trips"),
}
_NODES = ("tails", "heads", "origins", "destinations")


class BadEntry(ValueError):
    """A fault in one link or pair. A reader catches it to name the line."""

    def __init__(self, kind: str, index: int, fault: str) -> None:
        super().__init__(kind, index, fault)
        self.kind, self.index, self.fault = kind, index, fault

    def __str__(self) -> str:
        return f"{self.kind} {self.index}: {self.fault}"


@dataclass(frozen=True, eq=False, repr=False)
class RoadNetwork:
    """One-way links between numbered nodes, and the trips that use them.

    At flow x a link takes the time free_time·(1 + b·(x/capacity)^power). Its cost is that time plus
    toll_weight·toll + length_weight·length. A single number stands for every link or pair. The arrays are
    copied and read-only: `dataclasses.replace` makes a changed network.

    Attributes:
        tails: The node that each link leaves. Nodes are any integers.
        heads: The node that each link enters.
        free_time: Each link's time when it is empty. Infinity closes the link.
        capacity: Positive, except on a link whose time is constant. It may be infinite.
        origins: The node at which each pair's trips start.
        destinations: The node at which they end. Trips that end where they start use no link.
        trips: How many trips each pair makes. A repeated pair adds up.
        first_thru_node: Nodes with a lower number may start or end a trip, but not be crossed.
    """

    tails: Any
    heads: Any
    _: KW_ONLY
    free_time: Any
    capacity: Any
    origins: Any
    destinations: Any
    trips: Any
    b: Any = 0.15
    power: Any = 4.0
    length: Any = 0.0
    toll: Any = 0.0
    toll_weight: float = 0.0
    length_weight: float = 0.0
    first_thru_node: int | None = None

    def __post_init__(self) -> None:
        for name in ("toll_weight", "length_weight"):
            if not isinstance(weight := getattr(self, name), Real) or not 0 <= float(weight) < math.inf:
                raise ValueError(f"{name} must be a finite number of 0 or more, got {weight!r}")
        if not isinstance(self.first_thru_node, Integral | None):
            raise ValueError(f"first_thru_node must be an integer or None, got {self.first_thru_node!r}")
        for kind, names in _FIELDS.items():
            self._store(kind, names)
        if len(self.tails) == 0:
            raise ValueError("a network needs at least one link, got none")
        self._check_values()

    def _store(self, kind: str, names: tuple[str, ...]) -> None:
        columns = {name: _column(name, getattr(self, name)) for name in names}
        sizes = {name: len(column) for name, column in columns.items() if column.ndim}
        if len(set(sizes.values())) > 1:
            raise ValueError(f"each array needs one entry for each {kind}, got the lengths {sizes}")
        for name, column in columns.items():
            column = np.broadcast_to(column, max(sizes.values(), default=1))
            allowed = np.isfinite(column) | (np.isposinf(column) & (name in ("free_time", "capacity")))
            _require(kind, allowed, f"{name} must be finite", column)
            if name in _NODES and column.dtype.kind == "f":
                whole = (column == column.round()) & (np.abs(column) < 2**53)
                _require(kind, whole, f"{name} must be whole numbers", column)
            column = column.astype(np.int64 if name in _NODES else np.float64)
            column.flags.writeable = False
            object.__setattr__(self, name, column)

    def _check_values(self) -> None:
        for name in ("free_time", "capacity", "b", "power"):
            _require("link", getattr(self, name) >= 0, f"{name} must be 0 or more", getattr(self, name))
        constant = (self.free_time == 0) | self.closed | (self.b == 0) | (self.power == 0)
        _require("link", constant | (self.capacity > 0), "capacity must be positive", self.capacity)
        empty = self.costs(np.zeros(len(self.tails)))
        _require("link", empty >= 0, "the cost with toll and length must be 0 or more", empty)
        _require("pair", self.trips >= 0, "trips must be 0 or more", self.trips)
        nodes, idle = self.nodes, (self.trips == 0) | (self.origins == self.destinations)
        if not (served := idle | (np.isin(self.origins, nodes) & np.isin(self.destinations, nodes))).all():
            index = int(served.argmin())
            ends = self.origins[index], self.destinations[index]
            lonely = ends[1] if ends[0] in nodes else ends[0]
            raise BadEntry("pair", index, f"no route leads from {ends[0]} to {ends[1]}: {lonely} has no link")

    @property
    def nodes(self) -> np.ndarray:
        """The nodes that have a link, in order."""
        return np.union1d(self.tails, self.heads)

    @property
    def closed(self) -> np.ndarray:
        """Which links are closed. Their flow is 0, and their time and cost are infinite."""
        return np.isinf(self.free_time)

    def times(self, flows: Any) -> np.ndarray:
        """Return each link's travel time at these flows."""
        flows = _column("flows", flows)
        if flows.shape != self.tails.shape:
            raise ValueError(f"flows needs an entry for each of {len(self.tails)} links, got {flows.shape}")
        _require("link", flows >= 0, "flows must be 0 or more", flows)
        return LinkCosts.of(self.free_time, self.b, self.capacity, self.power)(flows)

    def costs(self, flows: Any) -> np.ndarray:
        """Return each link's time at these flows, plus its weighted toll and length."""
        return self.times(flows) + self.surcharges

    @property
    def surcharges(self) -> np.ndarray:
        """Each link's weighted toll and length."""
        return self.toll_weight * self.toll + self.length_weight * self.length

    def __repr__(self) -> str:
        counts = f"{len(self.nodes):,} nodes, {len(self.tails):,} links"
        return f"<RoadNetwork of {counts} and {self.trips.sum():,.10g} trips>"


def _column(name: str, value: Any) -> np.ndarray:
    column = as_array(value)
    if column.dtype.kind not in "iuf" or column.ndim > 1:
        raise ValueError(
            f"{name} must be a number or a list of numbers, got {column.dtype} of shape {column.shape}"
        )
    return column


def _require(kind: str, holds: np.ndarray, rule: str, values: np.ndarray) -> None:
    if not holds.all():
        index = int(holds.argmin())
        raise BadEntry(kind, index, f"{rule}, got {values[index]:g}")
