"""Polishing by pairwise swaps, on a table that each swap updates."""

import ctypes
import functools
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .. import native
from ._instance import Instance


@functools.cache
def tabu_function() -> Any:
    """Return the compiled search, or None after a warning if it cannot be built."""
    try:
        function = native.load(Path(__file__).with_name("_tabu.cpp")).fw_tabu
    except native.BuildError as error:
        warnings.warn(
            f"polishing by plain descent, which finds worse answers than tabu search: {error}", stacklevel=2
        )
        return None
    integer, real = ctypes.c_int64, ctypes.c_double
    function.argtypes = [integer, integer, *[ctypes.c_void_p] * 4, integer, real, real, ctypes.c_uint64, real]
    function.restype = None
    return function


class LocalSearch:
    def __init__(self, instance: Instance) -> None:
        a, b = instance.a.copy(), instance.b.copy()
        linear = instance.linear + np.outer(a.diagonal(), b.diagonal())
        np.fill_diagonal(a, 0)
        np.fill_diagonal(b, 0)
        # Twice the cost, as a symmetric and an antisymmetric term. The second is usually zero.
        terms = [(a + a.T, b + b.T), (a - a.T, b - b.T)]
        terms = terms if terms[1][0].any() and terms[1][1].any() else terms[:1]
        self._a, self._b = (np.ascontiguousarray(each) for each in zip(*terms, strict=True))
        self._linear = np.ascontiguousarray(2 * linear)
        # No ordering of two matrices' entries has a larger sum of products than the sorted one.
        sizes = [np.sort(np.abs(each), axis=None) for each in (self._a, self._b)]
        bound = 2 * sizes[0] @ sizes[1] + 4 * np.abs(self._linear).max(1).sum()
        whole = all(np.array_equal(each, each.round()) for each in (self._a, self._b, self._linear))
        small = max(bound, sizes[0][-1], sizes[1][-1]) < 2**30
        self._noise = 0.0 if whole and small else max(1e-13 * bound, 1e-300)

    def __call__(
        self, start: np.ndarray, iterations: int, deadline: float, rng: np.random.Generator
    ) -> np.ndarray:
        """Return a permutation no worse than `start`, which no swap improves unless time ran out."""
        p = np.array(start, dtype=np.int64)
        if (tabu := tabu_function()) is None:
            return self._descend(p, deadline)
        tenure = 2 ** rng.uniform(
            -3, 1
        )  # the best tenure depends on the instance, so every call tries another
        arrays = (each.ctypes.data for each in (self._a, self._b, self._linear, p))
        seconds = deadline - time.perf_counter()
        tabu(
            len(p),
            len(self._a),
            *arrays,
            iterations,
            seconds,
            tenure,
            int(rng.integers(1, 2**31 - 1)),
            self._noise,
        )
        return p

    def _descend(self, p: np.ndarray, deadline: float) -> np.ndarray:
        """Take the best swap until none helps. The tables are those of `_tabu.cpp`."""
        score = self._linear + (self._a @ self._b[:, :, p].transpose(0, 2, 1)).sum(0)
        while time.perf_counter() < deadline:
            moved = score[:, p] - score[np.arange(len(p)), p][:, None]
            delta = moved + moved.T + 2 * self._a[0] * self._b[0][np.ix_(p, p)]
            r, s = np.unravel_index(delta.argmin(), delta.shape)
            if delta[r, s] >= -self._noise:
                break
            score += (self._a[:, r] - self._a[:, s]).T @ (self._b[:, p[s]] - self._b[:, p[r]])
            p[[r, s]] = p[[s, r]]
        return p
