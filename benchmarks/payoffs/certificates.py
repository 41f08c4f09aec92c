"""Certified accuracy at an ℓ2 radius of 36/255, with every certificate attacked."""

import math
from dataclasses import replace

import torch
from images import Images
from methods import DENSE
from structure_tasks import Convolutions
from torch import nn
from torch.nn.utils import parametrizations, parametrize

import torch_fw as fw

RADIUS, TEMPERATURE = 36 / 255, 1 / 8


class Patches(nn.Module):
    """A convolution whose windows do not overlap, so that its norm is its matrix's, and then |x|."""

    def __init__(self, inputs, outputs, size):
        super().__init__()
        self.size, self.linear = size, nn.Linear(inputs * size**2, outputs)

    def forward(self, x):
        x = x.permute(0, 2, 3, 1).unflatten(2, (-1, self.size)).unflatten(1, (-1, self.size))
        return self.linear(x.transpose(2, 3).flatten(3)).abs().permute(0, 3, 1, 2)


class Certified(Convolutions):
    name, steps, long_steps, batch_size = "certified", 1200, 36_000, 256
    weights = Images.weights

    def model(self, scale=1.0):
        """`scale` multiplies the logits in the loss. A smaller one asks for wider margins."""
        self.splits  # noqa: B018 (read the data before the clock starts)
        layers = [Patches(3, 32, 4), Patches(32, 64, 2), Patches(64, 64, 2), Patches(64, 256, 2)]
        model = nn.Sequential(*layers, nn.Flatten(), nn.Linear(256, 10))
        for weight in self.weights(model).values():
            nn.init.orthogonal_(weight)
        model.scale = scale
        return model

    def quality(self, model, split):
        return accuracies(self, model, split)["certified"]

    def loss(self, model):
        images, labels = self.batch()
        margin = math.sqrt(2) * RADIUS * nn.functional.one_hot(labels, 10)
        logits = (model.scale * model(images) - margin) / TEMPERATURE
        return TEMPERATURE * nn.functional.cross_entropy(logits, labels)


def constrained(task, base, lr, scale, kind="Orthogonal()"):
    training = DENSE[base](task, lr, 0.0, task.model(scale))
    fw.constrain(training.optimizers[0], training.model, {"*.weight": kind})
    return training


def parametrised(task, base, lr, scale):
    """PyTorch's `orthogonal`, with the quickest of its maps."""
    model = task.model(scale)
    layers = [layer for layer in model.modules() if isinstance(layer, nn.Linear)]
    for layer in layers:
        parametrizations.orthogonal(layer, orthogonal_map="cayley")

    def finish(model):
        for layer in layers:
            parametrize.remove_parametrizations(layer.eval(), "weight")
        return model

    return replace(DENSE[base](task, lr, 0.0, model), finish=finish)


@torch.no_grad()
def _certify(task, model, split):
    """Return the bound, and for each image whether it is classified rightly and its certified radius."""
    bound = fw.lipschitz_bound(model, (3, 32, 32))
    logits = torch.cat([model(images) for images, _ in task.batches(split)])
    return bound, logits.argmax(1) == task.splits[split][1], fw.certified_radius(logits, bound)


def accuracies(task, model, split):
    bound, right, radii = _certify(task, model, split)
    shares = {"clean": right, "certified": right & (radii > RADIUS)}
    return {"bound": bound} | {name: 100 * each.double().mean().item() for name, each in shares.items()}


def _broken(model, images, labels, sizes):
    """Count the images whose class projected gradient ascent changes within the given ℓ2 sizes."""
    change, sizes = torch.zeros_like(images), sizes.view(-1, 1, 1, 1)
    broken, own = torch.zeros_like(labels, dtype=torch.bool), nn.functional.one_hot(labels, 10).bool()
    for length in (1, 1, 0.5, 0.25, 0.25, 0):
        logits = model(images + change.requires_grad_())
        broken |= logits.argmax(1) != labels
        if length:
            deficit = logits.masked_fill(own, -math.inf).amax(1) - logits[own]
            change = change.detach() + length * sizes * _unit(*torch.autograd.grad(deficit.sum(), change))
            change = _unit(change) * sizes
    return int(broken.sum())


def _unit(x):
    return nn.functional.normalize(x, dim=(1, 2, 3))


def attack(task, model):
    """Attack each certified test image at its own radius. As a control, try 500 at thrice that."""
    _, right, radii = _certify(task, model, "test")
    chosen = (right & (radii > RADIUS)).nonzero()[:, 0]
    images, labels = task.splits["test"]

    def broken(indices, factor):
        return _broken(model, images[indices] / 255 - 0.5, labels[indices], factor * radii[indices])

    sample = chosen[torch.randperm(len(chosen))[:500]]
    return {
        "attacked": len(chosen),
        "broken": sum(broken(part, 1) for part in chosen.split(250)),
        "broken at thrice, %": 100 * broken(sample, 3) / max(len(sample), 1),
    }
