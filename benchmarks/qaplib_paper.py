"""Figure 1 of Maskan et al. (2025): DC-FW against Frank-Wolfe on QAPLIB, until the gap is 0.001 of the first.

    python benchmarks/qaplib_paper.py FOLDER

FOLDER holds .dat and .sln files. Each run goes to qaplib_paper.csv as it ends, so the same command resumes.
Without FOLDER, this prints the table and draws docs/figures/qaplib.png from the runs that are there.
With other settings or other instances, the runs and the figure go to a folder of their own in --out.
"""

import argparse
import csv
import hashlib
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch

import torch_fw as fw

RECORDS = Path(__file__).with_suffix(".csv")
FIGURE = Path(__file__).parents[1] / "docs" / "figures" / "qaplib.png"
#: What the committed runs were made with. `instances` is the `digest` of the 66 that were at hand.
COMMITTED = {"cap": 1_000_000, "seeds": 3, "largest": 50, "instances": "8b577729"}
METHODS = {"fw": "Frank-Wolfe", "dcfw": "DC-FW"}
COLUMNS = ["instance", "seed", "method", "cost", "best", "norms", "status", "calls", "seconds"]


def read_instances(folder, largest):
    """Return A, B and the best known cost, by name."""
    instances = {}
    for path in sorted(folder.glob("*.sln")):
        a, b = fw.read_qaplib(path.with_suffix(".dat"))
        if len(a) <= largest:
            instances[path.stem] = a, b, fw.read_qaplib_solution(path)[0]
    return instances


def digest(instances):
    numbers = [(name, a.tolist(), b.tolist(), best) for name, (a, b, best) in instances.items()]
    return hashlib.sha256(repr(numbers).encode()).hexdigest()[:8]


def read_runs(records):
    rows = csv.DictReader(records.read_text().splitlines() if records.exists() else [])
    return {(row["instance"], int(row["seed"]), row["method"]): row for row in rows}


def run_missing(instances, seeds, cap, records):
    """Both methods start from the same point, since they share the seed."""
    done = read_runs(records)
    if not done:
        records.parent.mkdir(parents=True, exist_ok=True)
        records.write_text(",".join(COLUMNS) + "\n")
    runs = [(name, seed, method) for seed in range(seeds) for name in instances for method in METHODS]
    for name, seed, method in (run for run in runs if run not in done):
        (a, b, best), start = instances[name], time.process_time()
        result = fw.solve_qap(a, b, method=method, polish=False, seed=seed, max_oracle_calls=cap)
        if result.status == "interrupted":
            raise KeyboardInterrupt
        seconds, norms = time.process_time() - start, np.linalg.norm(a) * np.linalg.norm(b) or 1
        status = "converged" if result.success else result.status
        row = [name, seed, method, result.fun, best, f"{norms:.6g}", status, result.nlmo, f"{seconds:.2f}"]
        with records.open("a", newline="") as file:
            csv.writer(file, lineterminator="\n").writerow(row)
        print(*row, flush=True)


def as_arrays(runs):
    """Return each method's columns, with a row for each instance and a column for each seed that is whole."""
    names, seeds = (sorted({key[index] for key in runs}) for index in (0, 1))
    seeds = [seed for seed in seeds if all((name, seed, each) in runs for name in names for each in METHODS)]
    found = {}
    for method in METHODS:
        cells = {
            column: np.array([[runs[name, seed, method][column] for seed in seeds] for name in names])
            for column in COLUMNS
        }
        cost, best, norms, calls, seconds = (
            cells[column].astype(float) for column in ("cost", "best", "norms", "calls", "seconds")
        )
        found[method] = {
            "relative": (cost - best) / np.maximum(best, 1),
            "normalised": (cost - best) / norms,
            "converged": cells["status"] == "converged",
            "calls": calls,
            "seconds": seconds,
        }
    return found


def print_table(found):
    print("{} instances, {} seeds".format(*found["fw"]["relative"].shape))
    print("| Method | Mean error | Median | Normalised | Converged | Median oracle calls | CPU minutes |")
    print("|---" * 7 + "|")
    for method, each in found.items():
        print(
            f"| {METHODS[method]} | {each['relative'].mean():.2%} | {np.median(each['relative']):.2%} "
            f"| {each['normalised'].mean():.4f} "
            f"| {each['converged'].sum()} of {each['converged'].size} | {np.median(each['calls']):,.0f} "
            f"| {each['seconds'].sum() / 60:.0f} |"
        )
    lead = found["fw"]["relative"] - found["dcfw"]["relative"]
    comparisons = {
        "all runs": lead,
        "runs where both converged": lead[found["fw"]["converged"] & found["dcfw"]["converged"]],
        "instances, by their mean": lead.mean(1).round(12),
        **{f"seed {seed}": column for seed, column in enumerate(lead.T)},
    }
    for name, each in comparisons.items():
        print(f"DC-FW on {name}: {(each > 0).sum()} won, {(each < 0).sum()} lost, {(each == 0).sum()} tied")


def draw(found, path):
    figure, panels = plt.subplots(2, figsize=(8, 5), layout="constrained")
    for panel, error, unit in zip(
        panels, ("relative", "normalised"), ("the best cost", "‖A‖·‖B‖"), strict=True
    ):
        order = np.argsort(found["fw"][error].mean(1), kind="stable")
        for (method, label), style in zip(METHODS.items(), "ox", strict=True):
            panel.plot(100 * found[method][error].mean(1)[order], style, markersize=4, label=label)
        panel.set_yscale("symlog", linthresh=0.1)
        panel.set(ylabel=f"error (% of {unit})", ylim=(-0.02, None))
    panels[0].legend(title=f"mean of {found['fw']['relative'].shape[1]} seeds")
    panels[1].set(xlabel="instances, from Frank-Wolfe's best to its worst")
    figure.savefig(path, dpi=90)
    plt.close(figure)


def main(words=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--cap", type=int, default=COMMITTED["cap"], help="oracle calls for each run")
    parser.add_argument("--seeds", type=int, default=COMMITTED["seeds"])
    parser.add_argument("--largest", type=int, default=COMMITTED["largest"], help="the largest n")
    parser.add_argument("--out", type=Path, default=Path("runs/qaplib_paper"))
    options = parser.parse_args(words)
    if min(options.cap, options.seeds) < 1:
        parser.error(f"--cap and --seeds must be positive, got {options.cap} and {options.seeds}")
    torch.set_num_threads(1)
    settings = COMMITTED | {"cap": options.cap, "seeds": options.seeds, "largest": options.largest}
    if options.folder:
        if not (instances := read_instances(options.folder, options.largest)):
            parser.error(f"{options.folder} has no .sln file of an instance with n up to {options.largest}")
        settings["instances"] = digest(instances)
    records, figure = RECORDS, FIGURE
    if settings != COMMITTED:
        folder = options.out / ",".join(f"{key}={value}" for key, value in settings.items())
        records, figure = folder / records.name, folder / figure.name
    if options.folder:
        run_missing(instances, options.seeds, options.cap, records)
    if not (runs := read_runs(records)):
        parser.error(f"{records} holds no runs: give FOLDER")
    found = as_arrays(runs)
    print_table(found)
    draw(found, figure)
    print(f"Runs: {records}\nFigure: {figure}")


if __name__ == "__main__":
    main()
