"""Submodular minimisation: the negative entries of the base polytope's minimum-norm point are a minimiser.

Here the function is a cut, which splits a noisy signal into stretches of on and off.
"""

import matplotlib.pyplot as plt
import torch

import torch_fw as fw

torch.manual_seed(0)
n = 40
signal = torch.sin(torch.arange(n, dtype=torch.float64) / 4).sign() + torch.randn(n, dtype=torch.float64)


def cost(on):
    return (on[1:] != on[:-1]).sum() * 1.5 - signal[on].sum()


polytope = fw.BasePolytope(cost)
result = fw.minimize(fw.Quadratic(1.0), polytope.lmo(signal), polytope, method="fully_corrective", tol=1e-10)
on = result.x < 0
print(f"least cost {cost(on):.3f}, from {result.nlmo} oracle calls instead of 2^{n} subsets")

plt.plot(signal, ".", label="signal")
plt.step(range(n), 2 * on - 1, where="mid", label="best split")
plt.legend()
plt.savefig("submodular.png")
