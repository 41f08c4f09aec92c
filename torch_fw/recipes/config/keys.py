"""What each key means, and in which runs it has an effect."""

from __future__ import annotations

import textwrap
from typing import Any

import yaml

from .loading import flatten
from .schema import BASELINES, OPTIMIZERS, OPTIONS, Config

_IMAGES = "data.name", "cifar10 cifar100 folder"
_TEXT = "data.name", "text"
_GPT = "model.name", "gpt"
_BACKBONE = "model.name", "transfer timm"
_ONE_SET = "optimizer.name", " ".join(name for name in OPTIMIZERS if name != "spectral_fw")

MEANINGS = {
    "epochs": "Passes over the training split.",
    "batch_size": "Examples in a step, shared among the ranks.",
    "seed": "Seeds the weights, the order of examples, dropout and augmentation.",
    "device": "auto takes CUDA, else MPS, else the CPU. Or any name that torch.device takes.",
    "precision": "float32; bfloat16 for autocast; or auto, which is bfloat16 for cnn on a CPU that is "
    "quick at it.",
    "channels_last": "Keep images and filters in the channels-last layout. null does so for cnn on a CPU.",
    "schedule": "constant; cosine; trapezoid, a linear fall over the last 60%; or frank_wolfe, 2/(t+1).",
    "warmup_steps": "Steps over which lr rises from zero.",
    "clip_norm": "Clip the gradient to this norm.",
    "deterministic": "Use PyTorch's deterministic algorithms, for exact resumes on CUDA.",
    "data.name": "digits, cifar10, cifar100, folder or text.",
    "data.root": "A folder of class folders, a folder for torchvision's CIFAR, or a text file or folder.",
    "data.validation": "The share of the training data to hold out. For text, 0 means 0.1.",
    "data.augment": "Crop and flip images at random, or shift the passages of a text.",
    "data.subset": "Keep this many examples of each split.",
    "data.image_size": "Images are scaled and cropped to a square of this size, except for transfer.",
    "data.mean": "The mean of each channel, from 0 to 1. Pretrained weights bring their own.",
    "data.std": "The deviation of each channel. Pretrained weights bring their own.",
    "data.context": "The characters in a passage.",
    "data.encoding": "The code page of a text that is not Unicode, such as cp1251.",
    "model.name": "mlp, cnn, gpt, timm, transfer (a frozen backbone), or custom with --model.",
    "model.hidden": "The widths of the hidden layers.",
    "model.channels": "The width of each block of two convolutions.",
    "model.dropout": "The probability of dropout.",
    "model.backbone": "A timm name. For transfer, efficientnet_b0 is torchvision's, and auto is that with "
    "model.weights and efficientnet_b0.ra_in1k without.",
    "model.weights": "A state dict or .safetensors file to start from, in place of a download.",
    "model.image_size": "The frozen backbone sees images at this size, prepared as for its weights.",
    "model.pretrained": "Download trained weights. By default a name with a tag does, as resnet18.a1_in1k.",
    "model.width": "The width of the transformer.",
    "model.layers": "Its blocks.",
    "model.heads": "Its attention heads, which must divide the width.",
    "optimizer.name": f"{', '.join(OPTIMIZERS)}.",
    "optimizer.lr": "The learning rate. null, here and below, is the optimizer's own default.",
    "optimizer.constraint": "The set for what no rule matches.",
    "optimizer.apply_to": "all, or matrices to spare biases and gains from that set and from weight decay.",
    "optimizer.rules": "Sets by name: each has match and constraint, and may have diameter, relative, "
    "centered, lr and weight_decay.",
    "optimizer.momentum": "The weight of the past in the average of gradients.",
    "optimizer.betas": "Adam's two averaging weights.",
    "optimizer.eps": "Added to the denominator of an adaptive step.",
    "optimizer.weight_decay": "Weight decay.",
    "optimizer.max_inner_steps": "The most oracle calls for a tensor in a step.",
    "optimizer.inner_tol": "Where the inner loop stops: a share of its first gap, or adaptive.",
    "optimizer.subproblem": "frank_wolfe; projection, an exact inner solution; or auto, which projects on "
    "a Box and on sets without an oracle.",
    "optimizer.rescale": "What lr is relative to: gradient, diameter or null.",
    "optimizer.infeasible": "What to do with weights that start outside: repair or raise.",
    "optimizer.fused": "Use a compiled step. null does so on a CPU that has a C++ compiler.",
    "optimizer.nesterov": "Use Nesterov's momentum.",
    "optimizer.radius": "The size of spectral_fw's sets.",
    "optimizer.adamw_lr": "The rate of the parameters that Muon leaves to AdamW.",
    "optimizer.enforce": "Hold sgd, adamw or muon to the sets. Otherwise it is only measured against them.",
}

