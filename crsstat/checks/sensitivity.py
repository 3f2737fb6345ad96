"""How strong an unmeasured confounder must be to remove a fit's effects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from crsstat.analyses.analysis import Analysis, analyse
from crsstat.checks import confounding, evalues
from crsstat.checks.balance import arm_balance, described_columns, joint_test
from crsstat.checks.base import Check
from crsstat.columns import is_levels
from crsstat.designs import refusals
from crsstat.display.pages.sensitivity import sensitivity_section
from crsstat.display.section import Section
from crsstat.errors import CRSError, suggestion
from crsstat.formula.terms import columns_in
from crsstat.inference.arms import both_chances
from crsstat.inference.estimates import Estimate, critical_value
from crsstat.inference.score_set import ScoreSet
from crsstat.parallel import one_thread
from crsstat.records import BALANCED, Findings, SensitivityFindings
from crsstat.study.study import Study

_DEFAULT_BENCHMARKS = 5
_COLUMNS = ["robustness_value", "robustness_value_interval", "e_value", "e_value_interval"]
_BENCHMARK_COLUMNS = [
    "effect", "covariate", "outcome_share", "treatment_share", "strength",
    "bound_low", "bound_high", "shift",
]  # fmt: skip


class Sensitivity(Check):
    """The confounding that it would take to remove each effect.

    Notes
    -----
    The bound is that of Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis (2022, NBER Working
    Paper 30302). Let σ² be the variance of the outcome's residuals, and ν² the mean square of the
    inverse-propensity weights. Suppose that a confounder explains a share y of σ², and accounts
    for a share d of what ν² would be if it were measured. The bias is then at most
    σ ν √(y d / (1 − d)). The robustness value is the y = d at which this equals the estimate.

    For the effect on the treated, the controls' weights are their odds of treatment. For a
    duration, the outcome is its pseudo-outcome. With imputations, σ ν is pooled as the effects are.

    The subgroup is a population of its own. For the difference, the two groups' bounds are added:
    the confounder is that strong in each, and pushes them in opposite directions.

    E-values follow VanderWeele and Ding (2017, Annals of Internal Medicine 167, 268-274). For a
    binary outcome they come from the doubly robust risk ratio, and are NaN when an arm has no
    event. The difference's comes from the bounds on the two risk differences, with the standard
    error held fixed. For a continuous outcome the ratio is about exp(0.91 × effect / SD), and the
    difference uses the sum of the two groups' SDs.

    `sentence` reassures only when nothing speaks against it. It says so if a covariate is weak in
    the subgroup but strong over all rows. It opens with any failure of balance, because a poor
    propensity model makes every covariate look weak.

    DoubleML's robustness values differ slightly, for two reasons. In ν², each arm's inverse
    propensities are here normalised by that arm's own total, where DoubleML rescales a row's
    propensity by the arm that it received. In the bound's standard error, the covariance of the
    estimate with the bias has the opposite sign; the one here is what a bootstrap gives.

    Examples
    --------
    >>> list(fit.sensitivity([]).table.columns)
    ['estimate', 'robustness_value', 'robustness_value_interval', 'e_value', 'e_value_interval']
    """

    __slots__ = ("_findings",)

    def __init__(self, findings: SensitivityFindings) -> None:
        super().__init__(findings.fit)
        self._findings = findings

    @property
    def table(self) -> pd.DataFrame:
        """Robustness values and E-values, for each estimate and for its interval, to reach zero.

        Those of an interval that already holds zero are 0 and 1.
        """
        return self._findings.table.copy()

    @property
    def benchmarks(self) -> pd.DataFrame:
        """What a confounder as strong as an observed covariate could do to each effect.

        The prediction models are refitted without the covariate and its interactions. How much
        worse they do gives its `outcome_share` and `treatment_share`; for the difference, the
        larger of the two groups'. With a known propensity, the shares come from an estimated one.

        `strength` joins the two shares on the scale of the robustness value. `bound_low` and
        `bound_high` are the worst case. `shift` is how the estimate moves when it is left out.
        """
        table = self._findings.benchmarks
        return table.assign(covariate=[" + ".join(names) for names in table["covariate"]])

    def _section(self) -> Section:
        return sensitivity_section(self._findings)


def assess_sensitivity(analysis: Analysis, fit: Findings, benchmarks: Any) -> Sensitivity:
    """Bound the bias on the test rows, and refit without each benchmark covariate."""
    study = analysis.study
    analysis.require(refusals.SENSITIVITY)
    test = analysis.test
    omitted = _strongest(study) if benchmarks is None else _named(benchmarks, study)
    selected = analysis.selected(fit.rules, study.test)
    with one_thread():
        effects = test.subgroup_effects(selected)
        records = {
            name: _robustness(test, groups, effects[name], fit)
            for name, groups in _groups(selected).items()
        }
        table = pd.DataFrame.from_dict(records, orient="index", columns=_COLUMNS)
        table.insert(0, "estimate", fit.effects["estimate"])
        # An E-value has its own scale, but must agree with the interval that the fit prints.
        ends = fit.effects.loc[table.index]
        holds_zero = (ends["conf_low"] <= 0) & (ends["conf_high"] >= 0)
        table.loc[holds_zero, ["robustness_value_interval", "e_value_interval"]] = 0.0, 1.0
        # As in the diagnostics, the middle imputation speaks for them all.
        failures = sorted((_unbalanced(one, fit) for one in analysis.imputations()), key=len)
        unbalanced = failures[len(failures) // 2]
        compared = _benchmarks(analysis, fit, omitted)
    return Sensitivity(SensitivityFindings(fit, table, compared, benchmarks is None, unbalanced))


def _groups(selected: np.ndarray) -> dict[str, list[np.ndarray]]:
    """The one or two groups of rows behind each effect."""
    everyone = np.ones_like(selected)
    return {"subgroup": [selected], "difference": [selected, ~selected], "overall": [everyone]}


def _unbalanced(analysis: Analysis, fit: Findings) -> dict[str, tuple[str, float]]:
    """The groups that fail the diagnostics' test of balance, each with its worst column and gap."""
    study = analysis.study
    test = analysis.test.arms
    (selected,) = analysis.selected(fit.rules, study.test)
    failed = {}
    frame = described_columns(study)[study.test]
    matrix = analysis.nuisance.matrix.values[study.test]
    groups = {"subgroup": selected, "rest": ~selected} if fit.rules else {"overall": ~selected}
    for name, rows in groups.items():
        members = rows & test.has_overlap
        if not joint_test(matrix, test, members).p_value < fit.description.alpha:
            continue
        table = arm_balance(frame, test, members)
        gaps = table["after"].abs().fillna(0)
        if gaps.max() > BALANCED:
            failed[name] = str(table["column"].iloc[gaps.argmax()]), float(gaps.max())
    return failed


