"""The steps from a study to its findings, which every method, frontier and check shares."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

from crsstat.analyses.items import item_designs, on_same_rows, tabulate_items
from crsstat.designs.imputed import Imputed
from crsstat.designs.protocol import Design, Estimator, Nuisance
from crsstat.errors import CRSWarning, DataWarning, DesignWarning, joined_doubts, warn
from crsstat.inference import estimates, notes, rubin
from crsstat.inference.estimates import Estimate
from crsstat.inference.gamma import training_mode
from crsstat.inference.mean_ratios import as_ratios, log_ratio
from crsstat.inference.model import Model
from crsstat.inference.selection import Allowance
from crsstat.methods.protocol import Limits, Method, Search, Training
from crsstat.methods.registry import describe_options
from crsstat.mistakes.attrition import across_rules, count_losses
from crsstat.mistakes.items import on_uneven_items
from crsstat.mistakes.review import find_mistakes
from crsstat.mistakes.undecided import on_undecided
from crsstat.nuisance.cross_fitting import Learners, Shared, divisions_for
from crsstat.parallel import Runtime
from crsstat.records import (
    PRE_SPECIFIED,
    REUSED,
    Breakdown,
    CertaintyFindings,
    Counts,
    Description,
    Findings,
    ItemEffects,
    Part,
)
from crsstat.rules import RuleSet, simplify
from crsstat.study.study import Study
from crsstat.version import __version__

NO_COVARIATES = CRSWarning.about(
    "No covariate is left to build rules from.",
    plain="No characteristic was available to describe a subgroup.",
)
_LIBRARIES = ("numpy", "pandas", "scikit-learn", "statsmodels", "formulaic")


@dataclass(frozen=True)
class Settings:
    """How to search and report. With `given` rules there is no search.

    `already_raised` holds warnings that the summary prints but that the user has just seen.
    """

    method: Method
    limits: Limits
    given: RuleSet | None
    alpha: float
    labels: dict[str, str]
    runtime: Runtime
    learners: Learners
    data_notes: tuple[str, ...] = ()
    data_warnings: tuple[str, ...] = ()
    already_raised: tuple[str, ...] = ()
    stored: dict[str, dict[str, Any]] = field(default_factory=dict)
    given_as: str = PRE_SPECIFIED
    row_ids: tuple[np.ndarray, ...] = ()

    def raise_warnings(self, messages: Iterable[str]) -> None:
        """Issue each warning that is news."""
        for message in messages:
            if message not in self.already_raised:
                warn(message)


@dataclass(frozen=True)
class Analysis:
    """A study with its nuisance predictions: everything that has a value for each row.

    `source` is the split whose rows it pools, if it is one's `pooled`.
    """

    study: Study
    design: Design
    nuisance: Nuisance
    settings: Settings
    source: Analysis | None = None

    @cached_property
    def test(self) -> Estimator:
        """The estimator on the test rows."""
        return self.design.estimator(self.nuisance, self.study.test)

    @cached_property
    def items(self) -> list[Analysis]:
        """The analysis of each item of an index, on the same split. It is fitted when needed."""
        if self.source is not None:
            return [item.pooled for item in self.source.items]
        # The user's learner was chosen for the index, which is a number.
        designs = item_designs(self.design, as_events=self.settings.learners.outcome is None)
        stated = replace(self.settings, given=RuleSet())
        return [analyse(replace(self.study, sample=d.sample), d, stated) for d in designs]

    def selected(self, rules: RuleSet, rows: np.ndarray) -> np.ndarray:
        """Which of the marked rows the rules select."""
        return self.design.members(rules)[..., rows]

    def as_tested(self, sides: Sequence[np.ndarray], difference: Estimate) -> Estimate:
        """The difference between two sides of the test rows, as these rules' origin requires."""
        if self.settings.given is not None and self.settings.given_as == PRE_SPECIFIED:
            return difference
        return self.test.searched_difference(sides, difference)

    def training(self) -> Training:
        """The training rows with overlap, turned so that the effect sought is the higher one."""
        rows = self.study.learning & self.nuisance.has_overlap
        return self.design.training(self.study, self.nuisance, rows)

    @cached_property
    def pooled(self) -> Analysis:
        """All rows as one sample. Each keeps its predictions, which were made without it.

        Where the units are so few that those would depend on the split, the models are refitted.
        """
        if self.study.test.all():
            return self
        nobody = np.zeros(len(self.study.test), dtype=bool)
        study = replace(self.study, train=nobody, validation=nobody, test=~nobody)
        if divisions_for(self.nuisance.matrix.values, study.sample.clusters) > 1:
            nuisance = self.design.fit(study, self.settings.learners, self.settings.runtime)
        else:
            nuisance = self.design.pooled(study, self.nuisance)
        return replace(self, study=study, nuisance=nuisance, source=self)

    def imputations(self) -> list[Analysis]:
        """Each imputation by itself, on the same split. Complete data are their only one."""
        if not isinstance(self.design, Imputed):
            return [self]
        parts = self.design.parts(self.study, self.nuisance)
        return [Analysis(study, design, own, self.settings) for design, study, own in parts]

    @property
    def searches_all_rows(self) -> bool:
        """Whether the same rows search and estimate, as with `test=0`."""
        return self.settings.given is None and not self.study.train.any()


