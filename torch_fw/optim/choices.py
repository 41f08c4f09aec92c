"""How the optimizers treat each set. The sets themselves state only their geometry."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from .. import constraints as sets
from ..constraints.adapter import as_stacked
from ..constraints.stacked import StackedSet


class Choices(NamedTuple):
    #: `subproblem="auto"` runs the inner loop although there is a projection.
    loops: bool = False
    #: One reduction tests membership, so every step does.
    tested: bool = False
    #: An oracle call costs enough for ranks that hold the same weights to divide them.
    costly: bool = False
    #: For a structure, how hard `constrain` pulls the hidden weights towards it.
    pull: float = 0.0
    #: A projection reuses the singular vectors of an earlier one.
    keeps_basis: bool = False


_BY_ONE_NORM = (sets.L1Ball, sets.L2Ball, sets.LpBall, sets.Simplex, sets.KSparsePolytope)
_OF_LOW_RANK = (sets.NuclearBall, sets.SpectralKSupportBall)
OF_SPECTRA = (
    *(sets.SpectralBall, sets.SchattenBall, *_OF_LOW_RANK),
    *(sets.Spectrahedron, sets.PositiveSemidefinite, sets.Orthogonal, sets.LowRank),
)
_TABLE: dict[type, Choices] = {
    sets.LinfBall: Choices(loops=True),  # as in the published experiments
    **dict.fromkeys(_BY_ONE_NORM, Choices(tested=True)),
    **dict.fromkeys((*OF_SPECTRA, sets.Birkhoff), Choices(costly=True)),
    **dict.fromkeys(_OF_LOW_RANK, Choices(costly=True, keeps_basis=True)),
    sets.LowRank: Choices(costly=True, pull=1.2),
    sets.Sparse: Choices(pull=0.3),
    sets.SparseIntegers: Choices(pull=0.3),
    sets.Quantized: Choices(pull=0.08),  # held near a level, a weight could not cross to the next
    sets.Integers: Choices(pull=0.08),
}


@functools.lru_cache(maxsize=1024)
def _listed(kind: type) -> Choices | None:
    return next((_TABLE[base] for base in kind.__mro__ if base in _TABLE), None)


def choices(constraint: Any) -> Choices:
    """Return a set's row of the table. A composite goes by its parts."""
    constraint = getattr(constraint, "wrapped", constraint)
    if listed := _listed(constraint.__class__):
        return listed
    if not isinstance(constraint, StackedSet):  # a user's, which may round as a grid does
        is_structure = constraint and not constraint.convex and constraint.supports("project")
        return _TABLE[sets.Quantized] if is_structure else Choices()
    if not (parts := getattr(constraint, "sets", ())):
        return Choices()
    own = list(map(choices, parts))
    costly = any(each.costly for each in own)
    bounded = [each for each, part in zip(own, parts, strict=True) if part.supports("lmo") and not costly]
    return Choices(
        loops=all(each.loops for each in own),
        tested=bool(bounded) and all(each.tested for each in bounded),
        costly=costly,
        pull=max(each.pull for each in own),
        keeps_basis=all(each.keeps_basis for each in own) and constraint.at_origin,
    )


def subproblem_for(constraint: sets.Constraint | None, chosen: str) -> str:
    """Say what `"auto"` means. A few vertices seldom get near the answer, so it projects where it can."""
    if chosen != "auto":
        return chosen
    if constraint is None or choices(constraint).loops:
        return "frank_wolfe"
    kind = type(constraint)
    # A user's subclass with an oracle of its own may be another set than its parent projects on.
    renewed = kind.lmo is not StackedSet.lmo and kind.project is StackedSet.project
    return "projection" if constraint.supports("project") and not renewed else "frank_wolfe"


def projects_in_metric(constraint: sets.Constraint) -> bool:
    """Under a fixed sum, an entry whose gradients have been tiny would take up all that the others give."""
    return constraint.supports("project_in_metric") and as_stacked(constraint).solid


def oracle_cost(constraint: Any, shape: Sequence[int]) -> int:
    """Estimate the work of one oracle call."""
    if isinstance(constraint, sets.PerSlice):
        rest = [size for dim, size in enumerate(shape) if dim != constraint.dim % len(shape)]
        return shape[constraint.dim] * oracle_cost(constraint.set, rest)
    return math.prod(shape) * (min(shape[0], math.prod(shape[1:])) if choices(constraint).costly else 1)
