"""Builds the network that a config names."""

import math
import os
from collections.abc import Sequence

import torch
from torch import nn

from ..config.schema import ModelConfig
from .classifiers import mlp, paper_cnn
from .custom import Factory, custom_model
from .gpt import GPT
from .pretrained import timm_classifier

_SIZE_KEYS = {"mlp": ("hidden",), "cnn": ("channels",), "gpt": ("width", "layers")}
_BYTES_TO_TRAIN = 12  # a weight, its gradient and one buffer of the optimizer, in float32


def build_model(
    config: ModelConfig, shape: Sequence[int], classes: int, custom: Factory | None = None
) -> nn.Module:
    """Return the recipe's network for examples of this shape. For `transfer` that is the head alone."""
    if config.name == "custom":
        return custom_model(custom, classes)
    if config.name == "timm":
        return timm_classifier(config, shape, classes)
    _require_room(config, shape, classes)
    return _own_model(config, shape, classes)


def _own_model(config: ModelConfig, shape: Sequence[int], classes: int) -> nn.Module:
    if config.name == "gpt":
        return GPT(classes, shape[0], config.width, config.layers, config.heads, config.dropout)
    if config.name != "cnn":
        return mlp(classes, shape, config.hidden if config.name == "mlp" else [], config.dropout)
    if shape[-1] >> len(config.channels) == 0:
        raise ValueError(f"model.channels={config.channels} halves {shape[-1]}-pixel images too often")
    return paper_cnn(classes, config.channels, shape[-1], shape[0], config.dropout)


def _require_room(config: ModelConfig, shape: Sequence[int], classes: int) -> None:
    """Count the weights before making them, as the system may grant the memory and then kill the run."""
    keys = " ".join(f"model.{key}={getattr(config, key)}" for key in _SIZE_KEYS.get(config.name, ()))
    try:
        with torch.device("meta"):
            count = sum(param.numel() for param in _own_model(config, shape, classes).parameters())
    except (RuntimeError, TypeError):
        raise ValueError(f"{keys} gives a layer with more weights than a tensor can hold") from None
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else math.inf
    if _BYTES_TO_TRAIN * count > memory:
        raise ValueError(
            f"{keys} on inputs of shape {tuple(shape)} gives {count:,} parameters, which need "
            f"{_BYTES_TO_TRAIN * count / 1e9:,.0f} GB to train; this machine has {memory / 1e9:,.0f} GB"
        )


@torch.no_grad()
def check_fit(model: nn.Module, inputs: torch.Tensor, wanted: tuple[int, ...]) -> None:
    """Try a model from elsewhere on a batch. That also gives its lazy layers their shapes."""
    try:
        output = model.eval()(inputs)
    except Exception as error:  # a user's code, or timm's assertions
        raise ValueError(
            f"the model fails on a batch of shape {tuple(inputs.shape)} ({type(error).__name__}: {error}); "
            "data.image_size or data.context sets the size of an example"
        ) from error
    got = tuple(output.shape) if isinstance(output, torch.Tensor) else type(output).__name__
    if got != wanted:
        raise ValueError(f"the model must return a tensor of logits of shape {wanted}, got {got}")
