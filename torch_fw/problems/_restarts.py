"""Restarts from new and perturbed points until time is up."""

import math
import time
from collections.abc import Iterator

import numpy as np

from ..solvers import Result
from ..solvers.parts import Counts
from ._instance import Instance
from ._local_search import LocalSearch
from ._relaxation import noisy_start, relax, rounded

_POOL = 8  # the answers that perturbed starts are bred from
_PATIENCE = 60  # perturbed starts without a better pool, before a new pool
_QUICK_ORACLE_CALLS = 30
_RELAXING_SHARE = 0.1
_SWAPS = 10  # tabu iterations for each row, in one polish
_SINGLE_ROUNDS = 20  # polishes of a single start: one tabu search can fall into a cycle


class Search:
    """Yields permutations, each the end of one start."""

    def __init__(self, instance: Instance, method: str, polish: bool, seed: int, deadline: float) -> None:
        self.instance, self.method, self.deadline, self.n = instance, method, deadline, len(instance.a)
        self.rng = np.random.default_rng(seed)
        self.local_search = LocalSearch(instance) if polish else None
        self.counts = Counts()
        self.relaxation: Result | None = None  # the latest
        self._start, self._relaxing = time.perf_counter(), 0.0

    def _relaxed(self, noise: float, oracle_calls: int) -> np.ndarray:
        start = time.perf_counter()
        # Where polish competes for the time, a relaxation that has had its share gives way to random starts.
        spent = self.local_search and self._relaxing > _RELAXING_SHARE * (start - self._start)
        if self.method == "random" or spent:
            return self.rng.permutation(self.n)
        x0 = noisy_start(self.n, noise, self.rng)
        result = relax(self.instance, x0, self.method, oracle_calls, max(0.0, self.deadline - start))
        for name, count in vars(self.counts).items():
            setattr(self.counts, name, count + getattr(result, name))
        self.relaxation = result
        self._relaxing += time.perf_counter() - start
        if result.status == "interrupted":
            raise KeyboardInterrupt
        return rounded(result.x)

    def _polished(self, p: np.ndarray) -> np.ndarray:
        return self.local_search(p, _SWAPS * self.n, self.deadline, self.rng) if self.local_search else p

    def _new(self, noise: float, oracle_calls: int) -> np.ndarray:
        return self._polished(self._relaxed(noise, oracle_calls))

    def _perturbed(self, mother: np.ndarray, father: np.ndarray) -> np.ndarray:
        """Take each row's column from either parent, and shuffle the rows that clash, and a few more."""
        child = np.where(self.rng.random(self.n) < 0.5, mother, father)
        order = self.rng.permutation(self.n)
        shaken = max(0, self.n // 4 - int((mother != father).sum()) // 2)
        kept = order[shaken:][np.unique(child[order[shaken:]], return_index=True)[1]]
        free_rows, free_columns = np.ones((2, self.n), dtype=bool)
        free_rows[kept] = free_columns[child[kept]] = False
        child[free_rows] = self.rng.permutation(np.flatnonzero(free_columns))
        return self._polished(child)

    def starts(self, oracle_calls: int) -> Iterator[np.ndarray]:
        if self.deadline == math.inf:
            p = self._new(1e-3, oracle_calls)  # the paper's start
            for _ in range(_SINGLE_ROUNDS if self.local_search else 0):
                p = min(p, self._perturbed(p, p), key=self.instance.cost)
            yield p
            return
        while True:
            pool: dict[float, np.ndarray] = {}  # by cost, which keeps copies out
            for _ in range(_POOL):
                p = self._new(self.rng.uniform(0.1, 1) / self.n, min(oracle_calls, _QUICK_ORACLE_CALLS))
                pool[self.instance.cost(p)] = p
                yield p
            idle = 0
            while self.local_search and idle < _PATIENCE:
                members = list(pool.values())
                p = self._perturbed(*(members[i] for i in self.rng.integers(len(members), size=2)))
                cost, idle = self.instance.cost(p), idle + 1
                if cost < min(pool):
                    idle = 0
                pool[cost] = p
                if len(pool) > _POOL:
                    del pool[max(pool)]
                yield p
