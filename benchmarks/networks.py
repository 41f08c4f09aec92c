"""The layers of three networks, with gradients, to time and count steps on. They need only PyTorch."""

from itertools import pairwise

import torch
from torch import nn


def normed(inputs, outputs, size, bias=False):
    return [nn.Conv2d(inputs, outputs, size, bias=bias), nn.BatchNorm2d(outputs)]


def cnn():
    for inputs, outputs in pairwise([3, 32, 32, 64, 64]):
        yield from normed(inputs, outputs, 3, bias=True)
    for inputs, outputs in pairwise([4096, 512, 1024]):
        yield from (nn.Linear(inputs, outputs), nn.BatchNorm1d(outputs))
    yield nn.Linear(1024, 10)


def resnet_50():
    yield from normed(3, inputs := 64, 7)
    for width, blocks in ((64, 3), (128, 4), (256, 6), (512, 3)):
        for block in range(blocks):
            yield from (*normed(inputs, width, 1), *normed(width, width, 3), *normed(width, 4 * width, 1))
            yield from normed(inputs, 4 * width, 1) if block == 0 else ()
            inputs = 4 * width
    yield nn.Linear(2048, 1000)


def gpt_2():
    yield from (nn.Embedding(50257, 768), nn.Embedding(1024, 768))
    for _ in range(12):
        yield from (nn.LayerNorm(768), nn.Linear(768, 2304), nn.Linear(768, 768))
        yield from (nn.LayerNorm(768), nn.Linear(768, 3072), nn.Linear(3072, 768))
    yield nn.LayerNorm(768)


NETWORKS = {"CNN": cnn, "ResNet-50": resnet_50, "GPT-2": gpt_2}


def build(name, device):
    with torch.device(device):
        model = nn.ModuleList(NETWORKS[name]())
    for param in model.parameters():
        param.grad = torch.randn_like(param) * 1e-3
    return model
