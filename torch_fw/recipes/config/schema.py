"""The keys of a recipe, with their types, defaults and ranges."""

from __future__ import annotations

import difflib
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from ...constraints import parse_constraint
from ...optim.options import check_members, check_option

_INNER = ("max_inner_steps", "inner_tol", "subproblem", "infeasible", "fused")
#: The keys that each optimizer reads. They are listed, and not taken from its signature, so that an
#: option which an optimizer gains does not change the meaning of a config that already holds the key.
OPTIONS = {
    "dcfw": ("lr", "momentum", *_INNER),
    "adam_fw": ("lr", "betas", "eps", *_INNER),
    "adagrad_fw": ("lr", "eps", *_INNER),
    "stochastic_fw": ("lr", "momentum", "nesterov", "rescale", "infeasible", "fused"),
    "frank_wolfe": ("infeasible", "fused"),
    "spectral_fw": ("lr", "radius", "momentum", "nesterov", "weight_decay"),
    "sgd": ("lr", "momentum", "nesterov", "weight_decay", "fused"),
    "adamw": ("lr", "betas", "eps", "weight_decay", "fused"),
    "muon": ("lr", "adamw_lr", "momentum", "nesterov", "weight_decay", "betas", "eps"),
}
OPTIMIZERS = tuple(OPTIONS)
#: PyTorch's optimizers, which keep to their sets only with `optimizer.enforce`.
BASELINES = ("sgd", "adamw", "muon")
#: The keys that a recipe may leave open, and the value that does so. A run chooses them once, at its start.
OPEN = {"precision": "auto", "channels_last": None, "optimizer.fused": None, "model.backbone": "auto"}


def optimizer_name(text: str) -> str:
    """Return our spelling of a name such as SpectralFW."""
    spellings = {name.replace("_", ""): name for name in OPTIMIZERS} | {"sfw": "stochastic_fw"}
    return spellings.get(text.lower().replace("_", "").replace("-", ""), text)


def nearest(word: str, known: Iterable[str]) -> str:
    """Return a hint that names the known word closest to a mistyped one."""
    known = list(known)
    near = difflib.get_close_matches(word[:200], known, 1)
    return (
        f"did you mean {near[0]}?"
        if near
        else f"choose from {', '.join(known[:60])}" + ", …" * (len(known) > 60)
    )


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
    context: int = 64
    encoding: str | None = None

    def require_root(self) -> None:
        """A recipe may leave the root to its user, so this is checked only when the data are wanted."""
        if self.name in ("folder", "text") and not self.root:
            raise ValueError(
                f"data.name={self.name} needs data.root={'FILE or ' * (self.name == 'text')}FOLDER"
            )

    def check(self) -> None:
        _choice("data.name", self.name, "digits", "cifar10", "cifar100", "folder", "text")
        _require(0 <= self.validation < 1, "data.validation", "a share in [0, 1)", self.validation)
        _require(self.subset is None or self.subset >= 2, "data.subset", "at least 2", self.subset)
        _require(1 <= self.image_size <= 2048, "data.image_size", "from 1 to 2048", self.image_size)
        _require(
            len(self.mean) == 3 and all(map(math.isfinite, self.mean)), "data.mean", "3 numbers", self.mean
        )
        positive = len(self.std) == 3 and all(0 < each < math.inf for each in self.std)
        _require(positive, "data.std", "3 positive numbers", self.std)
        _require(self.context >= 1, "data.context", "at least 1", self.context)
        try:
            b"text".decode(self.encoding or "utf-8", "ignore")
        except (LookupError, ValueError):
            _require(False, "data.encoding", "the name of an encoding, such as cp1251", self.encoding)


