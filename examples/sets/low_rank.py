"""Low rank with no retraining: each step adds a matrix of low rank and shrinks the rest."""

import copy
from functools import partial

import matplotlib.pyplot as plt
import torch
from common import accuracy, adamw, constrained, draw, save, tuned, weights

import torch_fw as fw


def truncated(model, data, rank):
    model = copy.deepcopy(model)
    for w in weights(model)[:2]:
        u, sigma, vh = torch.linalg.svd(w, full_matrices=False)
        w.copy_((u * sigma)[:, :rank] @ vh[:rank])
    return accuracy(model, data)


def radii(ball, values):
    return {f"radius {r}": constrained(fw.AdamFW, 0.01, ("[02].weight", ball(r))) for r in values}


methods = {
    "nuclear": radii(fw.NuclearBall, (40, 15, 25, 60)),
    "spectral 4-support": radii(partial(fw.SpectralKSupportBall, k=4), (8, 4, 12, 16)),
    "AdamW": {f"decay {decay}": adamw(decay) for decay in (1, 0.03, 0.3, 3)},
}
models = {name: tuned(name, each, partial(truncated, rank=5)) for name, each in methods.items()}
axes = plt.subplots(figsize=(6, 4))[1]
results = draw(axes, [1, 2, 3, 4, 5, 6, 8, 12, 16, 32, 64], models, truncated, shown=(4, 5, 8, 64))
axes.set(xscale="log", xlabel="rank kept in each hidden layer")
save("low_rank.png")
