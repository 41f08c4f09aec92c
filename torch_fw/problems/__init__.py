"""Quadratic assignment, traffic assignment, and their files."""

from ._network import RoadNetwork
from ._qap import solve_qap
from ._qaplib import read_qaplib, read_qaplib_solution
from ._tntp import read_tntp
from ._traffic import solve_traffic

__all__ = ["RoadNetwork", "read_qaplib", "read_qaplib_solution", "read_tntp", "solve_qap", "solve_traffic"]
