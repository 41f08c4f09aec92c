"""The TNTP files of the Transportation Networks for Research collection."""

import array
import difflib
import math
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..text_files import read_text
from ._network import BadEntry, RoadNetwork
from ._tntp_header import USUAL, read_header

_NEEDED = {"tails": "init node", "heads": "term node", "capacity": "capacity", "free_time": "free flow time"}
_NEEDED |= {"b": "b", "power": "power"}
_USED = (*_NEEDED, "length", "toll")
_TAGS = (
    *("NUMBER OF ZONES", "NUMBER OF NODES", "NUMBER OF LINKS", "FIRST THRU NODE", "TOTAL OD FLOW"),
    *("TOLL FACTOR", "DISTANCE FACTOR", "END OF METADATA"),
)
_TAG = re.compile(r"<([^<>]*)>([^<]*)")
_COMMENT = re.compile(r"[~#].*")
# A total may predate the rounding or an edit of the entries. One that is far off means a file cut short.
_ROUNDED_TOTAL, _WRONG_TOTAL = 1e-5, 0.05


class _File:
    """The tags of a file's header, its other lines and its lines of comment, with their numbers."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.tags: dict[str, tuple[int, str]] = {}
        self.lines: list[tuple[int, str]] = []
        self.comments: list[tuple[int, str]] = []
        for number, line in enumerate(_decoded(self.path).split("\n"), 1):
            if _COMMENT.match(line.lstrip()):
                self.comments.append((number, line))
            elif (line := _COMMENT.sub("", line).strip()).startswith("<"):
                for name, value in _TAG.findall(line):
                    self._add_tag(number, " ".join(name.upper().split()), value.strip().rstrip(";,").strip())
            elif line.strip(";, \t"):
                self.lines.append((number, line))

    def _add_tag(self, number: int, name: str, value: str) -> None:
        if self.tags.setdefault(name, (number, value))[1] != value:
            raise self.error(number, f"<{name}> differs from that on line {self.tags[name][0]}")
        if name not in _TAGS and (near := difflib.get_close_matches(name, _TAGS, 1, 0.85)):
            warnings.warn(self.about(number, f"<{name}> is ignored; did you mean <{near[0]}>?"), stacklevel=4)
        if name == "END OF METADATA":  # what stands above it is a title, unless it has the look of data
            self.lines = [line for line in self.lines if re.match(r"(?i)origin\s*\d|[\d\s.:;]+$", line[1])]

    def about(self, number: int, fault: str) -> str:
        return f"{self.path}, line {number}: {fault}"

    def error(self, number: int, fault: str) -> ValueError:
        return ValueError(self.about(number, fault))

    def number(self, line: int, word: str, or_infinite: bool = False) -> float:
        try:
            value = float(word.replace("∞", "inf"))
            if (math.isfinite(value) or (or_infinite and value > 0)) and "_" not in word:
                return value
        except ValueError:
            pass
        hint = "; write decimals with a point, and no commas" if "," in word else ""
        raise self.error(line, f"{word[:40]!r} is not a finite number{hint}")

    def tag(self, name: str) -> float | None:
        return self.number(*self.tags[name]) if name in self.tags else None

    def count(self, name: str) -> int | None:
        if (value := self.tag(name)) is not None and (value < 0 or not value.is_integer()):
            raise self.error(self.tags[name][0], f"<{name}> must be a whole number, got {value:g}")
        return None if value is None else int(value)

    def contradiction(self, name: str, found: str) -> str:
        number, value = self.tags[name]
        return self.about(number, f"<{name}> is {value}, but {found}")


def _decoded(path: Path) -> str:
    text = read_text(path, "latin_1")  # all that matters is ASCII, so any code page will do for the comments
    return text.replace("\u2212", "-").replace("\ufeff", "")


def _links(file: _File) -> tuple[dict[str, np.ndarray], list[int]]:
    """Return the columns, and the line of each link."""
    rows: list[list[str]] = []
    numbers, titles = [], []
    for number, line in file.lines:
        if line.lower().startswith("origin") and len(line.split()) <= 2:
            raise file.error(number, "this is a file of trips; the file of links comes first")
        if not rows and (not re.search(r"\d", line) or read_header(line)):
            titles.append((number, line))  # the columns' names, with no ~ before them
            continue
        for record in filter(str.strip, line.split(";")):
            rows.append(record.split())
            numbers.append(number)
    if not rows:
        raise ValueError(f"{file.path} holds no links")
    width = int(np.bincount([len(words) for words in rows]).argmax())
    above = sorted(each for each in titles + file.comments if each[0] < numbers[0])
    places = _places(file, above, width)
    needed = {**_NEEDED, "length": "length"} if "length" in places else _NEEDED
    *wanted, last = (needed[name] for name in places if name in needed)
    used = {name: place for name, place in places.items() if place < width}
    table = np.zeros((len(rows), len(used)))
    for row, (number, words) in enumerate(zip(numbers, rows, strict=True)):
        if len(words) <= max(places[name] for name in _NEEDED):
            fault = f"a link needs {', '.join(wanted)} and {last}, between spaces or tabs"
            raise file.error(number, f"{fault}; got {' '.join(words)[:80]!r}")
        if len(words) != width:  # a value that is left out would shift the later ones into the wrong columns
            raise file.error(number, f"this link has {len(words)} values, where most have {width}")
        table[row] = [
            file.number(number, words[at], name in ("free_time", "capacity")) for name, at in used.items()
        ]
    return dict(zip(used, table.T, strict=True)), numbers


def _places(file: _File, above: list[tuple[int, str]], width: int) -> dict[str, int]:
    """Return the place of each column that is used: by the last header above the links, or else as usual."""
    usual = {name: place for place, name in enumerate(USUAL) if name in _USED}
    headers = [(number, names) for number, line in above if (names := read_header(line))]
    # A remark on units may name several columns too, but not the nodes.
    headers = [each for each in headers if len(each[1]) == width or "tails" in dict(each[1]).values()]
    if not headers:
        return usual
    number, names = next((each for each in reversed(headers) if len(each[1]) == width), headers[-1])
    columns = [column for _, column in names]
    in_order = all(column in (None, each) for column, each in zip(columns, USUAL, strict=False))
    if in_order and len(names) != width and "toll" not in columns[len(USUAL) :]:
        return usual  # the header or the links stop early
    aligned = None not in columns[:width] and (len(names) > width or tuple(columns[:7]) == USUAL[:7])
    if len(names) != width and not aligned:
        order = [column for column in columns if column in usual]
        if order != [name for name in usual if name in order]:
            raise file.error(number, f"this header has {len(names)} names, and the links {width} values")
        message = (
            f"the {len(names)} names do not fit the links' {width} values, which are read in the usual order"
        )
        warnings.warn(file.about(number, message), stacklevel=4)
        return usual
    places: dict[str, int] = {}
    for place, (name, column) in enumerate(names):
        if column is None and place < len(USUAL) and USUAL[place] in usual and USUAL[place] not in columns:
            column = USUAL[place]  # an unknown name for the column that is missing from this place
            if column == "toll":
                warnings.warn(
                    file.about(number, f"{name!r} is not read as a toll; if it is one, call it toll"),
                    stacklevel=4,
                )
                continue
        if column in usual and places.setdefault(column, place) != place:
            raise file.error(number, f"{names[places[column]][0]!r} and {name!r} name the same column")
    if missing := [_NEEDED[name] for name in _NEEDED if name not in places]:
        raise file.error(number, f"this header has no column for {' or '.join(missing)}")
    return places


def _pairs(file: _File) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return the columns, and the line of each pair."""
    values, origins, counts, origin = array.array("d"), [], [], None
    for number, line in file.lines:
        if line[:6].lower() == "origin":
            word, _, line = " ".join(line[6:].lstrip(" \t:").split()).partition(" ")
            origin = file.number(number, word.rstrip(":;"))
        if origin is None:
            raise file.error(number, f"trips start with a line such as 'Origin 1', got {line[:80]!r}")
        words = line.replace(";", " ").replace(":", " : ").replace(", ", " : ").split()
        if len(words) % 3 or words[1::3] != [":"] * (len(words) // 3):
            raise file.error(number, f"trips are written as 'destination : trips;', got {line[:80]!r}")
        del words[1::3]
        values.extend([file.number(number, word) for word in words])
        origins.append(origin)
        counts.append(len(words) // 2)
    if origin is None:
        raise ValueError(f"{file.path} holds no trips")
    destinations, trips = np.array(values).reshape(-1, 2).T
    columns = {"origins": np.repeat(origins, counts), "destinations": destinations, "trips": trips}
    return columns, np.repeat([number for number, _ in file.lines], counts)


def _check_link_counts(net: _File, links: dict[str, np.ndarray], lines: list[int]) -> None:
    if net.count("NUMBER OF LINKS") not in (None, len(lines)):
        raise ValueError(net.contradiction("NUMBER OF LINKS", f"the file has {len(lines)}"))
    # Most published headers give the highest node, though some numbers are skipped. Others count the nodes.
    ends, nodes = np.maximum(links["tails"], links["heads"]), np.union1d(links["tails"], links["heads"])
    if (stated := net.count("NUMBER OF NODES")) is None or stated == len(nodes):
        return
    found = net.contradiction(
        "NUMBER OF NODES", f"the highest is {ends.max():.0f}, on line {lines[ends.argmax()]}"
    )
    if stated < ends.max():
        raise ValueError(found)
    if stated > ends.max():
        warnings.warn(found, stacklevel=3)


def _check_zones(net: _File, table: _File, network: RoadNetwork, lines: np.ndarray) -> None:
    ends = np.maximum(network.origins, network.destinations)
    numbered_first = network.nodes[-1] <= (net.count("NUMBER OF NODES") or 0)
    counts = {file: file.count("NUMBER OF ZONES") for file in (table, net)}
    for file, stated in counts.items():
        if numbered_first and stated is not None and stated < ends.max(initial=0):
            found = f"line {lines[ends.argmax()]} of {table.path.name} has zone {ends.max()}"
            raise ValueError(file.contradiction("NUMBER OF ZONES", found))
    if None not in counts.values() and counts[net] != counts[table]:
        warnings.warn(
            table.contradiction("NUMBER OF ZONES", f"{counts[net]} in {net.path.name}"), stacklevel=3
        )


def _check_trips(table: _File, network: RoadNetwork, lines: np.ndarray) -> None:
    if (total := table.tag("TOTAL OD FLOW")) is not None:
        found, between = network.trips.sum(), network.trips[network.origins != network.destinations].sum()
        miss = min(abs(found - total), abs(between - total))
        if miss > _ROUNDED_TOTAL * total:
            message = table.contradiction("TOTAL OD FLOW", f"the trips add up to {found:.10g}")
            if miss > _WRONG_TOTAL * total:
                raise ValueError(message)
            warnings.warn(message, stacklevel=3)
    used = np.flatnonzero(network.trips)
    order = used[np.lexsort((network.destinations[used], network.origins[used]))]
    repeated = (np.diff(network.origins[order]) == 0) & (np.diff(network.destinations[order]) == 0)
    if repeated.any():
        first, second = order[repeated.argmax() :][:2]
        pair = f"from {network.origins[first]} to {network.destinations[first]}"
        message = f"the trips {pair} are added to those on line {lines[first]}"
        warnings.warn(table.about(lines[second], message), stacklevel=3)


def read_tntp(
    net_path: str | Path,
    trips_path: str | Path,
    *,
    toll_weight: float | None = None,
    length_weight: float | None = None,
) -> RoadNetwork:
    """Read a network's links and trips. A fault raises `ValueError` with the file and the line.

    Args:
        net_path: The links, such as `SiouxFalls_net.tntp`.
        trips_path: The trips between zones.
        toll_weight: The time that a unit of toll is worth. By default the files' `<TOLL FACTOR>`, or 0.
        length_weight: The time that a unit of length is worth. By default their `<DISTANCE FACTOR>`, or 0.
    """
    net = _File(net_path)
    links, link_lines = _links(net)
    _check_link_counts(net, links, link_lines)
    table = _File(trips_path)
    pairs, pair_lines = _pairs(table)

    def weight(given: float | None, name: str) -> float:
        return next(each for each in (given, table.tag(name), net.tag(name), 0.0) if each is not None)

    arguments: dict[str, Any] = {
        **links,
        **pairs,
        "toll_weight": weight(toll_weight, "TOLL FACTOR"),
        "length_weight": weight(length_weight, "DISTANCE FACTOR"),
        "first_thru_node": net.count("FIRST THRU NODE"),
    }
    try:
        network = RoadNetwork(**arguments)
    except BadEntry as error:
        if error.kind == "link":
            raise net.error(link_lines[error.index], error.fault) from None
        raise table.error(pair_lines[error.index], error.fault) from None
    _check_zones(net, table, network, pair_lines)
    _check_trips(table, network, pair_lines)
    if len(void := np.flatnonzero((network.capacity == 0) & ~network.closed)):
        message = f"capacity 0 does not close a link whose time is constant ({len(void)} such in all); "
        message += "a free flow time of inf does"
        warnings.warn(net.about(link_lines[void[0]], message), stacklevel=2)
    return network
