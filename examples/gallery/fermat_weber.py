"""The Fermat-Weber problem: place a depot near some points and far from others, as a difference f − g.

The attraction is in squared distances, since f must be smooth. The repulsion g need not be.
"""

import matplotlib.pyplot as plt
import torch

import torch_fw as fw

attracting = torch.tensor([[0.0, 0], [3, 1], [1, 3], [-1, 2]], dtype=torch.float64)
repelling = torch.tensor([[1.0, 1.2], [2, 2], [-1, -1]], dtype=torch.float64)


def f(x):
    return (x[..., None, :] - attracting).square().sum((-1, -2)) / 2


def g(x):
    return 3 * (x[..., None, :] - repelling).norm(dim=-1).sum(-1)


paths, results = {}, {}
for method in ("dcfw", "adaptive", "finite_difference"):
    paths[method] = []
    start = torch.tensor([-2.0, 0], dtype=torch.float64)
    results[method] = fw.minimize_dc(
        f, g, start, fw.Box(-2, 5), method=method, tol=1e-4, callback=paths[method].append
    )
    print(f"{method}: {results[method].fun:.5f} at {results[method].x.numpy().round(3)}")

grid = torch.cartesian_prod(*[torch.linspace(-2, 5, 501, dtype=torch.float64)] * 2).view(501, 501, 2)
plt.contour(*grid.unbind(-1), f(grid) - g(grid), 30, colors="0.8", linewidths=0.7)
plt.plot(*attracting.T, "g^", label="attracting")
plt.plot(*repelling.T, "rv", label="repelling")
for method, path in paths.items():
    plt.plot(*torch.stack([point.x for point in path]).T, ".-", label=method)
plt.legend()
plt.savefig("fermat_weber.png")
