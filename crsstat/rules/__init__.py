"""Conditions, rule sets and their text."""

from crsstat.rules.condition import Condition
from crsstat.rules.ruleset import Rule, RuleSet
from crsstat.rules.simplify import simplify

__all__ = ["Condition", "Rule", "RuleSet", "simplify"]
