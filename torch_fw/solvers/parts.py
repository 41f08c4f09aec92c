"""What the problems of this package build on, beyond the solvers that users call."""

from ._atoms import SparseAtom
from ._result import Counts

__all__ = ["Counts", "SparseAtom"]
