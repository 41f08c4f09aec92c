"""Figures 2 and 3 of Maskan et al. (2025) from the recipes as they ship, with `StochasticFW` beside them.

python benchmarks/cifar_paper.py cifar10_cnn [--data FOLDER] [--parallel 6]

The same command resumes. It draws its own runs, and writes only to --out. With no recipe it draws the
recorded curves of cifar_curves/ instead. Only --record replaces those, and the figures of the docs.
"""

import argparse
import csv
import itertools
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from statistics import mean
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure

from torch_fw.recipes.config import load_config
from torch_fw.recipes.training.train import Diverged, Interrupted, train

CURVES, FIGURES = Path(__file__).parent / "cifar_curves", Path(__file__).parents[1] / "docs" / "figures"
RECIPES = {
    "cifar10_cnn": "CIFAR-10, CNN",
    "cifar100_cnn": "CIFAR-100, CNN",
    "cifar10_efficientnet": "CIFAR-10, EfficientNet-B0",
    "cifar100_efficientnet": "CIFAR-100, EfficientNet-B0",
}
METHODS = {"dcfw": "DC-FW", "frank_wolfe": "Frank-Wolfe", "stochastic_fw": "StochasticFW"}
RADII, SEEDS = (1, 10, 100), (0, 1, 2)
COLUMNS = ["epoch", "train_loss", "train_accuracy", "test_loss", "test_accuracy", "oracle_calls"]


class Run(NamedTuple):
    recipe: str
    method: str
    radius: int
    seed: int

    @property
    def name(self):
        return f"{self.method}-{self.radius}" + f"-seed{self.seed}" * (self.seed != 0)

    @property
    def record(self):
        return CURVES / f"{self.recipe}-{self.name}.csv"

    @property
    def in_a_figure(self):
        """Figure 2 has every method and seed at radius 10, and Figure 3 the paper's two at the others."""
        return self.radius == 10 or (self.seed == 0 and self.method != "stochastic_fw")


def read(path):
    return np.genfromtxt(path, delimiter=",", names=True, ndmin=1)[COLUMNS]


def finish(arguments, run):
    """Train to the end, and return the path of the metrics. A run that diverges keeps what it had."""
    print(f"== {run.recipe}, {run.method}, radius {run.radius}, seed {run.seed}", flush=True)
    overrides = [f"optimizer.name={run.method}", f"optimizer.constraint=LinfBall({run.radius})"]
    overrides += [f"seed={run.seed}", *arguments.set]
    if arguments.data:
        overrides.append(f"data.root={arguments.data}")
    folder = arguments.out / run.recipe / run.name
    try:
        train(load_config(run.recipe, overrides), folder)
    except Diverged as error:
        print(error, file=sys.stderr)
    except Interrupted as error:
        sys.exit(str(error))
    return folder / "metrics.csv"


