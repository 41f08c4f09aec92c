"""Optimizers that keep weights inside convex sets."""

from ._report import ParameterReport, Report, report
from ._rules import Rule, parameter_groups
from ._schedule import FrankWolfeLR
from ._sliding import DCFW, AdagradFW, AdamFW
from ._spectral import SpectralFW
from ._stochastic import StochasticFW

__all__ = [
    "DCFW",
    "AdagradFW",
    "AdamFW",
    "FrankWolfeLR",
    "ParameterReport",
    "Report",
    "Rule",
    "SpectralFW",
    "StochasticFW",
    "parameter_groups",
    "report",
]
