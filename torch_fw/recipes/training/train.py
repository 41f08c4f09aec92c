"""Runs a recipe in a run folder, from its start or its checkpoint."""

import os
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import torch

from ..config.keys import require_root_is_read, without_effect
from ..config.loading import open_keys, settled
from ..config.schema import Config, DataConfig
from ..data import Data, hold_out, load_data
from ..data.framing import Framing
from ..models.custom import Factory, require_factory
from ..models.transfer import frozen_features, load_backbone
from .display import Display, headline
from .loop import Diverged, Loop
from .machine import choices, keep_freed_memory
from .optimizers import describe_optimizer, describe_sets
from .ranks import Ranks, join
from .run_folder import RunFolder
from .stopping import Interrupted, StopRequest

_STEPS_BETWEEN_CHECKS = 10  # a check makes the CPU wait for the device and for the other ranks


def train(config: Config, out: str | Path, model: Factory | None = None) -> dict[str, Any]:
    """Train, or resume, in the folder `out`, and return what its summary.json holds.

    `model` is for `model.name=custom`: a function of the number of classes, or "FILE.py:FUNCTION".
    """
    stop = StopRequest()
    with (
        _deterministic(config.deterministic),
        _limits_explained(config),
        join(config.device) as ranks,
        closing(RunFolder(Path(out))) as folder,
        closing(Display(silent=ranks.rank > 0)) as display,
    ):
        check_start(config, folder, model)
        ranks.on_writer(lambda: folder.claim(config) if folder.path.exists() else None)
        chosen = ranks.together(folder.stored_values) or choices(config, ranks)
        shown = " ".join(f"{key}={str(chosen[key]).lower()}" for key in open_keys(config))
        config = settled(config, chosen)
        if ranks.device.type == "cpu":
            keep_freed_memory()
        data, example, framing = ranks.writer_first(lambda: _prepare_data(config, ranks, folder))
        loop = Loop(config, data, ranks, model)
        ranks.on_writer(lambda: folder.claim(config))  # a new folder is made only once the input is good
        ranks.together(lambda: _resume(loop, folder))
        ranks.on_writer(lambda: folder.write_config(config))

        label = describe_optimizer(loop.optimizer, config.optimizer)
        size = sum(param.numel() for param in loop.model.parameters())
        sets = describe_sets(loop.optimizer, config.optimizer)
        display.say(f"{size:,} parameters on {ranks.device} × {ranks.size}, {label} {sets}")
        if shown:
            display.say(f"Chosen for this run: {shown}")
        for note in (*data.notes, *_model_notes(config, framing), *without_effect(config)):
            display.say(note)
        if loop.progress.step:
            display.say(f"Resuming at step {loop.progress.step} of {loop.total_steps}")
        inputs = describe_inputs(config, data.names, example, loop.splits["train"])
        if framing is not None:
            inputs["framing"] = asdict(framing)
        try:
            _run(loop, folder, display, stop, inputs)
        except Diverged as error:
            saved = folder.path / "checkpoint.pt"
            kept = f"the last good checkpoint is {saved}" if saved.exists() else "there is no checkpoint yet"
            raise Diverged(f"{error}; {kept}") from None

        progress = loop.progress
        summary = {**progress.history[-1], "parameters": size}
        if "test" in loop.splits and "test_accuracy" not in summary:
            summary |= loop.evaluate("test")
        results = {
            **summary,
            "loading_share": progress.loading_seconds / progress.seconds,
            "classes": data.names,
        }
        ranks.on_writer(lambda: folder.write_results(progress.history, results, label))
        display.close()
        display.say("{}: {}".format(*headline(results)).capitalize())
        display.say(f"Largest constraint violation: {summary['max_violation']:.3g}")
        display.say(f"Plot: {folder.path / 'curves.png'}")
        return results


def check_start(config: Config, folder: RunFolder, model: Factory | None) -> None:
    """Refuse what can be refused before any data are read."""
    require_factory(config.model.name, model)
    if not folder.has_checkpoint():  # version 0.1 ignored a root beside digits, and its runs still resume
        require_root_is_read(config)


