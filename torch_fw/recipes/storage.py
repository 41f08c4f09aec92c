"""Files that are written whole or not at all, and a cache of tensors built on that."""

from __future__ import annotations

import hashlib
import io
import os
import pickle
import uuid
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from ..cache import cache_folder

PARTIAL = ".partial"


def write_atomically(path: Path, data: bytes) -> None:
    """Replace `path` in one move, so that a kill or a full disk leaves the old file whole."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{PARTIAL}")
    try:
        with open(partial, "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        partial.unlink(missing_ok=True)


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