@dataclass(frozen=True)
class Tables:
    """The effects of one rule set and of each of its rules, and the distribution behind them.

    `control_levels` has each group's outcome without treatment, and `ratios` its effect as a ratio.
    """

    effects: pd.DataFrame
    rule_effects: pd.DataFrame
    reference: str
    control_levels: dict[str, float]
    ratios: pd.DataFrame | None


def analyse(
    study: Study, design: Design, settings: Settings, shared: Shared | None = None
) -> Analysis:
    """Fit the nuisance models, but for what is `shared` with other fits."""
    if settings.given is None:
        design.check_method(settings.method)
    learners = replace(settings.learners, shared=shared)
    return Analysis(study, design, design.fit(study, learners, settings.runtime), settings)


def find_rules(analysis: Analysis, training: Training | None = None) -> Search:
    """Run the method on the training rows, unless the rules were given."""
    settings = analysis.settings
    if settings.given is not None:
        return Search(settings.given)
    if not analysis.study.covariates:
        return Search(RuleSet(), warnings=(NO_COVARIATES,))
    training = analysis.training() if training is None else training
    search = settings.method.find(training, settings.limits, settings.runtime)
    return _unless_weak(
        analysis, replace(search, rules=simplify(search.rules, training.covariates))
    )


def _unless_weak(analysis: Analysis, search: Search) -> Search:
    """Drop rules on either side of which the training rows cannot show the design's effect."""
    if not search.rules:
        return search
    rows = analysis.study.train
    training = analysis.design.estimator(analysis.nuisance, rows)
    selected = analysis.selected(search.rules, rows)
    sides = [selected, ~selected, *(analysis.selected(RuleSet([r]), rows) for r in search.rules)]
    if reason := next(filter(None, map(training.weakness, sides)), ""):
        note = f"The search's best rules were set aside, because on one side of them {reason}."
        return replace(search, rules=RuleSet(), notes=(note,))
    return search


def with_training_coefficients(analysis: Analysis, search: Search) -> Search:
    """Add the γ model's MAP fit on the training rows, in the direction of the user's outcome."""
    sample, rows = analysis.study.sample, analysis.study.learning & analysis.nuisance.has_overlap
    if analysis.design.refusal("coefficients"):
        return replace(search, coefficients=search.coefficients[:0])
    searched = analysis.study.train.any() or analysis.searches_all_rows
    if not searched or (len(search.coefficients) and sample.direction == "higher"):
        return search
    matrix = analysis.nuisance.matrix
    coefficients = training_mode(
        replace(matrix, values=matrix.values[rows]),
        sample.outcome[rows],
        sample.treated[rows],
        analysis.selected(search.rules, rows),
        sample.family,
        sample.weights[rows],
    )
    return replace(search, coefficients=coefficients)


