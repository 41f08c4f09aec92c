"""Accelerate: `prepare`, `save_state` and `load_state` take our optimizers as they are."""

import torch
from accelerate import Accelerator
from sklearn.datasets import load_digits
from torch import nn

import torch_fw as fw

torch.manual_seed(0)
pixels, digits = load_digits(return_X_y=True)
inputs, labels = torch.tensor(pixels).float() / 16, torch.tensor(digits)

for resume in (False, True):
    accelerator = Accelerator()
    model = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))
    optimizer = fw.AdamFW(model.named_parameters(), lr=1e-2, constraint=fw.LinfBall(0.5))
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(inputs, labels), 64, shuffle=True)
    model, optimizer, loader = accelerator.prepare(model, optimizer, loader)
    if resume:
        accelerator.load_state("accelerate-state")
    for _epoch in range(3):
        for x, y in loader:
            optimizer.zero_grad()
            accelerator.backward(nn.functional.cross_entropy(model(x), y))
            optimizer.step()
    accelerator.save_state("accelerate-state")

accuracy = (model(inputs.to(accelerator.device)).argmax(1).cpu() == labels).float().mean().item()
print(f"training accuracy {accuracy:.1%}", fw.report(optimizer), sep="\n")
