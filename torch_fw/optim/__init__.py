"""Optimizers that keep weights inside sets.

Each update rule is with its optimizer, or in `_constrain`. `_step` holds the stages that they share, `_fast`
only makes those quicker, `_ranks` matters only with several processes, and `_roles` only to `SpectralFW`.
"""

import sys

from . import _migration
from ._adaptive import AdagradFW, AdamFW
from ._constrain import Handle, constrain, project
from ._dcfw import DCFW
from ._report import ParameterReport, Report, report
from ._rules import Rule, parameter_groups
from ._schedule import FrankWolfeLR
from ._spectral import SpectralFW
from ._stochastic import StochasticFW

sys.modules[f"{__name__}._sliding"] = sys.modules[__name__]  # where released pickles look for three of these
sys.modules[f"{__name__}._roles.hints"] = _migration

__all__ = [
    "DCFW",
    "AdagradFW",
    "AdamFW",
    "FrankWolfeLR",
    "Handle",
    "ParameterReport",
    "Report",
    "Rule",
    "SpectralFW",
    "StochasticFW",
    "constrain",
    "parameter_groups",
    "project",
    "report",
]
