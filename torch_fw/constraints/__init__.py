"""Sets, their oracles and their projections."""

from ._balls import L1Ball, L2Ball, LpBall
from ._base import Constraint, LowRankVertex, SparseVertex
from ._box import Box, LinfBall, Masked, NonNegative
from ._composite import Blocks, PerOutput, PerSlice, Product, Shifted
from ._cones import Increasing, PositiveSemidefinite, Skew, Symmetric
from ._integers import Integers
from ._integers import SparseIntegers as SparseIntegers  # what `Sparse & Integers` gives
from ._intersection import Intersection
from ._linear import Sum
from ._matrix import NuclearBall, SchattenBall, Spectrahedron, SpectralBall, SpectralKSupportBall
from ._permutations import BasePolytope, Birkhoff, Permutahedron
from ._polytopes import ConvexHull, FlowPolytope, Polytope
from ._simplex import Simplex
from ._sparse import GroupKSupportBall, KSparsePolytope, KSupportBall, NMSupportBall
from ._spheres import Orthogonal, Rotation, Sphere, UnitNorm
from ._structures import LowRank, Quantized, Sparse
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
    "Increasing",
    "Integers",
    "Intersection",
    "KSparsePolytope",
    "KSupportBall",
    "L1Ball",
    "L2Ball",
    "LinfBall",
    "LowRank",
    "LowRankVertex",
    "LpBall",
    "Masked",
    "NMSupportBall",
    "NonNegative",
    "NuclearBall",
    "Orthogonal",
    "PerOutput",
    "PerSlice",
    "Permutahedron",
    "Polytope",
    "PositiveSemidefinite",
    "Product",
    "Quantized",
    "Rotation",
    "SchattenBall",
    "Shifted",
    "Simplex",
    "Skew",
    "Sparse",
    "SparseVertex",
    "Spectrahedron",
    "SpectralBall",
    "SpectralKSupportBall",
    "Sphere",
    "Sum",
    "Symmetric",
    "UnitNorm",
    "parse_constraint",
]
