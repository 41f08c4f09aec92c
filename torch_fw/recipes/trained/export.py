"""Cuts a trained model down, writes it to a file, and measures it before and after."""

import statistics
import time
import warnings
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ... import deploy
from ..data.splits import shuffled
from ..storage import write_atomically
from ..training.display import table
from ..training.loop import score
from .formats import SUFFIXES, as_program, as_safetensors
from .loading import Trained

_REESTIMATION_BATCHES = 20


@dataclass(frozen=True)
class Cuts:
    filters: float | None = None
    rank: int | None = None
    #: A share of the weights, or a pattern such as "2:4".
    prune: float | str | None = None
    exclude: tuple[str, ...] = ()
    reestimate: bool = False

    def any(self) -> bool:
        return (self.filters, self.rank, self.prune) != (None, None, None)

    def apply(
        self, model: nn.Module, batches: list[Tensor] | None, notes: list[str] | None = None
    ) -> nn.Module:
        """Return the smaller model, and add to `notes` what each cut reached.

        Zeros come last, as the other two cuts would fill them in.
        """
        options: dict[str, Any] = {"exclude": self.exclude, "batches": batches}
        summaries: dict[str, deploy.CutSummary | deploy.PruneSummary] = {}
        if self.filters is not None:
            model, summaries["--filters"] = deploy.prune_filters(
                model, self.filters, return_summary=True, **options
            )
        if self.rank is not None:
            model, summaries["--rank"] = deploy.factorize(model, self.rank, return_summary=True, **options)
        if self.prune is not None:
            options["pattern" if isinstance(self.prune, str) else "sparsity"] = self.prune
            summaries["--prune"] = deploy.prune(model, **options)
            for name, reason in summaries["--prune"].skipped.items():
                warnings.warn(f"{name} is not pruned: {reason}", stacklevel=2)
        if notes is not None:
            notes += [
                f"{key} reached {each.reached:.1%} of the parameters" for key, each in summaries.items()
            ]
        return model.eval()


def export(trained: Trained, out: Path, cuts: Cuts) -> str:
    """Write the model to `out`, and return the report. `trained.model` may be pruned in place."""
    if out.suffix.lower() not in SUFFIXES:
        raise ValueError(f"--out must end in {' or '.join(SUFFIXES)}, got {out}")
    if (cuts.exclude or cuts.reestimate) and not cuts.any():
        raise ValueError("--exclude and --reestimate have no effect without --prune, --rank or --filters")
    splits = _read_splits(trained, needed=cuts.reestimate)
    shape, size = trained.inputs["shape"], trained.config.batch_size
    generator = torch.Generator().manual_seed(0)
    if trained.is_text:
        example = torch.randint(len(trained.inputs["classes"]), (1, *shape), generator=generator)
    else:
        example = torch.randn(1, *shape, generator=generator)

    columns = [_measure(trained.model, example, splits, size)]
    batches = _training_batches(splits["train"], size) if cuts.reestimate else None
    notes: list[str] = []
    model = cuts.apply(trained.model, batches, notes)
    columns.append(_measure(model, example, splits, size) if cuts.any() else columns[0])

    about = _about(trained)
    data = as_program(model, example, about) if out.suffix.lower() == ".pt2" else as_safetensors(model, about)
    out.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(out, data)
    rows = [["", "before", "after"], *([name, *(each[name] for each in columns)] for name in columns[0])]
    return "\n".join([table(rows), *notes, f"Wrote {out}, {len(data) / 1e6:.2f} MB", _how_to_feed(about)])


def _read_splits(trained: Trained, needed: bool) -> dict[str, Any]:
    try:
        return trained.read_splits()
    except (OSError, ValueError) as error:
        if needed:
            raise
        warnings.warn(f"the model is exported without a score: {error}", stacklevel=3)
        return {}


def _training_batches(split: Any, size: int) -> list[Tensor]:
    order = shuffled(len(split))[: _REESTIMATION_BATCHES * size]
    return [split.batch(indices)[0] for indices in order.tensor_split(max(1, len(order) // max(2, size)))]


@torch.no_grad()
def _measure(model: nn.Module, example: Tensor, splits: dict[str, Any], size: int) -> dict[str, str]:
    weights = as_safetensors(model, {})
    figures = {
        "parameters": f"{sum(param.numel() for param in model.parameters()):,}",
        "not zero": f"{sum(int(param.count_nonzero()) for param in model.parameters()):,}",
        "size (MB)": f"{len(weights) / 1e6:.3f}",
        "size zipped (MB)": f"{len(zlib.compress(weights)) / 1e6:.3f}",
        "latency of one example (ms)": f"{1e3 * _latency(model, example):.2f}",
    }
    if name := next((name for name in ("test", "validation") if name in splits), None):
        batches = (splits[name].batch(indices) for indices in torch.arange(len(splits[name])).split(size))
        sums = torch.stack([score(model(inputs), labels) for inputs, labels in batches]).sum(0)
        loss, accuracy = (sums / len(splits[name])).tolist()
        figures |= {f"{name} loss": f"{loss:.4f}", f"{name} accuracy": f"{accuracy:.2%}"}
    return figures


def _latency(model: nn.Module, example: Tensor) -> float:
    times = []
    for _ in range(21):
        start = time.perf_counter()
        model(example)
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def _about(trained: Trained) -> dict[str, Any]:
    about = {key: trained.inputs[key] for key in ("classes", "shape")}
    top = 1 if trained.config.data.name == "digits" else 255
    for key in () if trained.is_text else ("mean", "std"):
        about[key] = [round(value / top, 6) for value in trained.inputs[key].flatten().tolist()]
    return about


def _how_to_feed(about: dict[str, Any]) -> str:
    if "mean" not in about:
        return f"Input: (batch, up to {about['shape'][0]}) indices into the file's list of classes"
    pixels = "ink from 0 to 16" if about["shape"][0] == 1 else "RGB from 0 to 1"
    shape = ", ".join(map(str, about["shape"]))
    return f"Input: (batch, {shape}), {pixels}, less {about['mean']}, over {about['std']}"
