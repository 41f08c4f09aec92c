"""The training loop. All that it needs to go on is in `state_dict`, at any step."""

from __future__ import annotations

import math
import time
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..config.schema import Config
from ..data import Data, Split
from ..models import build_model
from .optimizers import build_optimizer, schedule_factor, violations
from .plots import Row
from .ranks import Ranks


class Diverged(ArithmeticError):
    """The loss or the weights are no longer finite."""


@dataclass
class Progress:
    step: int = 0
    seconds: float = 0.0
    loading_seconds: float = 0.0
    oracle_calls: int = 0
    #: The loss and the correct answers of the epoch so far, summed over examples.
    sums: list[float] = field(default_factory=lambda: [0.0, 0.0])
    history: list[Row] = field(default_factory=list)


def _seed(*parts: int) -> int:
    return int(np.random.SeedSequence(parts).generate_state(1)[0])


class Loop:
    def __init__(self, config: Config, data: Data, ranks: Ranks) -> None:
        self.config, self.ranks, self.progress = config, ranks, Progress()
        self.splits = {name: split.to(ranks.device) for name, split in data.splits.items()}
        self._batches: list[Tensor] = []
        self.steps_per_epoch = len(self._plan(0))
        self.total_steps = config.epochs * self.steps_per_epoch

        torch.manual_seed(config.seed)
        self.model = build_model(config.model, self.splits["train"].inputs.shape[1:], data.classes).to(
            ranks.device
        )
        if config.channels_last:
            self.model.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.optimizer = build_optimizer(self.model, config.optimizer)
        self._rates = [group["lr"] for group in self.optimizer.param_groups]
        self._parallel = ranks.wrap(self.model)
        self._pending = torch.zeros(2, device=ranks.device)  # this rank's sums since `settle`

    def _plan(self, epoch: int) -> list[Tensor]:
        """Return the epoch's batches, which all ranks agree on."""
        count, size = len(self.splits["train"]), self.config.batch_size
        least = self.ranks.size * (2 if self.config.model.name == "cnn" else 1)  # batch norm needs two
        if min(count, size) < least:
            raise ValueError(f"a batch needs {least} examples, got batch_size={size} and {count} examples")
        order = torch.randperm(count, generator=torch.Generator().manual_seed(_seed(self.config.seed, epoch)))
        cuts = [start for start in range(size, count, size) if count - start >= least]
        return list(order.to(self.ranks.device).tensor_split(cuts))

    def _score(self, model: nn.Module, inputs: Tensor, labels: Tensor) -> Tensor:
        """Return the summed loss and the number of correct answers."""
        if self.config.channels_last and inputs.ndim == 4:
            inputs = inputs.contiguous(memory_format=torch.channels_last)
        with torch.autocast(
            self.ranks.device.type, torch.bfloat16, enabled=self.config.precision == "bfloat16"
        ):
            logits = model(inputs).float()
        loss = nn.functional.cross_entropy(logits, labels, reduction="sum")
        return torch.stack([loss, (logits.argmax(1) == labels).sum().float()])

    def step(self) -> None:
        start, progress, ranks = time.perf_counter(), self.progress, self.ranks
        epoch, index = divmod(progress.step, self.steps_per_epoch)
        if index == 0 or not self._batches:
            self._batches = self._plan(epoch)
            self.model.train()
        # Seeding each step makes dropout and augmentation the same after a resume, with no state to save.
        seed = torch.default_generator.manual_seed if ranks.device.type == "cpu" else torch.manual_seed
        seed(_seed(self.config.seed, progress.step, ranks.rank + 1))
        batch = self._batches[index]
        inputs, labels = self.splits["train"].batch(batch[ranks.rank :: ranks.size], self.config.data.augment)
        progress.loading_seconds += time.perf_counter() - start

        for group, rate in zip(self.optimizer.param_groups, self._rates, strict=True):
            group["lr"] = rate * schedule_factor(self.config, progress.step, self.total_steps)
        self.optimizer.zero_grad()
        sums = self._score(self._parallel, inputs, labels)
        (sums[0] * (ranks.size / len(batch))).backward()  # DDP divides by the number of ranks
        calls = getattr(self.optimizer, "oracle_calls", 0)
        self.optimizer.step()

        self._pending += sums.detach()
        progress.oracle_calls += getattr(self.optimizer, "oracle_calls", 0) - calls
        progress.step += 1
        progress.seconds += time.perf_counter() - start

    def settle(self, stop: bool) -> bool:
        """Wait for the ranks' recent losses and add them up. Return whether any rank wants to `stop`."""
        start = time.perf_counter()
        loss, correct, stops = self.ranks.total(
            torch.cat([self._pending, self._pending.new_tensor([stop])])
        ).tolist()
        self._pending.zero_()
        self._require_finite("the training loss", loss)
        self.progress.sums = [self.progress.sums[0] + loss, self.progress.sums[1] + correct]
        self.progress.seconds += time.perf_counter() - start
        return stops > 0

    def _require_finite(self, what: str, value: float) -> None:
        if not math.isfinite(value):
            raise Diverged(f"{what} became {value} by step {self.progress.step}")

    @torch.no_grad()
    def evaluate(self, name: str) -> Row:
        split: Split = self.splits[name]
        self.model.eval()
        self.ranks.share_buffers(self.model)
        sums = torch.zeros(2, device=self.ranks.device)
        batches = torch.arange(len(split), device=self.ranks.device).split(self.config.batch_size)
        for batch in batches[self.ranks.rank :: self.ranks.size]:
            sums += self._score(self.model, *split.batch(batch))
        loss, correct = self.ranks.total(sums).tolist()
        self._require_finite(f"the {name} loss", loss)
        return {f"{name}_loss": loss / len(split), f"{name}_accuracy": correct / len(split)}

    def end_epoch(self) -> Row:
        progress, count = self.progress, len(self.splits["train"])
        row = {
            "epoch": len(progress.history) + 1,
            "train_loss": progress.sums[0] / count,
            "train_accuracy": progress.sums[1] / count,
            **self.evaluate("validation" if "validation" in self.splits else "test"),
            "lr": self.optimizer.param_groups[0]["lr"],
            "seconds": progress.seconds,
            "oracle_calls": progress.oracle_calls,
            **violations(self.optimizer),
        }
        progress.history.append(row)
        progress.sums = [0.0, 0.0]
        return row

    def state_dict(self) -> dict[str, Any]:
        for name, param in self.model.named_parameters():
            self._require_finite(name, float(param.detach().abs().max()))
        parts = {"model": self.model.state_dict(), "optimizer": self.optimizer.state_dict()}
        return {**parts, "progress": asdict(self.progress), "steps_per_epoch": self.steps_per_epoch}

    def load_state_dict(self, checkpoint: dict[str, Any]) -> None:
        if checkpoint["steps_per_epoch"] != self.steps_per_epoch:
            steps = f"{checkpoint['steps_per_epoch']} steps then, {self.steps_per_epoch} now"
            raise ValueError(f"the data has changed since the checkpoint: an epoch had {steps}")
        try:
            self.model.load_state_dict(checkpoint["model"])
        except RuntimeError as error:
            raise ValueError(f"the checkpoint does not fit the model: {error}") from None
        self.optimizer.load_state_dict(checkpoint["optimizer"])
        self.progress = Progress(**checkpoint["progress"])
