"""Optimizers that keep weights inside sets.

Each update rule is with its optimizer, or in `_constrain`. `_step` holds what they share, `_fast` steps many
tensors at once, and `_ranks` matters only with several processes.
"""

import sys

from ._adaptive import AdagradFW, AdamFW
from ._base import FrankWolfeOptimizer
from ._constrain import Handle, constrain
from ._constrain.one_shot import project
from ._dcfw import DCFW
from ._report import ParameterReport, Report, gap, report
from ._rules import Rule, parameter_groups
from ._schedule import FrankWolfeLR
from ._spectral import SpectralFW
from ._spectral import migration as _migration
from ._stochastic import StochasticFW

sys.modules[f"{__name__}._sliding"] = sys.modules[__name__]  # where released pickles look for three of these
sys.modules[f"{__name__}._roles.hints"] = _migration

__all__ = [
    "DCFW",
    "AdagradFW",
    "AdamFW",
    "FrankWolfeLR",
    "FrankWolfeOptimizer",
    "Handle",
    "ParameterReport",
    "Report",
    "Rule",
    "SpectralFW",
    "StochasticFW",
    "constrain",
    "gap",
    "parameter_groups",
    "project",
    "report",
]
