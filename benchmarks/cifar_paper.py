"""The runs of Maskan et al. (2025) as the recipes ship them, and its Figure 2 from their curves.

python benchmarks/cifar_paper.py cifar10_cnn --radii 10 [--data FOLDER]

The same command resumes. Each curve goes to cifar_curves/ as far as it has got. With no recipe, this only
draws the figure and prints the table, from the curves that are there.
"""

import argparse
import csv
import itertools
import sys
from pathlib import Path
from statistics import mean

from matplotlib.figure import Figure

from torch_fw.recipes.config import load_config
from torch_fw.recipes.training.train import Diverged, Interrupted, train

HERE = Path(__file__).parent
RECIPES = ["cifar10_cnn", "cifar100_cnn", "cifar10_efficientnet", "cifar100_efficientnet"]
METHODS = {"dcfw": "DC-FW", "frank_wolfe": "Frank-Wolfe"}
RADII = {10: "-", 1: ":", 100: "-."}
COLUMNS = ["epoch", "train_loss", "train_accuracy", "test_loss", "test_accuracy", "oracle_calls"]


def read(path):
    with open(path, newline="") as file:
        return [{key: float(row[key]) for key in COLUMNS} for row in csv.DictReader(file)]


def run(recipe, method, radius, arguments):
    """Finish one run, and keep its curve even if it is stopped or diverges."""
    overrides, experiment = [f"optimizer.name={method}", f"optimizer.constraint=LinfBall({radius})"], recipe
    overrides += arguments.set
    if arguments.data:
        overrides.append(f"data.root={arguments.data}")
    if arguments.backbone and recipe.endswith("efficientnet"):
        overrides.append(f"model.backbone={arguments.backbone}")
        experiment = recipe.replace("efficientnet", arguments.backbone.rpartition("/")[2])
    config, folder = load_config(recipe, overrides), arguments.out / experiment / f"{method}-{radius}"
    stop = None
    try:
        if not (folder / "summary.json").exists() or load_config(folder / "config.yaml") != config:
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
        with open(arguments.curves / f"{experiment}-{method}-{radius}.csv", "w", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows([COLUMNS, *rows])
    if stop:
        sys.exit(str(stop))


def read_curves(folder):
    """Return the rows of each (method, radius) of each experiment, CIFAR-10 first."""
    experiments = {}
    for path in sorted(folder.glob("*.csv"), key=lambda path: path.name.split("_")):
        experiment, method, radius = path.stem.rsplit("-", 2)
        experiments.setdefault(experiment, {})[method, int(radius)] = read(path)
    return experiments


def draw(experiments, path):
    """Draw a column for each experiment: the paper's Figure 2 in two rows, and its Figure 3 below."""
    figure = Figure(figsize=(1 + 4.5 * len(experiments), 9), layout="constrained")
    columns = figure.subplots(3, len(experiments), sharex=True, squeeze=False).T
    for (loss, accuracy, radii), (experiment, curves) in zip(columns, experiments.items(), strict=True):
        for (method, radius), rows in sorted(curves.items()):
            name, color = METHODS[method], f"C{list(METHODS).index(method)}"
            epochs, curve = (
                [row["epoch"] for row in rows],
                {key: [row[key] for row in rows] for key in COLUMNS},
            )
            radii.plot(epochs, curve["test_accuracy"], RADII[radius], color=color, label=f"{name}, {radius}")
            for split, style in (("train", "-"), ("test", "--")) if radius == 10 else ():
                loss.plot(epochs, curve[f"{split}_loss"], style, color=color, label=f"{name}, {split}")
                accuracy.plot(epochs, curve[f"{split}_accuracy"], style, color=color)
        loss.set(title=experiment.replace("cifar", "CIFAR-").replace("_", ", ", 1), yscale="log")
        loss.set_ylabel("loss at radius 10")
        accuracy.set_ylabel("accuracy at radius 10")
        radii.set(ylabel="test accuracy by radius", xlabel="epoch")
        for panel in (loss, accuracy, radii):
            panel.grid(alpha=0.3)
            if panel.get_legend_handles_labels()[0]:
                panel.legend(fontsize=8)
    figure.savefig(path, dpi=80)


def table(experiments):
    """Yield rows of Markdown: the mean test accuracy of the last ten epochs, and their range."""
    yield "| Experiment | Method | Radius 1 | Radius 10 | Radius 100 |\n|---|---|---|---|---|"
    for (experiment, curves), method in itertools.product(experiments.items(), METHODS):
        cells = []
        for rows in (curves.get((method, radius), []) for radius in sorted(RADII)):
            last = [100 * row["test_accuracy"] for row in rows[-10:]]
            short = f", stopped at epoch {len(rows)}" * (len(rows) < 100)
            cells.append(
                f"{mean(last):.1f} ({min(last):.1f} to {max(last):.1f}){short}" if rows else "not run"
            )
        yield f"| {' | '.join([experiment, METHODS[method], *cells])} |"


def main(words=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("recipes", nargs="*", metavar="RECIPE", help=", ".join(RECIPES))
    parser.add_argument("--optimizers", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--radii", nargs="+", type=int, choices=RADII, default=list(RADII))
    parser.add_argument("--data", help="holds cifar10 and cifar100 as class folders; default: download")
    parser.add_argument("--backbone", help="a timm name, to stand in for EfficientNet-B0")
    parser.add_argument("--set", nargs="+", default=[], metavar="key=value", help="overrides for every run")
    parser.add_argument("--out", type=Path, default=Path("runs/paper"))
    parser.add_argument("--curves", type=Path, default=HERE / "cifar_curves")
    parser.add_argument("--figure", type=Path, default=HERE.parent / "docs" / "figures" / "cifar_paper.png")
    arguments = parser.parse_args(words)
    if unknown := [recipe for recipe in arguments.recipes if recipe not in RECIPES]:
        parser.error(f"the paper's recipes are {', '.join(RECIPES)}, got {unknown[0]}")
    for recipe, radius, method in itertools.product(arguments.recipes, arguments.radii, arguments.optimizers):
        print(f"== {recipe}, {method}, radius {radius}", flush=True)
        run(recipe, method, radius, arguments)
    if not (experiments := read_curves(arguments.curves)):
        parser.error(f"{arguments.curves} holds no curve; name a recipe to run")
    draw(experiments, arguments.figure)
    print(*table(experiments), f"Figure: {arguments.figure}", sep="\n")


if __name__ == "__main__":
    main()
