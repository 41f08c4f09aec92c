"""The grid of sets. A new set is one line here: an instance, shapes that it takes, and its definition."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import torch

import torch_fw as fw


class Case(NamedTuple):
    set: fw.Constraint
    shapes: list
    #: (cvxpy, variable of the first shape) -> constraints, written from the definition alone.
    define: Any
    literal: bool = True


def _count(x):
    return math.prod(x.shape)


def _flat(cp, x):
    return cp.vec(x, order="C")


def _hull(cp, x, points):
    weights = cp.Variable(len(points), nonneg=True)
    return [cp.sum(weights) == 1, _flat(cp, x) == weights @ np.array(points, dtype=float)]


def _sum_of_supports(cp, x, groups, k, radius):
    """x is a sum of parts, each living on k groups, whose ℓ2 norms add up to at most the radius."""
    parts = []
    for chosen in itertools.combinations(groups, k):
        columns = np.eye(_count(x))[:, np.concatenate(chosen)]
        parts.append((columns, cp.Variable(columns.shape[1])))
    return [_flat(cp, x) == sum(c @ v for c, v in parts), sum(cp.norm(v) for _, v in parts) <= radius]


def _two_of_four(cp, x):
    pairs = list(itertools.combinations(range(4), 2))
    supports = [np.array([*first, *(4 + i for i in second)]) for first in pairs for second in pairs]
    return _sum_of_supports(cp, x, supports, 1, 2)


def _spectral_k_support(cp, x):
    # The variational form of McDonald, Pontil and Stamos (2014): min tr(XᵀΘ⁻¹X), 0 ≤ Θ ≤ I, tr Θ = k.
    theta = cp.Variable((3, 3), symmetric=True)
    return [cp.matrix_frac(x, theta) <= 4, theta << np.eye(3), cp.trace(theta) == 2]


def _root_of_weight(subset):
    return math.sqrt(
        sum(weight for weight, chosen in zip((1, 2, 3, 4), subset.tolist(), strict=True) if chosen)
    )


def _base_polytope(cp, x):
    subsets = np.array(list(itertools.product([False, True], repeat=4)))
    return [subsets @ x <= [_root_of_weight(subset) for subset in subsets], cp.sum(x) == math.sqrt(10)]


ANY = [(3, 4), (7,), (), (1,), (2, 3, 2, 2)]
MATRICES = [(3, 4), (5, 2), (1, 6), (4, 2, 2, 2)]
SQUARES = [(4, 4), (1, 1), (4, 2, 2)]
ATOMS = torch.randn(7, 5, generator=torch.Generator().manual_seed(1))
UPPER = torch.tensor([0.5, 1.0, 2.0, 3.0])
ROWS, LIMITS = np.array([[1.0, 2, 0, -1], [0, 1, 1, 1]]), np.array([1.0, 1.5])
EDGES = [(0, 1), (0, 2), (1, 2), (1, 3), (2, 3), (2, 3), (4, 3)]
PATHS = [
    [1, 0, 0, 1, 0, 0, 0],
    [1, 0, 1, 0, 1, 0, 0],
    [1, 0, 1, 0, 0, 1, 0],
    [0, 1, 0, 0, 1, 0, 0],
    [0, 1, 0, 0, 0, 1, 0],
]

CASES = {
    "linf": Case(fw.LinfBall(0.3), ANY, lambda cp, x: [cp.abs(x) <= 0.3]),
    "box": Case(fw.Box(-0.1, 0.7), ANY, lambda cp, x: [x >= -0.1, x <= 0.7]),
    "tensor_box": Case(
        fw.Box(0.1, UPPER), [(4,), (3, 4)], lambda cp, x: [x >= 0.1, x <= UPPER.numpy()], False
    ),
    "l1": Case(fw.L1Ball(2), ANY, lambda cp, x: [cp.sum(cp.abs(x)) <= 2]),
    "l2": Case(fw.L2Ball(2), ANY, lambda cp, x: [cp.norm(x, "fro") <= 2]),
    "l1.5": Case(fw.LpBall(2, 1.5), ANY, lambda cp, x: [cp.pnorm(_flat(cp, x), 1.5) <= 2]),
    "l4": Case(fw.LpBall(1, 4), ANY, lambda cp, x: [cp.pnorm(_flat(cp, x), 4) <= 1]),
    "lp_inf": Case(fw.LpBall(0.7, math.inf), ANY, lambda cp, x: [cp.abs(x) <= 0.7]),
    "simplex": Case(fw.Simplex(2), ANY, lambda cp, x: [x >= 0, cp.sum(x) == 2]),
    "solid_simplex": Case(fw.Simplex(equality=False), ANY, lambda cp, x: [x >= 0, cp.sum(x) <= 1]),
    "k_sparse": Case(
        fw.KSparsePolytope(0.7, 3), ANY, lambda cp, x: [cp.abs(x) <= 0.7, cp.sum(cp.abs(x)) <= 2.1]
    ),
    "k_share": Case(fw.KSparsePolytope(1, 0.5), ANY, lambda cp, x: [cp.abs(x) <= 1, cp.sum(cp.abs(x)) <= 6]),
    "k_support": Case(
        fw.KSupportBall(2, 3),
        [(6,), *ANY],
        lambda cp, x: _sum_of_supports(cp, x, np.arange(6)[:, None], 3, 2),
    ),
    "group": Case(
        fw.GroupKSupportBall(2, 2),
        ANY,
        lambda cp, x: _sum_of_supports(cp, x, np.arange(12).reshape(3, 4), 2, 2),
    ),
    "n_of_m": Case(fw.NMSupportBall(2), [(2, 4), (8,), (2, 4, 2, 1)], _two_of_four),
    "nuclear": Case(fw.NuclearBall(2), MATRICES, lambda cp, x: [cp.normNuc(x) <= 2]),
    "spectral": Case(fw.SpectralBall(0.7), MATRICES, lambda cp, x: [cp.sigma_max(x) <= 0.7]),
    "newton_schulz": Case(fw.SpectralBall(0.7, tol=1e-6), MATRICES, lambda cp, x: [cp.sigma_max(x) <= 0.7]),
    "schatten": Case(fw.SchattenBall(2, 2), MATRICES, lambda cp, x: [cp.norm(x, "fro") <= 2]),
    "spectral_k": Case(fw.SpectralKSupportBall(2, 2), MATRICES, _spectral_k_support),
    "spectrahedron": Case(fw.Spectrahedron(2), SQUARES, lambda cp, x: [x == x.T, x >> 0, cp.trace(x) == 2]),
    "birkhoff": Case(fw.Birkhoff(), SQUARES, lambda cp, x: [x >= 0, cp.sum(x, 0) == 1, cp.sum(x, 1) == 1]),
    "permutahedron": Case(
        fw.Permutahedron(),
        [(4,), *ANY],
        lambda cp, x: _hull(cp, x, list(itertools.permutations([1, 2, 3, 4]))),
    ),
    "weighted": Case(
        fw.Permutahedron([0.3, -1, 0.3, 2]),
        [(4,), (2, 2)],
        lambda cp, x: _hull(cp, x, list(itertools.permutations([0.3, -1, 0.3, 2]))),
    ),
    "hull": Case(fw.ConvexHull(ATOMS), [(5,)], lambda cp, x: _hull(cp, x, ATOMS.tolist()), False),
    "flow": Case(
        fw.FlowPolytope(EDGES, 0, 3, demand=2), [(7,)], lambda cp, x: _hull(cp, x, 2 * np.array(PATHS))
    ),
    "base": Case(fw.BasePolytope(_root_of_weight), [(4,), (2, 2)], _base_polytope, False),
    "polytope": Case(
        fw.Polytope(ROWS, LIMITS, [[1, 1, 1, 1]], [1], bounds=(-1, 1)),
        [(4,), (2, 2)],
        lambda cp, x: [ROWS @ x <= LIMITS, cp.sum(x) == 1, cp.abs(x) <= 1],
        False,
    ),
    "max_norm": Case(
        fw.PerSlice(fw.L2Ball(0.7)), [(3, 4), (5,), (2, 3, 2, 2)], lambda cp, x: [cp.norm(x, axis=1) <= 0.7]
    ),
    "columns": Case(
        fw.PerSlice(fw.Simplex(), dim=-1), [(3, 4), (2, 3, 2)], lambda cp, x: [x >= 0, cp.sum(x, 0) == 1]
    ),
    "blocks": Case(
        fw.Blocks(fw.SpectralBall(0.7), 2),
        [(4, 3), (2, 3, 2, 2)],
        lambda cp, x: [cp.sigma_max(x[:2]) <= 0.7, cp.sigma_max(x[2:]) <= 0.7],
    ),
    "uneven_blocks": Case(
        fw.Blocks(fw.L1Ball(1), [2, 1, 1], dim=-1),
        [(3, 4), (4,)],
        lambda cp, x: [cp.sum(cp.abs(x[:, part])) <= 1 for part in (slice(2), 2, 3)],
    ),
    "shifted": Case(fw.Shifted(fw.L1Ball(1), 0.3), ANY, lambda cp, x: [cp.sum(cp.abs(x - 0.3)) <= 1]),
    "centred": Case(
        fw.Shifted(fw.L2Ball(1), UPPER),
        [(4,), (3, 4)],
        lambda cp, x: [cp.norm(x - UPPER.numpy()) <= 1],
        False,
    ),
    "positive_ball": Case(
        fw.NonNegative() & fw.L2Ball(2), ANY, lambda cp, x: [x >= 0, cp.norm(x, "fro") <= 2]
    ),
    "product": Case(
        fw.Product([fw.Simplex(), fw.NuclearBall(1)], [3, (2, 2)]),
        [(7,)],
        lambda cp, x: [x[:3] >= 0, cp.sum(x[:3]) == 1, cp.normNuc(cp.reshape(x[3:], (2, 2), order="C")) <= 1],
    ),
}

TRIANGLE = torch.ones(3, 4).tril().bool()
FLOORS = torch.tensor([-math.inf, 0.5, -1, 0])
#: Convex sets with a projection and no oracle.
PROJECTED = {
    "non_negative": Case(fw.NonNegative(), ANY, lambda cp, x: [x >= 0]),
    "at_most": Case(fw.Box(-math.inf, -0.1), ANY, lambda cp, x: [x <= -0.1]),
    "floors": Case(
        fw.Box(FLOORS, math.inf), [(3, 4)], lambda cp, x: [x[:, 1:] >= FLOORS[None, 1:].numpy()], False
    ),
    "masked": Case(
        fw.Masked(TRIANGLE), [(3, 4), (2, 3, 4)], lambda cp, x: [x[~TRIANGLE.numpy()] == 0], False
    ),
    "increasing": Case(fw.Increasing(), [(3, 4), (7,), (1,)], lambda cp, x: [cp.diff(x, axis=1) >= 0]),
    "down_columns": Case(fw.Increasing(0), [(3, 4), (3, 2, 2)], lambda cp, x: [cp.diff(x, axis=0) >= 0]),
    "symmetric": Case(fw.Symmetric(), SQUARES, lambda cp, x: [x == x.T]),
    "skew": Case(fw.Skew(), SQUARES, lambda cp, x: [x == -x.T]),
    "sum": Case(fw.Sum(1), ANY, lambda cp, x: [cp.sum(x) == 1]),
    "long_short": Case(
        fw.Sum(0) & fw.Box(-0.3, math.inf), [(3, 4)], lambda cp, x: [cp.sum(x) == 0, x >= -0.3]
    ),
    "output_sums": Case(fw.PerOutput(fw.Sum(0)), [(3, 4), (2, 3, 2)], lambda cp, x: [cp.sum(x, 1) == 0]),
    "semidefinite": Case(fw.PositiveSemidefinite(), SQUARES, lambda cp, x: [x == x.T, x >> 0]),
    "definite": Case(fw.PositiveSemidefinite(0.1), SQUARES, lambda cp, x: [x == x.T, x >> 0.1 * np.eye(4)]),
    "two_boxes": Case(
        fw.Masked(TRIANGLE) & fw.NonNegative(),
        [(3, 4)],
        lambda cp, x: [x >= 0, x[~TRIANGLE.numpy()] == 0],
        False,
    ),
    "ramp": Case(
        fw.Increasing() & fw.Box(0, 1),
        [(3, 4), (7,)],
        lambda cp, x: [cp.diff(x, axis=1) >= 0, x >= 0, x <= 1],
    ),
    "graph": Case(
        fw.Masked(TRIANGLE) & fw.PerSlice(fw.Simplex()),
        [(3, 4)],
        lambda cp, x: [x >= 0, cp.sum(x, 1) == 1, x[~TRIANGLE.numpy()] == 0],
        False,
    ),
    "two_balls": Case(
        fw.L2Ball(1) & fw.LinfBall(0.6), [(2, 2)], lambda cp, x: [cp.norm(x, "fro") <= 1, cp.abs(x) <= 0.6]
    ),
    "capped_simplex": Case(
        fw.Simplex(2) & fw.Box(0.05, 0.5), [(3, 4)], lambda cp, x: [x >= 0.05, x <= 0.5, cp.sum(x) == 2]
    ),
}
STRUCTURES = [
    fw.UnitNorm(0),
    fw.UnitNorm((1, -1)),
    fw.Orthogonal(),
    fw.Blocks(fw.Orthogonal(), 2),
    fw.Sphere(2),
    fw.Rotation(),
]
#: Those that make a layer smaller.
SMALLER = [fw.Sparse(0.7), fw.Sparse("2:4"), fw.LowRank(2), *map(fw.Quantized, (2, 3, 16))]
SMALLER += [fw.Sparse(0.5, block=(2, 2)), fw.Integers(3, 4), fw.Sparse("2:4") & fw.Integers(4, 4)]

#: The sets in which an entry without a gradient may have to grow, since others' sum or place is fixed.
FIXED_SUMS = {
    *("simplex", "columns", "product", "spectrahedron", "birkhoff", "permutahedron", "weighted"),
    *("hull", "flow", "base", "polytope"),
}


class Ellipsoid(fw.Constraint):
    """A user's set with nothing but an oracle: Σ (x/a)² ≤ 1 for a = 1, 2, 3, …"""

    def axes(self, x):
        return torch.arange(1, x.numel() + 1, dtype=x.dtype, device=x.device).view(x.shape)

    def lmo(self, direction):
        stretched = self.axes(direction) * direction
        return -self.axes(direction) * stretched / stretched.norm().clamp(min=1e-30)


class CheckedEllipsoid(Ellipsoid):
    def contains(self, x):
        return bool((x / self.axes(x)).norm() <= 1 + 1e-5)
