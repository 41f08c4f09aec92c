"""The files that the commands write: checked before the work, and replaced whole."""

import os
import tempfile
from collections.abc import Sequence
from pathlib import Path


def check_output(option: str, path: Path, others: Sequence[Path]) -> None:
    """Refuse a path that cannot be written, or that is one of the command's other files."""
    if not path.parent.is_dir() or path.is_dir():
        raise ValueError(f"{option} must be a file in a folder that exists, got {path}")
    if any(path.resolve() == other.resolve() for other in others):
        raise ValueError(f"{option} would overwrite {path}")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise ValueError(f"{option} names {path}, which may not be written")


def write_whole(path: Path, data: bytes) -> None:
    """Replace `path` in one move, so that a kill or a full disk leaves the old file as it was."""
    if path.exists() and not path.is_file():  # a pipe or a terminal
        path.write_bytes(data)
        return
    target = path.resolve()
    try:
        with tempfile.TemporaryDirectory(prefix=".", dir=target.parent) as folder:
            partial = Path(folder, target.name)
            partial.write_bytes(data)
            partial.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