def tables(analysis: Analysis, rules: RuleSet, allowance: Allowance | None = None) -> Tables:
    """The tables of `group_estimates`. Rows that helped to choose the rules need an `allowance`."""
    groups, by_rule, reference = group_estimates(analysis, rules)
    alpha, sign = analysis.settings.alpha, analysis.study.sample.sign

    def table_of(effects: dict[Any, Estimate]) -> pd.DataFrame:
        listed = list(effects.values())
        plain = estimates.effect_table(listed, alpha, reference).set_axis(list(effects))
        if allowance is None:
            return plain
        table = allowance.table(listed, groups["difference"], sign, alpha, reference)
        table.index = plain.index
        # The search does not flatter the overall effect.
        return table.mask(pd.Series(table.index == "overall", table.index), plain, axis=0)

    effects = table_of(groups)
    if allowance is not None:
        row = allowance.difference_row(groups["difference"], sign, alpha, reference)
        effects.loc["difference"] = row.iloc[0]
    untreated, ratios = _untreated_means(analysis, rules, groups), None
    levels = {name: mean.value for name, mean in untreated.items()}
    if analysis.design.is_non_negative:
        logs = {name: log_ratio(groups[name], mean) for name, mean in untreated.items()}
        if rules:
            logs["difference"] = logs["subgroup"] - logs["rest"]
        ratios = as_ratios(table_of(logs), effects["estimate"], levels)
    rule_effects = table_of(dict(enumerate(by_rule))).reset_index(drop=True)
    return Tables(effects.astype({"n": int}), rule_effects, reference, levels, ratios)


def _untreated_means(
    analysis: Analysis, rules: RuleSet, effects: dict[str, Estimate]
) -> dict[str, Estimate]:
    """Each group's outcome without treatment, which is unknown where its effect is."""
    selected = analysis.selected(rules, analysis.study.test)
    groups = {"subgroup": selected, "rest": ~selected} if rules else {}
    groups["overall"] = np.ones_like(selected)
    return {
        name: analysis.test.untreated_mean(rows)
        if np.isfinite(effects[name].value)
        else effects[name]
        for name, rows in groups.items()
    }


def group_estimates(
    analysis: Analysis, rules: RuleSet
) -> tuple[dict[str, Estimate], list[Estimate], str]:
    """On the test rows: the four effects, each rule's, and the distribution behind their tables."""
    test, rows = analysis.test, analysis.study.test
    selected = analysis.selected(rules, rows)
    groups = test.subgroup_effects(selected)
    groups["difference"] = analysis.as_tested((selected, ~selected), groups["difference"])
    by_rule = [test.effect(analysis.selected(RuleSet([rule]), rows)) for rule in rules]
    return groups, by_rule, test.reference([*groups.values(), *by_rule])


def breakdown(analysis: Analysis, rules: RuleSet) -> Breakdown | None:
    """The parts from which the design makes each group's effect."""
    parts = analysis.test.breakdown(
        analysis.selected(rules, analysis.study.test), analysis.settings.alpha
    )
    if parts is None or not (rules and analysis.searches_all_rows):
        return parts
    return replace(parts, note=f"{parts.note} That table does not allow for the search.".strip())


def item_effects(analysis: Analysis, rules: RuleSet) -> ItemEffects | None:
    """Each item of an index in the subgroup on the test rows, or else overall on all rows."""
    if (items := analysis.study.sample.items) is None:
        return None
    if not rules:
        analysis = analysis.pooled
    settings, rows = analysis.settings, analysis.study.test
    estimators = {
        name: item.design.estimator(on_same_rows(item.nuisance, analysis.nuisance), rows)
        for name, item in zip(items.columns, analysis.items, strict=True)
    }
    return tabulate_items(
        estimators,
        analysis.selected(rules, rows) if rules else None,
        rows="all rows" if rows.all() else "test rows",
        searched=analysis.searches_all_rows or settings.given_as == REUSED,
        alpha=settings.alpha,
        rng=settings.runtime.rng("stepdown"),
    )