def _robustness(
    test: ScoreSet, groups: list[np.ndarray], effect: Estimate, fit: Findings
) -> list[float]:
    if np.isnan(effect.value):
        return [np.nan] * len(_COLUMNS)
    df = effect.df if fit.effect_reference == "t" else np.inf
    critical = float(critical_value(df, fit.description.alpha))
    if fit.search_test and not groups[0].all():
        # The table has corrected the estimate and widened the interval for the search.
        row = fit.effects.loc["difference" if groups[1:] else "subgroup"]
        limit = row.conf_low if row.estimate > 0 else row.conf_high
        effect = replace(effect, value=row.estimate)
        critical = abs(row.estimate - limit) / row.std_error
    if fit.description.family != "binomial":
        e_values = evalues.for_means(test, groups, effect, critical)
    elif len(groups) == 1:
        e_values = evalues.for_risks(test, groups[0], critical)
    else:
        e_values = evalues.for_risk_gap(test, groups[0], effect, critical)
    spreads = [confounding.pooled_spread(test, group) for group in groups]
    return [*(confounding.robustness_value(effect, spreads, c) for c in (0, critical)), *e_values]


def _named(benchmarks: Any, study: Study) -> list[tuple[str, ...]]:
    listed = [benchmarks] if isinstance(benchmarks, str) else benchmarks
    if not isinstance(listed, (list, tuple)):
        raise CRSError(f'benchmarks must be a list such as ["age", "inc"]; got {benchmarks!r}.')
    known = columns_in(study.terms + study.absorbed)
    omitted = [tuple(b) if isinstance(b, (list, tuple)) and b else (b,) for b in listed]
    for name in (name for names in omitted for name in names):
        if not isinstance(name, str) or name not in known:
            hint = suggestion(name, known, "covariates") if known else "This fit has none."
            raise CRSError(f"The benchmark {name!r} is not a covariate of this fit. {hint}")
    return list(dict.fromkeys(omitted))


