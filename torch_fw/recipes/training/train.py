"""Runs a recipe in a run folder, from its start or its checkpoint."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from ..config.schema import Config
from ..data import Data, hold_out, load_data
from ..models.transfer import frozen_features
from .display import Display
from .loop import Diverged, Loop
from .optimizers import optimizer_options
from .ranks import Ranks, join
from .run_folder import RunFolder

_STOP_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2") if hasattr(signal, name)
]
_STEPS_BETWEEN_CHECKS = 10  # a check makes the host wait for the device and for the other ranks


class Interrupted(Exception):
    """A signal stopped the run, after its checkpoint was written."""

    def __init__(self, number: int, step: int) -> None:
        super().__init__(f"stopped by {signal.Signals(number).name} at step {step}; the same command resumes")
        self.number = number


@contextmanager
def _caught_signals() -> Iterator[list[int]]:
    caught: list[int] = []

    def note(number: int, frame: object) -> None:
        if number == signal.SIGINT and number in caught:
            raise KeyboardInterrupt  # a second Ctrl-C does not wait
        caught.append(number)

    with ExitStack() as stack:
        for number in _STOP_SIGNALS if threading.current_thread() is threading.main_thread() else []:
            stack.callback(signal.signal, number, signal.signal(number, note))
        yield caught


def train(config: Config, out: str | Path) -> dict[str, Any]:
    """Train, or resume, in the folder `out`, and return what its summary.json holds."""
    with (
        join(config.device) as ranks,
        closing(RunFolder(Path(out))) as folder,
        closing(Display(silent=ranks.rank > 0)) as display,
    ):
        ranks.on_writer(lambda: folder.claim(config) if folder.path.exists() else None)
        loop = Loop(config, ranks.writer_first(lambda: _prepare_data(config, ranks, display)), ranks)
        ranks.on_writer(lambda: folder.claim(config))  # a new folder is made only once the input is good
        if checkpoint := folder.load_checkpoint():
            loop.load_state_dict(checkpoint)
            display.say(f"Resuming at step {loop.progress.step} of {loop.total_steps}")
        ranks.on_writer(lambda: folder.write_config(config))

        options = ", ".join(f"{name}={value}" for name, value in optimizer_options(config.optimizer).items())
        label = f"{config.optimizer.name}({options})"
        size = sum(param.numel() for param in loop.model.parameters())
        display.say(f"{size:,} parameters on {ranks.device} × {ranks.size}, {label}")
        try:
            _run(loop, folder, display)
        except Diverged as error:
            saved = folder.path / "checkpoint.pt"
            kept = f"the last good checkpoint is {saved}" if saved.exists() else "there is no checkpoint yet"
            raise Diverged(f"{error}; {kept}") from None

        progress = loop.progress
        summary = {**progress.history[-1], "parameters": size}
        summary |= {} if "test_accuracy" in summary else loop.evaluate("test")
        summary["loading_share"] = progress.loading_seconds / progress.seconds
        ranks.on_writer(lambda: folder.write_results(progress.history, summary, label))
        display.close()
        display.say(f"Test accuracy: {summary['test_accuracy']:.2%}")
        display.say(f"Largest constraint violation: {summary['max_violation']:.3g}")
        display.say(f"Plot: {folder.path / 'curves.png'}")
        return summary


def _prepare_data(config: Config, ranks: Ranks, display: Display) -> Data:
    data = load_data(config.data)
    if config.model.name == "transfer":
        data = frozen_features(data, config, ranks.device, display.say)
    return hold_out(data, config.data.validation)


def _run(loop: Loop, folder: RunFolder, display: Display) -> None:
    ranks, progress = loop.ranks, loop.progress
    display.start(progress.step, loop.total_steps)
    with _caught_signals() as caught:
        while progress.step < loop.total_steps:
            loop.step()
            display.advance()
            epoch_ends = progress.step % loop.steps_per_epoch == 0
            if not epoch_ends and progress.step % _STEPS_BETWEEN_CHECKS and not (caught and ranks.size == 1):
                continue
            stop = loop.settle(stop=bool(caught))
            if epoch_ends:
                row = loop.end_epoch()
                display.epoch(row, loop.config.epochs)
                ranks.on_writer(lambda: folder.log_epoch(progress.history[-1]))
            if epoch_ends or stop:
                checkpoint = loop.state_dict()
                ranks.on_writer(partial(folder.save_checkpoint, checkpoint))
            if epoch_ends:
                ranks.on_writer(lambda: folder.write_metrics(progress.history))
            if stop and progress.step < loop.total_steps:
                raise Interrupted(caught[0] if caught else signal.SIGTERM, progress.step)
