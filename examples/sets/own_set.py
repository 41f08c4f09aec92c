"""A set of your own in ten lines: no weight is negative, so a hidden unit can only vote for a class."""

import matplotlib.pyplot as plt
import torch
from common import TEST, accuracy, adamw, constrained, save, tuned

import torch_fw as fw


class PositiveBall(fw.Constraint):
    def __init__(self, radius):
        self.radius = radius

    def lmo(self, direction):
        downhill = torch.relu(-direction)
        return self.radius * downhill / downhill.norm().clamp(min=1e-30)

    def contains(self, x):  # optional: with it, weights that start outside are repaired
        return bool(x.min() >= -1e-6 and x.norm() <= self.radius * 1.0001)


methods = {
    "PositiveBall": {
        f"radius {r}": constrained(fw.AdamFW, 0.01, ("4.weight", PositiveBall(r))) for r in (4, 1, 2, 8)
    },
    "AdamW": {f"decay {decay}": adamw(decay) for decay in (0.3, 0.03, 1, 3)},
}
models = {name: tuned(name, each, accuracy) for name, each in methods.items()}
results = {name: sum(accuracy(model, TEST) for model in seeds) / len(seeds) for name, seeds in models.items()}
for name, seeds in models.items():
    print(label := f"{name}: {results[name]:.1%} on test images")
    plt.hist(seeds[0][4].weight.flatten(), bins=60, alpha=0.6, log=True, label=label)
plt.xlabel("weights of the last layer")
plt.legend()
save("own_set.png")
