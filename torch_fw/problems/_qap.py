"""`solve_qap`."""

import math
import time
from dataclasses import asdict
from numbers import Integral
from typing import Any

import numpy as np
import torch

from ..solvers import Result, Status
from ._instance import Instance, checked_matrices, checked_pairs, exact_cost
from ._local_search import tabu_function
from ._relaxation import first_gap
from ._restarts import Search


def solve_qap(
    A: Any,
    B: Any,
    *,
    method: str = "dcfw",
    polish: bool = True,
    time_limit: float | None = None,
    seed: int = 0,
    maximize: bool = False,
    partial_match: Any = None,
    max_oracle_calls: int = 2000,
) -> Result:
    """Find a permutation p with a low cost Σ A[i,j]·B[p[i],p[j]].

    The result's `permutation` is p and `fun` its cost, exact for integers. `x` is its matrix, and `gap` the
    relaxation's Frank-Wolfe gap there, which certifies nothing. `nit` counts starts, and `history` holds the
    `fun` and `seconds` of each new best. Ctrl-C returns the best so far.

    Args:
        A: A square matrix, such as flows.
        B: Another of the same size, such as distances.
        method: How starts are made: `"dcfw"` or `"fw"` on the Birkhoff relaxation, or `"random"`.
        polish: Follow rounding with a tabu search over pairwise swaps.
        time_limit: Restart until this many seconds are up. Without it there is one start, and the answer
            depends on `seed` alone.
        seed: Seeds the starts and the search. The global random state is left alone.
        maximize: Maximise instead, as graph matching does.
        partial_match: Pairs (i, j) that fix p[i] = j.
        max_oracle_calls: Roughly the most assignment problems that one start may solve. If it cuts short
            a single start without `polish`, the status is `"max_iter"`.
    """
    a, b = checked_matrices(A, B)
    pairs = checked_pairs(partial_match, len(a))
    method = "fw" if method in ("vanilla", "frank_wolfe") else method
    if method not in ("dcfw", "fw", "random"):
        raise ValueError(f"unknown method {method!r}: choose from dcfw, fw, random")
    if time_limit is not None and not 0 <= time_limit < math.inf:
        raise ValueError(f"time_limit must be finite and 0 or more, got {time_limit!r}")
    for name, value, least in (("seed", seed, 0), ("max_oracle_calls", max_oracle_calls, 1)):
        if not isinstance(value, Integral) or value < least:
            raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}")
    if polish:
        tabu_function()  # building it, once on each machine, is not part of the time limit

    start = time.perf_counter()
    deadline = start + (math.inf if time_limit is None else time_limit)
    whole = Instance(a.astype(float) * (-1 if maximize else 1), b.astype(float), np.zeros(a.shape))
    free, rows, columns = whole.without(pairs)
    permutation = np.zeros(len(a), dtype=np.int64)
    permutation[pairs[:, 0]], permutation[rows] = pairs[:, 1], columns

    status, starts, least_cost, bests = Status.FINISHED, 0, math.inf, []
    search = Search(free, method, polish and len(rows) > 1, seed, deadline)
    try:
        for found in search.starts(max_oracle_calls) if len(rows) > 1 else ():
            starts += 1
            if (cost := free.cost(found)) < least_cost:
                least_cost, permutation[rows] = cost, columns[found]
                bests.append((whole.cost(permutation) * (-1 if maximize else 1), time.perf_counter() - start))
            if time.perf_counter() >= deadline:
                break
    except KeyboardInterrupt:
        status = Status.INTERRUPTED

    message, relaxation = f"the best of {starts} starts", search.relaxation
    # Polish and restarts take the relaxation as a mere start. Without them its end is the answer.
    if starts and not polish and time_limit is None and relaxation is not None and not relaxation.success:
        status, message = relaxation.status, relaxation.message
        if status in (Status.MAX_ITER, Status.CALLBACK):
            status = Status.MAX_ITER
            message = f"the relaxation has not converged within max_oracle_calls={max_oracle_calls}"

    x = np.eye(len(a))[permutation]
    return Result(
        torch.from_numpy(x).to(A.device) if isinstance(A, torch.Tensor) else x,
        exact_cost(a, b, permutation),
        first_gap(free, torch.from_numpy(x[np.ix_(rows, columns)])) if len(rows) else 0.0,
        starts,
        status,
        message,
        **asdict(search.counts),
        history=dict(zip(("fun", "seconds"), np.array(bests).reshape(-1, 2).T, strict=True)),
        permutation=permutation,
    )
