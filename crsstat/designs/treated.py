"""The effect on the treated. On a change in the outcome, it is a difference in differences."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np

from crsstat.designs.comparison import Comparison
from crsstat.designs.protocol import Nuisance
from crsstat.designs.two_arm import TwoArms
from crsstat.inference.gamma import Rows
from crsstat.records import Wording
from crsstat.rules import RuleSet
from crsstat.study.study import Study

# One variable less another, either of them perhaps inside a function such as log.
_CHANGE = re.compile(r"(I\()?(\w+\()?_0\)? - (\w+\()?_1\)*")


@dataclass(frozen=True)
class OnTreated(TwoArms):
    """Controls are weighted to stand for the treated, so only the treated need counterparts."""

    on_treated = True

    def one_arm_groups(self, study: Study, rows: np.ndarray) -> RuleSet:
        left, kept = rows.copy(), []
        # Each group was found among the rows that those before it had left.
        for rule in super().one_arm_groups(study, rows):
            inside = RuleSet([rule]).mask(self.sample.frame)
            if self.sample.treated[left & inside].any():
                kept.append(rule)
            left &= ~inside
        return RuleSet(kept)

    def bounds(self, rows: np.ndarray) -> tuple[float, float]:
        return 0.0, super().bounds(rows)[1]

    def estimator(self, nuisance: Nuisance, rows: np.ndarray) -> Comparison:
        # The treated outcomes are all seen, so no model of them enters.
        return self.comparison(replace(nuisance, treated_mean=nuisance.control_mean), rows)

    def row_values(self, study: Study, nuisance: Nuisance, rules: RuleSet) -> dict[str, np.ndarray]:
        columns = super().row_values(study, nuisance, rules)
        columns[".treated_mean"] += nuisance.treated_mean - nuisance.control_mean
        return columns

    def regression_rows(self, nuisance: Nuisance, rows: np.ndarray, selected: np.ndarray) -> Rows:
        plain = super().regression_rows(nuisance, rows, selected)
        return replace(plain, weights=self.comparison(nuisance, rows).balancing, binary=False)

    @property
    def gamma_name(self) -> str:
        return "Weighted"

    @property
    def _is_change(self) -> bool:
        return all(_CHANGE.fullmatch(each.source) for each in self.sample.formula.outcomes.values())

    @property
    def effects_are(self) -> str:
        kind = "differences in differences" if self._is_change else super().effects_are
        return f"{kind} among the treated"

    def wording(self) -> Wording:
        plain = super().wording()
        overlap = "Overlap. The effects describe only the treated who have comparable controls."
        wording = replace(
            plain,
            estimand="ATT",
            scope=" among the treated",
            estimator=(
                f"{plain.estimator} They are average effects on the treated (ATT): controls are "
                "weighted by their odds of treatment, in γ's linear regression too."
            ),
            assumptions=(plain.assumptions[0], overlap),
        )
        if not self._is_change:
            return wording
        return replace(
            wording,
            assumes="parallel trends",
            caveat=(
                "As differences in differences, these are causal effects only if the treated would "
                "otherwise have changed as similar controls did. A group with a trend of its own "
                "looks like one with a larger effect, so try the same rules on an earlier period."
            ),
            plain_caveat=(
                "The figures show cause and effect only if the treated would otherwise have "
                "changed as similar untreated cases did."
            ),
            assumptions=(
                "Parallel trends. Without treatment, the treated would have changed as controls "
                "with the same covariates did, both in the subgroup and in the rest. A group with "
                "a trend of its own looks like one with a larger effect, which the same rules on "
                "an earlier period would show.",
                "No anticipation. Treatment began for all the treated between the two "
                "measurements, and did not affect the first.",
                overlap,
            ),
            references=("Sant'Anna and Zhao (2020)",),
        )
