"""The whole fit, repeated over many splits."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from crsstat.analyses import pipeline
from crsstat.analyses.analysis import Analysis, Settings, analyse
from crsstat.checks.base import Check
from crsstat.designs.design import Design
from crsstat.display.pages.stability import stability_section
from crsstat.display.section import Section
from crsstat.errors import CRSError, CRSWarning, check_integer, count, warn
from crsstat.inference import estimates
from crsstat.inference.medians import across_splits
from crsstat.parallel import one_thread
from crsstat.records import Findings, StabilityFindings
from crsstat.rules import Rule, RuleSet
from crsstat.rules.condition import COMPARISONS
from crsstat.study.split import TEST_SHARE
from crsstat.study.study import Study, plan_study

MAX_REPEATS = 2_000
_COLUMNS = ["support", "n", "estimate", "std_error", "p_value", "conf_low", "conf_high"]
_CELLS_AT_ONCE = 4_000_000


class Stability(Check):
    """What the same fit finds on other splits of the same data.

    Frequencies are shares of all splits, those that found no subgroup included.

    Notes
    -----
    Each repeat draws a fresh split, keeping clusters and small blocks whole, and then fits the
    prediction models, searches and estimates. The fit's own split is not among them.

    - If `test=` was a mask, the repeats are random splits of the same share. They do not test
      what a held-out year or site tests.
    - With `rules=`, they keep the fit's test rows, since the rules may have come from the others.
      Only the folds of the prediction models are redrawn.
    - With `test=0`, they hold out 30%, and so have less power than the fit.
    - A frontier's pick is refused, because the pick is part of the search.

    For a 95% interval, each split gives a 97.5% one, and `table` has the medians of their limits.
    The p-value is twice the median p-value, and a split whose estimate has the other sign counts
    as 1. This holds its level however much the splits depend on each other (Chernozhukov,
    Demirer, Duflo and Fernández-Val 2018, NBER Working Paper 24678).

    A split that finds nothing still counts, or a few lucky ones could speak for all. It has a
    p-value of 1 and an endless interval for the subgroup and the difference, and its rest is
    everyone. A split that cannot be fitted counts as no evidence, with a warning.

    Examples
    --------
    >>> list(fit.stability(repeats=2).table.columns)
    ['estimate', 'conf_low', 'conf_high', 'p_value', 'splits']
    """

    __slots__ = ("_findings", "_inclusion")

    def __init__(self, findings: StabilityFindings, inclusion: pd.Series) -> None:
        super().__init__(findings.fit)
        self._findings = findings
        self._inclusion = inclusion

    @property
    def table(self) -> pd.DataFrame:
        """Each effect's median, with an interval and a p-value that hold across splits.

        `splits` counts those that could estimate it. Unless they are a majority, the estimate
        is NaN, the interval is endless and the p-value is 1.
        """
        return self._findings.table.copy()

    @property
    def found(self) -> float:
        """The share of splits that found a subgroup."""
        return self._findings.with_subgroup / self._findings.repeats

    @property
    def splits(self) -> pd.DataFrame:
        """A row for each split and effect. Its interval is at half the fit's `alpha`."""
        return self._findings.splits.copy()

    @property
    def variables(self) -> pd.DataFrame:
        """How often each covariate is in the rules, and whether it is in this fit's."""
        return self._findings.variables.copy()

    @property
    def rules(self) -> pd.DataFrame:
        """How often each rule is found: with any cuts (`frequency`), and with these (`exact`)."""
        return self._findings.rules.astype({"rule": str})

    @property
    def overlap(self) -> pd.DataFrame:
        """For each pair among this fit and the splits: people in both subgroups over in either."""
        return self._findings.overlap.copy()

    @property
    def inclusion(self) -> pd.Series:
        """How often each row is in the subgroup, on the index of the rows used."""
        return self._inclusion.copy()

    def _section(self) -> Section:
        return stability_section(self._findings)


@dataclass(frozen=True)
class _Split:
    rules: RuleSet
    effects: pd.DataFrame
    error: str = ""


