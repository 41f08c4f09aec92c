"""The paper's CNN, and a plain ReLU network."""

import math
from collections import OrderedDict
from collections.abc import Sequence

from torch import nn


def paper_cnn(
    classes: int, channels: Sequence[int] = (32, 64), size: int = 32, inputs: int = 3, dropout: float = 0.01
) -> nn.Module:
    """Return the CNN of Maskan et al. (2025), appendix B: a block for each width, then dense layers."""
    layers: OrderedDict[str, nn.Module] = OrderedDict()
    for block, width in enumerate(channels):
        for index in (2 * block + 1, 2 * block + 2):
            layers[f"conv{index}"] = nn.Conv2d(inputs, width, 3, padding=1)
            layers[f"relu{index}"] = nn.ReLU(inplace=True)
            layers[f"norm{index}"] = nn.BatchNorm2d(width)
            inputs = width
        layers[f"pool{block + 1}"] = nn.MaxPool2d(2)
        layers[f"drop{block + 1}"] = nn.Dropout(dropout)
    layers["flatten"] = nn.Flatten()
    inputs *= (size >> len(channels)) ** 2
    for index, width in enumerate((512, 1024), 1):
        layers[f"dense{index}"] = nn.Linear(inputs, width)
        layers[f"fc_relu{index}"] = nn.ReLU(inplace=True)
        layers[f"fc_norm{index}"] = nn.BatchNorm1d(width)
        layers[f"fc_drop{index}"] = nn.Dropout(dropout)
        inputs = width
    layers["head"] = nn.Linear(inputs, classes)
    return nn.Sequential(layers)


def mlp(classes: int, shape: Sequence[int], hidden: Sequence[int], dropout: float) -> nn.Module:
    """Return a ReLU network. With no hidden layer it is the dropout and linear head of transfer learning."""
    layers: OrderedDict[str, nn.Module] = OrderedDict(flatten=nn.Flatten())
    inputs = math.prod(shape)
    for index, width in enumerate(hidden, 1):
        layers[f"dense{index}"] = nn.Linear(inputs, width)
        layers[f"relu{index}"] = nn.ReLU()
        inputs = width
    layers["drop"] = nn.Dropout(dropout)
    layers["head"] = nn.Linear(inputs, classes)
    return nn.Sequential(layers)
