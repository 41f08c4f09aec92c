"""Builds a C++ source file of this package on first use, and keeps the library in the user's cache."""

from __future__ import annotations

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

from .cache import cache_folder

_FLAGS = [
    "-std=c++17",
    "-O3",
    "-fwrapv",
    "-shared",
    "-fPIC",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-ffp-contract=off",
]
# The first of these that the compiler accepts is used. Apple's has no OpenMP, and only x86 the width.
_TUNINGS = [
    ["-march=native", "-mprefer-vector-width=512", "-fopenmp"],
    ["-march=native", "-fopenmp"],
    ["-march=native", "-fopenmp-simd"],
    [],
]


class BuildError(RuntimeError):
    """There is no working C++ compiler."""


def _processor() -> str:
    """Identify the instruction set: the nodes of a cluster may share a cache but not a processor."""
    try:
        with open("/proc/cpuinfo") as lines:
            return next(line for line in lines if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        return platform.processor() + platform.node()


def load(source: Path) -> ctypes.CDLL:
    """Return the library built from `source`, or raise `BuildError`."""
    key = hashlib.sha256(source.read_bytes() + repr((_FLAGS, _TUNINGS, _processor())).encode()).hexdigest()
    library = cache_folder() / f"{source.stem.strip('_')}-{key[:16]}.so"
    if library.exists():
        try:
            return ctypes.CDLL(str(library))
        except OSError:
            pass  # damaged, or built against another system: build it again
    with tempfile.TemporaryDirectory() as folder:
        built = Path(folder) / library.name
        _compile(source, built)
        try:
            library.parent.mkdir(parents=True, exist_ok=True)
            partial = library.with_suffix(f".{Path(folder).name}")
            shutil.copy(built, partial)
            built = partial.replace(library)
        except OSError:
            pass  # a cache that cannot be written costs only the next build
        return ctypes.CDLL(str(built))


def _compile(source: Path, target: Path) -> None:
    command = shlex.split(os.environ.get("CXX") or "c++")
    if not shutil.which(command[0]):
        raise BuildError(f"no C++ compiler was found as {command[0]!r}; install one, or set CXX")
    for tuning in _TUNINGS:
        run = subprocess.run(
            [*command, *_FLAGS, *tuning, str(source), "-o", str(target)], capture_output=True, text=True
        )
        if run.returncode == 0:
            return
    raise BuildError(f"{command[0]} could not build {source.name}: {run.stderr.strip()[-500:]}")
