"""The minimum enclosing ball. Its dual is a quadratic on the simplex, and the active set is a core set."""

import matplotlib.pyplot as plt
import numpy as np

import torch_fw as fw

points = np.random.default_rng(0).standard_normal((300, 2))
dual = fw.Quadratic(2 * points @ points.T, -(points**2).sum(1))
result = fw.minimize(dual, np.eye(len(points))[0], fw.Simplex(), tol=1e-9)
center, radius, core = result.x @ points, np.sqrt(-result.fun), points[result.x > 1e-9]
print(f"radius {radius:.4f}, held by {len(core)} points")

plt.plot(*points.T, ".")
plt.plot(*core.T, "o")
plt.gca().add_patch(plt.Circle(center, radius, fill=False))
plt.axis("equal")
plt.savefig("enclosing_ball.png")
