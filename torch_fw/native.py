"""Builds a C++ source file of this package on first use, and keeps the library in the user's cache."""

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


def library_of(source: Path) -> Path:
    """Return where the library lies once it is built."""
    key = hashlib.sha256(source.read_bytes() + repr((_FLAGS, _TUNINGS, _processor())).encode()).hexdigest()
    return cache_folder() / f"{source.stem.strip('_')}-{key[:16]}.so"


def load(source: Path) -> ctypes.CDLL:
    """Return the library built from `source`, or raise `BuildError`."""
    library = library_of(source)
    if library.exists():
        try:
            return ctypes.CDLL(str(library))
        except OSError:
            pass  # damaged, or built against another system: build it again
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        built = Path(folder) / library.name
        _compile(source, built)
        try:
            library.parent.mkdir(parents=True, exist_ok=True)
            partial = library.with_suffix(f".{Path(folder).name}")
            shutil.copy(built, partial)
            built = partial.replace(library)
        except OSError:
            pass  # a cache that cannot be written costs only the next build
        try:
            return ctypes.CDLL(str(built))
        except OSError as error:  # such as a folder mounted noexec, or a missing OpenMP runtime
            raise BuildError(f"{source.name} was built but cannot be loaded: {error}") from None


def compiler_command(text: str, windows: bool = os.name == "nt") -> list[str]:
    """Split `$CXX` into words. A program's path may hold spaces, and on Windows backslashes."""
    if shutil.which(text):
        return [text]
    try:
        return [word.strip('"') for word in shlex.split(text, posix=not windows)]
    except ValueError as error:
        raise BuildError(f"CXX cannot be read ({error}), got {text!r}") from None


def compiler() -> list[str]:
    """Return the compiler's command, or raise `BuildError`."""
    command = compiler_command(os.environ.get("CXX", "").strip() or "c++")
    if not shutil.which(command[0]):
        raise BuildError(f"no C++ compiler was found as {command[0]!r}; install one, or set CXX")
    return command


def _compile(source: Path, target: Path) -> None:
    command = compiler()
    for tuning in _TUNINGS:
        words = [*command, *_FLAGS, *tuning, str(source), "-o", str(target)]
        try:
            run = subprocess.run(words, capture_output=True, text=True, errors="replace")
        except OSError as error:
            raise BuildError(f"{command[0]} cannot be run: {error}") from None
        if run.returncode == 0:
            return
    raise BuildError(f"{command[0]} could not build {source.name}: {run.stderr.strip()[-500:]}")