def describe_inputs(config: Config, names: list[str], example: tuple[int, ...], split: Any) -> dict[str, Any]:
    """Return what it takes to build and feed the model without the data."""
    root = config.data.root and str(Path(config.data.root).expanduser().absolute())
    inputs = {"classes": names, "shape": list(example), "model_shape": list(split.shape), "root": root}
    if config.data.name != "text":
        inputs |= {"mean": split.mean.cpu(), "std": split.std.cpu()}
    return inputs


def recorded_framing(inputs: dict[str, Any]) -> Framing | None:
    """Return a run's framing. A transfer run without one enlarges images of `data.image_size`."""
    return Framing(**inputs["framing"]) if "framing" in inputs else None


@contextmanager
def _deterministic(wanted: bool) -> Iterator[None]:
    if not wanted:
        yield
        return
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # read when cuBLAS starts
    mode, benchmark = torch.get_deterministic_debug_mode(), torch.backends.cudnn.benchmark
    torch.set_deterministic_debug_mode("error")
    torch.backends.cudnn.benchmark = False
    try:
        yield
    finally:
        torch.set_deterministic_debug_mode(mode)
        torch.backends.cudnn.benchmark = benchmark


@contextmanager
def _limits_explained(config: Config) -> Iterator[None]:
    """Turn what the device cannot do into a message that names the keys to change."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        first = str(error).partition("\n")[0]
        if isinstance(error, (MemoryError, torch.OutOfMemoryError)) or "allocate memory" in first:
            raise ValueError(
                f"out of memory at batch_size={config.batch_size}; lower it, or the size of the model or "
                f"of an example ({first})"
            ) from error
        if "MPS" in first:
            raise ValueError(f"set device=cpu, or PYTORCH_ENABLE_MPS_FALLBACK=1: {first}") from error
        if config.deterministic and "deterministic" in first:
            raise ValueError(f"deterministic=true cannot be kept: {first}") from error
        raise


def _prepare_data(
    config: Config, ranks: Ranks, folder: RunFolder
) -> tuple[Data, tuple[int, ...], Framing | None]:
    """Return the data as the model gets them, the shape of an example as it was read, and its framing."""
    backbone = load_backbone(config.model) if config.model.name == "transfer" else None
    framing = None
    if backbone is not None and config.data.name != "digits":
        checkpoint = folder.load_checkpoint()
        framing = recorded_framing(checkpoint.get("inputs", {})) if checkpoint else backbone.framing
    data = load_data(config.data, framing)
    example = data.splits["train"].shape
    if backbone is not None:
        say = partial(print, file=sys.stderr, flush=True)
        data = frozen_features(data, config, ranks.device, say, backbone)
    return hold_out(data, config.data.validation), example, framing


def _model_notes(config: Config, framing: Framing | None) -> list[str]:
    if framing is not None:
        unread = "; data.image_size has no effect" * (config.data.image_size != DataConfig.image_size)
        return [f"Images have {framing.describe()}{unread}"]
    kind = "trained" if config.model.is_pretrained() else "random"
    return [f"{config.model.backbone} starts from {kind} weights"] * (config.model.name == "timm")


def _resume(loop: Loop, folder: RunFolder) -> None:
    if checkpoint := folder.load_checkpoint():
        loop.load_state_dict(checkpoint)


def _run(
    loop: Loop, folder: RunFolder, display: Display, request: StopRequest, inputs: dict[str, Any]
) -> None:
    ranks, progress = loop.ranks, loop.progress
    display.start(progress.step, loop.total_steps)
    with request:
        while progress.step < loop.total_steps:
            loop.step()
            display.advance()
            epoch_ends = progress.step % loop.steps_per_epoch == 0
            urgent = ranks.size == 1 and request.made()
            if not epoch_ends and progress.step % _STEPS_BETWEEN_CHECKS and not urgent:
                continue
            stop = loop.settle(stop=request.made())
            if epoch_ends:
                row = loop.end_epoch()
                display.epoch(row, loop.config.epochs)
                ranks.on_writer(lambda: folder.log_epoch(progress.history[-1]))
            if epoch_ends or stop:
                ranks.on_writer(partial(folder.save_checkpoint, loop.state_dict() | {"inputs": inputs}))
            if epoch_ends:
                ranks.on_writer(lambda: folder.write_metrics(progress.history))
            if stop and progress.step < loop.total_steps:
                raise Interrupted(request.number, progress.step)
