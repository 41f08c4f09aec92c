"""The speed of the paper's CIFAR-10 recipes against another checkout's. The two take turns.

python benchmarks/recipe_speed.py CHECKOUT --data FOLDER

The head is timed on all the features, so the first call computes those unless they are in the cache.
"""

import argparse
import importlib
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

TRAIN, ALL, FOR_AN_EPOCH, FOR_FEATURES = 50_000, 60_000, 1536, 128
TRANSFER = "cifar10_efficientnet", "model.backbone=efficientnet_b0.ra_in1k"


def measure(data):
    """Return seconds for each kind of work, scaled to the whole data set, in the checkout that we are in."""
    sys.path.insert(0, os.getcwd())
    if Path("configs/__init__.py").exists():  # version 0.2 imports its recipes from there
        sys.modules["torch_fw.configs"] = importlib.import_module("configs")
    from torch_fw.recipes.config import load_config
    from torch_fw.recipes.models import transfer
    from torch_fw.recipes.training.train import train

    def last_epoch(recipe, *overrides):
        with tempfile.TemporaryDirectory() as out:
            train(load_config(recipe, [f"data.root={data}", "device=cpu", "epochs=3", *overrides]), out)
            header, *rows = (line.split(",") for line in Path(out, "metrics.csv").read_text().split())
        return float(rows[-1][header.index("seconds")]) - float(rows[-2][header.index("seconds")])

    def uncached(name, produce):
        start, rows = time.perf_counter(), list(produce())
        spent.append(time.perf_counter() - start)
        return cached_rows(name, lambda: rows)

    found, spent, cached_rows = {}, [], transfer.cached_rows
    for name, overrides in (("", []), (" in float32", ["precision=float32"])):
        seconds = last_epoch("cifar10_cnn", f"data.subset={FOR_AN_EPOCH}", *overrides)
        found[f"An epoch of the CNN{name}"] = seconds * TRAIN / FOR_AN_EPOCH
    with patch.object(transfer, "cached_rows", uncached):
        last_epoch(*TRANSFER, f"data.subset={FOR_FEATURES}")
    found["The features"] = spent[-1] * ALL / FOR_FEATURES
    found["An epoch of the head"] = last_epoch(*TRANSFER)
    found["The transfer run"] = found["The features"] + 100 * found["An epoch of the head"]
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--data", type=Path, required=True, help="holds cifar10 as class folders")
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.worker:  # a process for each, since the allocator's settings last
        return print(json.dumps(measure(arguments.data)))
    command = [sys.executable, Path(__file__).resolve(), ".", "--data", arguments.data.resolve(), "--worker"]
    rounds = {arguments.checkout: [], Path(__file__).resolve().parents[1]: []}
    for checkout in list(rounds) * arguments.rounds:
        said = subprocess.run(command, cwd=checkout, stdout=subprocess.PIPE, check=True).stdout
        rounds[checkout].append(json.loads(said.splitlines()[-1]))
    print("| Work | Theirs, seconds | Ours, seconds | Times as fast |\n|---|---|---|---|")
    for name in rounds[arguments.checkout][0]:
        theirs, ours = (min(found[name] for found in each) for each in rounds.values())
        print(f"| {name} | {theirs:.4g} | {ours:.4g} | {theirs / ours:.2f} |")


if __name__ == "__main__":
    main()
