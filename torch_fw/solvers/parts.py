"""What the problems of this package build on, beyond the solvers that users call."""

from ._atoms import SparseAtom
from ._loop import Run, Solver
from ._result import Counts, Stop

__all__ = ["Counts", "Run", "Solver", "SparseAtom", "Stop"]
