"""The folder of one run: its lock, config, checkpoint and results."""

import csv
import io
import json
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import filelock

from .. import storage
from ..config import flatten, load_config, to_yaml
from ..config.loading import settled
from ..config.schema import Config
from .plots import Row, draw_curves

#: The layout of checkpoint.pt. Raise it, and migrate in `load_checkpoint`, when a key changes its meaning.
FORMAT = 1


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock: ExitStack | None = None
        self._events: Any = None

    def claim(self, config: Config) -> None:
        """Lock the folder for this process, and refuse a config other than the one that it was run with."""
        self._refuse_files_of_others()
        self.path.mkdir(parents=True, exist_ok=True)
        if self._lock is None:
            self._acquire()
        for leftover in self.path.glob(f".*{storage.PARTIAL}"):
            leftover.unlink()
        if not (old := self.stored_values()):
            return
        new = flatten(settled(config, old))
        # Those two schedules depend on the length of the run.
        if new["epochs"] > old["epochs"] and config.schedule not in ("cosine", "trapezoid"):
            old["epochs"] = new["epochs"]
        if changes := [f"{key} ({old[key]} there, {new[key]} now)" for key in new if new[key] != old[key]]:
            raise ValueError(
                f"{self.path} holds a run that differs in {', '.join(changes)}; choose another --out"
            )

    def _refuse_files_of_others(self) -> None:
        """A run marks its folder before it writes its config, and has results only after a checkpoint."""
        config = self.path / "config.yaml"
        if self.has_checkpoint():
            if not config.exists():
                raise ValueError(
                    f"{self.path} holds a checkpoint.pt but no config.yaml; choose another --out"
                )
            return
        theirs = [name for name in storage.RESULTS if (self.path / name).exists()]
        theirs += [config.name] * (config.exists() and not (self.path / storage.RUN_MARK).exists())
        if theirs:
            raise ValueError(
                f"{self.path} is no run, and one would overwrite its {', '.join(theirs)}; "
                "choose another --out"
            )

    def stored_values(self) -> dict[str, Any]:
        """Return the keys that the run was started with, or none for a new run."""
        path = self.path / "config.yaml"
        return flatten(load_config(path)) if path.exists() else {}

    def _acquire(self) -> None:
        stack = ExitStack()
        try:
            held = stack.enter_context(storage.locked(self.path / ".lock", wait=False))
        except filelock.Timeout:
            raise ValueError(f"another process is using the run folder {self.path}") from None
        self._lock = stack
        if not held:
            warnings.warn(
                f"{self.path} is on a file system without locks: start only one run in it", stacklevel=2
            )

    def has_checkpoint(self) -> bool:
        return (self.path / "checkpoint.pt").exists()

    def close(self) -> None:
        if self._events is not None:
            self._events.close()
        if self._lock is not None:
            self._lock.close()
            self._lock = None

    def write_config(self, config: Config) -> None:
        """Leave alone a file that has these values already, as its user may have added comments."""
        (self.path / storage.RUN_MARK).touch()
        if self.stored_values() != flatten(config):
            storage.write_atomically(self.path / "config.yaml", to_yaml(config).encode())

    def load_checkpoint(self) -> dict[str, Any] | None:
        path = self.path / "checkpoint.pt"
        if not path.exists():
            return None
        checkpoint = storage.load(path)
        version = checkpoint.get("format") if isinstance(checkpoint, dict) else None
        if version != FORMAT:
            raise ValueError(
                f"{path} has format {version}, but this torch_fw reads {FORMAT}; try upgrading it"
            )
        return checkpoint

    def save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        storage.save(self.path / "checkpoint.pt", {"format": FORMAT, **checkpoint})

    def log_epoch(self, row: Row) -> None:
        from torch.utils.tensorboard import SummaryWriter

        epoch = int(row["epoch"])
        if self._events is None:
            self._events = SummaryWriter(str(self.path), purge_step=epoch)  # hides what a killed run logged
        for name, value in row.items():
            self._events.add_scalar(name, value, epoch)
        self._events.flush()

    def write_metrics(self, history: list[Row]) -> None:
        """Write the table afresh from the checkpoint's history, so a resume never repeats a row.

        The first rows may come from a release that logged fewer columns.
        """
        text = io.StringIO()
        writer = csv.DictWriter(text, list(history[0] | history[-1]), "nan", lineterminator="\n")
        writer.writeheader()
        writer.writerows(history)
        storage.write_atomically(self.path / "metrics.csv", text.getvalue().encode())

    def write_results(self, history: list[Row], summary: dict[str, Any], label: str) -> None:
        self.write_metrics(history)
        storage.write_atomically(self.path / "curves.png", draw_curves({label: [history]}))
        storage.write_atomically(self.path / "summary.json", (json.dumps(summary, indent=2) + "\n").encode())
