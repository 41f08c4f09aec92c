"""Frozen backbones, whose features are computed once and cached."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn

from .. import storage
from ..config.schema import Config, ModelConfig
from ..data import Data, Split

_IMAGENET = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)


@dataclass
class Backbone:
    network: nn.Module  # from normalised images to pooled features
    mean: tuple[float, ...]
    std: tuple[float, ...]


def load_backbone(config: ModelConfig) -> Backbone:
    """Return the backbone with its trained weights. It never falls back to random ones."""
    weights = None if config.weights is None else _read_weights(Path(config.weights).expanduser())
    build = _efficientnet if config.backbone == "efficientnet_b0" else _timm
    try:
        backbone = build(config.backbone, weights is None)
    except Exception as error:  # the hub clients share no base class for their failures
        raise ValueError(
            f"model.backbone={config.backbone} could not be built or downloaded ({error}); save its state "
            "dict on a machine with network access and pass model.weights=FILE, or choose another timm name"
        ) from None
    if weights is not None:
        wanted = backbone.network.state_dict()
        wrong = [
            key for key, value in wanted.items() if getattr(weights.get(key), "shape", None) != value.shape
        ]
        if wrong := [key for key in wrong if not key.endswith("num_batches_tracked")]:
            raise ValueError(
                f"{config.weights} does not fit {config.backbone}: {wrong[0]} is absent or misshapen"
            )
        backbone.network.load_state_dict(weights, strict=False)  # its classifier is left over
    backbone.network.eval().requires_grad_(False)
    return backbone


def _read_weights(path: Path) -> dict[str, Tensor]:
    if not path.is_file():
        raise ValueError(f"model.weights: the file {path} does not exist")
    if path.suffix == ".safetensors":
        from safetensors import SafetensorError
        from safetensors.torch import load_file

        try:
            return load_file(path)
        except SafetensorError as error:
            raise ValueError(f"{path} is damaged: {error}") from None
    weights = storage.load(path)
    if not isinstance(weights, dict):
        raise ValueError(f"{path} must hold a state dict, got a {type(weights).__name__}")
    return weights


def _efficientnet(name: str, pretrained: bool) -> Backbone:
    from torchvision import models

    network = models.get_model(name, weights="IMAGENET1K_V1" if pretrained else None)
    network.classifier = nn.Identity()
    return Backbone(network, *_IMAGENET)


def _timm(name: str, pretrained: bool) -> Backbone:
    import timm

    network = timm.create_model(name.removeprefix("timm/"), pretrained=pretrained, num_classes=0)
    settings = timm.data.resolve_model_data_config(network)
    return Backbone(network, tuple(settings["mean"]), tuple(settings["std"]))


def frozen_features(data: Data, config: Config, device: torch.device, say: Callable[[str], None]) -> Data:
    """Replace the images by the backbone's features."""
    backbone = load_backbone(config.model)
    preprocessing = config.model.image_size, backbone.mean, backbone.std, config.precision
    key = storage.digest(config.model.backbone, preprocessing, *backbone.network.state_dict().values())

    @torch.no_grad()
    def extract(name: str, images: Tensor) -> Tensor:
        say(f"Computing the features of {len(images):,} {name} images, once")
        network = backbone.network.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        mean, std = (
            255 * torch.tensor(each, device=device).view(3, 1, 1) for each in (backbone.mean, backbone.std)
        )
        features = []
        for batch in images.split(128):
            batch = ((batch.to(device) - mean) / std).contiguous(memory_format=torch.channels_last)
            batch = nn.functional.interpolate(batch, config.model.image_size, mode="bicubic")
            with torch.autocast(device.type, torch.bfloat16, enabled=config.precision == "bfloat16"):
                features.append(network(batch).float().cpu())
        return torch.cat(features)

    splits = {}
    for name, split in data.splits.items():
        features = storage.cached(
            f"features-{storage.digest(key, split.inputs)}", partial(extract, name, split.inputs)
        )
        splits[name] = Split(features, split.labels, torch.tensor(0.0), torch.tensor(1.0))
    return replace(data, splits=splits)