def pooling(analysis: Analysis, rules: RuleSet) -> pd.DataFrame | None:
    """With imputations, how much of each effect's information on the test rows is missing."""
    if not analysis.nuisance.imputations:
        return None
    groups = analysis.test.subgroup_effects(analysis.selected(rules, analysis.study.test))
    share, df = np.transpose([(each.imputed_share, each.df) for each in groups.values()])
    columns = {"missing_information": rubin.missing_information(share, df), "between": share}
    return pd.DataFrame({**columns, "df": df}, index=list(groups))


def infer(analysis: Analysis, search: Search, found: Tables) -> tuple[Findings, Model]:
    """Gather the effects that were `found`, the γ regression and the remarks on the test rows."""
    study, alpha = analysis.study, analysis.settings.alpha
    model = analysis.design.model(study, analysis.nuisance, search.rules)
    if analysis.searches_all_rows and search.rules:
        model = replace(model, regression=model.regression.without_errors())
    coefficients = model.regression.table(alpha)
    stored = analysis.settings.stored
    findings = Findings(
        description=describe(analysis),
        counts=count_rows(analysis),
        rules=RuleSet(
            [replace(c, stored=stored.get(c.column, {})) for c in r] for r in search.rules
        ),
        effects=found.effects,
        rule_effects=found.rule_effects,
        coefficients=coefficients,
        reference="z" if np.isinf(model.regression.df) else "t",
        effect_reference=found.reference,
        gamma_model=model.regression.model,
        breakdown=breakdown(analysis, search.rules),
        control_levels=found.control_levels,
        ratios=found.ratios,
        failed_check=analysis.design.failed_check(analysis.nuisance, RuleSet()),
        failed_for_rules=analysis.design.failed_check(analysis.nuisance, search.rules)
        if search.rules
        else "",
        outcome_sd=float(study.sample.outcome.std()),
        pooling=pooling(analysis, search.rules),
        items=item_effects(analysis, search.rules),
    )
    study_notes, study_warnings = remarks_on_study(analysis)
    losses = across_rules(study.sample.assigned, search.rules)
    named = {"the subgroup": search.rules} if search.rules else {}
    doubts = list(analysis.design.doubts(analysis.nuisance, named, alpha))
    warnings = [*losses.warnings, *(d.warning for d in doubts), *study_warnings, *search.warnings]
    warnings += on_uneven_items(study.sample, search.rules)
    if analysis.settings.given is not None:
        # A search can itself part the rows that lack a value from the others.
        frame = study.sample.frame[study.test]
        warnings += on_undecided(analysis.test, frame, {"the subgroup": search.rules})
    return replace(
        findings,
        notes=(*study_notes, *notes.on_pooling(findings), *search.notes),
        gamma_notes=tuple(notes.on_regression(findings, model.regression)),
        warnings=(*warnings, *cautions(analysis, search.rules)),
        doubt=joined_doubts([losses.doubt, *(each.doubt for each in doubts)]),
        certainty=_certainty(search),
    ), model


def _certainty(search: Search) -> CertaintyFindings | None:
    """The search's certainty, less whatever was simplified out of its rules."""
    if search.certainty is None or not search.rules:
        return None
    printed = {condition for rule in search.rules for condition in rule}
    cuts = tuple(cut for cut in search.certainty.cuts if cut.condition in printed)
    return replace(search.certainty, cuts=cuts)


def cautions(analysis: Analysis, rules: RuleSet) -> list[str]:
    """Too few clusters, rows or events for the intervals to hold their level."""
    selected = analysis.selected(rules, analysis.study.test)
    groups = (
        {"the subgroup": selected, "the rest": ~selected} if rules else {"the sample": ~selected}
    )
    clusters, study = count_rows(analysis).test_clusters, analysis.study
    can_pool = study.sample.strata is not None and not study.validation.any()
    can_pool &= analysis.settings.given is None and analysis.settings.method.tests_its_search
    found = list(notes.on_clusters(clusters, not study.test.all(), can_pool))
    row = "row" if analysis.searches_all_rows or analysis.source else "test row"
    for name, rows in groups.items():
        found += [each.warning() for each in analysis.test.cautions(rows, name, row)]
    return list(dict.fromkeys(found))


