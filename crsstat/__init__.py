"""Causal Rule Sets: short rules that describe who gains most from a treatment.

Start with `crs("y ~ x1 + x2 | treat", data).summary()`.
"""

from crsstat import datasets
from crsstat.api import crs, frontier, policy, subgroups
from crsstat.display.summary import Summary
from crsstat.errors import CRSError, CRSWarning
from crsstat.files import read
from crsstat.methods.effect.method import Effect
from crsstat.methods.paper.greedy import Greedy
from crsstat.methods.paper.method import Paper
from crsstat.methods.protocol import Method
from crsstat.methods.trees.quint import Quint
from crsstat.methods.trees.sides import Sides
from crsstat.methods.trees.twins import VirtualTwins
from crsstat.results.etable import etable
from crsstat.results.family import Results
from crsstat.results.frontier import Frontier
from crsstat.results.loading import load
from crsstat.results.plan import Plan
from crsstat.results.result import Result
from crsstat.rules import RuleSet
from crsstat.simulation import simulate
from crsstat.version import __version__

__all__ = [
    "CRSError",
    "CRSWarning",
    "Effect",
    "Frontier",
    "Greedy",
    "Method",
    "Paper",
    "Plan",
    "Quint",
    "Result",
    "Results",
    "RuleSet",
    "Sides",
    "Summary",
    "VirtualTwins",
    "__version__",
    "crs",
    "datasets",
    "etable",
    "frontier",
    "load",
    "policy",
    "read",
    "simulate",
    "subgroups",
]
