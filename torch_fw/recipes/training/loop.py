"""The training loop. All that it needs to go on is in `state_dict`, at any step."""

import math
import time
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..config.schema import Config
from ..data import Data
from ..data.splits import channel_values
from ..models.building import build_model, check_fit
from ..models.custom import Factory
from ..models.pretrained import timm_statistics
from .optimizers import build_optimizer, gap, schedule_factor, violations
from .plots import Row, held_out_name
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


def score(logits: Tensor, labels: Tensor) -> Tensor:
    """Return the loss and the correct answers, summed over examples and averaged within a passage."""
    per_example, logits, labels = labels[0].numel(), logits.float().flatten(0, -2), labels.flatten()
    loss = nn.functional.cross_entropy(logits, labels, reduction="sum")
    return torch.stack([loss, (logits.argmax(1) == labels).sum().float()]) / per_example


def load_model_state(model: nn.Module, checkpoint: dict[str, Any]) -> None:
    try:
        model.load_state_dict(checkpoint["model"])
    except RuntimeError as error:
        raise ValueError(f"the checkpoint does not fit the model: {str(error)[:500]}") from None


class Loop:
    def __init__(self, config: Config, data: Data, ranks: Ranks, custom: Factory | None = None) -> None:
        self.config, self.ranks, self.progress = config, ranks, Progress()
        self._digest, splits, foreign = data.digest, data.splits, config.model.name in ("timm", "custom")

        torch.manual_seed(config.seed)
        self.model = ranks.writer_first(
            lambda: build_model(config.model, splits["train"].shape, data.classes, custom)
        ).to(ranks.device)
        if config.model.name == "timm" and config.model.is_pretrained() and splits["train"].shape[0] == 3:
            mean, std = map(channel_values, timm_statistics(self.model))
            splits = {name: replace(split, mean=mean, std=std) for name, split in splits.items()}
        self.splits = {name: split.to(ranks.device) for name, split in splits.items()}
        if foreign:
            inputs, labels = self.splits["train"].batch(torch.zeros(2, dtype=torch.long))
            check_fit(self.model, inputs, (*labels.shape, data.classes))
        if config.channels_last:
            self.model.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

        count, size = len(splits["train"]), config.batch_size
        batch_norm = any(isinstance(each, nn.modules.batchnorm._BatchNorm) for each in self.model.modules())
        self._least = ranks.size * (2 if batch_norm else 1)
        if min(count, size) < self._least:
            raise ValueError(
                f"a batch needs {self._least} examples, got batch_size={size} and {count} examples"
            )
        self.steps_per_epoch = count // size + (count % size >= self._least)  # a smaller rest joins the last
        self._batches: list[Tensor] = []

        self.optimizer = build_optimizer(self.model, config.optimizer, ranks.group)
        self._rates = [group["lr"] for group in self.optimizer.param_groups]
        self._parallel = ranks.wrap(self.model, unused=foreign)
        self._pending = torch.zeros(2, device=ranks.device)  # this rank's sums since `settle`
        self._settled_calls = 0

    @property
    def total_steps(self) -> int:
        return self.config.epochs * self.steps_per_epoch

    def _plan(self, epoch: int) -> list[Tensor]:
        """Return the epoch's batches, which all ranks agree on."""
        count, size = len(self.splits["train"]), self.config.batch_size
        order = torch.randperm(count, generator=torch.Generator().manual_seed(_seed(self.config.seed, epoch)))
        cuts = [step * size for step in range(1, self.steps_per_epoch)]
        # After a resume on more ranks, the last batch may be too small for them, and repeats examples.
        missing = max(0, max(cuts, default=0) + self._least - count)
        order = torch.cat([order, order[:missing]]).to(self.splits["train"].index_device)
        return list(order.tensor_split(cuts))

    def _score(self, model: nn.Module, inputs: Tensor, labels: Tensor) -> Tensor:
        if self.config.channels_last and inputs.ndim == 4:
            inputs = inputs.contiguous(memory_format=torch.channels_last)
        with torch.autocast(
            self.ranks.device.type, torch.bfloat16, enabled=self.config.precision == "bfloat16"
        ):
            logits = model(inputs)
        return score(logits, labels)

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
        if self.config.clip_norm is not None:
            nn.utils.clip_grad_norm_(self.model.parameters(), self.config.clip_norm)
        self.optimizer.step()

        self._pending += sums.detach()
        progress.step += 1
        progress.seconds += time.perf_counter() - start

    def settle(self, stop: bool) -> bool:
        """Wait for the ranks' recent losses and add them up. Return whether any rank wants to `stop`."""
        start = time.perf_counter()
        loss, correct, stops = self.ranks.total(
            torch.cat([self._pending, self._pending.new_tensor([stop])])
        ).tolist()
        self._pending.zero_()
        calls = getattr(self.optimizer, "oracle_calls", 0)  # reading it waits for the device
        self.progress.oracle_calls += calls - self._settled_calls
        self._settled_calls = calls
        self._require_finite("the training loss", loss)
        self.progress.sums = [self.progress.sums[0] + loss, self.progress.sums[1] + correct]
        self.progress.seconds += time.perf_counter() - start
        return stops > 0

    def _require_finite(self, what: str, value: float) -> None:
        if not math.isfinite(value):
            raise Diverged(f"{what} became {value} by step {self.progress.step}")

    @torch.no_grad()
    def evaluate(self, name: str) -> Row:
        split = self.splits[name]
        self.model.eval()
        self.ranks.share_buffers(self.model)
        sums = torch.zeros(2, device=self.ranks.device)
        batches = torch.arange(len(split), device=split.index_device).split(self.config.batch_size)
        for batch in batches[self.ranks.rank :: self.ranks.size]:
            sums += self._score(self.model, *split.batch(batch))
        loss, correct = self.ranks.total(sums).tolist()
        self._require_finite(f"the {name} loss", loss)
        return {f"{name}_loss": loss / len(split), f"{name}_accuracy": correct / len(split)}

    def end_epoch(self) -> Row:
        progress, count = self.progress, sum(map(len, self._batches))
        held_out = "validation" if "validation" in self.splits else "test"
        row = {
            "epoch": len(progress.history) + 1,
            "train_loss": progress.sums[0] / count,
            "train_accuracy": progress.sums[1] / count,
            **self.evaluate(held_out_name(progress.history[0]) if progress.history else held_out),
            "lr": self.optimizer.param_groups[0]["lr"],
            "seconds": progress.seconds,
            "oracle_calls": progress.oracle_calls,
            **violations(self.optimizer),
            **gap(self.optimizer),
        }
        progress.history.append(row)
        progress.sums = [0.0, 0.0]
        return row

    def state_dict(self) -> dict[str, Any]:
        for name, param in self.model.named_parameters():
            self._require_finite(name, float(param.detach().abs().max()) if param.numel() else 0.0)
        parts = {"model": self.model.state_dict(), "optimizer": self.optimizer.state_dict()}
        place = {"progress": asdict(self.progress), "steps_per_epoch": self.steps_per_epoch}
        return {**parts, **place, "data_digest": self._digest}

    def load_state_dict(self, checkpoint: dict[str, Any]) -> None:
        steps, exact = checkpoint["steps_per_epoch"], len(self.splits["train"]) / self.config.batch_size
        # Whether the rest is a batch of its own depends on the number of ranks, which may have changed.
        if checkpoint.get("data_digest", self._digest) != self._digest or abs(steps - exact) >= 1:
            raise ValueError(
                f"the data differ from those of the checkpoint: files have changed in "
                f"{self.config.data.root or self.config.data.name}; restore them, or choose another --out"
            )
        load_model_state(self.model, checkpoint)
        self.optimizer.load_state_dict(checkpoint["optimizer"])
        self.progress, self.steps_per_epoch = Progress(**checkpoint["progress"]), steps