def finish_all(arguments, runs):
    if arguments.parallel == 1:
        return [finish(arguments, run) for run in runs]
    share = max(1, torch.get_num_threads() // arguments.parallel)
    with ProcessPoolExecutor(
        arguments.parallel, get_context("spawn"), torch.set_num_threads, [share]
    ) as pool:
        return list(pool.map(partial(finish, arguments), runs))


def record(run, curve):
    rows = [[*(f"{value:.5g}" for value in row[:-1]), int(row[-1])] for row in curve.tolist()]
    with open(run.record, "w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([COLUMNS, *rows])


def seeds_of(curves, *cell):
    return [curve for run, curve in curves.items() if run[:3] == cell]


def draw(curves, rows, path):
    """Draw a column for each recipe, and a row for each (measure, radius). A line is the seeds' mean."""
    recipes = [recipe for recipe in RECIPES if any(run.recipe == recipe for run in curves)]
    figure = Figure(figsize=(1 + 3.8 * len(recipes), 2.8 * len(rows)), layout="constrained")
    panels = figure.subplots(len(rows), len(recipes), sharex=True, squeeze=False)
    for panel, ((measure, radius), recipe) in zip(panels.flat, itertools.product(rows, recipes), strict=True):
        for color, (method, name) in enumerate(METHODS.items()):
            if not (seeds := seeds_of(curves, recipe, method, radius)):
                continue
            epochs = min(seeds, key=len)["epoch"]
            for split, style in (("train", "-"), ("test", "--")):
                values = np.mean([curve[f"{split}_{measure}"][: len(epochs)] for curve in seeds], 0)
                panel.plot(epochs, values, style, color=f"C{color}", label=f"{name}, {split}")
        panel.set(title=f"{RECIPES[recipe]}, radius {radius}", ylabel=measure, xlabel="epoch")
        panel.set_yscale("log" if measure == "loss" else "linear")
        panel.grid(alpha=0.3)
    lines = {line.get_label(): line for panel in panels.flat for line in panel.lines}
    figure.legend(handles=list(lines.values()), loc="outside lower center", ncols=2 * len(recipes))
    figure.savefig(path, dpi=80)
    print(f"Figure: {path}")


def cell(seeds):
    """Return the test accuracy of the last ten epochs: its mean, and its range over the seeds."""
    if not seeds:
        return ""
    each = [100 * curve["test_accuracy"][-10:].mean() for curve in seeds]
    text = f"{mean(each):.1f}"
    if len(each) > 1:
        text += f" ({min(each):.1f} to {max(each):.1f}, {len(each)} seeds)"
    if (epochs := min(map(len, seeds))) != 100:
        text += f", {epochs} epochs"
    return text


def table(curves):
    yield "| Experiment | Method | Radius 1 | Radius 10 | Radius 100 | Oracle calls at 10, millions |"
    yield "|---|---|---|---|---|---|"
    for recipe, method in itertools.product(RECIPES, METHODS):
        if any(cells := [cell(seeds_of(curves, recipe, method, radius)) for radius in RADII]):
            calls = [curve["oracle_calls"][-1] / 1e6 for curve in seeds_of(curves, recipe, method, 10)]
            cells.append(f"{mean(calls):.2f}" if calls else "")
            yield f"| {' | '.join([RECIPES[recipe], METHODS[method], *cells])} |"


def parse(words):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("recipes", nargs="*", metavar="RECIPE", help=", ".join(RECIPES))
    parser.add_argument("--optimizers", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--radii", nargs="+", type=int, choices=RADII, default=RADII)
    parser.add_argument("--seeds", nargs="+", type=int, choices=SEEDS, default=SEEDS)
    parser.add_argument("--data", help="holds cifar10 and cifar100 as class folders; default: download")
    parser.add_argument("--parallel", type=int, default=1, help="runs at a time; one leaves a GPU idle")
    parser.add_argument("--out", type=Path, default=Path("runs/paper"))
    either = parser.add_mutually_exclusive_group()
    either.add_argument("--set", nargs="+", default=[], metavar="key=value", help="overrides for every run")
    either.add_argument("--record", action="store_true", help="replace the recorded curves and the figures")
    arguments = parser.parse_args(words)
    if unknown := [recipe for recipe in arguments.recipes if recipe not in RECIPES]:
        parser.error(f"the paper's recipes are {', '.join(RECIPES)}, got {unknown[0]}")
    grid = itertools.product(arguments.recipes, arguments.optimizers, arguments.radii, arguments.seeds)
    runs = [run for run in itertools.starmap(Run, grid) if run.in_a_figure]
    if arguments.recipes and not runs:
        parser.error("radii 1 and 100 are run only with seed 0, by dcfw and frank_wolfe")
    return arguments, runs


def main(words=None):
    arguments, runs = parse(words)
    paths = zip(runs, finish_all(arguments, runs), strict=True)
    curves = {run: read(path) for run, path in paths if path.exists()}
    if arguments.record:
        for run, curve in curves.items():
            record(run, curve)
    if arguments.record or not runs:
        every = itertools.starmap(Run, itertools.product(RECIPES, METHODS, RADII, SEEDS))
        curves = {run: read(run.record) for run in every if run.record.exists()}
    if not curves:
        sys.exit("no run has finished an epoch")
    print(*table(curves), sep="\n")
    (folder := FIGURES if arguments.record else arguments.out).mkdir(parents=True, exist_ok=True)
    draw(curves, [("loss", 10), ("accuracy", 10)], folder / "cifar_methods.png")
    of_the_paper = {run: curve for run, curve in curves.items() if run.method != "stochastic_fw"}
    if of_the_paper:
        draw(of_the_paper, [("accuracy", radius) for radius in RADII], folder / "cifar_radii.png")


if __name__ == "__main__":
    main()
