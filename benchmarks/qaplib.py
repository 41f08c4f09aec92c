"""`solve_qap` on every QAPLIB instance that has a .sln file. Results are kept as it goes, so it resumes.

OMP_NUM_THREADS=1 python benchmarks/qaplib.py FOLDER [--out runs/qaplib] [--jobs 2]

Without FOLDER, it matches graphs to shuffled copies of themselves: the relaxation against random starts.
"""

import argparse
import json
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from scipy.optimize import quadratic_assignment

import torch_fw as fw

SECONDS = 2.0


def scipy_restarted(a, b):
    rng, start, best = np.random.default_rng(0), time.perf_counter(), np.inf
    while time.perf_counter() - start < SECONDS:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            best = min(best, quadratic_assignment(a, b, options={"P0": "randomized", "rng": rng}).fun)
    return float(best)


def ours(a, b, **options):
    return fw.solve_qap(a, b, **options).fun


METHODS = {
    "DC-FW, one start, polished": ours,
    "random, one start, polished": partial(ours, method="random"),
    "SciPy, restarted for 2 s": scipy_restarted,
    "DC-FW starts, polished, 2 s": partial(ours, time_limit=SECONDS),
    "random starts, polished, 2 s": partial(ours, method="random", time_limit=SECONDS),
}


def measure(path, out):
    record = out / f"{path.stem}.json"
    a, b = fw.read_qaplib(path.with_suffix(".dat"))
    found = json.loads(record.read_text()) if record.exists() else {}
    for name, solve in METHODS.items():
        if name not in found:
            start = time.perf_counter()
            found[name] = solve(a, b), time.perf_counter() - start
            record.write_text(json.dumps(found))
    return fw.read_qaplib_solution(path)[0], np.linalg.norm(a) * np.linalg.norm(b) or 1, found


def matching(n, noise, trials=5):
    """Print the share of nodes that are matched rightly. Random starts get as long as the relaxation took."""
    rows = []
    for seed in range(trials):
        rng = np.random.default_rng(seed)
        edges, fresh = (np.triu(rng.random((n, n)) < 0.1, 1) for _ in range(2))
        copy, shuffle = np.where(rng.random((n, n)) < noise, fresh, edges), rng.permutation(n)
        a, b = (copy | copy.T)[np.ix_(shuffle, shuffle)], edges | edges.T
        start, cpu = time.perf_counter(), time.process_time()
        relaxed = fw.solve_qap(a, b, maximize=True)
        seconds, cpu = time.perf_counter() - start, time.process_time() - cpu
        restarted = fw.solve_qap(a, b, maximize=True, method="random", time_limit=seconds)
        rows.append([*((each.permutation == shuffle).mean() for each in (relaxed, restarted)), cpu])
    print("| {} | {:.0%} | {:.0%} | {:.0%} | {:.1f} |".format(n, noise, *np.mean(rows, 0)), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--out", type=Path, default=Path("runs/qaplib"))
    parser.add_argument("--jobs", type=int, default=1, help="instances at a time, each on one core")
    arguments = parser.parse_args()
    fw.solve_qap([[1]], [[1]])  # builds the tabu search
    if arguments.folder is None:
        print("| Nodes | Edges drawn anew | DC-FW, one start | Random starts | CPU seconds |")
        for n, noise in ((50, 0), (100, 0), (100, 0.05), (200, 0)):
            matching(n, noise)
        return
    arguments.out.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(arguments.jobs) as pool:
        paths = sorted(arguments.folder.glob("*.sln"))
        best, scale, found = map(
            np.array, zip(*pool.map(partial(measure, out=arguments.out), paths), strict=True)
        )

    errors = {}
    print(f"{len(paths)} instances\n| Method | Mean error | Median | Normalised | At best known | Seconds |")
    for name in METHODS:
        costs, seconds = np.array([each[name] for each in found]).T
        errors[name] = error = (costs - best) / np.maximum(best, 1)
        figures = f"{error.mean():.3%} | {np.median(error):.3%} | {((costs - best) / scale).mean():.5f}"
        print(f"| {name} | {figures} | {(error <= 0).sum()} | {seconds.sum():.0f} |")
    names = list(METHODS)
    for first, second in ((0, 1), (3, 4), (3, 2)):
        signs = np.sign(errors[names[first]] - errors[names[second]])
        print(
            f"{names[first]} against {names[second]}: won, lost, tied",
            *((signs == s).sum() for s in (-1, 1, 0)),
        )


if __name__ == "__main__":
    main()
