"""The keys of a recipe, with their types, defaults and ranges."""

from __future__ import annotations

import difflib
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from ...constraints import parse_constraint
from ...optim.options import check_option

OPTIMIZERS = ("dcfw", "adam_fw", "adagrad_fw", "stochastic_fw", "frank_wolfe", "sgd", "adamw")


def nearest(word: str, known: Iterable[str]) -> str:
    """Return a hint that names the known word closest to a mistyped one."""
    known = list(known)
    near = difflib.get_close_matches(word, known, 1)
    return f"did you mean {near[0]}?" if near else f"choose from {', '.join(known)}"


def _choice(key: str, value: str, *known: str) -> None:
    if value not in known:
        raise ValueError(f"unknown {key} {value!r}: {nearest(value, known)}")


def _require(holds: bool, key: str, wanted: str, value: object) -> None:
    if not holds:
        raise ValueError(f"{key} must be {wanted}, got {value!r}")


def _set_text(key: str, text: str | None) -> str | None:
    try:
        return None if text is None or text.lower() == "none" else repr(parse_constraint(text))
    except ValueError as error:
        raise ValueError(f"{key}: {error}") from None


@dataclass
class DataConfig:
    name: str = "digits"
    root: str | None = None
    validation: float = 0.0
    augment: bool = False
    subset: int | None = None
    image_size: int = 32
    mean: list[float] = field(default_factory=lambda: [0.4914, 0.4822, 0.4465])
    std: list[float] = field(default_factory=lambda: [0.247, 0.243, 0.261])

    def check(self) -> None:
        _choice("data.name", self.name, "digits", "cifar10", "cifar100", "folder")
        _require(self.name != "folder" or bool(self.root), "data.root", "set for data.name=folder", self.root)
        _require(0 <= self.validation < 1, "data.validation", "a share in [0, 1)", self.validation)
        _require(self.subset is None or self.subset >= 2, "data.subset", "at least 2", self.subset)
        _require(1 <= self.image_size <= 2048, "data.image_size", "from 1 to 2048", self.image_size)
        _require(
            len(self.mean) == 3 and all(map(math.isfinite, self.mean)), "data.mean", "3 numbers", self.mean
        )
        positive = len(self.std) == 3 and all(0 < each < math.inf for each in self.std)
        _require(positive, "data.std", "3 positive numbers", self.std)


@dataclass
class ModelConfig:
    name: str = "mlp"
    hidden: list[int] = field(default_factory=lambda: [256])
    channels: list[int] = field(default_factory=lambda: [32, 64])
    dropout: float = 0.0
    backbone: str = "efficientnet_b0"
    weights: str | None = None
    image_size: int = 224

    def check(self) -> None:
        _choice("model.name", self.name, "mlp", "cnn", "transfer")
        _require(all(width > 0 for width in self.hidden), "model.hidden", "positive", self.hidden)
        _require(all(width > 0 for width in self.channels), "model.channels", "positive", self.channels)
        _require(0 <= self.dropout < 1, "model.dropout", "in [0, 1)", self.dropout)
        _require(1 <= self.image_size <= 2048, "model.image_size", "from 1 to 2048", self.image_size)


@dataclass
class RuleConfig:
    match: str = "*"
    constraint: str | None = "???"  # OmegaConf's mark for a key that must be given
    diameter: float | None = None
    relative: float | None = None
    centered: bool = False
    lr: float | None = None


@dataclass
class OptimizerConfig:
    """An option left at None takes the optimizer's own default."""

    name: str = "dcfw"
    lr: float | None = None
    constraint: str | None = "LinfBall(radius=10.0)"
    apply_to: str = "all"
    rules: list[RuleConfig] = field(default_factory=list)
    momentum: float | None = None
    betas: list[float] | None = None
    eps: float | None = None
    weight_decay: float | None = None
    max_inner_steps: int | None = None
    inner_tol: Any = None
    subproblem: str | None = None
    rescale: str | None = "gradient"
    infeasible: str | None = None
    fused: bool = False

    def check(self) -> None:
        spellings = {name.replace("_", ""): name for name in OPTIMIZERS} | {"sfw": "stochastic_fw"}
        self.name = spellings.get(self.name.lower().replace("_", "").replace("-", ""), self.name)
        _choice("optimizer.name", self.name, *OPTIMIZERS)
        _choice("optimizer.apply_to", self.apply_to, "all", "matrices")
        self.constraint = _set_text("optimizer.constraint", self.constraint)
        for index, rule in enumerate(self.rules):
            rule.constraint = _set_text(f"optimizer.rules[{index}].constraint", rule.constraint)
        if self.rescale in ("none", "None"):
            self.rescale = None
        if self.inner_tol not in (None, "adaptive"):
            try:
                self.inner_tol = float(self.inner_tol)
            except (TypeError, ValueError):
                _require(False, "optimizer.inner_tol", "a number or 'adaptive'", self.inner_tol)
        decay = self.weight_decay
        _require(decay is None or 0 <= decay < math.inf, "optimizer.weight_decay", "0 or more", decay)
        for name in (
            "lr",
            "momentum",
            "betas",
            "eps",
            "max_inner_steps",
            "inner_tol",
            "subproblem",
            "rescale",
        ):
            if getattr(self, name) is not None:
                check_option(name, getattr(self, name), f"optimizer.{name}")


@dataclass
class Config:
    epochs: int = 10
    batch_size: int = 256
    seed: int = 0
    device: str = "auto"
    precision: str = "float32"
    channels_last: bool = False
    schedule: str = "constant"
    warmup_steps: int = 0
    data: DataConfig = field(default_factory=DataConfig)
    model: ModelConfig = field(default_factory=ModelConfig)
    optimizer: OptimizerConfig = field(default_factory=OptimizerConfig)

    def check(self) -> None:
        """Raise `ValueError` for a value out of range, and settle on one spelling of names and sets."""
        _require(self.epochs >= 1, "epochs", "at least 1", self.epochs)
        _require(self.batch_size >= 1, "batch_size", "at least 1", self.batch_size)
        _require(0 <= self.seed < 2**63, "seed", "from 0 to 2⁶³ − 1", self.seed)
        _require(self.warmup_steps >= 0, "warmup_steps", "0 or more", self.warmup_steps)
        _choice("precision", self.precision, "float32", "bfloat16")
        _choice("schedule", self.schedule, "constant", "cosine", "frank_wolfe")
        for part in (self.data, self.model, self.optimizer):
            part.check()
        frozen = self.model.name == "transfer"
        _require(not (frozen and self.data.augment), "data.augment", "false with cached features", True)
