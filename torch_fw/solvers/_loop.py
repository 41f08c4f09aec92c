"""The one loop that runs every method, inner solvers included."""

import array
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._result import ActiveSet, Counts, Iterate, Result, Status, Stop


class Solver(ABC):
    """What the loop asks of a method: `examine` for the gap at `x`, then `advance`."""

    counts: Counts
    iteration: int = 0

    @property
    @abstractmethod
    def x(self) -> Tensor: ...

    @property
    @abstractmethod
    def value(self) -> float: ...

    @property
    def finite(self) -> bool:
        return math.isfinite(self.value)

    @property
    def lipschitz(self) -> float | None:
        return None

    def active_set(self) -> ActiveSet | None:
        return None

    @abstractmethod
    def examine(self) -> float:
        """Return the gap at `x`."""

    @abstractmethod
    def certify(self) -> float:
        """Return the gap at `x`, trusting nothing that was updated along the way."""

    @abstractmethod
    def advance(self, tol: float) -> None:
        """Take one iteration. `tol` is the gap that the run aims at."""


def iterate(method: Solver, tol: float, max_iter: int, certified: bool) -> Iterator[float]:
    """Yield the gap at each point. Return once it is at most `tol`, or after `max_iter` steps."""
    while True:
        gap = method.examine()
        if certified and gap <= tol:
            gap = method.certify()
        yield gap
        if gap <= tol or method.iteration >= max_iter:
            return
        method.advance(tol)
        method.iteration += 1


def solve_inner(method: Solver, tol: float, max_iter: int, deadline: float) -> None:
    """Run an inner solver until its gap is at most `tol`. If it stalls, it stays where it got to."""
    try:
        for _ in iterate(method, tol, max_iter, certified=False):
            if time.perf_counter() > deadline and method.iteration:
                return
    except Stop as stop:
        if stop.status != Status.STALLED:
            raise


@dataclass
class Run:
    """When to stop, and who to tell."""

    tol: float
    max_iter: int
    time_limit: float | None
    callback: Callable[[Iterate], object] | None
    progress: bool
    numpy: bool

    def __post_init__(self) -> None:
        if not self.tol >= 0:
            raise ValueError(f"tol must be 0 or more, got {self.tol!r}")
        if not isinstance(self.max_iter, Integral) or self.max_iter < 0:
            raise ValueError(f"max_iter must be an integer of 0 or more, got {self.max_iter!r}")
        if self.time_limit is not None and not self.time_limit >= 0:
            raise ValueError(f"time_limit must be 0 or more, got {self.time_limit!r}")
        self.start: float = time.perf_counter()
        self.deadline: float = self.start + (math.inf if self.time_limit is None else self.time_limit)
        self._history: dict[str, array.array[float]] = {
            name: array.array("d") for name in ("fun", "gap", "seconds", "njev", "nlmo", "lipschitz")
        }

    def _export(self, x: Tensor) -> Any:
        return x.cpu().numpy().copy() if self.numpy else x.clone()

    def _record(self, method: Solver, gap: float) -> None:
        counts = method.counts
        row = method.value, gap, time.perf_counter() - self.start, counts.njev, counts.nlmo, method.lipschitz
        for column, value in zip(self._history.values(), row, strict=True):
            del column[method.iteration :]
            column.append(math.nan if value is None else value)

    def _follow(self, method: Solver) -> float:
        """Run to convergence and return the gap, or raise `Stop`."""
        with _progress_bar(self.progress, self.max_iter) as show:
            for gap in iterate(method, self.tol, self.max_iter, certified=True):
                self._record(method, gap)
                show(method.iteration, gap)
                stop = self.callback is not None and self.callback(
                    Iterate(
                        self._export(method.x),
                        method.value,
                        gap,
                        method.iteration,
                        method.counts.nlmo,
                    )
                )
                if gap <= self.tol:
                    return gap
                if stop:
                    raise StopIteration
                if time.perf_counter() > self.deadline:
                    raise Stop(Status.TIME_LIMIT, f"the time limit of {self.time_limit} s is up")
        raise Stop(Status.MAX_ITER, f"the gap is above tol after max_iter={self.max_iter} iterations")

    @torch.no_grad()
    def __call__(self, method: Solver) -> Result:
        status, message, gap = Status.CONVERGED, f"the gap is at most tol={self.tol}", math.nan
        try:
            if not method.finite:
                raise Stop(
                    Status.NON_FINITE, f"the value ({method.value}) or the gradient at x0 is not finite"
                )
            gap = self._follow(method)
        except Stop as stop:
            status, message = stop.status, stop.message
        except StopIteration:
            status, message = Status.CALLBACK, "the callback asked to stop"
        except KeyboardInterrupt:
            status, message = Status.INTERRUPTED, "interrupted from the keyboard"
        if status != Status.CONVERGED:
            # After a second Ctrl-C the point is returned without its gap.
            with suppress(KeyboardInterrupt, Stop):
                gap = method.certify() if method.finite else math.nan
            if gap <= self.tol and status in (Status.MAX_ITER, Status.TIME_LIMIT, Status.STALLED):
                status, message = Status.CONVERGED, f"the gap is at most tol={self.tol}"
        self._record(method, gap)
        return Result(
            self._export(method.x),
            method.value,
            gap,
            method.iteration,
            status,
            message,
            **asdict(method.counts),
            history={name: np.array(column) for name, column in self._history.items()},
            active_set=method.active_set(),
        )


@contextmanager
def _progress_bar(wanted: bool, total: int) -> Iterator[Callable[[int, float], None]]:
    if not wanted:
        yield lambda done, gap: None
        return
    try:
        from rich.console import Console
        from rich.progress import Progress
    except ImportError:
        raise ImportError("progress=True needs rich: pip install rich") from None
    with Progress(console=Console(stderr=True)) as bar:
        task = bar.add_task("gap", total=total)
        yield lambda done, gap: bar.update(task, completed=done, description=f"gap {gap:.2e}")
