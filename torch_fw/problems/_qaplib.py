"""QAPLIB's files (Burkard, Karisch and Rendl, 1997)."""

import math
import re
from pathlib import Path

import numpy as np

from ..text_files import read_text

_INTEGER = re.compile(r"[+-]?[0-9]{1,18}")
_DECIMAL = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")


def _lines_of_numbers(path: Path, commas: bool) -> list[list[int | float]]:
    """Return the lines that hold anything, as numbers."""
    lines: list[list[int | float]] = []
    for number, line in enumerate(read_text(path).replace("\u2212", "-").split("\n"), 1):
        words = (line.replace(",", " ") if commas else line).split()
        for word in words:
            if not (_INTEGER.fullmatch(word) or (_DECIMAL.fullmatch(word) and math.isfinite(float(word)))):
                raise ValueError(f"{path}, line {number}: {word[:40]!r} is not a number")
        if words:
            lines.append([int(word) if _INTEGER.fullmatch(word) else float(word) for word in words])
    if not lines or not (lines[0][0] >= 1 and lines[0][0] == int(lines[0][0])):
        raise ValueError(f"{path} must start with its size n, got {lines[0][0] if lines else 'nothing'}")
    return lines


def read_qaplib(path: str | Path) -> tuple[np.ndarray, np.ndarray]:
    """Return A and B from a `.dat` file: n, then the two matrices, split by any white space.

    A first line of exactly two numbers holds n and the optimum. The matrices are int64 if all entries are
    written as integers.
    """
    lines = _lines_of_numbers(Path(path), commas=False)
    n = int(lines[0][0])
    entries = [value for line in lines for value in line][1:]
    # With n = 1, "1 5" and "7" on two lines is a wrapped instance; otherwise a short file would go unseen.
    if len(lines[0]) == 2 and not (n == 1 and len(entries) == 2):
        entries = entries[1:]
    if len(entries) != 2 * n * n:
        raise ValueError(f"{path}: n = {n} needs {2 * n * n:,} matrix entries, found {len(entries):,}")
    a, b = np.array(entries).reshape(2, n, n)
    return a, b


def read_qaplib_solution(path: str | Path) -> tuple[int | float, np.ndarray]:
    """Return the cost and the 0-based permutation from a `.sln` file.

    Trust the cost: some of QAPLIB's files list the inverse permutation.
    """
    numbers = [value for line in _lines_of_numbers(Path(path), commas=True) for value in line]
    n, places = int(numbers[0]), np.array(numbers[2:])
    if len(numbers) != n + 2:
        raise ValueError(f"{path}: n = {n} needs a cost and {n} places, found {len(numbers) - 1} numbers")
    if places.min() not in (0, 1) or not np.array_equal(np.sort(places) - places.min(), np.arange(n)):
        raise ValueError(f"{path}: the places are not a permutation of 1 to {n}")
    return numbers[1], (places - places.min()).astype(np.int64)
