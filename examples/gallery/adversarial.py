"""An adversarial attack on the digits recipe's model: every pixel may move by 0.2, and stays in [0, 1]."""

import matplotlib.pyplot as plt
import torch

import torch_fw as fw
from torch_fw.recipes.config import load_config
from torch_fw.recipes.data import load_data
from torch_fw.recipes.models import build_model
from torch_fw.recipes.training.train import train

config = load_config("digits")
train(config, "runs/digits")  # does nothing if `make demo` has been there
model = build_model(config.model, (1, 8, 8), 10).eval()
model.load_state_dict(torch.load("runs/digits/checkpoint.pt", "cpu", weights_only=True)["model"])
images, labels = load_data(config.data).splits["test"].batch(torch.arange(8))

allowed = fw.Box((images - 0.2).clamp(min=0), (images + 0.2).clamp(max=1))
result = fw.minimize(
    lambda x: -torch.nn.functional.cross_entropy(model(x), labels),
    images,
    allowed,
    method="vanilla",
    step="diminishing",
    max_iter=30,
)
print(f"{(model(result.x).argmax(1) != labels).sum()} of {len(labels)} images are now misread")

for row, batch in zip(plt.subplots(2, 8, figsize=(10, 3.2))[1], (images, result.x), strict=True):
    for axes, image, guess in zip(row, batch, model(batch).argmax(1), strict=True):
        axes.imshow(image[0], cmap="gray_r", vmin=0, vmax=1)
        axes.set(title=f"reads {guess}", xticks=[], yticks=[])
plt.savefig("adversarial.png")
