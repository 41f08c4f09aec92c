"""Pruning with no retraining, after Zimmer, Spiegel and Pokutta (2022).

Steps towards sparse vertices shrink every weight that they leave out, so the network learns to do without.
"""

import copy
from functools import partial

import matplotlib.pyplot as plt
import torch
from common import accuracy, adamw, constrained, draw, save, tuned, weights
from torch import nn

import torch_fw as fw


def pruned_by_weight(model, data, sparsity):
    model = copy.deepcopy(model)
    threshold = torch.cat([w.abs().flatten() for w in weights(model)]).quantile(sparsity)
    for w in weights(model):
        w.mul_(w.abs() >= threshold)
    return accuracy(model, data)


def cnn():
    blocks = [
        nn.Conv2d(1, 32, 3, bias=False),
        nn.ReLU(),
        nn.Conv2d(32, 32, 3, stride=2, bias=False),
        nn.ReLU(),
    ]
    return nn.Sequential(nn.Unflatten(1, (1, 8, 8)), *blocks, nn.Flatten(), nn.Linear(32 * 4, 10))


def pruned_by_filter(model, data, sparsity):
    model = copy.deepcopy(model)
    for w in weights(model)[:2]:
        w[w.flatten(1).norm(dim=1).argsort()[: int(sparsity * len(w))]] = 0
    return accuracy(model, data)


def sparse(ball, match="*.weight"):
    """Try four diameters."""
    rules = {size: fw.Rule(match, ball, diameter=size) for size in (30, 15, 50, 80)}
    return {
        f"diameter {size}": constrained(fw.StochasticFW, 0.03, rule, rescale=None)
        for size, rule in rules.items()
    }


# The baseline gets as many trials, and is chosen for its pruned accuracy too.
DECAYS = {f"decay {decay}": adamw(decay) for decay in (1, 0.03, 0.3, 3)}
left, right = plt.subplots(1, 2, figsize=(10, 4))[1]
levels = [0, 0.3, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 0.97, 0.99]

methods = {
    "k-sparse": sparse(fw.KSparsePolytope(1, 0.05)),
    "k-support": sparse(fw.KSupportBall(1, 0.05)),
    "AdamW": DECAYS,
}
models = {name: tuned(name, each, partial(pruned_by_weight, sparsity=0.9)) for name, each in methods.items()}
by_weight = draw(left, levels, models, pruned_by_weight, shown=(0, 0.9, 0.95))

methods = {"group k-support": sparse(fw.GroupKSupportBall(1, 0.1), "[13].weight"), "AdamW": DECAYS}
score = partial(pruned_by_filter, sparsity=0.7)
models = {name: tuned(name, each, score, build_model=cnn) for name, each in methods.items()}
by_filter = draw(right, levels, models, pruned_by_filter, shown=(0, 0.7, 0.8, 0.9))

left.set_xlabel("share of weights pruned")
right.set_xlabel("share of filters pruned")
save("pruning.png")
