"""The steps from a study to its findings, which every method, frontier and check shares."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

from crsstat.designs.protocol import Design, Estimator, Nuisance
from crsstat.errors import DataWarning, DesignWarning, PrecisionWarning, warn
from crsstat.inference import estimates, notes
from crsstat.inference.estimates import Estimate
from crsstat.inference.gamma import training_mode
from crsstat.inference.model import Model
from crsstat.methods.protocol import Limits, Method, Search, Training
from crsstat.methods.registry import describe_options
from crsstat.mistakes.attrition import count_losses
from crsstat.mistakes.review import find_mistakes
from crsstat.nuisance.cross_fitting import Learners
from crsstat.parallel import Runtime
from crsstat.records import PRE_SPECIFIED, Breakdown, Counts, Description, Findings
from crsstat.rules import RuleSet, simplify
from crsstat.study.study import Study
from crsstat.version import __version__

NO_COVARIATES = "No covariate is left to build rules from."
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
    """A study with its nuisance predictions: everything that has a value for each row."""

    study: Study
    design: Design
    nuisance: Nuisance
    settings: Settings

    @cached_property
    def test(self) -> Estimator:
        """The estimator on the test rows."""
        return self.design.estimator(self.nuisance, self.study.test)

    def selected(self, rules: RuleSet, rows: np.ndarray) -> np.ndarray:
        """Which of the marked rows the rules select."""
        return rules.mask(self.study.sample.frame)[rows]

    def training(self) -> Training:
        """The training rows with overlap, turned so that the effect sought is the higher one."""
        rows = self.study.learning & self.nuisance.has_overlap
        return self.design.training(self.study, self.nuisance, rows)

    @property
    def searches_all_rows(self) -> bool:
        """Whether the same rows search and estimate, as with `test=0`."""
        return self.settings.given is None and not self.study.train.any()


def analyse(study: Study, design: Design, settings: Settings) -> Analysis:
    """Fit the nuisance models."""
    if settings.given is None:
        design.check_method(settings.method)
    return Analysis(study, design, design.fit(study, settings.learners, settings.runtime), settings)


def find_rules(analysis: Analysis) -> Search:
    """Run the method on the training rows, unless the rules were given."""
    settings = analysis.settings
    if settings.given is not None:
        return Search(settings.given)
    if not analysis.study.covariates:
        return Search(RuleSet(), warnings=(NO_COVARIATES,))
    training = analysis.training()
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
    if reason := training.weakness(selected) or training.weakness(~selected):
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


def effect_tables(analysis: Analysis, rules: RuleSet) -> tuple[pd.DataFrame, pd.DataFrame, str]:
    """The tables of `group_estimates`, as they are if the test rows did not choose the rules."""
    groups, by_rule, reference = group_estimates(analysis, rules)
    alpha = analysis.settings.alpha
    effects = estimates.effect_table(list(groups.values()), alpha, reference).set_axis(list(groups))
    return effects, estimates.effect_table(by_rule, alpha, reference), reference


def group_estimates(
    analysis: Analysis, rules: RuleSet
) -> tuple[dict[str, Estimate], list[Estimate], str]:
    """On the test rows: the four effects, each rule's, and the distribution behind their tables."""
    test, rows = analysis.test, analysis.study.test
    groups = test.subgroup_effects(analysis.selected(rules, rows))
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


def infer(analysis: Analysis, search: Search) -> tuple[Findings, Model]:
    """Estimate the effects and the γ regression on the test rows."""
    study, alpha = analysis.study, analysis.settings.alpha
    effects, rule_effects, reference = effect_tables(analysis, search.rules)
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
        effects=effects,
        rule_effects=rule_effects,
        coefficients=coefficients,
        reference="z" if np.isinf(model.regression.df) else "t",
        effect_reference=reference,
        gamma_model=model.regression.model,
        breakdown=breakdown(analysis, search.rules),
    )
    study_notes, study_warnings = remarks_on_study(analysis)
    return replace(
        findings,
        notes=(*study_notes, *search.notes, *notes.on_regression(findings, model.regression)),
        warnings=(*study_warnings, *search.warnings, *cautions(analysis, search.rules)),
    ), model


def cautions(analysis: Analysis, rules: RuleSet) -> list[str]:
    """Too few clusters, rows or events for the intervals to hold their level."""
    selected = analysis.selected(rules, analysis.study.test)
    groups = (
        {"the subgroup": selected, "the rest": ~selected} if rules else {"the sample": ~selected}
    )
    found = list(
        notes.on_clusters(count_rows(analysis).test_clusters, not analysis.study.test.all())
    )
    found += [each for name, rows in groups.items() for each in analysis.test.cautions(rows, name)]
    if analysis.searches_all_rows:
        found = [each.replace(" test row", " row") for each in found]
    return [PrecisionWarning.about(each) for each in dict.fromkeys(found)]


def remarks_on_study(analysis: Analysis) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The notes and the warnings that hold whatever the rules are."""
    study, design, settings = analysis.study, analysis.design, analysis.settings
    return (
        (
            *settings.data_notes,
            *notes.on_rows(study, settings.labels),
            *count_losses(study.sample.assigned),
            *design.notes(study, analysis.nuisance),
        ),
        (
            *map(DataWarning.about, (*settings.data_warnings, *notes.on_set_aside(study))),
            *find_mistakes(study, design, analysis.nuisance, settings.row_ids),
            *map(DesignWarning.about, design.warnings(study, analysis.nuisance)),
        ),
    )


@cache
def _versions() -> dict[str, str]:
    return {"crsstat": __version__, **{name: metadata.version(name) for name in _LIBRARIES}}


def _options(settings: Settings) -> str:
    """The method's tuning if it ran, and any learners that it does not hold itself."""
    parts = [describe_options(settings.method, settings.limits)] * (settings.given is None)
    for name, learner in vars(settings.learners).items():
        if learner is not None and f"{name}_learner=" not in "".join(parts):
            parts.append(f"{name}_learner={' '.join(repr(learner).split())}")
    return ", ".join(parts)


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
    )
    return analysis.design.described(asked)


def count_rows(analysis: Analysis) -> Counts:
    """Where every row of the data went."""
    study, has_overlap = analysis.study, analysis.nuisance.has_overlap
    clusters = study.sample.clusters
    return Counts(
        given=len(study.sample.used),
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
