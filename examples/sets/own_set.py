"""A set of your own in ten lines: no weight is negative, so a hidden unit can only vote for a class."""

import torch
from sklearn.datasets import load_digits
from torch import nn

import torch_fw as fw


class PositiveBall(fw.Constraint):
    def __init__(self, radius):
        self.radius = radius

    def lmo(self, direction):
        downhill = torch.relu(-direction)
        return self.radius * downhill / downhill.norm().clamp(min=1e-30)

    def contains(self, x):  # optional: with it, weights that start outside are repaired
        return bool(x.min() >= -1e-6 and x.norm() <= self.radius * 1.0001)


torch.manual_seed(0)
pixels, digits = load_digits(return_X_y=True)
inputs, labels = torch.tensor(pixels).float() / 16, torch.tensor(digits)
train, test = torch.randperm(len(labels)).tensor_split([1350])

model = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 10))
model[2].weight.data.abs_()  # start inside
optimizer = fw.AdamFW(fw.parameter_groups(model, {"2.weight": PositiveBall(4)}), 0.01, constraint=None)
for batch in train[torch.randint(len(train), (200, 64))]:
    optimizer.zero_grad()
    nn.functional.cross_entropy(model(inputs[batch]), labels[batch]).backward()
    optimizer.step()

accuracy = (model(inputs[test]).argmax(1) == labels[test]).float().mean().item()
print(f"Test accuracy {accuracy:.1%}; the least weight of the last layer is {model[2].weight.min():.1e}")
