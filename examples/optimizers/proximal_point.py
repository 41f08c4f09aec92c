"""The proximal-point variant of DC-FW (Maskan et al., 2025, section 4.2), as an optimizer of your own.

The inner loop minimises the loss plus L/2·‖x − anchor‖², so each of its steps takes a new gradient.
"""

import torch
from sklearn.datasets import load_digits
from torch import nn

import torch_fw as fw


class ProximalFW(fw.FrankWolfeOptimizer):
    def update(self, x, grad, constraint, group, state):
        L = 1 / group["lr"]
        if (state["step"] - 1) % group["inner_steps"] == 0:  # an outer step begins
            state["anchor"] = x
        r = grad + L * (x - state["anchor"])
        s = constraint.lmo(r)
        gap = (r * (x - s)).sum()
        if gap <= 0:
            return x
        # If the loss is L-smooth, then the subproblem is 2L-smooth.
        return x + min(1, gap / (2 * L * (s - x).square().sum())) * (s - x)


torch.manual_seed(0)
pixels, digits = load_digits(return_X_y=True)
inputs, labels = torch.tensor(pixels).float() / 16, torch.tensor(digits)
train, test = torch.randperm(len(labels)).tensor_split([1350])

model = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))
optimizer = ProximalFW(model.parameters(), lr=1.0, constraint=fw.LinfBall(0.5), inner_steps=3)
for batch in train[torch.randint(len(train), (800, 128))]:
    optimizer.zero_grad()
    nn.functional.cross_entropy(model(inputs[batch]), labels[batch]).backward()
    optimizer.step()

accuracy = (model(inputs[test]).argmax(1) == labels[test]).float().mean().item()
print(f"Test accuracy {accuracy:.1%}, with a Frank-Wolfe gap of {fw.gap(optimizer):.2f}")
