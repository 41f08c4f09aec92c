"""A certified Lipschitz bound. With every layer in a spectral ball, it is known before training starts.

If the logits are L-Lipschitz, no change to an image with ℓ2 norm below margin/(√2·L) can alter its class.
"""

import math

import matplotlib.pyplot as plt
import torch
from common import adamw, constrained, draw, save, tuned, weights

import torch_fw as fw

SIZES = [tenths / 10 for tenths in range(10)]


def lipschitz_bound(model):
    return math.prod(torch.linalg.matrix_norm(w, 2).item() for w in weights(model))


def certified(model, data, size):
    logits, labels = model(data[0]), data[1][:, None]
    margin = logits.gather(1, labels)[:, 0] - logits.scatter(1, labels, -math.inf).amax(1)
    return (margin > math.sqrt(2) * lipschitz_bound(model) * size).float().mean().item()


def mean_certified(model, data):
    return sum(certified(model, data, size) for size in SIZES) / len(SIZES)


def spectral(radius):
    return constrained(fw.StochasticFW, 0.03, ("*.weight", fw.SpectralBall(radius, tol=0.01)), rescale=None)


methods = {
    "spectral balls": {f"bound {radius**3:.1f}": spectral(radius) for radius in (1.5, 1.25, 2, 2.5)},
    "AdamW": {f"decay {decay}": adamw(decay) for decay in (1, 0.3, 3, 10)},
}
models = {name: tuned(name, each, mean_certified) for name, each in methods.items()}
bounds = {name: max(map(lipschitz_bound, seeds)) for name, seeds in models.items()}
print("Lipschitz bounds:", {name: round(bound, 2) for name, bound in bounds.items()})
axes = plt.subplots(figsize=(6, 4))[1]
results = draw(axes, SIZES, models, certified, shown=(0, 0.3, 0.5))
axes.set(xlabel="ℓ2 size of the perturbation (pixels run from 0 to 1)", ylabel="certified test accuracy (%)")
save("lipschitz.png")