def assess_stability(
    analysis: Analysis,
    fit: Findings,
    index: pd.Index,
    repeats: int,
    n_jobs: int | None,
    progress: bool | str | None,
) -> Stability:
    """Refit on fresh splits. The fit's own split is not among them: it may have been chosen.

    An effect is the median over the splits, and its interval the medians of the ends at level
    α / 2 (Chernozhukov, Demirer, Duflo and Fernández-Val 2018).
    """
    check_integer("repeats", repeats, 2, MAX_REPEATS)
    study = analysis.study
    sample = analysis.study.sample
    if study.validation.any():
        raise CRSError(
            "stability() cannot repeat a subgroup that was picked from a frontier, because the "
            "pick was part of the search. Call it on a fit from crs()."
        )
    runtime = analysis.settings.runtime
    runtime = replace(
        runtime,
        n_jobs=runtime.n_jobs if n_jobs is None else n_jobs,
        progress=runtime.progress if progress is None else progress,
    )
    splits = runtime.map(
        _refit, (study, analysis.designs, analysis.settings), range(repeats), "Splits"
    )
    errors = [split.error for split in splits if split.error]
    if len(errors) == repeats:
        raise CRSError(f"None of the {repeats:,} random splits could be fitted. {errors[0]}")
    warnings = [
        CRSWarning.note(
            f"{count(len(errors), 'split')} of {repeats:,} could not be fitted, and count as "
            f"finding nothing. The first: {error}"
        )
        for error in errors[:1]
    ]

    rule_sets = [split.rules for split in splits]
    effects = pd.concat(
        {n: split.effects.assign(rules=str(split.rules)) for n, split in enumerate(splits, 1)},
        names=["split", "effect"],
    ).reset_index()
    medians = {g: across_splits(effects[effects["effect"] == g]) for g in estimates.GROUPS}
    masks = np.array(
        [analysis.selected(rules).mean(axis=0) >= 0.5 for rules in (fit.rules, *rule_sets)]
    )
    inclusion = masks[1:].mean(axis=0)
    names = ["fit", *range(1, repeats + 1)]
    findings = StabilityFindings(
        fit=fit,
        repeats=repeats,
        with_subgroup=sum(map(bool, rule_sets)),
        test_share=_test_share(study),
        table=pd.DataFrame.from_dict(medians, orient="index"),
        splits=effects,
        variables=_variable_frequencies(study, fit.rules, rule_sets),
        rules=_rule_frequencies(fit.rules, rule_sets),
        overlap=pd.DataFrame(_jaccard(masks, sample.weights), index=names, columns=names),
        inclusion=pd.Series(sample.weights / sample.weights.sum()).groupby(inclusion).sum(),
        warnings=tuple(warnings),
    )
    for message in warnings:
        warn(message)
    return Stability(
        findings, pd.Series(sample.spread(inclusion), index=index[sample.covered], name="inclusion")
    )


def _test_share(study: Study) -> float:
    """The share of rows, or of clusters, that was held out. Without a split, the default."""
    if not study.train.any():
        return TEST_SHARE
    held = study.test
    clusters = study.sample.clusters
    if clusters is not None:
        held = np.bincount(clusters, held) / np.bincount(clusters)
    share = float(held.mean())
    return float(f"{share:.2g}") if share < 0.95 else share


def _refit(shared: tuple[Study, tuple[Design, ...], Settings], number: int) -> _Split:
    study, designs, settings = shared
    runtime = settings.runtime.child("stability", number)
    try:
        # Given rules may have come from the training rows, which must then never test them.
        if settings.given is None:
            held = designs[0].assignment.hold_out(_test_share(study), runtime.rng("test"))
            study = plan_study(study.sample, study.absorbed, held)
        else:
            runtime = replace(runtime, fold_seed=runtime.seed)
        analysis = analyse(study, designs, replace(settings, runtime=runtime))
        rules = pipeline.find_rules(analysis).rules
    except CRSError as error:
        nothing = pd.DataFrame(np.nan, index=list(estimates.GROUPS), columns=_COLUMNS)
        return _Split(RuleSet(), nothing, str(error))
    groups = pipeline.group_estimates(analysis, rules)[0]
    effects = list(groups.values())
    reference = analysis.test.reference(effects)
    table = estimates.effect_table(effects, settings.alpha / 2, reference)
    return _Split(rules, table.set_axis(list(groups))[_COLUMNS])


def _variable_frequencies(study: Study, fitted: RuleSet, refits: Sequence[RuleSet]) -> pd.DataFrame:
    tally = Counter(column for rules in refits for column in rules.columns)
    names = sorted({*study.covariates, *fitted.columns, *tally}, key=lambda n: (-tally[n], n))
    return pd.DataFrame(
        {
            "frequency": [tally[name] / len(refits) for name in names],
            "in_fit": np.array([name in fitted.columns for name in names], dtype=bool),
        },
        index=pd.Index(names, name="variable"),
    )


def _pattern(rule: Rule) -> tuple[str, ...]:
    """A rule without its cuts: the same variables on the same sides, and the same levels."""
    return tuple(f"{c.op[0]} {c.column}" if c.op in COMPARISONS else str(c) for c in rule)


def _rule_frequencies(fitted: RuleSet, refits: Sequence[RuleSet]) -> pd.DataFrame:
    """A row for each of the fit's rules, and for the commonest form of every other pattern."""
    exact = Counter(rule for rules in refits for rule in rules)
    splits = defaultdict(set)
    for number, rules in enumerate(refits):
        for rule in rules:
            splits[_pattern(rule)].add(number)
    shown = list(fitted)
    seen = {_pattern(rule) for rule in fitted}
    for rule, _ in exact.most_common():
        if _pattern(rule) not in seen:
            seen.add(_pattern(rule))
            shown.append(rule)
    frequency = {rule: len(splits[_pattern(rule)]) / len(refits) for rule in shown}
    rows = [(rule, frequency[rule], exact[rule] / len(refits), rule in fitted) for rule in shown]
    table = pd.DataFrame(rows, columns=["rule", "frequency", "exact", "in_fit"])
    return table.sort_values("frequency", ascending=False, kind="stable", ignore_index=True)


def _jaccard(masks: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weight in both of two subgroups over that in either: NaN when both are empty."""
    both = np.zeros((len(masks), len(masks)))
    step = _CELLS_AT_ONCE // len(masks)
    with one_thread():
        for start in range(0, len(weights), step):
            part = masks[:, start : start + step].astype(float)
            both += (part * weights[start : start + step]) @ part.T
    either = both.diagonal()[:, None] + both.diagonal() - both
    return np.divide(both, either, out=np.full_like(both, np.nan), where=either > 0).clip(max=1)
