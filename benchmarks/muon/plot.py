"""Draws the comparison: one panel for each study."""

import numpy as np
from matplotlib.figure import Figure

COLOURS = {"SpectralFW": "#0072b2", "Muon": "#d55e00", "AdamW": "#777777"}
TITLES = {
    "text": "Shakespeare",
    "second_text": "Python source, tied head",
    "cifar": "CIFAR-10",
    "width": "SpectralFW's lr across widths",
}


def _curves(axes, races):
    """Average the training loss over seeds, in twenty stretches of the CPU time."""
    for name in races[0]:
        curves = [np.array(each[name]["curve"]) for each in races]
        stretches = np.concatenate([np.ceil(20 * (curve[:, 0] / curve[-1, 0])) for curve in curves])
        losses = np.concatenate([curve[:, 1] for curve in curves])
        shown = np.arange(4, 21)
        held_out = np.mean([each[name]["error"] for each in races])
        means = [losses[stretches == each].mean() for each in shown]
        axes.plot(5 * shown, means, color=COLOURS[name], label=f"{name}: {held_out:.4g}")
    axes.set(xlabel="% of the CPU time", ylabel="training loss")


def _rates(axes, losses):
    for (width, row), colour in zip(losses.items(), ("#9ecae1", "#4292c6", "#08306b"), strict=True):
        axes.plot(list(row), list(row.values()), "o-", color=colour, label=width)
    axes.set(xscale="log", xlabel="lr", ylabel="held-out loss")
    axes.set_xticks(list(row), list(row))
    axes.minorticks_off()


def plot(results, path):
    columns = min(2, len(results))
    rows = -(-len(results) // columns)
    figure = Figure(figsize=(4.5 * columns, 3.2 * rows), layout="constrained")
    for place, (study, result) in enumerate(results.items(), 1):
        axes = figure.add_subplot(rows, columns, place, title=TITLES[study])
        (_rates if study == "width" else _curves)(axes, result)
        legend = {"width": "width", "cifar": "% wrong on the test set"}.get(study, "held-out loss")
        axes.legend(title=legend, frameon=False)
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100)