def remarks_on_study(analysis: Analysis) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The notes and the warnings that hold whatever the rules are."""
    study, design, settings = analysis.study, analysis.design, analysis.settings
    return (
        (
            *settings.data_notes,
            *notes.on_rows(study, settings.labels),
            *count_losses(study.sample.account),
            *design.notes(study, analysis.nuisance),
        ),
        (
            *map(DataWarning.about, (*settings.data_warnings, *notes.on_set_aside(study))),
            *find_mistakes(study, design, analysis.nuisance, settings.row_ids, settings.labels),
            *map(DesignWarning.about, design.warnings(study, analysis.nuisance)),
        ),
    )


@cache
def _versions() -> dict[str, str]:
    return {"crsstat": __version__, **{name: metadata.version(name) for name in _LIBRARIES}}


def _options(settings: Settings) -> str:
    """The method's tuning if it ran, and any learners that it does not hold itself."""
    searched = settings.given is None
    parts = [describe_options(settings.method, settings.limits)] if searched else []
    for name in ("outcome", "propensity"):
        learner = getattr(settings.learners, name)
        is_described = searched and getattr(settings.method, f"{name}_learner", None) is not None
        if learner is not None and not is_described:
            parts.append(f"{name}_learner={' '.join(repr(learner).split())}")
    return ", ".join(parts)


def _is_yes_no(column: pd.Series) -> bool:
    if column.iloc[:100].nunique() > 2:
        return False
    values = column.dropna().unique()
    return len(values) == 2 and set(values) == {0, 1}


def describe(analysis: Analysis) -> Description:
    """What was asked, and of which data."""
    sample, settings = analysis.study.sample, analysis.settings
    searched = settings.given is None
    asked = Description(
        formula=sample.formula.text,
        outcome=sample.formula.outcome.text,
        event=sample.event_name if sample.family == "binomial" else None,
        treatment=sample.formula.treatment.text,
        treated=sample.treated_name,
        control=sample.control_name,
        family=sample.family,
        direction=sample.direction,
        covariates=analysis.study.covariates,
        adjust=sample.formula.adjust_text,
        weights=sample.sources["weights"],
        cluster=sample.sources["cluster"],
        propensity=sample.sources["propensity"],
        method=settings.method.name if searched else settings.given_as,
        options=_options(settings),
        seed=int(settings.runtime.seed),
        alpha=settings.alpha,
        labels=dict(settings.labels),
        fingerprint=sample.fingerprint(),
        versions=dict(_versions()),
        yes_no=tuple(str(name) for name, column in sample.frame.items() if _is_yes_no(column)),
        recoded=sample.formula.outcome.text in sample.scales
        or (sample.family == "gaussian" and sample.event_name is not None),
        items=tuple(item.text for item in sample.formula.items),
        turned=tuple(item.text for item, sign in sample.formula.items.items() if sign < 0),
        min_items=sample.formula.min_items,
    )
    asked = analysis.design.described(asked)
    if sample.strata is None:
        return asked
    strata = Part(sample.strata.name, f"{len(np.unique(sample.strata.codes)):,}")
    return replace(asked, wording=replace(asked.wording, strata=strata))


def count_rows(analysis: Analysis) -> Counts:
    """Where every row of the data went."""
    study, has_overlap = analysis.study, analysis.nuisance.has_overlap
    clusters = study.sample.clusters
    return Counts(
        given=study.sample.given,
        train=int(study.train.sum()),
        validation=int(study.validation.sum()),
        test=int(study.test.sum()),
        dropped=dict(study.sample.dropped),
        without_overlap=int((~has_overlap).sum()),
        test_without_overlap=int((study.test & ~has_overlap).sum()),
        test_clusters=None
        if clusters is None
        else len(np.unique(clusters[study.test & has_overlap])),
    )
