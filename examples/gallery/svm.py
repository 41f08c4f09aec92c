"""The dual of a kernel SVM with no intercept: a quadratic on a box."""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import make_moons
from sklearn.metrics.pairwise import rbf_kernel

import torch_fw as fw

points, classes = make_moons(80, noise=0.2, random_state=0)
signs, C = 2.0 * classes - 1, 2.0
Q = np.outer(signs, signs) * rbf_kernel(points, gamma=2)
result = fw.minimize(
    fw.Quadratic(Q, -1.0), np.zeros(len(signs)), fw.Box(0, C), method="fully_corrective", tol=1e-4
)
support = result.x > 1e-3
print(f"dual value {-result.fun:.4f}, with {support.sum()} support vectors")

grid = np.stack(np.meshgrid(np.linspace(-1.7, 2.7, 100), np.linspace(-1.2, 1.7, 100)), -1)
decision = rbf_kernel(grid.reshape(-1, 2), points, gamma=2) @ (signs * result.x)
plt.contour(
    *grid.transpose(2, 0, 1), decision.reshape(100, 100), [-1, 0, 1], colors="k", linewidths=[0.5, 2, 0.5]
)
plt.scatter(*points.T, c=signs, s=np.where(support, 60, 12), cmap="coolwarm")
plt.savefig("svm.png")
