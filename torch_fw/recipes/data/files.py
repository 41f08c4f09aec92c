"""Lists users' folders, without the litter of operating systems."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

_LITTER = {"__macosx", "__pycache__", "@eadir", "thumbs.db", "desktop.ini", "$recycle.bin", "icon\r"}


def visible(name: str) -> bool:
    return not name.startswith(".") and name.lower() not in _LITTER


def subfolders(folder: Path) -> list[Path]:
    with os.scandir(folder) as entries:
        return sorted(Path(entry.path) for entry in entries if visible(entry.name) and entry.is_dir())


def files_below(folder: Path) -> list[str]:
    """Return the sorted relative paths of the files. Links are followed, but not in a circle."""
    return sorted(_walk(os.path.realpath(folder), "", frozenset()))


def _walk(folder: str, prefix: str, above: frozenset[str]) -> Iterator[str]:
    with os.scandir(folder) as entries:
        for entry in filter(lambda entry: visible(entry.name), entries):
            if entry.is_dir():
                real = os.path.realpath(entry.path)
                if not any(Path(each).is_relative_to(real) for each in (folder, *above)):
                    yield from _walk(real, f"{prefix}{entry.name}/", above | {folder})
            elif entry.is_file() or not os.path.exists(entry.path):  # a broken link is reported; a pipe hangs
                yield prefix + entry.name


def some_of(names: Sequence[str]) -> str:
    """Return the first few names, for a message."""
    return (", ".join(names[:5]) or "nothing") + (f" and {len(names) - 5:,} more" if len(names) > 5 else "")
