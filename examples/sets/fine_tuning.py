"""Fine-tuning within a ball around the pretrained weights: learn slanted digits, keep upright ones."""

import copy

import matplotlib.pyplot as plt
import torch
from common import TRAIN, VALIDATION, accuracy, adamw, constrained, draw, fit, save, tuned

import torch_fw as fw


def slanted(data, shear=0.6):
    images = data[0].view(-1, 1, 8, 8)
    transform = torch.tensor([[1, shear, 0], [0, 1, 0]]).expand(len(images), 2, 3)
    grid = torch.nn.functional.affine_grid(transform, images.shape, align_corners=False)
    return torch.nn.functional.grid_sample(images, grid, align_corners=False).flatten(1), data[1]


def both_tasks(model, data):
    return (accuracy(model, data) + accuracy(model, slanted(data))) / 2


def within(radius):
    return constrained(fw.AdamFW, 1e-3, fw.Rule("*", fw.L2Ball(radius), centered=True))


pretrained = fit(adamw(0.3), 0)
print(f"before: {accuracy(pretrained, slanted(VALIDATION)):.1%} on slanted validation digits")
methods = {
    "ℓ2 ball": {f"radius {radius}": within(radius) for radius in (0.5, 0.25, 0.75, 1, 1.25, 1.5)},
    # A small learning rate is the usual way to stay near, so the baseline tunes that as well.
    "AdamW": {
        f"lr {lr}, decay {decay}": adamw(decay, lr) for lr in (1e-3, 3e-4, 1e-4) for decay in (0.01, 1)
    },
}
options = {"build_model": lambda: copy.deepcopy(pretrained).requires_grad_(), "data": slanted(TRAIN)}
models = {name: tuned(name, each, both_tasks, **options) for name, each in methods.items()}
moves = {
    name: max(
        (p - start).norm().item()
        for p, start in zip(seeds[0].parameters(), pretrained.parameters(), strict=True)
    )
    for name, seeds in models.items()
}
print("farthest move of a tensor:", {name: round(move, 3) for name, move in moves.items()})
axes = plt.subplots(figsize=(6, 4))[1]
results = draw(
    axes,
    [tenths / 10 for tenths in range(9)],
    {"pretrained": [pretrained], **models},
    lambda model, data, shear: accuracy(model, slanted(data, shear)),
    shown=(0, 0.6),
)
axes.set_xlabel("slant (pretrained at 0, fine-tuned at 0.6)")
save("fine_tuning.png")
