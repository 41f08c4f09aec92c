"""Quadratic assignment and its files."""

from ._qap import solve_qap
from ._qaplib import read_qaplib, read_qaplib_solution

__all__ = ["read_qaplib", "read_qaplib_solution", "solve_qap"]
