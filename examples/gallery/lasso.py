"""LASSO: least squares in an ℓ1 ball. Active sets find the support, where vanilla steps zig-zag."""

import numpy as np

import torch_fw as fw

rng = np.random.default_rng(0)
A = rng.standard_normal((100, 400))
truth = np.zeros(400)
truth[:8] = rng.choice([-1, 1], 8)
b = A @ truth + 0.3 * rng.standard_normal(100)

results = {
    method: fw.minimize(fw.LeastSquares(A, b), np.zeros(400), fw.L1Ball(7), method=method, max_iter=500)
    for method in ("vanilla", "away", "blended_pairwise", "fully_corrective")
}
x = results["blended_pairwise"].x
print("support:", np.flatnonzero(x))
fw.plot_convergence(results, "lasso.png")
