"""A convergence plot."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ._result import Result


def plot_convergence(results: Result | Mapping[str, Result], path: str | Path | None = None) -> Any:
    """Return a Matplotlib figure of the objective and the gap, and save it to `path` if given.

    `results` is one result, or several by label.
    """
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError("plot_convergence needs Matplotlib: pip install matplotlib") from None
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    values, by_iteration, by_time = figure.subplots(1, 3)
    for label, result in ({"": results} if isinstance(results, Result) else results).items():
        history = result.history
        known = np.flatnonzero(history["gap"] > 0)  # a lazy method skips gaps, and a log scale has no 0
        values.plot(history["fun"], label=label)
        by_iteration.semilogy(known, history["gap"][known])
        by_time.semilogy(history["seconds"][known], history["gap"][known])
    values.set(xlabel="iteration", ylabel="objective")
    by_iteration.set(xlabel="iteration", ylabel="Frank-Wolfe gap")
    by_time.set(xlabel="seconds", ylabel="Frank-Wolfe gap")
    if not isinstance(results, Result):
        values.legend()
    if path is not None:
        figure.savefig(path)
    return figure
