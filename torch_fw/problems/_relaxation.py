"""Relax to the Birkhoff polytope, descend, and round (Maskan et al., 2025, section 5.1 and appendix A)."""

import numpy as np
import torch
from torch import Tensor

from ..constraints import Birkhoff
from ..solvers import Iterate, Quadratic, Result, minimize, minimize_dc
from ..solvers.parts import SparseAtom
from ._instance import Instance

_GAP_SHARE = 1e-3  # the paper stops at this share of the first gap
_INNER_STEPS = 10_000  # the most that its authors' code gives one subproblem


class _Form(Quadratic):
    """⟨AX, XB⟩ for sign 0, and ¼‖AX ± XB‖² for sign ±1 (decomposition 14), plus ⟨linear, X⟩.

    Its Hessian is X ↦ Aᵀ·left + right·Bᵀ, where left and right are made of AX and XB.
    """

    def __init__(self, instance: Instance, sign: int, linear: np.ndarray | float) -> None:
        self.a, self.b, self.sign = torch.from_numpy(instance.a), torch.from_numpy(instance.b), sign
        super().__init__(0.0, linear)

    def _combine(self, ax: Tensor, xb: Tensor) -> Tensor:
        if self.sign == 0:
            return torch.addmm(self.a.T @ xb, ax, self.b.T)
        both = torch.add(ax, xb, alpha=self.sign)
        return torch.addmm(self.a.T @ both, both, self.b.T, beta=0.5, alpha=self.sign / 2)

    def apply(self, x: Tensor) -> Tensor:
        return self._combine(self.a @ x, x @ self.b)

    def apply_sparse(self, atom: SparseAtom) -> Tensor:
        permutation = atom.data.indices % len(self.a)  # a product with a permutation matrix is indexing
        return self._combine(
            self.a.index_select(1, permutation.argsort()), self.b.index_select(0, permutation)
        )


def first_gap(instance: Instance, x: Tensor) -> float:
    return minimize(_Form(instance, 0, instance.linear), x, Birkhoff(), method="vanilla", max_iter=0).gap


def noisy_start(n: int, noise: float, rng: np.random.Generator) -> Tensor:
    """Return a doubly stochastic matrix near the centre plus Gaussian noise, by alternating projections."""
    x = 1 / n + noise * rng.standard_normal((n, n))
    for _ in range(20):
        x = x - x.mean(0) - x.mean(1, keepdims=True) + x.mean() + 1 / n
        if x.min() >= 0:
            break
        x = x.clip(0)
    return Birkhoff().repair(torch.from_numpy(x))


def relax(instance: Instance, x0: Tensor, method: str, oracle_calls: int, seconds: float | None) -> Result:
    """Descend from `x0` by Frank-Wolfe or DC-FW, for about `oracle_calls` at most."""
    # ⟨AX, XB⟩ does not change when A and B trade a factor, but decomposition 14 is tightest when they match.
    norms = np.linalg.norm(instance.a), np.linalg.norm(instance.b)
    if min(norms) > 0:
        factor = np.sqrt(norms[1] / norms[0])
        instance = Instance(instance.a * factor, instance.b / factor, instance.linear)
    tol = _GAP_SHARE * first_gap(instance, x0)
    if method == "fw":
        objective = _Form(instance, 0, instance.linear)
        return minimize(
            objective, x0, Birkhoff(), method="vanilla", tol=tol, max_iter=oracle_calls, time_limit=seconds
        )

    def spent(state: Iterate) -> bool:
        return state.nlmo >= oracle_calls

    f, g = _Form(instance, 1, instance.linear), _Form(instance, -1, 0.0)
    return minimize_dc(
        f,
        g,
        x0,
        Birkhoff(),
        inner="vanilla",
        tol=tol,
        max_iter=oracle_calls,
        max_inner_steps=max(1, min(oracle_calls // 10, _INNER_STEPS)),
        callback=spent,
        time_limit=seconds,
    )


def rounded(x: Tensor) -> np.ndarray:
    """Return the permutation nearest to `x`."""
    return Birkhoff().lmo(-x).argmax(1).numpy()