def _strongest(study: Study) -> list[tuple[str, ...]]:
    """The covariates that, each taken alone, say most about both treatment and outcome."""
    sample = study.sample
    scores = {}
    for name, column in described_columns(study).items():
        if not is_levels(column):
            column = np.ceil(10 * column.rank(pct=True))
        codes = pd.factorize(column, use_na_sentinel=False)[0]
        mass = np.bincount(codes, sample.weights)
        score = 1.0
        for target in (sample.treated, sample.outcome):
            centred = target - np.average(target, weights=sample.weights)
            between = np.bincount(codes, sample.weights * centred) ** 2 @ (1 / mass)
            by_chance = (len(mass) - 1) / len(sample)
            explained = between / (sample.weights @ centred**2) - by_chance
            score *= max(explained, 1 / len(sample))
        scores[str(name)] = score
    return [(name,) for name in sorted(scores, key=lambda n: -scores[n])[:_DEFAULT_BENCHMARKS]]


def _without(analysis: Analysis, names: Sequence[str]) -> Analysis:
    """Refit the nuisance models on the same rows and folds, without some columns."""
    study = (analysis.source or analysis).study
    full = analysis.nuisance
    possible = ~full.one_arm.mask(study.sample.frame)
    # A known propensity would not show what a covariate says about the treatment.
    designs = tuple(replace(d, assignment=d.assignment.without(names)) for d in analysis.designs)
    shorter = replace(
        study,
        sample=designs[0].sample,
        train=study.train & possible,
        test=study.test & possible,
        terms=tuple(term for term in study.terms if not set(names) & set(columns_in([term]))),
    )
    settings = replace(analysis.settings, runtime=replace(analysis.settings.runtime, n_jobs=1))
    refitted = analyse(shorter, designs, settings)
    nuisances = tuple(
        replace(
            refit,
            built=None,
            has_overlap=full.has_overlap,
            chance=both_chances(refit.propensity.clip(*np.clip(refit.bounds, *full.bounds))),
            learned=None,
        )
        for refit in (refitted.on_all_rows if analysis.source else refitted).nuisances
    )
    return replace(analysis, designs=designs, nuisances=nuisances)


def _benchmarks(analysis: Analysis, fit: Findings, omitted: list[tuple[str, ...]]) -> pd.DataFrame:
    study = analysis.study
    sample = study.sample
    if not omitted:
        return pd.DataFrame(columns=_BENCHMARK_COLUMNS)
    jobs = omitted if sample.propensity is None else [*omitted, ()]
    refits = analysis.settings.runtime.map(_without, analysis, jobs, "Benchmarks")
    long = analysis if sample.propensity is None else refits.pop()
    selected = analysis.selected(fit.rules)

    def measured(refit: Analysis) -> dict[str, tuple[float, list[confounding.Spread]]]:
        # A covariate's shares are small differences, so they are measured on all rows.
        scores = refit.scores(np.ones(len(sample), dtype=bool))
        effects = refit.test.subgroup_effects(selected[:, study.test])
        return {
            name: (effects[name].value, [confounding.pooled_spread(scores, g) for g in groups])
            for name, groups in _groups(selected).items()
        }

    full = measured(long)
    shorter = [measured(refit) for refit in refits]
    records = []
    for name, groups in _groups(selected[:, study.test]).items():
        estimate = fit.effects.at[name, "estimate"]
        scale = sum(confounding.pooled_spread(analysis.test, group).scale for group in groups)
        if np.isnan(estimate) or not scale > 0:
            continue
        for columns, short in zip(omitted, shorter, strict=True):
            # For a difference, the confounder is as strong as the covariate is in either group.
            shares = np.fmax.reduce(list(map(confounding.gains, full[name][1], short[name][1])))
            multiple = confounding.strength(*shares)
            bounds = estimate - multiple * scale, estimate + multiple * scale
            shift = short[name][0] - full[name][0]
            records.append(
                (name, columns, *shares, confounding.equal_share(multiple), *bounds, shift)
            )
    return pd.DataFrame(records, columns=_BENCHMARK_COLUMNS)
