"""The keys of a recipe, each with its type, default, meaning and range."""

import difflib
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields
from operator import attrgetter
from typing import Any

from ...constraints import parse_constraint
from ...optim.options import check_members, check_option

_INNER = ("max_inner_steps", "inner_tol", "subproblem", "infeasible", "fused")
#: The keys that each optimizer reads. A resumed run takes their values from its checkpoint, so a key that
#: is added here does not change a run that has begun.
OPTIONS = {
    "dcfw": ("lr", "momentum", "weight_decay", *_INNER),
    "adam_fw": ("lr", "betas", "eps", "weight_decay", *_INNER),
    "adagrad_fw": ("lr", "eps", "weight_decay", *_INNER),
    "stochastic_fw": ("lr", "momentum", "nesterov", "weight_decay", "rescale", "infeasible", "fused"),
    "frank_wolfe": ("weight_decay", "infeasible", "fused"),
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


def _require(holds: bool, key: str, wanted: str, value: object) -> None:
    if not holds:
        raise ValueError(f"{key} must be {wanted}, got {value!r}")


def _set_text(key: str, text: str | None) -> str | None:
    try:
        return None if text is None or text.lower() == "none" else repr(parse_constraint(text))
    except ValueError as error:
        raise ValueError(f"{key}: {error}") from None


def _is_encoding(name: str) -> bool:
    try:
        return b"text".decode(name, "ignore") is not None
    except (LookupError, ValueError):
        return False


def _key(default: Any, meaning: str, allowed: Any = None, only: tuple[str, str] | None = None) -> Any:
    """Declare a key.

    Args:
        default: Its value.
        meaning: What `torch-fw keys` says of it.
        allowed: Its choices, as one string. Or a test of a value that is not None, and what that asks for.
        only: Another key, and the values of that one for which this has an effect.
    """
    facts = {"meaning": meaning, "allowed": allowed, "only": only}
    if isinstance(default, list):
        return field(default_factory=default.copy, metadata=facts)
    return field(default=default, metadata=facts)


def _between(least: int, most: float = math.inf) -> tuple[Callable[[Any], bool], str]:
    wanted = f"from {least} to {most}" if most < math.inf else f"at least {least}" if least else "0 or more"
    return (lambda value: least <= value <= most and value < math.inf), wanted


_SHARE = (lambda value: 0 <= value < 1), "a share in [0, 1)"
_POSITIVE = (lambda value: value > 0), "positive"
_WIDTHS = (lambda widths: all(width > 0 for width in widths)), "positive"
_MEANS = (lambda values: len(values) == 3 and all(map(math.isfinite, values))), "3 numbers"
_DEVIATIONS = (lambda values: _MEANS[0](values) and min(values) > 0), "3 positive numbers"
_IMAGES, _TEXT = ("data.name", "cifar10 cifar100 folder"), ("data.name", "text")
_GPT, _BACKBONE = ("model.name", "gpt"), ("model.name", "transfer timm")
_ONE_SET = "optimizer.name", " ".join(name for name in OPTIMIZERS if name != "spectral_fw")


@dataclass
class DataConfig:
    name: str = _key(
        "digits", "digits, cifar10, cifar100, folder or text.", "digits cifar10 cifar100 folder text"
    )
    root: str | None = _key(
        None,
        "A folder of class folders, a folder for torchvision's CIFAR, or a text file or folder.",
        only=("data.name", "cifar10 cifar100 folder text"),
    )
    validation: float = _key(
        0.0, "The share of the training data to hold out. For text, 0 means 0.1.", _SHARE
    )
    augment: bool = _key(False, "Crop and flip images at random, or shift the passages of a text.")
    subset: int | None = _key(None, "Keep this many examples of each split.", _between(2))
    image_size: int = _key(
        32, "The side of the square that images are cropped to, but for transfer.", _between(1, 2048), _IMAGES
    )
    mean: list[float] = _key(
        [0.4914, 0.4822, 0.4465], "The mean of each channel, from 0 to 1.", _MEANS, _IMAGES
    )
    std: list[float] = _key([0.247, 0.243, 0.261], "The deviation of each channel.", _DEVIATIONS, _IMAGES)
    context: int = _key(64, "The characters in a passage.", _between(1), _TEXT)
    encoding: str | None = _key(
        None,
        "The code page of a text that is not Unicode.",
        (_is_encoding, "the name of an encoding, such as cp1251"),
        _TEXT,
    )

    def require_root(self) -> None:
        """A recipe may leave the root to its user, so this is checked only when the data are wanted."""
        if self.name in ("folder", "text") and not self.root:
            raise ValueError(
                f"data.name={self.name} needs data.root={'FILE or ' * (self.name == 'text')}FOLDER"
            )


@dataclass
class ModelConfig:
    name: str = _key(
        "mlp",
        "mlp, cnn, gpt, timm, transfer (a frozen backbone), or custom with --model.",
        "mlp cnn transfer gpt timm custom",
    )
    hidden: list[int] = _key([256], "The widths of the hidden layers.", _WIDTHS, ("model.name", "mlp"))
    channels: list[int] = _key(
        [32, 64], "The width of each two convolutions.", _WIDTHS, ("model.name", "cnn")
    )
    dropout: float = _key(
        0.0, "The probability of dropout.", _SHARE, ("model.name", "mlp cnn gpt timm transfer")
    )
    backbone: str = _key(
        "efficientnet_b0",
        "A timm name. For transfer, efficientnet_b0 is torchvision's, and auto is that with model.weights "
        "and efficientnet_b0.ra_in1k without.",
        only=_BACKBONE,
    )
    weights: str | None = _key(
        None, "A state dict or .safetensors file, in place of a download.", only=_BACKBONE
    )
    image_size: int = _key(
        224,
        "The size at which the frozen backbone sees images.",
        _between(1, 2048),
        ("model.name", "transfer"),
    )
    pretrained: bool | None = _key(
        None,
        "Download trained weights. By default a name with a tag does, as resnet18.a1_in1k.",
        only=("model.name", "timm"),
    )
    width: int = _key(96, "The width of the transformer.", _between(1), _GPT)
    layers: int = _key(3, "Its blocks.", _between(1, 1000), _GPT)
    heads: int = _key(4, "Its attention heads, which must divide the width.", _between(1), _GPT)

    def downloads(self) -> bool:
        """Tell whether a timm model fetches trained weights. Unless told, it does if its name has a tag."""
        tagged = any(mark in self.backbone for mark in ".:")
        return self.weights is None and (tagged if self.pretrained is None else self.pretrained)

    def is_pretrained(self) -> bool:
        return self.name == "transfer" or (self.name == "timm" and (self.downloads() or bool(self.weights)))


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

    name: str = _key("dcfw", f"{', '.join(OPTIMIZERS)}.", " ".join(OPTIMIZERS))
    lr: float | None = _key(None, "The learning rate. null, here and below, is the optimizer's own default.")
    constraint: str | None = _key("LinfBall(radius=10.0)", "The set for what no rule matches.", only=_ONE_SET)
    apply_to: str = _key(
        "all",
        "all, or matrices to spare biases and gains from that set and from decay.",
        "all matrices",
        _ONE_SET,
    )
    rules: list[RuleConfig] = _key(
        [], "Each has match and constraint, and may have diameter, relative, centered, lr and weight_decay."
    )
    momentum: float | None = _key(None, "The weight of the past in the average of gradients.")
    betas: list[float] | None = _key(None, "Adam's two averaging weights.")
    eps: float | None = _key(None, "Added to the denominator of an adaptive step.")
    weight_decay: float | None = _key(None, "Weight decay.", _between(0))
    max_inner_steps: int | None = _key(None, "The most oracle calls for a tensor in a step.")
    inner_tol: Any = _key(None, "Where the inner loop stops: a share of its first gap, or adaptive.")
    subproblem: str | None = _key(
        None, "frank_wolfe; projection, which is exact; or auto, which goes by the set."
    )
    rescale: str | None = _key("gradient", "What lr is relative to: gradient, diameter or null.")
    infeasible: str | None = _key(None, "What to do with weights that start outside: repair or raise.")
    fused: bool | None = _key(False, "Use a compiled step. null does so with a C++ compiler, or Triton.")
    nesterov: bool | None = _key(None, "Use Nesterov's momentum.")
    radius: float | None = _key(None, "The size of spectral_fw's sets.")
    adamw_lr: float | None = _key(None, "The rate of the parameters that Muon leaves to AdamW.", _between(0))
    enforce: bool = _key(
        False,
        "Hold sgd, adamw or muon to the sets. Otherwise it is only measured against them.",
        only=("optimizer.name", " ".join(BASELINES)),
    )

    def check(self) -> None:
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
        for name, value in vars(self).items():
            if value is not None:
                check_option(name, value, f"optimizer.{name}")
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
    epochs: int = _key(10, "Passes over the training split.", _between(1))
    batch_size: int = _key(256, "Examples in a step, shared among the ranks.", _between(1))
    seed: int = _key(0, "Seeds the weights, the examples' order, dropout and crops.", _between(0, 2**63 - 1))
    device: str = _key(
        "auto", "auto takes CUDA, else MPS, else the CPU. Or any name that torch.device takes."
    )
    precision: str = _key(
        "float32",
        "float32; bfloat16 for autocast; or auto, which is bfloat16 for cnn on a device that is quick at it.",
        "float32 bfloat16 auto",
    )
    channels_last: bool | None = _key(False, "Use the channels-last layout. null does so for cnn.")
    schedule: str = _key(
        "constant",
        "constant; cosine; trapezoid, a linear fall over the last 60%; or frank_wolfe, 2/(t+1).",
        "constant cosine trapezoid frank_wolfe",
    )
    warmup_steps: int = _key(0, "Steps over which lr rises from zero.", _between(0))
    data: DataConfig = field(default_factory=DataConfig)
    model: ModelConfig = field(default_factory=ModelConfig)
    optimizer: OptimizerConfig = field(default_factory=OptimizerConfig)
    clip_norm: float | None = _key(None, "Clip the gradient to this norm.", _POSITIVE)
    deterministic: bool = _key(False, "Use PyTorch's deterministic algorithms, for exact resumes on CUDA.")

    def check(self) -> None:
        """Raise `ValueError` for a value out of range, and settle on one spelling of names and sets."""
        self.optimizer.name = optimizer_name(self.optimizer.name)
        for key, facts in KEYS.items():
            allowed, value = facts["allowed"], attrgetter(key)(self)
            if isinstance(allowed, str) and value not in allowed.split():
                raise ValueError(f"unknown {key} {value!r}: {nearest(value, allowed.split())}")
            if isinstance(allowed, tuple) and value is not None:
                _require(allowed[0](value), key, allowed[1], value)
        self.optimizer.check()
        width, heads = self.model.width, self.model.heads
        _require(width % heads == 0, "model.width", f"a positive multiple of model.heads={heads}", width)
        if self.model.name != "custom" and (self.model.name == "gpt") != (self.data.name == "text"):
            raise ValueError(
                f"model.name={self.model.name} does not fit data.name={self.data.name}: text needs gpt or "
                "custom, and gpt needs text"
            )
        frozen = self.model.name == "transfer"
        _require(not (frozen and self.data.augment), "data.augment", "false with cached features", True)


#: What `_key` has declared, by dotted key.
KEYS = {
    prefix + each.name: each.metadata
    for prefix, section in {
        "": Config,
        "data.": DataConfig,
        "model.": ModelConfig,
        "optimizer.": OptimizerConfig,
    }.items()
    for each in fields(section)
    if each.metadata
}
