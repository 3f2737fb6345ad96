"""A frontier's rule sets as the validation rows judge them, and their gain over a lottery."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from crsstat.analyses.analysis import Analysis
from crsstat.errors import Note
from crsstat.methods.protocol import Limits, Method
from crsstat.records import Offer
from crsstat.rules import RuleSet

# The standard errors by which a rule set must beat everyone. With no margin, the luckiest of many
# would leave out people whom the treatment helps. A lottery has fewer places to lose, so its margin
# shrinks with its chance.
MARGIN = 1.0


@dataclass(frozen=True)
class LabelledMethod:
    """A method in a frontier, under the label that the table gives it.

    `remarks` are what the method said of its sweep.
    """

    label: str
    method: Method
    limits: Limits
    remarks: tuple[Note, ...] = ()


@dataclass(frozen=True)
class Candidate:
    """A rule set, judged without the test rows.

    `support` is its share of everyone, as the training, validation and dropped rows show it.
    Counting the dropped rows multiplies the odds of being in it by `odds_ratio`. `reach` is its
    share of the validation rows whose effect is estimated: those with overlap, or the compliers or
    the treated among them. `benefit` is its effect there, in the direction sought. `lift` is how
    far that exceeds the effect on all of those rows.
    """

    labelled: LabelledMethod
    rules: RuleSet
    support: float
    reach: float
    benefit: float
    lift: float = 0.0
    lift_error: float = math.inf
    odds_ratio: float = 1.0

    def with_dropped_rows(self) -> Candidate:
        """The same if the dropped rows respond as the kept ones on their side of the rules do."""
        # The lift is the rest's share times the gap between the two sides, and the gap stays.
        rest_scale = 1 / (1 + self.reach * (self.odds_ratio - 1))
        return replace(
            self,
            reach=self.reach * self.odds_ratio * rest_scale,
            lift=self.lift * rest_scale,
            lift_error=self.lift_error * rest_scale,
            odds_ratio=1.0,
        )


def non_dominated(candidates: Sequence[Candidate]) -> list[Candidate]:
    """The candidates that no other equals or beats in both size and effect, smallest first."""
    kept: list[Candidate] = []
    for candidate in sorted(
        candidates, key=lambda c: (-c.reach, -c.benefit, n_conditions(c.rules))
    ):
        if not kept or candidate.benefit > kept[-1].benefit:
            kept.append(candidate)
    return kept[::-1]


def n_conditions(rules: RuleSet) -> int:
    """How many conditions the rules hold in all."""
    return sum(map(len, rules))


def judge(
    analysis: Analysis, labelled: LabelledMethod, rule_sets: Sequence[RuleSet]
) -> list[Candidate]:
    """Estimate each rule set on the validation rows, leaving out those that cannot be."""
    study = analysis.study
    sample = analysis.study.sample
    scores = analysis.scores(study.validation)
    overall = scores.overall()
    candidates = []
    for rules in rule_sets:
        selected = analysis.selected(rules).mean(axis=0)
        inside = analysis.selected(rules, study.validation)
        effect = scores.effect(inside)
        leaves_some = (scores.arms.has_overlap & ~inside).any()
        if np.isfinite(effect.value) and leaves_some and not scores.weakness(inside):
            kept_share = float(
                np.average(selected[~study.test], weights=sample.weights[~study.test])
            )
            support = sample.account.share_selected(rules, kept_share)
            lift = effect - overall
            candidates.append(
                Candidate(
                    labelled=labelled,
                    rules=rules,
                    support=support,
                    reach=scores.reach(inside),
                    benefit=sample.sign * effect.value,
                    lift=sample.sign * lift.value,
                    lift_error=lift.std_error,
                    odds_ratio=support * (1 - kept_share) / (kept_share * (1 - support)),
                )
            )
    return candidates


def overall_benefit(analysis: Analysis) -> tuple[float, float]:
    """The effect on everyone in the direction sought, and its error. NaN if it is unknown.

    No search flatters it, so the training rows count too. Each part is estimated by itself, as a
    design completes its predictions within each.
    """
    study = analysis.study
    parts = []
    for part in (study.train, study.validation):
        scores = analysis.scores(part)
        effect = scores.overall()
        if np.isfinite(effect.value) and not scores.weakness(scores.everyone):
            parts.append(
                (scores.arms.weights[scores.arms.has_overlap].sum(), effect.value, effect.std_error)
            )
    if not parts:
        return math.nan, math.nan
    sizes, values, errors = np.transpose(parts)
    shares = sizes / sizes.sum()
    return study.sample.sign * float(shares @ values), math.hypot(*(shares * errors))


def beats_offer(candidate: Candidate, offer: Offer, benefit: float, error: float) -> float:
    """A rule set's total gain over the same chance for everyone, or 0 if that may be luck.

    It gains by whom it selects, and loses the overall `benefit` on each place that it leaves.
    """
    unused = offer.chance - candidate.reach
    gain = candidate.reach * candidate.lift - unused * (benefit - offer.cost)
    noise = math.hypot(candidate.reach * candidate.lift_error, unused * error)
    return gain if gain > MARGIN * offer.chance * noise else 0.0
