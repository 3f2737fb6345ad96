"""The posterior over rule sets: each weighs its prior times exp(z²/2).

Rule sets that differ only in their cuts share a *structure*, whose weight is the sum of theirs. The
likeliest structure is weighed cut by cut and its neighbours roughly, then the likeliest of those,
and so on until little weight is left rough. Nothing is drawn at random. The prior is `Space.cost`.
The likelihood exp(z²/2) and this enumeration are this package's own.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import starmap
from typing import NamedTuple

import numpy as np

from crsstat.methods.effect.search import Searcher, with_condition, without
from crsstat.methods.effect.space import (
    CodedCondition,
    CodedRule,
    CodedRules,
    ConditionSums,
    has_cut,
    variables_in,
)

# Structures are weighed exactly while they hold this share of the weight, up to this many.
_WORTH_WEIGHING = 0.03
_MOST_WEIGHED = 8
# A neighbour this far below the likeliest structure, in log weight, is left out.
_NEGLIGIBLE = 7.0
_DRAWS = 200

# A covariate is printed when it is at least this likely to belong.
SURE = 0.8

Pattern = tuple[tuple[CodedCondition, ...], ...]
# A condition's place: the position of its rule, and its own within that.
Place = tuple[int, int]


def pattern_of(rules: CodedRules) -> Pattern:
    """The rules without their cuts."""
    return tuple(
        sorted(tuple(sorted(c._replace(codes=()) if has_cut(c) else c for c in r)) for r in rules)
    )


def places(rules: CodedRules) -> Iterator[Place]:
    """Where each condition stands."""
    return ((k, j) for k, rule in enumerate(rules) for j in range(len(rule)))


def moved(rules: CodedRules, place: Place, cut: int) -> CodedRules:
    """The rules with one cut moved, and everything in its place."""
    k, j = place
    rule = (*rules[k][:j], rules[k][j]._replace(codes=(cut,)), *rules[k][j + 1 :])
    return (*rules[:k], rule, *rules[k + 1 :])


def _log_sum(values: np.ndarray) -> np.ndarray:
    return np.asarray(np.logaddexp.reduce(values, axis=-1))


@dataclass(frozen=True)
class Structure:
    """Rules at their likeliest cuts, and the log weight of all their cuts together.

    `cut_chances` has the chance of every cut for each condition that has one. A structure that is
    weighed roughly borrows them from its neighbour.
    """

    rules: CodedRules
    weight: float
    cut_chances: dict[CodedCondition, np.ndarray] = field(repr=False)
    is_exact: bool = False


class _Enumeration:
    """The structures that hold nearly all the weight under one searcher's scores."""

    def __init__(self, searcher: Searcher, starts: Iterable[CodedRules], grows: bool) -> None:
        self.searcher = searcher
        self.space = searcher.space
        self.grows = grows
        self.structures: dict[Pattern, Structure] = {}
        self._scans: dict[tuple[CodedRules, CodedRule], tuple[np.ndarray, ConditionSums]] = {}
        self._top = -np.inf
        for rules in {pattern_of(rules): rules for rules in starts if rules}.values():
            self._offer(self.weighed(rules))
        explored: set[Pattern] = set()
        while len(explored) < _MOST_WEIGHED:
            left = [pattern for pattern in self.structures if pattern not in explored]
            total = _log_sum(np.array([structure.weight for structure in self.structures.values()]))
            pattern = max(left, key=lambda other: self.structures[other].weight, default=None)
            if pattern is None or self.structures[pattern].weight < total + np.log(_WORTH_WEIGHING):
                break
            explored.add(pattern)
            self._offer(structure := self.weighed(self.structures[pattern].rules))
            for neighbour in self._neighbours(structure):
                self._offer(neighbour)

    def weighed(self, rules: CodedRules) -> Structure:
        """Move each cut to its peak, and add up the weight along each cut in turn.

        log weight = the peak's value − Σ log P(cut at its peak | the other cuts). That is the sum
        over all combinations of cuts if the cuts are independent.
        """
        cuts = [place for place in places(rules) if has_cut(rules[place[0]][place[1]])]
        for place in cuts:
            if np.isfinite((along := self.along(rules, place)).max()):
                rules = moved(rules, place, int(along.argmax()))
        weight = self.searcher.value(rules)
        cut_chances = {}
        for k, j in cuts:
            along = self.along(rules, (k, j))
            condition = rules[k][j]
            along[condition.codes[0]] = self.searcher.value(rules)
            cut_chances[condition] = np.exp(along - _log_sum(along))
            weight -= np.log(max(cut_chances[condition][condition.codes[0]], 1 / len(along)))
        return Structure(rules, weight, cut_chances, is_exact=True)

    def along(self, rules: CodedRules, place: Place) -> np.ndarray:
        """The rules' log weight with one condition at each of its cuts."""
        k, j = place
        condition = rules[k][j]
        values = self.scan(without(rules, k), without(rules[k], j))[0]
        cuts = self.space.sizes[condition.variable] - 1
        return values[condition.kind, condition.variable, :cuts].copy()

    def scan(self, others: CodedRules, stem: CodedRule) -> tuple[np.ndarray, ConditionSums]:
        """The log weight of the rule set for each condition that could complete one rule."""
        key = tuple(sorted(others)), tuple(sorted(stem))
        if key not in self._scans:
            values, sums = self.searcher.scan(others, stem, checked=True)
            cost = self.space.cost_of_lengths([*map(len, others), len(stem) + 1])
            cost += sum(self.space.condition_cost(c) for rule in (*others, stem) for c in rule)
            self._scans[key] = values - self.searcher.strength * cost, sums
        return self._scans[key]

    def _offer(self, structure: Structure) -> None:
        pattern = pattern_of(structure.rules)
        held = self.structures.get(pattern)
        if held is None or (structure.is_exact, structure.weight) > (held.is_exact, held.weight):
            self.structures[pattern] = structure
            self._top = max(self._top, structure.weight)

    def _neighbours(self, structure: Structure) -> Iterator[Structure]:
        """The structures with one condition dropped, swapped or added, at the same other cuts."""
        rules = structure.rules
        for k, j in places(rules):
            others = without(rules, k)
            stem = without(rules[k], j)
            yield from self._completions(structure, others, stem)
            for fewer in dict.fromkeys([others, (*others, stem) if stem else others]):
                if fewer:
                    weight = self.searcher.value(fewer) + _log_cut_factor(structure, fewer)
                    yield Structure(fewer, weight, structure.cut_chances)
        if not self.grows:
            return
        for k, rule in enumerate(rules):
            if len(rule) < self.space.limits.max_length:
                yield from self._completions(structure, without(rules, k), rule)
        if len(rules) < self.space.max_rules:
            yield from self._completions(structure, rules, ())

    def _completions(
        self, structure: Structure, others: CodedRules, stem: CodedRule
    ) -> Iterator[Structure]:
        values, sums = self.scan(others, stem)
        values = values + _log_cut_factor(structure, (*others, stem))
        # An ordered variable's cuts make one structure, which stands at their peak.
        ordered = self.space.ordered
        weights = values.copy()
        cuts = values[:, ordered, :-1]
        peaks = np.arange(cuts.shape[2]) == cuts.argmax(axis=2)[:, :, None]
        weights[:, ordered, :-1] = np.where(peaks, _log_sum(cuts)[:, :, None], -np.inf)
        rivals = stem or [c for rule in others if len(rule) == 1 for c in rule]
        taken = {(c.variable, c.kind) for c in rivals}
        # Beside its near copy a condition would be idle, and its cut could lie anywhere.
        copies = {v for c in rivals for v in self.space.near_copies(c.variable) if v != c.variable}
        for side, variable, cut in np.argwhere(weights > self._top - _NEGLIGIBLE).tolist():
            condition = self.space.condition_at(sums, side, variable, cut)
            if (variable, condition.kind) in taken or variable in copies:
                continue
            cut_chances = structure.cut_chances
            weight = float(weights[side, variable, cut])
            if has_cut(condition):
                along = values[side, variable, : self.space.sizes[variable] - 1]
                cut_chances = cut_chances | {condition: np.exp(along - weight)}
            yield Structure((*others, with_condition(stem, condition)), weight, cut_chances)


