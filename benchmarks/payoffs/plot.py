"""Draws the result of `cifar_sparsity`."""

import json

import numpy as np
from matplotlib.figure import Figure


def figure(out, **_):
    tables = json.loads((out / "cifar_sparsity.json").read_text())
    canvas = Figure(figsize=(7, 4.2), layout="constrained")
    axes, levels = canvas.subplots(), [0, 0.8, 0.9, 0.95, 0.98]
    for name, table in tables.items():
        shown = [level for level in levels if str(level) in table]
        kept, values = 1 - np.array(shown), np.array([table[str(level)] for level in shown])
        apart = name == "Gradual pruning"
        label = f"{name} (a run for each point)" if apart else name
        (line,) = axes.plot(kept, values.mean(1), "s--" if apart else "o-", markersize=4, label=label)
        axes.fill_between(kept, values.min(1), values.max(1), color=line.get_color(), alpha=0.2, linewidth=0)
    axes.set_xscale("log")
    axes.set_xticks([1 - level for level in levels], [f"{level:.0%}" for level in levels])
    axes.minorticks_off()
    axes.invert_xaxis()
    axes.set_xlabel("weights pruned, with no retraining")
    axes.set_ylabel("test accuracy (%), mean and range of seeds")
    axes.set_title("A small CNN on CIFAR-10 (JPEG re-encodes), equal CPU time", fontsize=11)
    axes.grid(alpha=0.3)
    axes.legend(loc="lower left")
    canvas.savefig(out / "pruning.png", dpi=120)
    print(f"Plot: {out / 'pruning.png'}")
