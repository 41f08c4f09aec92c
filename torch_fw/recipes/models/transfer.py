"""Frozen backbones, whose features are computed once and cached."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from .. import storage
from ..config.schema import Config, ModelConfig
from ..data import Data, Split
from ..data.framing import Framing
from ..data.originals import Originals
from ..data.rows import cached_rows
from ..data.splits import channel_values
from .pretrained import create_timm, fetching, load_weights, timm_framing, timm_statistics


@dataclass
class Backbone:
    network: nn.Module  # from normalised images to pooled features
    mean: tuple[float, ...]
    std: tuple[float, ...]
    #: How the weights' own transform scales and crops.
    framing: Framing | None = None


def load_backbone(config: ModelConfig) -> Backbone:
    """Return the backbone with its trained weights. It never falls back to random ones."""
    download, size = config.weights is None, config.image_size
    if config.backbone == "efficientnet_b0":
        from torchvision import models

        with fetching(config.backbone):
            network = models.efficientnet_b0(weights="IMAGENET1K_V1" if download else None)
        network.classifier = nn.Identity()
        own = models.EfficientNet_B0_Weights.IMAGENET1K_V1.transforms()
        framing = Framing(size, size * own.resize_size[0] // own.crop_size[0], own.interpolation.value)
        backbone = Backbone(load_weights(network, config), tuple(own.mean), tuple(own.std), framing)
    else:
        network = create_timm(config, download, size, num_classes=0)
        backbone = Backbone(network, *timm_statistics(network), timm_framing(network, size))
    network.eval().requires_grad_(False)
    return backbone


def feature_extractor(backbone: Backbone, size: int) -> nn.Module:
    """Return the module that takes normalised images of any size to features."""
    return nn.Sequential(nn.Upsample((size, size), mode="bicubic"), backbone.network)


def frozen_features(
    data: Data,
    config: Config,
    device: torch.device,
    say: Callable[[str], None],
    backbone: Backbone | None = None,
) -> Data:
    """Replace the images by the features of the config's backbone, which the caller may have loaded."""
    backbone, size = backbone or load_backbone(config.model), config.model.image_size
    weights = backbone.network.state_dict().values()
    key = storage.digest(config.model.backbone, size, backbone.mean, backbone.std, config.precision, *weights)

    unchecked = [split.inputs for split in data.splits.values() if isinstance(split.inputs, Originals)]

    @torch.no_grad()
    def extract(name: str, split: Split) -> Iterator[np.ndarray]:
        while unchecked:  # a corrupt file is better found now than after hours of features
            unchecked.pop().require_readable()
        say(f"Computing the features of {len(split):,} {name} images, once")
        network = backbone.network if split.shape[1:] == (size, size) else feature_extractor(backbone, size)
        network.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        split = replace(split, mean=channel_values(backbone.mean), std=channel_values(backbone.std))
        said = time.monotonic()
        # On a CPU, 16 images at a time stay in its caches, and go quicker than 128.
        for indices in torch.arange(len(split)).split(16 if device.type == "cpu" else 128):
            batch = split.batch(indices)[0].to(device).contiguous(memory_format=torch.channels_last)
            with torch.autocast(device.type, torch.bfloat16, enabled=config.precision == "bfloat16"):
                try:
                    features = network(batch)
                except (AssertionError, RuntimeError) as error:
                    raise ValueError(
                        f"model.backbone={config.model.backbone} fails at model.image_size={size}: {error}"
                    ) from None
            yield features.float().cpu().numpy()
            if time.monotonic() > said + 30:
                said = time.monotonic()
                say(f"Computed {int(indices[-1]) + 1:,} of {len(split):,}")

    splits = {}
    for name, split in data.splits.items():
        stored = split.inputs
        images: tuple[object, ...] = (
            (stored,) if isinstance(stored, Tensor) else (data.digest, name, stored.rows)
        )
        if isinstance(stored, Originals):
            images += (stored.framing,)
        features, _ = cached_rows(f"features-{storage.digest(key, *images)}", partial(extract, name, split))
        splits[name] = Split(features, split.labels, torch.tensor(0.0), torch.tensor(1.0))
    return replace(data, splits=splits)
