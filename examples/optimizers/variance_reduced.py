"""Frank-Wolfe steps on a variance-reduced gradient, as an optimizer of your own.

The estimate is d ← g + β·(d − g′), where g′ is the same batch's gradient at the last step's weights.
"""

import copy

import torch
from sklearn.datasets import load_digits
from torch import nn

import torch_fw as fw


class VarianceReducedFW(fw.FrankWolfeOptimizer):
    def update(self, x, grad, constraint, group, state):
        if state["step"] == 1:
            state["estimate"] = grad
        else:
            state["estimate"] = grad + group["beta"] * (state["estimate"] - state["earlier_grad"])
        return x + group["lr"] * (constraint.lmo(state["estimate"]) - x)


torch.manual_seed(0)
pixels, digits = load_digits(return_X_y=True)
inputs, labels = torch.tensor(pixels).float() / 16, torch.tensor(digits)
train, test = torch.randperm(len(labels)).tensor_split([1350])

model = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))
earlier = copy.deepcopy(model)
optimizer = VarianceReducedFW(model.parameters(), lr=0.02, constraint=fw.LinfBall(0.5), beta=0.9)
scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 400)
for batch in train[torch.randint(len(train), (400, 64))]:
    for network in (model, earlier):
        network.zero_grad()
        nn.functional.cross_entropy(network(inputs[batch]), labels[batch]).backward()
    for param, old in zip(model.parameters(), earlier.parameters(), strict=True):
        optimizer.state[param]["earlier_grad"] = old.grad  # the state is the way in for anything else
    earlier.load_state_dict(model.state_dict())
    optimizer.step()
    scheduler.step()

accuracy = (model(inputs[test]).argmax(1) == labels[test]).float().mean().item()
print(f"Test accuracy {accuracy:.1%}, after {optimizer.oracle_calls} oracle calls")
