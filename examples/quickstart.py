"""A plain training loop. Only the line that builds the optimizer is ours."""

import torch
from sklearn.datasets import load_digits
from torch import nn

import torch_fw as fw

torch.manual_seed(0)
pixels, digits = load_digits(return_X_y=True)
inputs, labels = torch.tensor(pixels).float() / 16, torch.tensor(digits)
train, test = torch.randperm(len(labels)).tensor_split([1400])

model = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 10))
optimizer = fw.AdamFW(model.parameters(), lr=1e-2, constraint=fw.LinfBall(0.5))

for _epoch in range(20):
    for batch in train[torch.randperm(len(train))].split(64):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(inputs[batch]), labels[batch]).backward()
        optimizer.step()

accuracy = (model(inputs[test]).argmax(1) == labels[test]).float().mean().item()
print(f"accuracy {accuracy:.1%}")
print(fw.report(optimizer))
