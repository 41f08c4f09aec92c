"""A cache of decoded examples. A large set stays in its file, and is read a batch at a time."""

from __future__ import annotations

import hashlib
import itertools
import json
import math
import tempfile
import warnings
import weakref
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO

import numpy as np
import torch
from torch import Tensor

from ...cache import cache_folder
from .. import storage

#: Rows of up to this many bytes become a tensor, which can live on the device. CIFAR's features fit.
MOST_IN_MEMORY = 260_000_000
_HEADER = 256


@dataclass(frozen=True, eq=False)
class RowFile:
    """Some rows of an open file. It is read and not mapped, as mapped pages count as a job's memory."""

    file: IO[bytes]
    dtype: str
    row_shape: tuple[int, ...]
    rows: Tensor

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self), *self.row_shape)

    @property
    def row_bytes(self) -> int:
        return math.prod(self.row_shape) * np.dtype(self.dtype).itemsize

    def __getitem__(self, indices: Tensor | slice) -> RowFile:
        return replace(self, rows=self.rows[indices])

    def read(self, indices: Tensor) -> Tensor:
        """Return these rows on the device of `indices`."""
        values, size = np.empty((len(indices), *self.row_shape), self.dtype), self.row_bytes
        rows = self.rows[indices.cpu()].numpy()
        starts = np.flatnonzero(np.diff(rows, prepend=-2) != 1).tolist()  # neighbours take one read
        for start, stop in itertools.pairwise([*starts, len(rows)]):
            self.file.seek(_HEADER + int(rows[start]) * size)
            target = values[start:stop].data.cast("B")
            while target and (count := self.file.readinto(target)):  # type: ignore[attr-defined]
                target = target[count:]  # one read stops at 2 GB
            if target:
                raise OSError(f"the cache file {self.file.name} was cut short while in use")
        return torch.from_numpy(values).to(indices.device)


def cached_rows(name: str, produce: Callable[[], Iterable[np.ndarray]]) -> tuple[Tensor | RowFile, str]:
    """Return the rows that `produce` yields in chunks, and their digest. Only one job produces them."""
    path = cache_folder() / f"{name}.rows"
    with suppress(OSError, ValueError):
        return _open(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with storage.locked(path.with_suffix(".lock")) as alone:
            with suppress(OSError, ValueError):
                return _open(path)
            for leftover in path.parent.glob(f".{path.name}.*{storage.PARTIAL}") if alone else ():
                leftover.unlink()  # a killed job's
            with storage.replacing(path) as file:
                _write(file, produce())
        return _open(path)
    except OSError as error:
        warnings.warn(f"going on without the cache ({error}); TORCH_FW_CACHE moves it", stacklevel=2)
    file = tempfile.TemporaryFile()  # noqa: SIM115
    _write(file, produce())
    return _rows(file)


def _write(file: IO[bytes], chunks: Iterable[np.ndarray]) -> None:
    hasher, count = hashlib.sha256(), 0
    file.seek(_HEADER)
    for chunk in chunks:
        hasher.update(data := chunk.tobytes())
        file.write(data)
        count += len(chunk)
    file.seek(0)
    header = [chunk.dtype.name, count, chunk.shape[1:], hasher.hexdigest()]
    file.write(json.dumps(header).encode().ljust(_HEADER))


def _open(path: Path) -> tuple[Tensor | RowFile, str]:
    return _rows(open(path, "rb", buffering=0))


def _rows(file: IO[bytes]) -> tuple[Tensor | RowFile, str]:
    try:
        file.seek(0)
        dtype, count, shape, digest = json.loads(file.read(_HEADER))
        rows = RowFile(file, dtype, tuple(shape), torch.arange(count))
        if file.seek(0, 2) != _HEADER + count * rows.row_bytes:
            raise ValueError("the file is cut short")
        if count * rows.row_bytes > MOST_IN_MEMORY:
            # Selections share the file, so it is closed by the collector, through a handle of its own.
            return replace(rows, file=_Shared(file)), digest  # type: ignore[arg-type]
        file.seek(_HEADER)
        values = np.fromfile(file, dtype).reshape(rows.shape)
    except BaseException:
        file.close()
        raise
    file.close()
    return torch.from_numpy(values), digest


class _Shared:
    """An open file that is closed once no selection of its rows is left."""

    def __init__(self, file: IO[bytes]) -> None:
        self.name, self.seek, self.readinto = file.name, file.seek, file.readinto  # type: ignore[attr-defined]
        weakref.finalize(self, file.close)
