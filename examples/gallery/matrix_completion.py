"""Matrix completion in a nuclear ball, whose oracle needs only the top singular pair."""

import matplotlib.pyplot as plt
import torch

import torch_fw as fw

torch.manual_seed(0)
truth = torch.randn(40, 2, dtype=torch.float64) @ torch.randn(2, 50, dtype=torch.float64)
seen = torch.rand(40, 50) < 0.5

ball = fw.NuclearBall(torch.linalg.matrix_norm(truth, "nuc"))
result = fw.minimize(lambda x: (x - truth)[seen].square().sum() / 2, torch.zeros_like(truth), ball, tol=0.1)
print(f"relative error on the hidden entries: {(result.x - truth)[~seen].norm() / truth[~seen].norm():.2%}")

pictures = {"seen": truth.where(seen, torch.nan), "completed": result.x, "truth": truth}
for axes, (title, matrix) in zip(plt.subplots(1, 3, figsize=(10, 3))[1], pictures.items(), strict=True):
    axes.imshow(matrix, vmin=-4, vmax=4)
    axes.set_title(title)
plt.savefig("matrix_completion.png")
