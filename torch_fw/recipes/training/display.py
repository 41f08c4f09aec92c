"""Progress: a bar on a terminal, and plain lines in a pipe or a log."""

import sys
from typing import Any

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from .plots import Row, held_out_name


def headline(summary: dict[str, Any]) -> tuple[str, str]:
    """Return the name and the value of the figure that a run is judged by."""
    if "test_accuracy" in summary:
        return "test accuracy", f"{summary['test_accuracy']:.2%}"
    return "validation loss", f"{summary['validation_loss']:.4f}"


def table(rows: list[list[str]]) -> str:
    """Return the rows in columns: names to the left, and figures to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )


class Display:
    def __init__(self, silent: bool) -> None:
        self._silent = silent
        self._bar: Progress | None = None

    def say(self, text: str) -> None:
        if self._bar:
            self._bar.console.print(text, markup=False, highlight=False, soft_wrap=True)
        elif not self._silent:
            print(text, flush=True)

    def start(self, done: int, total: int) -> None:
        if not self._silent and sys.stdout.isatty():
            columns = (*Progress.get_default_columns(), MofNCompleteColumn())
            self._bar = Progress(*columns, console=Console(), transient=True)
            self._task = self._bar.add_task("training", completed=done, total=total)
            self._bar.start()

    def advance(self) -> None:
        if self._bar:
            self._bar.advance(self._task)

    def epoch(self, row: Row, epochs: int) -> None:
        scores = [
            f"{split} loss {row[f'{split}_loss']:.4f} accuracy {row[f'{split}_accuracy']:.2%}"
            for split in ("train", held_out_name(row))
        ]
        self.say(f"epoch {row['epoch']:.0f}/{epochs}  {'  '.join(scores)}  {row['seconds']:.1f} s")

    def close(self) -> None:
        if self._bar:
            self._bar.stop()
            self._bar = None
