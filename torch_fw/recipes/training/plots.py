"""Learning curves."""

import io
import textwrap
from collections.abc import Container
from pathlib import Path

import numpy as np

Row = dict[str, float]


def held_out_name(columns: Container[str]) -> str:
    return "validation" if "validation_loss" in columns else "test"


def figure_format(path: Path) -> str:
    """Return the format that the file's ending asks for."""
    known = ("png", "pdf", "svg", "eps", "jpg", "jpeg", "tif", "tiff", "webp")
    if (kind := path.suffix.lower().removeprefix(".") or "png") not in known:
        raise ValueError(f"the figure must end in one of {', '.join(known)}, got {path}")
    return kind


def draw_curves(runs: dict[str, list[list[Row]]], kind: str = "png") -> bytes:
    """Return a figure of loss and accuracy, by epoch and by time. Each label has a history for each seed."""
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D
    from matplotlib.ticker import MaxNLocator, PercentFormatter

    figure = Figure(figsize=(10, 7 + 0.22 * len(runs)), layout="constrained")
    panels = figure.subplots(2, 2, sharex="col", sharey="row")
    handles, losses = [], []
    for index, (label, histories) in enumerate(runs.items()):
        color, epochs = f"C{index % 10}", min(map(len, histories))
        marker = "os^"[index // 10 % 3] if epochs <= 20 else ""
        handles.append(
            Line2D([], [], color=color, marker=marker, label=textwrap.fill(label, 130).replace("$", r"\$"))
        )
        table = {
            key: np.array([[row[key] for row in each[:epochs]] for each in histories])
            for key in histories[0][0]
        }
        for pair, metric in zip(panels, ("loss", "accuracy"), strict=True):
            for panel, clock in zip(pair, ("epoch", "seconds"), strict=True):
                for split, style in (("train", "-"), (held_out_name(histories[0][0]), "--")):
                    x, y = table[clock].mean(0), table[f"{split}_{metric}"]
                    panel.plot(x, y.mean(0), style, color=color, marker=marker, markersize=3)
                    panel.fill_between(x, y.min(0), y.max(0), color=color, alpha=0.15, linewidth=0)
                    losses += list(y.flat) if metric == "loss" else []
    if max(losses) > 20 * min(losses) > 0:
        panels[0, 0].set_yscale("log")
    panels[0, 0].set_ylabel("cross-entropy loss")
    panels[1, 0].set(ylabel="accuracy", xlabel="epoch")
    panels[1, 0].xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    panels[1, 0].yaxis.set_major_formatter(PercentFormatter(1))
    panels[1, 1].set_xlabel("training time (s)")
    for panel in panels.flat:
        panel.grid(alpha=0.3)
    held_out = " or ".join(sorted({held_out_name(each[0][0]) for each in runs.values()}))
    handles += [
        Line2D([], [], color="k", linestyle=(0, dashes), label=name)
        for dashes, name in (((1, 0), "train"), ((4, 2), held_out))
    ]
    figure.legend(handles=handles, loc="outside lower center", frameon=False, fontsize=9)
    image = io.BytesIO()
    figure.savefig(image, format=kind, dpi=90)
    return image.getvalue()
