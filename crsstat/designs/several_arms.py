"""Several arms side by side, with each row's outcome and chance predicted under every one."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from crsstat.designs.protocol import Nuisance, left_out
from crsstat.designs.two_arm import TwoArms
from crsstat.errors import DesignWarning, count
from crsstat.formula.matrix import Matrix
from crsstat.formula.terms import columns_in
from crsstat.inference.arm_scores import ArmScores
from crsstat.inference.variance import renumbered
from crsstat.nuisance.cross_fitting import PROPENSITY, log_odds
from crsstat.nuisance.positivity import RELATIVE_FLOOR, one_arm_groups
from crsstat.nuisance.within import group_means
from crsstat.rules import RuleSet
from crsstat.study.sample import Apart
from crsstat.study.study import Study

_MEANS, _ODDS, _CHANCES = "means", "odds", "chances"


@dataclass(frozen=True)
class SeveralArms(TwoArms):
    """Only rows that could have been in every arm are compared.

    To the checks for mistakes it looks like two arms: the control, and all the others together.
    """

    @property
    def apart(self) -> Apart:
        """The arms."""
        assert self.sample.apart is not None
        return self.sample.apart

    def one_arm_groups(self, study: Study, rows: np.ndarray) -> RuleSet:
        """The levels and ranges in which some arm never occurs."""
        sample, arms = self.sample, self.apart.codes[rows]
        if len(self.apart.levels) == 2:
            return super().one_arm_groups(study, rows)
        frame, clusters = (
            sample.frame[columns_in(study.terms)][rows],
            renumbered(sample.clusters, rows),
        )
        strata = np.zeros(len(arms), dtype=int) if self.blocks is None else self.blocks[rows]
        shares = group_means(np.eye(arms.max() + 1)[arms], strata, np.ones(len(arms)))
        found = (
            one_arm_groups(frame, arms == k, clusters, each) for k, each in enumerate(shares.T)
        )
        return RuleSet(rule for rules in found for rule in rules)

    def _learned(
        self,
        matrix: Matrix,
        one_arm: RuleSet,
        possible: np.ndarray,
        rows: np.ndarray,
        predicted: dict[str, np.ndarray],
    ) -> Nuisance:
        known, means = self.apart.chances, predicted["outcome"]
        odds = log_odds(predicted[PROPENSITY]) if known is None else np.log(known.clip(1e-12))
        return Nuisance(
            matrix=matrix,
            has_overlap=possible,
            one_arm=one_arm,
            bounds=self.bounds(rows),
            propensity=odds[:, 1] - odds[:, 0],
            control_mean=means[:, 0],
            treated_mean=means[:, 1:].mean(axis=1),
            further={_MEANS: means, _ODDS: odds - odds[:, :1]},
        )

    def _placed(self, study: Study, learned: Nuisance) -> Nuisance:
        possible, weights = learned.has_overlap, self.sample.weights
        chances = self.assignment.arm_chances(
            study, learned.further[_ODDS], learned.matrix, possible
        )
        least: np.ndarray | float = 1e-6
        if self.apart.chances is None:
            strata = 1 * study.test if self.blocks is None else 2 * self.blocks + study.test
            least = RELATIVE_FLOOR * group_means(chances, strata, weights * possible)
        return replace(
            learned,
            has_overlap=self.assignment.comparable(
                study, possible & (chances >= least).all(axis=1)
            ),
            propensity=1 - chances[:, 0],
            further={**learned.further, _CHANCES: chances},
            learned=learned,
        )

    def arm_scores(self, nuisance: Nuisance, rows: np.ndarray) -> ArmScores:
        """The scores of the marked rows, all of which have overlap."""
        sample, means = self.sample, nuisance.further[_MEANS][rows]
        arms, outcome = sample.arms[rows], sample.outcome[rows]
        errors = outcome - means[np.arange(len(arms)), arms]
        return ArmScores(
            arms=arms,
            outcome=outcome,
            means=means + self.assignment.levels(errors, rows)[:, None],
            chances=nuisance.further[_CHANCES][rows],
            weights=sample.weights[rows],
            variance=self.assignment.variance(rows),
            binary=sample.family == "binomial",
        )

    def warnings(self, study: Study, nuisance: Nuisance) -> Iterator[str]:
        comparable = self.assignment.comparable(study, np.ones(len(self.sample), dtype=bool))
        if lacking := int((comparable & ~nuisance.has_overlap).sum()):
            where = f"where {nuisance.one_arm}" if nuisance.one_arm else "for them"
            yield DesignWarning.about(
                f"No overlap in {count(lacking, 'row')} of {len(self.sample):,}: some arm was out "
                f"of reach {where}. They are left out of the search and the estimates, so the data "
                "do not show that the plan suits them.",
                plain=left_out(lacking),
            )
        yield from self.assignment.warnings(study)
