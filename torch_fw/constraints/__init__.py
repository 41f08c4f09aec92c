"""Convex sets and their oracles."""

from ._balls import L1Ball, L2Ball, LpBall
from ._base import Constraint, LowRankVertex, SparseVertex
from ._box import Box, LinfBall
from ._composite import Blocks, PerSlice, Product, Shifted
from ._matrix import NuclearBall, SchattenBall, Spectrahedron, SpectralBall, SpectralKSupportBall
from ._permutations import BasePolytope, Birkhoff, Permutahedron
from ._polytopes import ConvexHull, FlowPolytope, Polytope
from ._simplex import Simplex
from ._sparse import GroupKSupportBall, KSparsePolytope, KSupportBall, NMSupportBall
from .text import parse_constraint

__all__ = [
    "BasePolytope",
    "Birkhoff",
    "Blocks",
    "Box",
    "Constraint",
    "ConvexHull",
    "FlowPolytope",
    "GroupKSupportBall",
    "KSparsePolytope",
    "KSupportBall",
    "L1Ball",
    "L2Ball",
    "LinfBall",
    "LowRankVertex",
    "LpBall",
    "NMSupportBall",
    "NuclearBall",
    "PerSlice",
    "Permutahedron",
    "Polytope",
    "Product",
    "SchattenBall",
    "Shifted",
    "Simplex",
    "SparseVertex",
    "Spectrahedron",
    "SpectralBall",
    "SpectralKSupportBall",
    "parse_constraint",
]