def _log_cut_factor(structure: Structure, rules: CodedRules) -> float:
    """The log of how many times the rules' weight is multiplied by letting their cuts vary."""
    peaks = (structure.cut_chances[c].max() for rule in rules for c in rule if has_cut(c))
    return float(-sum(map(np.log, peaks)))


class Rival(NamedTuple):
    """A pattern, and the probability of all its structures together."""

    pattern: Pattern
    chance: float


class Posterior:
    """The likely `structures` and their `chances`, given that there is a subgroup.

    For log weights w, the chances are exp(w) / Σ exp(w). Each of the H `hypotheses` is a searcher
    with the rules from which to start, and all are equally likely beforehand. So `log_odds`,
    against there being no subgroup, is log(Σ exp(w) / H). Unless it `grows`, no structure has more
    conditions than the starts. `odds` has further log odds for naming each variable.
    """

    def __init__(
        self,
        hypotheses: Sequence[tuple[Searcher, Sequence[CodedRules]]],
        grows: bool = True,
        odds: np.ndarray | None = None,
    ) -> None:
        self.space = hypotheses[0][0].space
        peaks = [max(map(searcher.value, starts)) for searcher, starts in hypotheses]
        enumerations = [
            _Enumeration(searcher, starts, grows).structures
            for (searcher, starts), peak in zip(hypotheses, peaks, strict=True)
            if peak >= max(peaks) - _NEGLIGIBLE
        ]
        self.structures = [s for enumeration in enumerations for s in enumeration.values()]
        self._patterns = [pattern for enumeration in enumerations for pattern in enumeration]
        weights = np.array([structure.weight for structure in self.structures])
        if odds is not None:
            weights += [odds[list(variables_in(s.rules))].sum() for s in self.structures]
        self.chances = np.exp(weights - _log_sum(weights))
        self.log_odds = float(_log_sum(weights) - np.log(len(hypotheses)))
        totals: dict[Pattern, float] = defaultdict(float)
        for pattern, chance in zip(self._patterns, self.chances.tolist(), strict=True):
            totals[pattern] += chance
        self.patterns = sorted(starmap(Rival, totals.items()), key=lambda rival: -rival.chance)
        self._names = np.zeros((len(self.patterns), len(self.space.variables)), dtype=bool)
        for row, rival in zip(self._names, self.patterns, strict=True):
            row[list(variables_in(rival.pattern))] = True

    def inclusion(self) -> np.ndarray:
        """Each variable's probability of being named."""
        return np.minimum([rival.chance for rival in self.patterns] @ self._names, 1.0)

    @cached_property
    def draws(self) -> list[CodedRules]:
        """Equally likely rule sets. They are evenly spaced, so that no seed has a say."""
        rng = np.random.default_rng(0)
        draws = []
        chosen = np.searchsorted(self.chances.cumsum()[:-1], (np.arange(_DRAWS) + 0.5) / _DRAWS)
        for place, copies in zip(*np.unique(chosen, return_counts=True), strict=True):
            structure = self.structures[place]
            cuts = {}
            for condition in filter(has_cut, (c for rule in structure.rules for c in rule)):
                quantiles = (rng.permutation(copies) + 0.5) / copies
                codes = np.searchsorted(structure.cut_chances[condition].cumsum()[:-1], quantiles)
                cuts[condition] = [condition._replace(codes=(cut,)) for cut in codes.tolist()]
            draws += [
                tuple(
                    tuple(cuts[c][k] if c in cuts else c for c in rule) for rule in structure.rules
                )
                for k in range(copies)
            ]
        return draws

    def choice(self) -> CodedRules:
        """The likeliest pattern that names only sure variables, with round and central cuts."""
        chances = np.array([rival.chance for rival in self.patterns])
        credit = self.inclusion()
        # Near copies share the credit, so that the doubt between them loses neither.
        for variable in np.flatnonzero(credit > (1 - SURE) / 2).tolist():
            credit[variable] = chances @ self._names[:, self.space.near_copies(variable)].any(1)
        is_doubtful = self._names[:, credit < min(SURE, credit.max())].any(axis=1)
        return self.centred(self.patterns[int(is_doubtful.argmin())].pattern)

    def centred(self, pattern: Pattern) -> CodedRules:
        """A pattern's rules, with each cut at a round number near its posterior median."""
        chances = np.where([other == pattern for other in self._patterns], self.chances, 0)
        peak = self.structures[int(chances.argmax())].rules
        rules = tuple(
            tuple(
                sorted(
                    self.space.centred(c, self.cut_distribution(c, chances)) if has_cut(c) else c
                    for c in r
                )
            )
            for r in peak
        )
        return rules if all(map(self.space.allows, rules)) else peak

    def cut_distribution(
        self, condition: CodedCondition, chances: np.ndarray | None = None
    ) -> np.ndarray:
        """The chance of each cut, over the structures that limit this variable on this side."""
        total = np.zeros(self.space.sizes[condition.variable] - 1)
        chances = self.chances if chances is None else chances
        for place in np.flatnonzero(chances > 1e-4 * chances.max()):
            structure = self.structures[place]
            alike = [c for rule in structure.rules for c in rule if c[:2] == condition[:2]]
            if alike:
                nearest = min(alike, key=lambda c: abs(c.codes[0] - condition.codes[0]))
                total += chances[place] * structure.cut_chances[nearest]
        return np.asarray(total / (total.sum() or 1))
