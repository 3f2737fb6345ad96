"""Causal Rule Sets: short rules that describe who gains most from a treatment.

Start with `crs("y ~ x1 + x2 | treat", data).summary()`.
"""

from crsstat import datasets
from crsstat.api import crs, frontier
from crsstat.errors import CRSError, CRSWarning
from crsstat.files import read
from crsstat.methods.effect import Effect
from crsstat.methods.greedy import Greedy
from crsstat.methods.paper import Paper
from crsstat.methods.quint import Quint
from crsstat.methods.sides import Sides
from crsstat.methods.twins import VirtualTwins
from crsstat.results.result import etable, load
from crsstat.rules import RuleSet
from crsstat.simulation import simulate
from crsstat.version import __version__

__all__ = [
    "CRSError",
    "CRSWarning",
    "Effect",
    "Greedy",
    "Paper",
    "Quint",
    "RuleSet",
    "Sides",
    "VirtualTwins",
    "__version__",
    "crs",
    "datasets",
    "etable",
    "frontier",
    "load",
    "read",
    "simulate",
]
