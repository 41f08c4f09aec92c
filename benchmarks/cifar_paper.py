"""The runs of Maskan et al. (2025) as the recipes ship them, and its Figure 2 from their curves.

python benchmarks/cifar_paper.py cifar10_cnn --radii 10 [--data FOLDER]

The same command resumes. Each curve goes to cifar_curves/ as far as it has got. With no recipe, this only
draws the figure and prints the table, from the curves that are there.
"""

import argparse
import csv
import itertools
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from statistics import mean

import torch
from matplotlib.figure import Figure

from torch_fw.recipes.config import load_config
from torch_fw.recipes.training.train import Diverged, Interrupted, train

HERE = Path(__file__).parent
RECIPES = {
    "cifar10_cnn": "CIFAR-10, CNN",
    "cifar100_cnn": "CIFAR-100, CNN",
    "cifar10_efficientnet": "CIFAR-10, EfficientNet-B0",
    "cifar100_efficientnet": "CIFAR-100, EfficientNet-B0",
}
METHODS = {"dcfw": "DC-FW", "frank_wolfe": "Frank-Wolfe"}
RADII = {10: "-", 1: ":", 100: "-."}
COLUMNS = ["epoch", "train_loss", "train_accuracy", "test_loss", "test_accuracy", "oracle_calls"]


def read(path):
    with open(path, newline="") as file:
        return [{key: float(row[key]) for key in COLUMNS} for row in csv.DictReader(file)]


def run(arguments, recipe, radius, seed, method):
    """Finish one run, and keep its curve even if it is stopped or diverges."""
    print(f"== {recipe}, {method}, radius {radius}, seed {seed}", flush=True)
    overrides = [f"optimizer.name={method}", f"optimizer.constraint=LinfBall({radius})", f"seed={seed}"]
    overrides += [f"data.root={arguments.data}"] * bool(arguments.data)
    config = load_config(recipe, [*overrides, *arguments.set])
    name = f"{method}-{radius}" + f"-seed{seed}" * (seed != 0)
    folder, stop = arguments.out / recipe / name, None
    try:
        train(config, folder)
    except Diverged as error:
        print(error, file=sys.stderr)
    except Interrupted as error:
        stop = error
    if (folder / "metrics.csv").exists():
        rows = [
            [f"{row[key]:.5g}" for key in COLUMNS[:-1]] + [int(row[COLUMNS[-1]])]
            for row in read(folder / "metrics.csv")
        ]
        arguments.curves.mkdir(parents=True, exist_ok=True)
        with open(arguments.curves / f"{recipe}-{name}.csv", "w", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows([COLUMNS, *rows])
    if stop:
        sys.exit(str(stop))


def read_curves(folder):
    """Return the seeds' curves for each (method, radius) of each experiment, with seed 0 first."""
    experiments = {}
    for recipe in RECIPES:
        for path in sorted(folder.glob(f"{recipe}-*.csv"), key=lambda path: path.stem):
            method, radius = path.stem.split("-")[1:3]
            experiments.setdefault(recipe, {}).setdefault((method, int(radius)), []).append(read(path))
    return experiments


def draw(experiments, path):
    """Draw a column for each experiment: the paper's Figure 2 in two rows, and its Figure 3 below."""
    figure = Figure(figsize=(1 + 4.5 * len(experiments), 9), layout="constrained")
    columns = figure.subplots(3, len(experiments), sharex=True, squeeze=False).T
    for (loss, accuracy, radii), (experiment, curves) in zip(columns, experiments.items(), strict=True):
        for (method, radius), (rows, *_) in sorted(curves.items()):
            name, color = METHODS[method], f"C{list(METHODS).index(method)}"
            epochs, curve = (
                [row["epoch"] for row in rows],
                {key: [row[key] for row in rows] for key in COLUMNS},
            )
            radii.plot(epochs, curve["test_accuracy"], RADII[radius], color=color, label=f"{name}, {radius}")
            for split, style in (("train", "-"), ("test", "--")) if radius == 10 else ():
                loss.plot(epochs, curve[f"{split}_loss"], style, color=color, label=f"{name}, {split}")
                accuracy.plot(epochs, curve[f"{split}_accuracy"], style, color=color)
        loss.set(title=RECIPES[experiment], yscale="log")
        loss.set_ylabel("loss at radius 10")
        accuracy.set_ylabel("accuracy at radius 10")
        radii.set(ylabel="test accuracy by radius", xlabel="epoch")
        for panel in (loss, accuracy, radii):
            panel.grid(alpha=0.3)
            if panel.get_legend_handles_labels()[0]:
                panel.legend(fontsize=8)
    figure.savefig(path, dpi=80)


def table(experiments):
    """Yield rows of Markdown: the mean test accuracy of the seeds' last ten epochs, and their range."""
    yield "| Experiment | Method | Radius 1 | Radius 10 | Radius 100 |\n|---|---|---|---|---|"
    for (experiment, curves), method in itertools.product(experiments.items(), METHODS):
        cells = []
        for seeds in (curves.get((method, radius), []) for radius in sorted(RADII)):
            last = [100 * row["test_accuracy"] for rows in seeds for row in rows[-10:]]
            epochs = min(map(len, seeds), default=0)
            short = f", {len(seeds)} seeds" * (len(seeds) > 1) + f", stopped at epoch {epochs}" * (
                epochs < 100
            )
            cells.append(
                f"{mean(last):.1f} ({min(last):.1f} to {max(last):.1f}){short}" if seeds else "not run"
            )
        yield f"| {' | '.join([RECIPES[experiment], METHODS[method], *cells])} |"


def main(words=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("recipes", nargs="*", metavar="RECIPE", help=", ".join(RECIPES))
    parser.add_argument("--optimizers", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--radii", nargs="+", type=int, choices=RADII, default=list(RADII))
    parser.add_argument("--data", help="holds cifar10 and cifar100 as class folders; default: download")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument(
        "--parallel", type=int, default=1, help="runs at a time; one leaves a GPU mostly idle"
    )
    parser.add_argument("--set", nargs="+", default=[], metavar="key=value", help="overrides for every run")
    parser.add_argument("--out", type=Path, default=Path("runs/paper"))
    parser.add_argument("--curves", type=Path, default=HERE / "cifar_curves")
    parser.add_argument("--figure", type=Path, default=HERE.parent / "docs" / "figures" / "cifar_paper.png")
    arguments = parser.parse_args(words)
    if unknown := [recipe for recipe in arguments.recipes if recipe not in RECIPES]:
        parser.error(f"the paper's recipes are {', '.join(RECIPES)}, got {unknown[0]}")
    runs = itertools.product(
        [arguments], arguments.recipes, arguments.radii, arguments.seeds, arguments.optimizers
    )
    if arguments.parallel == 1:
        for each in runs:
            run(*each)
    else:
        share = max(1, torch.get_num_threads() // arguments.parallel)
        with ProcessPoolExecutor(
            arguments.parallel, get_context("spawn"), torch.set_num_threads, [share]
        ) as pool:
            list(pool.map(run, *zip(*runs, strict=True)))
    if not (experiments := read_curves(arguments.curves)):
        parser.error(f"{arguments.curves} holds no curve; name a recipe to run")
    draw(experiments, arguments.figure)
    print(*table(experiments), f"Figure: {arguments.figure}", sep="\n")


if __name__ == "__main__":
    main()