#: A key, the key that decides whether it has an effect, and the values for which it has.
_SCOPES = {
    "data.root": ("data.name", "cifar10 cifar100 folder text"),
    "data.image_size": _IMAGES,
    "data.mean": _IMAGES,
    "data.std": _IMAGES,
    "data.context": _TEXT,
    "data.encoding": _TEXT,
    "model.hidden": ("model.name", "mlp"),
    "model.channels": ("model.name", "cnn"),
    "model.dropout": ("model.name", "mlp cnn gpt timm transfer"),
    "model.backbone": _BACKBONE,
    "model.weights": _BACKBONE,
    "model.image_size": ("model.name", "transfer"),
    "model.pretrained": ("model.name", "timm"),
    "model.width": _GPT,
    "model.layers": _GPT,
    "model.heads": _GPT,
    "optimizer.constraint": _ONE_SET,
    "optimizer.apply_to": _ONE_SET,
    "optimizer.enforce": ("optimizer.name", " ".join(BASELINES)),
} | {
    f"optimizer.{option}": ("optimizer.name", " ".join(name for name in OPTIONS if option in OPTIONS[name]))
    for options in OPTIONS.values()
    for option in options
}


def _idle_keys(config: Config) -> dict[str, str]:
    """Return the keys that this run does not read, each with the setting that is the reason."""
    values = flatten(config)
    idle = {
        key: f"{by}={values[by]}" for key, (by, kinds) in _SCOPES.items() if values[by] not in kinds.split()
    }
    if config.model.is_pretrained():
        idle |= dict.fromkeys(("data.mean", "data.std"), "pretrained weights")
    if config.model.weights is not None:
        idle.setdefault("model.pretrained", "model.weights")
    if config.data.name == "text":
        idle["channels_last"] = "data.name=text"
    if config.optimizer.name == "frank_wolfe" and config.schedule != "frank_wolfe":
        idle["schedule"] = "optimizer.name=frank_wolfe"
    return idle


def stated_values(config: Config) -> dict[str, Any]:
    """Return the value of each key, with None for a default that this run does not read."""
    values, defaults = flatten(config), flatten(Config())
    unnamed = [*_idle_keys(config), "optimizer.enforce"]  # a plain baseline needs no label
    return values | {key: None for key in unnamed if values[key] == defaults[key]}


def without_effect(config: Config) -> list[str]:
    """Return a sentence for each reason why keys that were set have no effect."""
    values, defaults, by_reason = flatten(config), flatten(Config()), dict[str, list[str]]()
    for key, reason in _idle_keys(config).items():
        if values[key] not in (defaults[key], None, "auto"):
            by_reason.setdefault(reason, []).append(key)
    return [f"No effect with {reason}: {', '.join(keys)}" for reason, keys in by_reason.items()]


def require_root_is_read(config: Config) -> None:
    """Refuse a run that would train on other data than the user's."""
    if config.data.name == "digits" and config.data.root is not None:
        raise ValueError(
            f"data.root={config.data.root} is not read with data.name=digits: add data.name=folder for "
            "images, or use the recipe text_gpt for text"
        )
    config.data.require_root()


def describe_keys(config: Config, width: int = 100) -> str:
    """Return each key with its value and meaning. Those without an effect on this run come last."""
    values, idle, lines = flatten(config), _idle_keys(config), []
    for unread in (False, True):
        lines += ["", "Not read by this run:"] * unread
        for key in (key for key in values if (key in idle) == unread):
            shown = yaml.safe_dump([values[key]], default_flow_style=True, width=10**6, allow_unicode=True)
            scope = (
                " For {} {}.".format(_SCOPES[key][0], ", ".join(_SCOPES[key][1].split()))
                if unread and key in _SCOPES
                else ""
            )
            setting = f"{key}={shown.strip()[1:-1]}"
            first, lines = ("", [*lines, setting]) if len(setting) > 32 else (setting, lines)
            lines += textwrap.wrap(
                MEANINGS[key] + scope, width, initial_indent=first.ljust(34), subsequent_indent=" " * 34
            )
    return "\n".join(lines)
