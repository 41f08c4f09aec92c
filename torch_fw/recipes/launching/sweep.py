"""Expands `key=v1,v2` overrides into runs."""

import itertools
import math
import re
import sys
from pathlib import Path
from typing import NamedTuple

from ..config import load_config
from ..config.schema import Config
from ..storage import digest

_MOST_RUNS = 10_000
_RUNS_BETWEEN_REPORTS = 200


class Planned(NamedTuple):
    config: Config
    out: Path


def split_values(text: str) -> list[str]:
    """Split at commas outside brackets and quotes, so that `LpBall(1, 3),L2Ball(1)` is two values."""
    values, depth = [list[str]()], 0
    for piece in re.findall(r"""'[^']*'|"[^"]*"|.""", text, re.DOTALL):
        depth += (piece in "([{") - (piece in ")]}")
        if piece == "," and depth == 0:
            values.append([])
        else:
            values[-1].append(piece)
    return ["".join(value).strip() for value in values]


def _folder_name(overrides: list[str]) -> str:
    """Return a readable name. Where that loses characters, a digest keeps it apart from others."""
    text = "_".join(override.removeprefix("optimizer.") for override in overrides) or "run"
    safe = re.sub(r"[^A-Za-z0-9_.=+-]+", "-", text).strip("-")[:120]
    return safe if safe == text else f"{safe}-{digest(text)[:6]}"


def expand(recipe: str, overrides: list[str], out: Path) -> list[Planned]:
    """Return a run for each combination. Every config is checked before any run starts."""
    axes = []
    for override in overrides:
        key, equals, text = override.partition("=")
        axes.append(list(dict.fromkeys(f"{key}{equals}{value}" for value in split_values(text))))
    if (count := math.prod(map(len, axes))) > _MOST_RUNS:
        raise ValueError(f"the sweep has {count:,} runs, over the limit of {_MOST_RUNS:,}")
    runs: list[Planned] = []
    for chosen in itertools.product(*axes):
        if count > _RUNS_BETWEEN_REPORTS and len(runs) % _RUNS_BETWEEN_REPORTS == 0:
            print(f"Checked {len(runs):,} of {count:,} runs", file=sys.stderr, flush=True)
        varied = [override for override, axis in zip(chosen, axes, strict=True) if len(axis) > 1]
        runs.append(Planned(load_config(recipe, chosen), out / _folder_name(varied)))
    return runs
