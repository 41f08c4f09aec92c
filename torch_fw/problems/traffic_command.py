"""What `torch-fw traffic` does."""

import io
import sys
import time
from pathlib import Path
from typing import Any

from ..solvers import Iterate, Result, plot_convergence
from ._network import RoadNetwork
from ._output import check_output, write_whole
from ._tntp import read_tntp
from ._traffic import solve_traffic

_FIGURES = (".png", ".pdf", ".svg")


def assign_files(
    net: Path,
    trips: Path,
    *,
    out: Path | None,
    plot: Path | None,
    quiet: bool,
    toll_weight: float | None,
    length_weight: float | None,
    **options: Any,
) -> Result:
    """Solve, write the files and print a summary. A run that ends early still leaves its flows."""
    if out is not None:
        check_output("--out", out, [net, trips])
    if plot is not None:
        check_output("--plot", plot, [net, trips, *filter(None, [out])])
        _check_plot(plot)
    network = read_tntp(net, trips, toll_weight=toll_weight, length_weight=length_weight)
    start = time.perf_counter()

    def show(state: Iterate) -> None:
        if state.nit == 0:
            print(_description(network), "iteration  relative gap  seconds", sep="\n", file=sys.stderr)
        print(f"{state.nit:9}  {state.gap:12.2e}  {time.perf_counter() - start:7.2f}", file=sys.stderr)

    result = solve_traffic(network, callback=None if quiet else show, **options)
    if out is not None:
        write_whole(out, _table(network, result).encode())
    if plot is not None:
        write_whole(plot, _figure(result, plot.suffix[1:].lower()))
    print(f"{result.status} after {result.nit} iterations")
    print(f"relative gap       {result.gap:.2e}")
    print(f"{'total cost' if options['system_optimum'] else 'potential':19}{result.fun:.13g}")
    used = ~network.closed
    print(f"total travel time  {result.x[used] @ network.times(result.x)[used]:.13g}")
    if result.status == "interrupted":
        raise KeyboardInterrupt
    return result


def _check_plot(path: Path) -> None:
    if path.suffix.lower() not in _FIGURES:
        raise ValueError(f"--plot must end in one of {', '.join(_FIGURES)}, got {path}")
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise ValueError("--plot needs Matplotlib: pip install matplotlib") from None


def _description(network: RoadNetwork) -> str:
    within = network.trips[network.origins == network.destinations].sum()
    return (
        f"{len(network.nodes):,} nodes, {len(network.tails):,} links"
        + (f" ({network.closed.sum():,} closed)" if network.closed.any() else "")
        + f", {network.trips.sum():,.10g} trips"
        + (f" ({within:,.10g} within a zone)" if within else "")
        + f"; toll weight {network.toll_weight:g}, length weight {network.length_weight:g}"
    )


def _table(network: RoadNetwork, result: Result) -> str:
    """Return the CSV, with every digit, so that the flows in the file have the gap that is reported."""
    columns = network.tails, network.heads, result.x, network.times(result.x), network.costs(result.x)
    rows = zip(*(column.tolist() for column in columns), strict=True)
    return "from,to,flow,time,cost\n" + "".join(",".join(map(repr, row)) + "\n" for row in rows)


def _figure(result: Result, kind: str) -> bytes:
    figure, image = plot_convergence(result), io.BytesIO()
    for axes in figure.axes[1:]:
        axes.set_ylabel("relative gap")
    figure.savefig(image, format=kind)
    return image.getvalue()
