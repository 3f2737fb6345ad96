"""How the effect varies, with or without a rule."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from crsstat.analyses import finishing
from crsstat.analyses.analysis import Analysis
from crsstat.checks import moderators, sorting
from crsstat.checks.base import Check
from crsstat.display.pages.heterogeneity import heterogeneity_section
from crsstat.display.section import Section
from crsstat.errors import CRSError, check_integer
from crsstat.formula.terms import columns_in
from crsstat.inference.verdict import headline_p_value, is_confirmed
from crsstat.nuisance.user_learners import check_learner
from crsstat.parallel import one_thread
from crsstat.records import REUSED, Findings, HeterogeneityFindings, Variation

DEFAULT_GROUPS = 4


class Heterogeneity(Check):
    """What `Result.heterogeneity` returns. Its figures are from all rows.

    Examples
    --------
    >>> varies = fit.heterogeneity()
    >>> list(varies.groups.index)
    [1, 2, 3, 4, 'difference']
    """

    __slots__ = ("_findings",)

    def __init__(self, findings: HeterogeneityFindings) -> None:
        super().__init__(findings.fit)
        self._findings = findings

    @property
    def p_value(self) -> float:
        """The p-value of "the effect is the same at all covariates". It allows for any family.

        For a search's confirmed rules, it is the smaller of their p-value and the broad test's.
        """
        return self._findings.variation.p_value

    @property
    def spread(self) -> pd.Series:
        """The effect's standard deviation along the covariates' trends, with its interval.

        Bends and interactions are left out, so the whole standard deviation can be larger.
        """
        variation = self._findings.variation
        figures = variation.spread, variation.spread_low, variation.spread_high
        return pd.Series(figures, ["estimate", "conf_low", "conf_high"], name="spread")

    @property
    def groups(self) -> pd.DataFrame:
        """The effects of groups sorted by predicted effect, with the columns of `effects`.

        Group 1 has the lowest prediction. `difference` is the last group's effect less the first's.
        """
        return self._findings.groups.copy()

    @property
    def profile(self) -> pd.DataFrame:
        """Each covariate's mean in the `top` and `bottom` groups, and their `std_difference`."""
        return self._findings.profile[["top", "bottom", "std_difference"]].copy()

    @property
    def slopes(self) -> pd.DataFrame:
        """The effect's best linear projection, with a row for each term of `on=`.

        A term of one `column` has a slope. A factor or a spline has a joint test on `df` degrees of
        freedom instead. Missing values get a row of their own. `p_adjusted` allows for all rows.
        """
        return self._findings.slopes.copy()

    @property
    def ranking(self) -> pd.DataFrame:
        """AUTOC and Qini: how far those who are ranked first exceed the average effect.

        With `direction="lower"`, it is how far they fall below it.
        """
        return self._findings.ranking.copy()

    @property
    def leftover_p(self) -> float:
        """The p-value of "the effect does not vary beyond the rules". NaN without rules."""
        return self._findings.variation.leftover_p

    @property
    def share(self) -> float:
        """The rules' share of what a flexible model gains with a group of the same size.

        It can exceed 1. It is NaN without rules, and when the model's own gain is not clear.
        """
        return float(self._findings.share["estimate"])

    def _section(self) -> Section:
        return heterogeneity_section(self._findings)


def assess_heterogeneity(
    analysis: Analysis,
    fit: Findings,
    groups: int = DEFAULT_GROUPS,
    on: Any = None,
    learner: Any = None,
    known: Sequence[str] = (),
) -> Heterogeneity:
    """Everything on how the effect varies. The data has the `known` columns."""
    check_integer("groups", groups, 2)
    check_learner("learner", learner, "LinearRegression()")
    if not analysis.study.covariates:
        raise CRSError("No covariate is left along which the effect could vary. Add some.")
    with one_thread():
        all_rows = analysis.on_all_rows.searched
        terms = moderators.moderator_terms(all_rows, on, known)
        if weakness := all_rows.test.weakness(all_rows.test.everyone):
            raise CRSError(
                f"How the effect varies cannot be told, as {weakness}. Study the effect of the "
                "assignment itself instead."
            )
        sorting.check_groups(all_rows, groups)
        ranking = sorting.rank(all_rows, sorting.dealt_folds(all_rows), learner)
        effects, profile, cautions = sorting.sorted_groups(ranking, groups)
        share = pd.Series(np.nan, ["estimate", "conf_low", "conf_high"])
        if fit.rules and fit.description.method != REUSED:
            # With test rows, the model must learn from the rows that the rules did.
            test = analysis.study.test
            rival = ranking if test.all() else sorting.rank(all_rows, 1 * test, learner)
            share = sorting.rules_share(rival, fit)
        findings = HeterogeneityFindings(
            fit=fit,
            variation=_test_of_variation(analysis, fit),
            groups=effects,
            profile=profile,
            slopes=moderators.moderator_slopes(all_rows, ranking.rows, terms),
            ranking=sorting.ranking_worth(ranking),
            share=share,
            warnings=tuple(dict.fromkeys(cautions)),
            left_out=_left_out(all_rows),
        )
    return Heterogeneity(findings)


def _left_out(analysis: Analysis) -> tuple[str, ...]:
    """The columns that the estimates adjust for, but that neither the test nor the sorting sees."""
    formula = analysis.study.sample.formula
    adjusted = columns_in(formula.terms + formula.adjust)
    return tuple(name for name in adjusted if name not in analysis.study.covariates)


def _test_of_variation(analysis: Analysis, fit: Findings) -> Variation:
    """The fit's own test, or else a new one, which has Bonferroni's correction in a family."""
    if fit.variation is not None and is_confirmed(fit) and not fit.counts.validation:
        # The broad test leaves part of alpha for the search's rules, so either can reject.
        p_value = np.fmin(fit.variation.p_value, headline_p_value(fit))
        return replace(fit.variation, p_value=float(p_value))
    if fit.variation is not None:
        return fit.variation
    variation = finishing.variation_on_all_rows(analysis, fit.rules)
    members = 1 if fit.joint is None else fit.joint.members
    return replace(variation, p_value=float(np.minimum(members * variation.p_value, 1)))
