"""The polar factor U·Vᵀ from matrix products alone."""

import math

import torch
from torch import Tensor


def _newton_schulz_steps(tol: float) -> list[tuple[float, float]]:
    """Return the (a, b) of the cubics a·σ + b·σ³ that bring every σ in [tol, 1] to within tol of 1.

    This is the scaled iteration of Chen and Chow (2014). Each cubic maps [0, 1] into [0, 1], so unlike
    faster-growing polynomials it never overshoots.
    """
    steps: list[tuple[float, float]] = []
    floor = min(tol, 0.5)
    while not steps or 1 - floor > max(tol, 1e-12):
        scale = math.sqrt(3 / (1 + floor + floor**2))
        steps.append((1.5 * scale, -0.5 * scale**3))
        floor = steps[-1][0] * floor + steps[-1][1] * floor**3
    return steps


def polar_factor(x: Tensor, tol: float) -> Tensor:
    """Return about U·Vᵀ for x = U·Σ·Vᵀ, with no singular value above 1. The largest entry of x is 1 or 0."""
    if x.shape[1] > x.shape[2]:
        return polar_factor(x.mT, tol).mT
    gram = x @ x.mT
    # ‖XXᵀ‖_F bounds the top singular value's square; the margin covers rounding.
    bound = (1.01 * torch.linalg.matrix_norm(gram, keepdim=True)).clamp_(min=1)
    gram, steps = gram / bound, _newton_schulz_steps(tol)
    # For a wide matrix it is cheaper to multiply the small factors together and apply them once. That
    # magnifies the rounding in XXᵀ by the squared growth, so the answer shrinks by as much to stay inside.
    rounding = 8 * torch.finfo(x.dtype).eps * math.prod(a for a, _ in steps) ** 2
    if x.shape[2] >= 2 * x.shape[1] and rounding < tol / 4:
        product = None
        for count, (a, b) in enumerate(steps, 1):
            factor = gram * b
            factor.diagonal(dim1=1, dim2=2).add_(a)
            product = factor if product is None else factor @ product
            if count < len(steps):
                gram = factor @ gram @ factor
        return (product * (bound.rsqrt() * (1 - rounding))) @ x
    x = x * bound.rsqrt()
    for count, (a, b) in enumerate(steps):
        x = torch.baddbmm(x, x @ x.mT if count else gram, x, beta=a, alpha=b)
    return x
