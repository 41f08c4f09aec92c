"""Files that are written whole or not at all, locks on them, and a cache of tensors."""

import errno
import hashlib
import io
import os
import pickle
import sys
import tempfile
import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import filelock
import torch

from ..cache import cache_folder

PARTIAL = ".partial"
#: Empty files by which readers of data know a run's folder, and that of a sweep's logs.
RUN_MARK, LOGS_MARK = ".torch_fw_run", ".torch_fw_logs"
RESULTS = ("metrics.csv", "summary.json", "curves.png")
RUN_FILES = (*RESULTS, "config.yaml", "checkpoint.pt", "events.out.tfevents.")


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Replace `path` in one move, so that a kill or a full disk leaves the old file whole."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{PARTIAL}")
    try:
        with open(partial, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        partial.unlink(missing_ok=True)


def write_atomically(path: Path, data: bytes) -> None:
    with replacing(path) as file:
        file.write(data)


def has_locks(folder: Path) -> bool:
    """Tell whether the file system can lock. Some NFS and Lustre mounts cannot."""
    if sys.platform != "win32":
        import fcntl

        with tempfile.NamedTemporaryFile(dir=folder, prefix=".probe") as file:
            try:
                fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno in (
                    errno.ENOLCK,
                    errno.ENOSYS,
                    errno.EOPNOTSUPP,
                    errno.EINVAL,
                    524,
                ):  # ENOTSUPP
                    return False
                raise
    return True


@contextmanager
def locked(path: Path, wait: bool = True) -> Iterator[bool]:
    """Hold a lock that ends with the process, or raise `filelock.Timeout`. Yield whether one could be had.

    filelock's own way out is a marker file, which would outlive a killed job and block it when requeued.
    """
    if not has_locks(path.parent):
        yield False
        return
    with filelock.FileLock(path).acquire(blocking=wait):
        yield True


def save(path: Path, value: Any) -> None:
    buffer = io.BytesIO()  # torch.save would report a full disk as an obscure RuntimeError
    torch.save(value, buffer)
    write_atomically(path, buffer.getvalue())


def load(path: Path) -> Any:
    """Load tensors and plain values, and never code."""
    with open(path, "rb") as file:
        try:
            return torch.load(file, map_location="cpu", weights_only=True)
        except (pickle.UnpicklingError, RuntimeError, EOFError, LookupError, OSError, ValueError) as error:
            raise ValueError(f"{path} is damaged, or holds more than tensors and plain values") from error


def digest(*parts: object) -> str:
    """Return a short key that depends on every part, and on every byte of a tensor."""
    hasher = hashlib.sha256()
    for part in parts:
        if isinstance(part, torch.Tensor):
            hasher.update(part.detach().cpu().contiguous().flatten().view(torch.uint8).numpy().data)
            part = (part.shape, part.dtype)
        hasher.update(ascii(part).encode())
    return hasher.hexdigest()[:24]


def cached(name: str, compute: Callable[[], Any]) -> Any:
    """Return what the cache holds under `name`, computing it if it is absent or damaged."""
    path = cache_folder() / f"{name}.pt"
    try:
        return load(path)
    except (OSError, ValueError):
        value = compute()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        save(path, value)
    except OSError as error:
        warnings.warn(f"going on without the cache ({error}); TORCH_FW_CACHE moves it", stacklevel=2)
    return value
