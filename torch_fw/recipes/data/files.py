"""Lists users' folders, without the litter of operating systems or what runs have written."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from ..storage import LOGS_MARK, RUN_FILES, RUN_MARK

_LITTER = {"__macosx", "__pycache__", "@eadir", "thumbs.db", "desktop.ini", "$recycle.bin", "icon\r"}


def visible(name: str) -> bool:
    return not name.startswith(".") and name.lower() not in _LITTER


def _entries(folder: str | Path) -> tuple[list[os.DirEntry[str]], bool]:
    """Return what is visible and was not written by a run, and whether a run or a sweep has written here."""
    with os.scandir(folder) as found:
        entries = {entry.name: entry for entry in found}
    if LOGS_MARK in entries:
        return [], True
    is_run = RUN_MARK in entries or {"config.yaml", "checkpoint.pt"} <= entries.keys()
    return [
        each
        for name, each in entries.items()
        if visible(name) and not (is_run and name.startswith(RUN_FILES))
    ], is_run


def _holds_only_runs(folder: str) -> bool:
    entries, is_run = _entries(folder) if os.access(folder, os.R_OK) else ([], False)
    inside = (entry.is_dir(follow_symlinks=False) and _holds_only_runs(entry.path) for entry in entries)
    return (is_run or bool(entries)) and all(inside)


def subfolders(folder: Path) -> list[Path]:
    return sorted(
        Path(each.path) for each in _entries(folder)[0] if each.is_dir() and not _holds_only_runs(each.path)
    )


def files_in(folder: Path) -> list[str]:
    return [entry.name for entry in _entries(folder)[0] if not entry.is_dir()]


def files_below(folder: Path) -> list[str]:
    """Return the sorted relative paths of the files. Links are followed, but not in a circle."""
    return sorted(_walk(os.path.realpath(folder), "", frozenset()))


def _walk(folder: str, prefix: str, above: frozenset[str]) -> Iterator[str]:
    for entry in _entries(folder)[0]:
        if entry.is_dir():
            real = os.path.realpath(entry.path)
            if not any(Path(each).is_relative_to(real) for each in (folder, *above)):
                yield from _walk(real, f"{prefix}{entry.name}/", above | {folder})
        elif entry.is_file() or not os.path.exists(entry.path):  # a broken link is reported; a pipe hangs
            yield prefix + entry.name


def some_of(names: Sequence[str]) -> str:
    """Return the first few names, for a message."""
    return (", ".join(names[:5]) or "nothing") + (f" and {len(names) - 5:,} more" if len(names) > 5 else "")
