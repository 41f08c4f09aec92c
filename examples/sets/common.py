"""What the examples in this folder share: the digits, a training loop, and equal tuning for every method.

Pass --quick to any of them for a short run with one seed and no tuning.
"""

import sys
from functools import partial

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits
from torch import nn

import torch_fw as fw

QUICK = "--quick" in sys.argv
torch.set_num_threads(1)  # the tensors are too small to share

_pixels, _digits = load_digits(return_X_y=True)
_inputs, _labels = torch.tensor(_pixels).float() / 16, torch.tensor(_digits)
_parts = torch.randperm(len(_labels), generator=torch.Generator().manual_seed(0)).tensor_split([1100, 1350])
TRAIN, VALIDATION, TEST = ((_inputs[part], _labels[part]) for part in _parts)


def mlp():
    return nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU(), nn.Linear(128, 10))


def weights(model):
    return [param for param in model.parameters() if param.ndim > 1]


def adamw(decay, lr=0.01):
    """Return a builder of the baseline, which decays weights but not biases."""

    def build(model):
        biases = [param for param in model.parameters() if param.ndim == 1]
        groups = [{"params": weights(model)}, {"params": biases, "weight_decay": 0}]
        return torch.optim.AdamW(groups, lr, weight_decay=decay)

    return build


def constrained(kind, lr, *rules, **options):
    """Return a builder of one of ours. Parameters that no rule matches are free."""
    return lambda model: kind(fw.parameter_groups(model, rules), lr, constraint=None, **options)


def fit(build_optimizer, seed, build_model=mlp, data=TRAIN, steps=600):
    torch.manual_seed(seed)
    model, steps = build_model(), steps // 2 if QUICK else steps
    optimizer = build_optimizer(model)
    for group in optimizer.param_groups:  # start inside, which spares the optimizer's warning
        for param in group["params"] if group.get("constraint") and not group["centered"] else ():
            param.data.copy_(group["constraint"].repair(param.data))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        batch = torch.randint(len(data[1]), (64,))
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(data[0][batch]), data[1][batch]).backward()
        optimizer.step()
        schedule.step()
    return model.requires_grad_(False)


def accuracy(model, data):
    return (model(data[0]).argmax(1) == data[1]).float().mean().item()


def tuned(name, candidates, score, **options):
    """Choose the candidate with the best `score` on validation data, and return its model for each seed."""
    train = partial(fit, **options)
    tried = {setting: train(build, 0) for setting, build in list(candidates.items())[: 1 if QUICK else None]}
    scores = {setting: round(score(model, VALIDATION), 3) for setting, model in tried.items()}
    best = max(scores, key=scores.get)
    print(f"{name}: chose {best} from {scores}")
    return [tried[best], *(train(candidates[best], seed) for seed in (() if QUICK else (1, 2)))]


def draw(axes, levels, models, measure, shown):
    """Plot `measure` on test data at each level, print it at the `shown` ones, and return the means."""
    means = {}
    for name, seeds in models.items():
        table = 100 * torch.tensor([[measure(model, TEST, level) for level in levels] for model in seeds])
        means[name] = dict(zip(levels, table.mean(0).tolist(), strict=True))
        axes.plot(levels, table.mean(0), marker=".", label=name)
        axes.fill_between(levels, table.amin(0), table.amax(0), alpha=0.2)
        print(f"{name:24}", *(f"at {level}: {means[name][level]:.1f}%" for level in shown), sep="  ")
    axes.set_ylabel("test accuracy (%), range over seeds")
    axes.grid(alpha=0.3)
    axes.legend()
    return means


def save(path):
    plt.tight_layout()
    plt.savefig(path)
    print(f"Plot: {path}")
