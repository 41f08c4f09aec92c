"""Maximum clique: each local maximum of xᵀ(A + I/2)x on the simplex is uniform on a maximal clique."""

import matplotlib.pyplot as plt
import numpy as np

import torch_fw as fw

rng = np.random.default_rng(0)
n = 60
adjacent = np.triu(rng.random((n, n)) < 0.3, 1)
planted = rng.choice(n, 10, replace=False)
adjacent[np.ix_(planted, planted)] = True
adjacent = (adjacent | adjacent.T) & ~np.eye(n, dtype=bool)

objective = fw.Quadratic(-2.0 * adjacent - np.eye(n))
runs = [fw.minimize(objective, rng.dirichlet(np.full(n, 20)), fw.Simplex(), method="away") for _ in range(10)]
clique = np.flatnonzero(min(runs, key=lambda run: run.fun).x > 1e-4)
print("clique:", clique)

nodes = np.exp(2j * np.pi * np.arange(n) / n)
for edge in np.argwhere(np.triu(adjacent)):
    style = (
        {"color": "C3", "zorder": 3} if np.isin(edge, clique).all() else {"color": "0.85", "linewidth": 0.5}
    )
    plt.plot(nodes[edge].real, nodes[edge].imag, **style)
plt.gca().set(aspect=1, xticks=[], yticks=[], title=f"A clique of {len(clique)} among {n} nodes")
plt.savefig("max_clique.png")
