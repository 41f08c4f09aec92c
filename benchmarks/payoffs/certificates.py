"""Certified accuracy at an ℓ2 radius of 36/255, with every certificate attacked."""

import math

import torch
from harness import Side, Training, compare, trials
from images import Images
from methods import adamw_for, others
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


class Certified(Images):
    name, steps, batch_size = "certified", 500, 256

    def model(self, scale=1.0):
        """`scale` multiplies the logits in the loss. A smaller one asks for wider margins."""
        self.splits  # noqa: B018 (read the data before the clock starts)
        layers = [Patches(3, 32, 4), Patches(32, 64, 2), Patches(64, 64, 2), Patches(64, 256, 2)]
        model = nn.Sequential(*layers, nn.Flatten(), nn.Linear(256, 10))
        for weight in self.weights(model).values():
            nn.init.orthogonal_(weight)
        model.scale = scale
        return model

    def loss(self, model):
        images, labels = self.batch()
        margin = math.sqrt(2) * RADIUS * nn.functional.one_hot(labels, 10)
        logits = (model.scale * model(images) - margin) / TEMPERATURE
        return TEMPERATURE * nn.functional.cross_entropy(logits, labels)


def spectral_balls(task, lr, scale, lift=True):
    """`StochasticFW` in unit spectral balls. `lift` raises the singular values towards 1 after each step."""
    model = task.model(scale)
    weights = list(task.weights(model).values())

    def raise_singular_values(progress):
        for weight in weights if lift else ():
            w = weight.data if len(weight) > weight.shape[1] else weight.data.T
            w.copy_(torch.addmm(w, w, w.T @ w, beta=1.5, alpha=-0.5))

    options = {"constraint": fw.SpectralBall(1, steps=4), "rescale": None, "momentum": 0.8, "nesterov": True}
    optimizers = [fw.StochasticFW(weights, lr, **options), adamw_for(others(model, weights), 0.004)]
    return Training(model, optimizers, after_step=raise_singular_values)


def _parametrised(task, register, lr, scale):
    model = task.model(scale)
    layers = [layer for layer in model.modules() if isinstance(layer, nn.Linear)]
    for layer in layers:
        register(layer)

    def finish(model):
        for layer in layers:
            parametrize.remove_parametrizations(layer.eval(), "weight")
        return model

    return Training(model, [adamw_for(model.parameters(), lr)], finish=finish)


def spectral_norm(task, lr, scale):
    return _parametrised(task, parametrizations.spectral_norm, lr, scale)


def orthogonal(task, lr, map, scale):
    return _parametrised(
        task, lambda layer: parametrizations.orthogonal(layer, orthogonal_map=map), lr, scale
    )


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


def certified(**options):
    balls = trials("lr scale", (0.03, 0.15), (0.1, 0.15), (0.1, 0.1), (0.2, 0.15), (0.07, 0.2))
    unlifted = trials("lr scale", (0.03, 1.0), (0.015, 1.0), (0.015, 0.4), (0.005, 0.4), (0.03, 0.4))
    norms = trials("lr scale", (0.0004, 0.15), (0.001, 0.25), (0.001, 0.1), (0.003, 0.15), (0.008, 0.15))
    maps = trials("lr scale", (0.003, 0.15), (0.008, 0.15), (0.008, 0.1), (0.02, 0.15), (0.04, 0.15))
    sides = [
        Side("StochasticFW, spectral balls, lifted", spectral_balls, balls),
        Side("StochasticFW, spectral balls", spectral_balls, [each | {"lift": False} for each in unlifted]),
        Side("spectral_norm", spectral_norm, norms),
        Side("orthogonal", orthogonal, [each | {"map": "cayley"} for each in maps]),
    ]
    return compare(
        Certified(**options),
        sides,
        lambda run: run.measure(accuracies, "validation")["certified"],
        lambda run: run.measure(accuracies, "test") | run.measure(attack),
    )
