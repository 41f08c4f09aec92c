"""Rebuilds the model of a run folder."""

import warnings
from collections import OrderedDict
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ..config import Config, load_config
from ..data import hold_out, load_data
from ..data.framing import Framing
from ..data.splits import channel_values
from ..models import build_model
from ..models.custom import Factory, require_factory
from ..models.transfer import feature_extractor, load_backbone
from ..training.loop import load_model_state
from ..training.run_folder import RunFolder
from ..training.train import describe_inputs, recorded_framing


@dataclass(frozen=True)
class Trained:
    config: Config
    model: nn.Module
    #: As `describe_inputs` returns it. Images reach the model as (pixels − mean) / std.
    inputs: dict[str, Any]
    data_digest: str | None

    @property
    def is_text(self) -> bool:
        return self.config.data.name == "text"

    @property
    def framing(self) -> Framing | None:
        return recorded_framing(self.inputs)

    def read_splits(self) -> dict[str, Any]:
        """Read the run's data again, ready for this model."""
        data = load_data(replace(self.config.data, root=self.inputs["root"]), self.framing)
        if self.data_digest not in (None, data.digest):
            raise ValueError(f"the data in {self.inputs['root']} differ from those of the run")
        splits = hold_out(data, self.config.data.validation).splits
        scale = {key: self.inputs[key] for key in ("mean", "std") if key in self.inputs}
        return {name: replace(split, **scale) for name, split in splits.items()}


def load_model(run: str | Path, model: Factory | None = None) -> nn.Module:
    """Return the trained module of a run folder, on the CPU and in evaluation mode.

    It takes what it took in training: normalised images, or tokens that index the summary's `classes`.

    Args:
        run: The run folder.
        model: For `model.name=custom`, the function that builds it, or its place as "FILE.py:FUNCTION".
    """
    return load_trained(run, model).model


def load_trained(run: str | Path, factory: Factory | None = None) -> Trained:
    path = Path(run).expanduser()
    for name in ("config.yaml", "checkpoint.pt"):
        if not (path / name).is_file():
            raise ValueError(f"{path} is not the folder of a trained run: it has no {name}")
    config, checkpoint = load_config(path / "config.yaml"), RunFolder(path).load_checkpoint()
    assert checkpoint is not None
    require_factory(config.model.name, factory)
    if (done := len(checkpoint["progress"]["history"])) < config.epochs:
        warnings.warn(f"{path} has finished {done} of its {config.epochs} epochs", stacklevel=3)
    inputs = checkpoint.get("inputs") or _inputs_from_data(config, checkpoint)

    with torch.random.fork_rng(devices=[]):  # the caller's random numbers are not ours to draw
        untrained = replace(config.model, pretrained=False, weights=None)
        model = build_model(untrained, inputs["model_shape"], len(inputs["classes"]), factory)
        load_model_state(model, checkpoint)
        if config.model.name == "transfer":
            backbone = load_backbone(config.model)
            features = feature_extractor(backbone, config.model.image_size)
            model = nn.Sequential(OrderedDict([("features", features), *model.named_children()]))
            inputs |= {"mean": channel_values(backbone.mean), "std": channel_values(backbone.std)}
    return Trained(config, model.eval(), inputs, checkpoint.get("data_digest"))


def _inputs_from_data(config: Config, checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Version 0.1 did not record the inputs."""
    data = load_data(config.data)
    inputs = describe_inputs(config, data.names, data.splits["train"].shape, data.splits["train"])
    if config.model.name == "transfer":
        inputs["model_shape"] = checkpoint["model"]["head.weight"].shape[1:]
    return inputs
