"""The models and data on which the optimizers are compared."""

import functools
import math
from dataclasses import dataclass

import torch
from torch import nn

from torch_fw.recipes.config.schema import DataConfig
from torch_fw.recipes.data.loading import load_data
from torch_fw.recipes.data.splits import hold_out
from torch_fw.recipes.models.classifiers import paper_cnn
from torch_fw.recipes.models.gpt import GPT


@functools.cache
def passages(root):
    """Return the splits and the alphabet's size. Of the text's last fifth, half tunes and half reports."""
    data = load_data(DataConfig(name="text", root=root, validation=0.2))
    held = data.splits["validation"]
    tune, report = (held.select(half) for half in torch.arange(len(held)).chunk(2))
    return {"train": data.splits["train"], "tune": tune, "report": report}, data.classes


@functools.cache
def images(root):
    splits = hold_out(load_data(DataConfig(name="cifar10", root=root)), 0.1).splits
    return {"train": splits["train"], "tune": splits["validation"], "report": splits["test"]}


def loss_of(logits, labels):
    return nn.functional.cross_entropy(logits.flatten(0, -2), labels.flatten())


@dataclass(frozen=True)
class Text:
    """The model of the recipe `text_gpt`, with that recipe's schedule and clipping."""

    root: str
    width: int = 96
    layers: int = 3
    steps: int = 600
    batch_size: int = 16
    like_gpt2: bool = False  # GPT-2's initialisation, and a head tied to the embedding

    augment = True
    clip_norm = 1.0

    def splits(self):
        return passages(self.root)[0]

    def model(self):
        model = GPT(passages(self.root)[1], width=self.width, layers=self.layers)
        if self.like_gpt2:
            model.head.weight = model.tokens.weight
            for name, param in model.named_parameters():
                if param.ndim == 2:
                    residual = name.endswith(("out.weight", "down.weight"))
                    nn.init.normal_(param, std=0.02 / math.sqrt(2 * self.layers if residual else 1))
        return model

    def lr_factor(self, step, progress):
        return min(1, (step + 1) / 20, (1 - progress) / 0.6)

    def error(self, logits, labels):
        return loss_of(logits, labels)


@dataclass(frozen=True)
class Cifar:
    """The model of the recipe `cifar10_cnn` with half the channels, under a cosine schedule."""

    root: str
    steps: int = 60
    batch_size: int = 256

    augment = False
    clip_norm = None

    def splits(self):
        return images(self.root)

    def model(self):
        return paper_cnn(10, channels=(16, 32)).to(memory_format=torch.channels_last)

    def lr_factor(self, step, progress):
        return min(1, (step + 1) / 5) * (1 + math.cos(math.pi * progress)) / 2

    def error(self, logits, labels):
        return 100 * (logits.argmax(1) != labels).float().mean()
