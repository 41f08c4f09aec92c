"""What `torch-fw qap` does."""

import time
import warnings
from json import dumps
from pathlib import Path
from typing import Any

from ._output import check_output, write_whole
from ._qap import solve_qap
from ._qaplib import read_qaplib, read_qaplib_solution


def best_known(path: Path, n: int) -> int | float | None:
    """Return the cost in the `.sln` file beside an instance, if there is one."""
    for solution in (path.with_suffix(".sln"), path.with_suffix(".SLN")):
        if solution.exists():
            cost, permutation = read_qaplib_solution(solution)
            if len(permutation) != n:
                raise ValueError(f"{solution} has n = {len(permutation)}, but {path} has n = {n}")
            return cost
    return None


def relative_error(cost: float, best: float) -> float:
    return (cost - best) / max(abs(best), 1)


def solve_files(files: list[Path], json: Path | None, **options: Any) -> None:
    """Print a row for each file. All are read first, so that a bad one costs no solving time."""
    problems = [(path, *read_qaplib(path)) for path in files]
    known = [None if options["maximize"] else best_known(path, len(a)) for path, a, _ in problems]
    if json is not None:
        check_output("--json", json, files)
    width = max(8, *(len(path.stem) for path in files))
    line = f"{{:{width}}}  {{:>4}}  {{:>14}}  {{:>14}}  {{:>8}}  {{:>7}}".format
    rows: list[dict[str, Any]] = []
    for (path, a, b), best in zip(problems, known, strict=True):
        start = time.perf_counter()
        result = solve_qap(a, b, **options)
        seconds = time.perf_counter() - start
        if not rows:
            print(line("instance", "n", "cost", "best known", "error", "seconds"))
        error = None if best is None else relative_error(result.fun, best)
        shown = ("-", "-") if error is None else (best, f"{error:.3%}")
        print(line(path.stem, len(a), result.fun, *shown, f"{seconds:.2f}"), flush=True)
        assert result.permutation is not None
        row = {"instance": path.stem, "n": len(a), "cost": result.fun, "best_known": best, "error": error}
        row |= {"seconds": seconds, "status": result.status, "permutation": result.permutation.tolist()}
        rows.append(row)
        if json is not None:
            write_whole(json, f"{dumps(rows, indent=1)}\n".encode())
        if result.status == "interrupted":
            raise KeyboardInterrupt
        if not result.success:
            warnings.warn(f"{path.stem}: {result.message}", stacklevel=2)