@dataclass
class ModelConfig:
    name: str = "mlp"
    hidden: list[int] = field(default_factory=lambda: [256])
    channels: list[int] = field(default_factory=lambda: [32, 64])
    dropout: float = 0.0
    backbone: str = "efficientnet_b0"
    weights: str | None = None
    image_size: int = 224
    pretrained: bool | None = None
    width: int = 96
    layers: int = 3
    heads: int = 4

    def downloads(self) -> bool:
        """Tell whether a timm model fetches trained weights. Unless told, it does if its name has a tag."""
        tagged = any(mark in self.backbone for mark in ".:")
        return self.weights is None and (tagged if self.pretrained is None else self.pretrained)

    def is_pretrained(self) -> bool:
        return self.name == "transfer" or (self.name == "timm" and (self.downloads() or bool(self.weights)))

    def check(self) -> None:
        _choice("model.name", self.name, "mlp", "cnn", "transfer", "gpt", "timm", "custom")
        _require(1 <= self.layers <= 1000, "model.layers", "from 1 to 1000", self.layers)
        _require(self.heads >= 1, "model.heads", "at least 1", self.heads)
        whole = self.width >= 1 and self.width % self.heads == 0
        _require(whole, "model.width", f"a positive multiple of model.heads={self.heads}", self.width)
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
    weight_decay: float | None = None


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
    fused: bool | None = False
    nesterov: bool | None = None
    radius: float | None = None
    adamw_lr: float | None = None
    enforce: bool = False

    def check(self) -> None:
        self.name = optimizer_name(self.name)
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
        for name in ("weight_decay", "adamw_lr"):
            value = getattr(self, name)
            _require(value is None or 0 <= value < math.inf, f"optimizer.{name}", "0 or more", value)
        _require(
            self.radius is None or 0 < self.radius < math.inf, "optimizer.radius", "positive", self.radius
        )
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
        for index, rule in enumerate(self.rules):
            self._require_takes(f"optimizer.rules[{index}].constraint", rule.constraint)
        if self.name != "spectral_fw":
            self._require_takes("optimizer.constraint", self.constraint)

    def _require_takes(self, key: str, text: str | None) -> None:
        """Refuse a structure, or a set without an oracle, that one of our optimizers cannot step in."""
        if text is None or self.name in BASELINES:
            return
        options: dict[str, Any] = dict.fromkeys(("lr", *OPTIONS[self.name]))
        chosen = f"optimizer.name={self.name}"
        if "subproblem" in options:
            # An explicit projection is checked when the optimizer is built, and only on the sets in use.
            options["subproblem"] = "frank_wolfe" if self.subproblem == "frank_wolfe" else "auto"
            chosen += " with optimizer.subproblem=frank_wolfe" * (self.subproblem == "frank_wolfe")
        constraint = parse_constraint(text)
        try:
            check_members(constraint, options)
        except ValueError:
            cause = "has no oracle" if constraint.convex else "is not convex"
            raise ValueError(
                f"{key}={text} {cause}, so {chosen} cannot take it: choose from {', '.join(BASELINES)}, "
                "and set optimizer.enforce=true"
            ) from None


@dataclass
class Config:
    epochs: int = 10
    batch_size: int = 256
    seed: int = 0
    device: str = "auto"
    precision: str = "float32"
    channels_last: bool | None = False
    schedule: str = "constant"
    warmup_steps: int = 0
    data: DataConfig = field(default_factory=DataConfig)
    model: ModelConfig = field(default_factory=ModelConfig)
    optimizer: OptimizerConfig = field(default_factory=OptimizerConfig)
    clip_norm: float | None = None
    deterministic: bool = False

    def check(self) -> None:
        """Raise `ValueError` for a value out of range, and settle on one spelling of names and sets."""
        _require(self.epochs >= 1, "epochs", "at least 1", self.epochs)
        _require(self.batch_size >= 1, "batch_size", "at least 1", self.batch_size)
        _require(0 <= self.seed < 2**63, "seed", "from 0 to 2⁶³ − 1", self.seed)
        _require(self.warmup_steps >= 0, "warmup_steps", "0 or more", self.warmup_steps)
        _choice("precision", self.precision, "float32", "bfloat16", "auto")
        _choice("schedule", self.schedule, "constant", "cosine", "trapezoid", "frank_wolfe")
        _require(self.clip_norm is None or self.clip_norm > 0, "clip_norm", "positive", self.clip_norm)
        for part in (self.data, self.model, self.optimizer):
            part.check()
        if self.model.name != "custom" and (self.model.name == "gpt") != (self.data.name == "text"):
            raise ValueError(
                f"model.name={self.model.name} does not fit data.name={self.data.name}: text needs gpt or "
                "custom, and gpt needs text"
            )
        frozen = self.model.name == "transfer"
        _require(not (frozen and self.data.augment), "data.augment", "false with cached features", True)
