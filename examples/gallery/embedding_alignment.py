"""Align two tables of embeddings, with a tenth of the second seen, as in a later version of Maskan et al.

W stays in the unit spectral ball, and a reward for its nuclear norm drives it towards an orthogonal matrix.
That reward is a g that is not smooth. Their tables have 300 dimensions and 10,000 words; ours are made here.
"""

import matplotlib.pyplot as plt
import torch

import torch_fw as fw

torch.manual_seed(0)
dimensions, words, reward = 30, 1000, 1e-4
truth = torch.linalg.qr(torch.randn(dimensions, dimensions, dtype=torch.float64)).Q
first = torch.randn(dimensions, words, dtype=torch.float64) / dimensions**0.5
second = truth @ first + 0.1 * torch.randn_like(first) / dimensions**0.5
seen = torch.rand(dimensions, words) < 0.1


def f(w):
    return (seen * (w @ first - second)).square().sum() / (2 * words)


def g(w):
    return reward * torch.linalg.matrix_norm(w, "nuc")


results, start = {}, torch.zeros_like(truth)
for method, label in {"dcfw": "DC-FW", "adaptive": "Díaz Millán et al."}.items():
    # `lipschitz` is the least curvature that the second method assumes. That of f is near 0.1/dimensions.
    result = fw.minimize_dc(
        f, g, start, fw.SpectralBall(1), method=method, inner="vanilla", lipschitz=1e-4, tol=1e-5
    )
    error = (result.x - truth).norm() / truth.norm()
    print(f"{label}: {result.fun:.7f}, {error:.1%} from the true map")
    print(f"  after {result.nlmo} oracle calls and {result.nsubgradients} subgradients of g")
    plt.loglog(result.history["nlmo"], result.history["gap"], label=label)
    results[method] = result
plt.xlabel("oracle calls")
plt.ylabel("gap")
plt.legend()
plt.savefig("embedding_alignment.png")
