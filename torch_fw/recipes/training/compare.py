"""A table and a figure of several runs, with seeds taken together."""

import csv
import io
import json
import math
import statistics
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from ...text_files import read_text
from ..config import load_config
from ..config.keys import stated_values
from ..storage import write_atomically
from .display import table
from .plots import Row, draw_curves, figure_format, held_out_name


class _Run(NamedTuple):
    folder: Path
    config: dict[str, Any]
    history: list[Row]
    test_accuracy: float | None  # None for text, and while a run with a validation split is unfinished


def _read_history(path: Path) -> list[Row]:
    """Read the columns that the table and the figure need. A spreadsheet may have added others."""
    text = read_text(path).strip().lower()
    header = text.partition("\n")[0]
    rows = csv.DictReader(io.StringIO(text), delimiter=max(",;\t", key=header.count), skipinitialspace=True)
    rows.fieldnames = names = [name.strip() for name in rows.fieldnames or ()]
    scores = [
        f"{split}_{score}" for split in ("train", held_out_name(names)) for score in ("loss", "accuracy")
    ]
    needed, history = ["epoch", "seconds", "oracle_calls", *scores], []
    if missing := [name for name in needed if name not in names]:
        raise ValueError(f"{path}, line 1: there is no column {', '.join(missing)}")
    for row in filter(lambda row: any(row.values()), rows):
        history.append({name: _number(row[name], f"{path}, line {rows.line_num}: {name}") for name in needed})
    if not history:
        raise ValueError(f"{path} has no rows")
    return sorted(history, key=lambda row: row["epoch"])


def _number(text: str | None, where: str) -> float:
    with suppress(ValueError):
        if math.isfinite(value := float((text or "").replace(",", "."))):
            return value
    raise ValueError(f"{where} must be a number, got {text!r}")


def _read(folder: Path) -> _Run:
    history, summary = _read_history(folder / "metrics.csv"), folder / "summary.json"
    config = stated_values(load_config(folder / "config.yaml"))
    accuracy = history[-1].get("test_accuracy")
    if accuracy is None and summary.exists() and config["data.name"] != "text":
        try:
            final = json.loads(read_text(summary))
            accuracy = float(final["test_accuracy"]) if final["epoch"] == history[-1]["epoch"] else None
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{summary} is damaged: {error!r}") from None
    return _Run(folder, config, history, accuracy)


def _find(paths: list[Path]) -> list[Path]:
    folders = []
    for path in paths:
        found = sorted(path.glob("metrics.csv")) or sorted(path.glob("*/metrics.csv"))
        if not found and not (path.name == "logs" and path.is_dir()):  # SWEEP/* names submitit's logs too
            raise ValueError(f"{path} is no run folder, and holds none: there is no metrics.csv")
        folders += [each.parent.resolve() for each in found]
    if not folders:
        raise ValueError(f"there is no run in {paths[0]}")
    return list(dict.fromkeys(folders))


def _group(runs: list[_Run]) -> dict[str, list[_Run]]:
    """Group runs that differ only in seed, under the settings that set them apart or a folder's name."""
    varied = [
        key for key in runs[0].config if key != "seed" and len({str(run.config[key]) for run in runs}) > 1
    ]
    groups: dict[str, list[_Run]] = {}
    for run in runs:
        settings = [
            f"{key.removeprefix('optimizer.')}={run.config[key]}"
            for key in varied
            if run.config[key] is not None
        ]
        groups.setdefault(" ".join(settings) or run.config["optimizer.name"], []).append(run)
    names = [group[0].folder.name for group in groups.values()]
    if max(map(len, groups)) > 80 and len(set(names)) == len(names):
        return dict(zip(names, groups.values(), strict=True))
    return groups


def _spread(values: list[float | None], scale: int = 100, form: str = ".2f") -> str:
    known = [scale * value for value in values if value is not None and math.isfinite(value)]
    if len(known) < len(values):
        return "-"
    return f"{statistics.mean(known):{form}}" + (
        f" ± {statistics.stdev(known):{form}}" if len(known) > 1 else ""
    )


def compare(paths: list[Path], figure: Path) -> str:
    """Draw the figure, and return the table: the last epoch's mean ± standard deviation over seeds."""
    kind = figure_format(figure)
    groups = _group([_read(folder) for folder in _find(paths)])
    rows = [
        [
            "run",
            "seeds",
            "epochs",
            "train %",
            "validation %",
            "test %",
            "held-out loss",
            "seconds",
            "oracle calls",
        ]
    ]
    for label, runs in groups.items():
        last = [run.history[-1] for run in runs]
        rows.append(
            [
                label,
                str(len(runs)),
                "/".join(f"{epochs:.0f}" for epochs in sorted({row["epoch"] for row in last})),
                *(
                    _spread([row.get(f"{split}_accuracy") for row in last])
                    for split in ("train", "validation")
                ),
                _spread([run.test_accuracy for run in runs]),
                _spread([row[f"{held_out_name(row)}_loss"] for row in last], 1, ".4f"),
                *(f"{statistics.mean(row[key] for row in last):,.0f}" for key in ("seconds", "oracle_calls")),
            ]
        )
    histories = {label: [run.history for run in runs] for label, runs in groups.items()}
    figure.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(figure, draw_curves(histories, kind))
    return table(rows)
