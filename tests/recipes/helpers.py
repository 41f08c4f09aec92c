import json

import torch

TEXT = "The café’s fox naps.\nA dog digs, déjà vu!\n" * 60
TINY_GPT = ["model.width=16", "model.layers=1", "model.heads=2", "data.context=8", "batch_size=16"]
TINY_CNN = ["model.channels=[4]", "data.image_size=8", "batch_size=8"]
OWN_MODEL = """
from my_widths import WIDTH
from torch import nn

class Net(nn.Module):
    def __init__(self, classes):
        super().__init__()
        self.spare = nn.Linear(2, 2)
        self.body = nn.Sequential(nn.Flatten(), nn.LazyLinear(WIDTH), nn.ReLU(), nn.Linear(WIDTH, classes))

    def forward(self, x):
        return self.body(x)

def build(classes):
    return Net(classes)

def too_wide(classes):
    return Net(classes + 1)

def broken(classes):
    return 1 / 0
"""


def checkpoint(run):
    return torch.load(run / "checkpoint.pt", weights_only=True)


def summary(run):
    return json.loads((run / "summary.json").read_text())
