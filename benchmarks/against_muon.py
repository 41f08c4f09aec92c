"""Compares SpectralFW's defaults with tuned Muon and AdamW. It prints the tables of docs/spectral.md.

    OMP_NUM_THREADS=1 python benchmarks/against_muon.py --text shakespeare.txt --cifar FOLDER --out runs/muon

Each finished run is kept in the output folder, so the same command resumes.
"""

import argparse
import functools
import json
import statistics
import sysconfig
from dataclasses import replace
from pathlib import Path

import torch
from muon.plot import plot
from muon.race import race, step_cost
from muon.tasks import Cifar, Text

STUDIES = ("cost", "text", "cifar", "second_text", "width")
SEEDS = (1, 2, 3)  # seed 0 tunes
RATES = (0.005, 0.01, 0.02, 0.04)

# A baseline starts from the first options. Each change that follows is kept if it helps.
MUON = {"momentum": 0.85, "weight_decay": 0.05, "betas": (0.8, 0.95)}
SEARCHES = {
    "text": {
        "Muon": [
            {**MUON, "lr": 0.06, "adamw_lr": 0.05, "adamw_decay": 0.1},
            {"lr": 0.04},
            {"adamw_lr": 0.025},
            {"lr": 0.028},
            {"weight_decay": 0.02},
        ]
    },
    "second_text": {
        "Muon": [
            {**MUON, "lr": 0.04, "adamw_lr": 0.02},
            {"lr": 0.025},
            {"lr": 0.06},
            {"adamw_lr": 0.01},
            {"adamw_lr": 0.04},
            {"weight_decay": 0.01},
            {"lr": 0.09},
            {"adamw_lr": 0.07},
        ]
    },
    "cifar": {
        "Muon": [
            {**MUON, "lr": 0.05, "adamw_lr": 0.015},
            {"lr": 0.1},
            {"adamw_lr": 0.005},
            {"momentum": 0.7},
            {"lr": 0.16},
            {"adamw_lr": 0.002},
        ],
        "AdamW": [
            {"lr": 0.003, "betas": (0.8, 0.95), "weight_decay": 0.05},
            {"lr": 0.008},
            {"lr": 0.0015},
            {"lr": 0.0008},
            {"weight_decay": 0.3},
        ],
    },
}


def remembered(path, function, *arguments):
    """Return the function's result, from the file if it has been computed before."""
    known = json.loads(path.read_text()) if path.exists() else {}
    key = f"{function.__name__}{arguments}"
    if key not in known:
        known[key] = function(*arguments)
        path.with_suffix(".tmp").write_text(json.dumps(known))
        path.with_suffix(".tmp").replace(path)
    return known[key]


def python_source(out):
    """Return a file with two million characters of the standard library."""
    path = out / "python_source.txt"
    if not path.exists():
        files = sorted(Path(sysconfig.get_path("stdlib")).glob("*.py"))
        text = "".join(each.read_text(encoding="utf-8") for each in files)
        path.write_text(text[:2_000_000], encoding="utf-8")
    return str(path)


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    print("", *(f"| {' | '.join(map(str, line))} |" for line in lines), "", sep="\n", flush=True)


def tune(run, task, name, changes):
    best, least = {}, float("inf")
    for change in changes:
        error = run(race, task, {name: best | change}, 0, "tune")[name]["error"]
        print(f"{name} {best | change}: {error:.4f}", flush=True)
        if not best or error < least:
            best, least = best | change, error
    return best


def compare(run, task, searches):
    entries = {name: tune(run, task, name, changes) for name, changes in searches.items()}
    entries["SpectralFW"] = {}
    races = [run(race, task, entries, seed, "report") for seed in SEEDS]
    rows = []
    for name, options in entries.items():
        means = {
            key: statistics.mean(each[name][key] for each in races)
            for key in ("error", "steps", "seconds", "step_seconds")
        }
        errors = ", ".join(f"{each[name]['error']:.4g}" for each in races)
        rows.append([name, options or "defaults", errors, *(f"{value:.4g}" for value in means.values())])
    table(["Optimizer", "Options", "Loss or % wrong", "Mean", "Steps", "CPU s", "In step()"], rows)
    return races


def sweep_widths(run, task):
    losses = {
        width: {
            lr: run(race, replace(task, width=width), {"SpectralFW": {"lr": lr}}, 0, "tune")["SpectralFW"][
                "error"
            ]
            for lr in RATES
        }
        for width in (64, 128, 256)
    }
    rows = [[width, *(f"{loss:.3f}" for loss in row.values())] for width, row in losses.items()]
    table(["Width", *(f"lr {lr}" for lr in RATES)], rows)
    return losses


def time_steps(run):
    rows = []
    for width, layers, rounds in ((128, 4, 21), (256, 4, 9), (384, 2, 7), (768, 1, 5)):
        cost = run(step_cost, width, layers, rounds)
        ours, muon = cost["SpectralFW"], cost["Muon"]
        times = (f"{1000 * each['seconds']:.0f}" for each in (ours, muon))
        rows.append(
            [width, layers, *times, *(f"{ours[key] / muon[key]:.2f}" for key in ("seconds", "bytes"))]
        )
    table(["Width", "Blocks", "SpectralFW, ms", "Muon, ms", "Time ratio", "State ratio"], rows)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--text", required=True, help="a text file")
    parser.add_argument("--cifar", help="a folder with CIFAR-10; by default it is downloaded")
    parser.add_argument("--out", type=Path, default=Path("runs/muon"))
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=STUDIES)
    args = parser.parse_args()
    torch.set_num_threads(1)
    args.out.mkdir(parents=True, exist_ok=True)
    tasks = {
        "text": Text(args.text),
        "second_text": Text(python_source(args.out), width=64, layers=2, steps=400, like_gpt2=True),
        "cifar": Cifar(args.cifar),
    }
    results = {}
    for study in args.only:
        print(f"## {study}", flush=True)
        run = functools.partial(remembered, args.out / f"{study}.json")
        if study == "cost":
            time_steps(run)
        elif study == "width":
            results[study] = sweep_widths(run, Text(args.text, layers=1, steps=250, batch_size=8))
        else:
            results[study] = compare(run, tasks[study], SEARCHES[study])
    if results:
        plot(results, args.out / "muon.png")


if __name__ == "__main__":
    main()
