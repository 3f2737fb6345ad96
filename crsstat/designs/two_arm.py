"""Two arms, and the average effect on everyone. The other designs build on it."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from crsstat.designs.assignment import Assignment
from crsstat.designs.comparison import Comparison
from crsstat.designs.protocol import Design, Estimator, Nuisance, left_out
from crsstat.errors import CRSError, DesignWarning, count
from crsstat.formula.matrix import Matrix, MatrixSpec, learn_matrix_spec
from crsstat.formula.terms import Term, columns_in
from crsstat.inference.gamma import Rows, fit_gamma
from crsstat.inference.model import Model
from crsstat.inference.scores import Scores
from crsstat.inference.variance import renumbered
from crsstat.methods.protocol import Method, Training
from crsstat.nuisance.cross_fitting import (
    PROPENSITY,
    Learners,
    cross_fit,
    divisions_for,
    learning_weights,
)
from crsstat.nuisance.ensemble import Task
from crsstat.nuisance.positivity import one_arm_groups
from crsstat.parallel import Runtime
from crsstat.records import Wording
from crsstat.rules import RuleSet
from crsstat.study.determined import remedy_for
from crsstat.study.sample import Sample
from crsstat.study.split import MIN_HELD_OUT_ROWS, MIN_TRAINING_ROWS
from crsstat.study.study import Study


def two_arm_wording(propensity: str | None, within: str = "") -> Wording:
    """The words for a comparison of two arms. `propensity` says where a known one came from."""
    caveat = ""
    plain = (
        "The figures show cause and effect provided that the treatment was assigned by chance, as "
        "the analysis assumes."
    )
    assignment = (
        f"Known assignment. The probability of treatment was supplied ({propensity}), as in a "
        "randomised experiment. The effects are causal if treatment was really assigned that way."
    )
    if propensity is None:
        caveat = (
            f"Unless treatment was assigned at random{within}, these are causal effects only if "
            "the covariates capture everything that influences both treatment and outcome."
        )
        plain = (
            "Unless the treatment was assigned at random, the figures show cause and effect only "
            "if {arms} differ in no unrecorded way that matters for the outcome."
        )
        assignment = (
            "No hidden confounding. The probability of treatment was estimated from the data. "
            f"Unless treatment was randomised{within}, anything unmeasured that influences both "
            "treatment and outcome biases the effects, and no check on these data can rule that "
            "out. In a randomised study, giving the known chance as propensity= lifts this caveat."
        )
    return Wording(
        estimator=f"Effects are doubly robust estimates of treated minus control{within}.",
        caveat=caveat,
        plain_caveat=plain,
        assumptions=(
            assignment,
            "Overlap. The effects describe only those who could have been in either arm.",
        ),
    )


@dataclass(frozen=True)
class TwoArms(Design):
    """Treatment is as good as random, given the covariates and the assignment."""

    sample: Sample
    assignment: Assignment
    on_treated: ClassVar[bool] = False
    # Whether one model of several arms can give `predictions` for each pair of them.
    shares_models: ClassVar[bool] = True
    assumes: ClassVar[str] = "no hidden confounding"

    @property
    def absorbed(self) -> tuple[Term, ...]:
        return self.assignment.absorbed

    def hold_out(
        self, share: float, rng: np.random.Generator, among: np.ndarray | None = None
    ) -> np.ndarray:
        held = np.ones(len(self.sample), dtype=bool) if among is None else among.copy()
        held[held] = self.assignment.positions(held, min(share, 1 - share), rng) < share
        return held

    @property
    def blocks(self) -> np.ndarray | None:
        return self.assignment.blocks

    def without(self, columns: Collection[str]) -> TwoArms:
        assignment = self.assignment.without(columns)
        return replace(self, sample=assignment.sample, assignment=assignment)

    def fit(self, study: Study, learners: Learners, runtime: Runtime) -> Nuisance:
        sample, assignment = self.sample, self.assignment
        if sample.propensity is not None and learners.propensity is not None:
            raise CRSError("propensity= and propensity_learner= are both given. Keep one.")
        matrix = learn_matrix_spec(study.terms, sample.frame, study.learning).matrix(sample.frame)
        possible = assignment.comparable(study, np.ones(len(sample), dtype=bool))
        self._check_overlap(
            study,
            possible,
            "their block holds only one arm",
            "Use larger blocks, or a test= that keeps them whole.",
        )
        one_arm = self.one_arm_groups(study, study.learning & possible)
        possible = assignment.comparable(study, possible & ~one_arm.mask(sample.frame))
        cause = f"only one arm occurs where {one_arm}" if one_arm else "the propensity is extreme"
        self._check_overlap(study, possible, cause)

        rows = study.learning & possible
        predicted = self.predictions(study, matrix, rows, learners, runtime)
        nuisance = self._placed(study, self._learned(matrix, one_arm, possible, rows, predicted))
        self._check_overlap(study, nuisance.has_overlap, cause)
        return nuisance

    def predictions(
        self, study: Study, matrix: Matrix, rows: np.ndarray, learners: Learners, runtime: Runtime
    ) -> dict[str, np.ndarray]:
        """Cross-fit the `outcomes` and any unknown propensity on the marked rows."""
        if learners.shared is not None and learners.shared.predictions is not None:
            return learners.shared.predictions
        sample, assignment = self.sample, self.assignment
        divisions = divisions_for(matrix.values, sample.clusters)
        assigned = Task(
            target=1.0 * sample.arms,
            binary=True,
            weights=learning_weights(sample.weights, study.learning),
            units=assignment.units(np.ones(len(sample), dtype=bool)),
            folds=assignment.folds(rows, runtime.folds()),
            blocks=assignment.blocks,
            shares=assignment.chance(np.ones(len(sample), dtype=bool)),
            refolds=tuple(
                assignment.folds(rows, runtime.folds(1 + k)) for k in range(1, divisions)
            ),
        )
        tasks = {
            # A block's intercept has no finite log-odds when its outcomes are all alike.
            name: replace(
                assigned, target=values, binary=binary and assigned.blocks is None, arms=sample.arms
            )
            for name, (values, binary) in self.outcomes().items()
        }
        if sample.propensity is None:
            tasks[PROPENSITY] = assigned
        return cross_fit(matrix.values, tasks, learners, partial(assignment.folds, rows), runtime)

    def predictions_for_all(
        self, study: Study, learners: Learners, runtime: Runtime
    ) -> dict[str, np.ndarray]:
        """The same from all the learning rows, with a column for each of several arms."""
        frame = self.sample.frame
        matrix = learn_matrix_spec(study.terms, frame, study.learning).matrix(frame)
        return self.predictions(study, matrix, study.learning, learners, runtime)

    def _learned(
        self,
        matrix: Matrix,
        one_arm: RuleSet,
        possible: np.ndarray,
        rows: np.ndarray,
        predicted: dict[str, np.ndarray],
    ) -> Nuisance:
        """The `predicted` values of the models that learned from the marked `rows`."""
        known, further = self.sample.propensity, dict(predicted)
        control_mean, treated_mean = further.pop("outcome").T
        return Nuisance(
            matrix=matrix,
            has_overlap=possible,
            one_arm=one_arm,
            bounds=self.bounds(rows),
            propensity=further.pop(PROPENSITY)[:, 0] if known is None else known,
            control_mean=control_mean,
            treated_mean=treated_mean,
            further=further,
        )

    def pooled(self, study: Study, nuisance: Nuisance) -> Nuisance:
        possible = self.assignment.comparable(study, ~nuisance.one_arm.mask(self.sample.frame))
        learned = nuisance.learned or nuisance
        return self._placed(study, replace(learned, has_overlap=possible, further=nuisance.further))

    def _placed(self, study: Study, learned: Nuisance) -> Nuisance:
        """The predictions with what the assignment tells in each part, and who then has overlap."""
        nuisance = self.assignment.completed(study, learned)
        low, high = nuisance.bounds
        propensity = np.where(learned.has_overlap, nuisance.propensity, self.sample.treated)
        has_overlap = nuisance.has_overlap & (propensity >= low) & (propensity <= high)
        return replace(nuisance, propensity=propensity, has_overlap=has_overlap, learned=learned)

    def outcomes(self) -> dict[str, tuple[np.ndarray, bool]]:
        """What to predict under each arm, and whether it is binary."""
        return {"outcome": (self.sample.outcome, self.sample.family == "binomial")}

    def one_arm_groups(self, study: Study, rows: np.ndarray) -> RuleSet:
        """The levels and ranges whose rows have nobody to be compared with."""
        sample = self.sample
        frame, clusters = (
            sample.frame[columns_in(study.terms)][rows],
            renumbered(sample.clusters, rows),
        )
        return one_arm_groups(frame, sample.treated[rows], clusters, self.assignment.chance(rows))

    def bounds(self, rows: np.ndarray) -> tuple[float, float]:
        """The propensities outside which a row is left out."""
        return self.assignment.bounds(rows)

    def _check_overlap(
        self, study: Study, has_overlap: np.ndarray, cause: str, remedy: str = ""
    ) -> None:
        arms = [self.sample.arms == arm for arm in range(self.sample.arms.max() + 1)]
        for rows, least in ((study.train, MIN_TRAINING_ROWS), (study.test, MIN_HELD_OUT_ROWS)):
            if rows.any() and min((rows & has_overlap & arm).sum() for arm in arms) < least:
                if (measured := self.assignment.measured) is not None:
                    raise CRSError(
                        f"Too few rows of one arm have the index's item `{measured.name}`, in all "
                        "or on one side of the split, to estimate its effect. Leave it out."
                    )
                lacking = count(int((~has_overlap).sum()), "row")
                raise CRSError(
                    f"There is no overlap between the arms in {lacking} of {len(has_overlap):,}: "
                    f"{cause}. Too few are left to compare. {remedy or remedy_for(study)}"
                )

    def comparison(self, nuisance: Nuisance, rows: np.ndarray) -> Comparison:
        """The two arms' outcomes on the marked rows."""
        return self.assignment.comparison(
            rows,
            outcome=self.sample.outcome[rows],
            propensity=nuisance.propensity[rows],
            control_mean=nuisance.control_mean[rows],
            treated_mean=nuisance.treated_mean[rows],
            has_overlap=nuisance.has_overlap[rows],
            binary=self.sample.family == "binomial",
            on_treated=self.on_treated,
        )

    def estimator(self, nuisance: Nuisance, rows: np.ndarray) -> Estimator:
        return self.comparison(nuisance, rows)

    def searched(self, nuisance: Nuisance, rows: np.ndarray) -> Comparison:
        """A comparison whose effect is above average exactly where the design's is."""
        return self.comparison(nuisance, rows)

    @property
    def searched_name(self) -> str:
        """What is searched, if that is a continuous stand-in for the outcome."""
        return ""

    def check_method(self, method: Method) -> None:
        if self.searched_name:
            try:
                method.check(family="gaussian", weighted=False, clustered=False)
            except CRSError as error:
                raise CRSError(f"Here the search is on {self.searched_name}. {error}") from None
        super().check_method(method)

    def slopes(self, nuisance: Nuisance, rows: np.ndarray) -> np.ndarray:
        """Each marked row's weighted part of the effect's denominator."""
        return self.comparison(nuisance, rows).population

    def uptake(self, nuisance: Nuisance, rows: np.ndarray) -> np.ndarray | float:
        """How much of each marked row's effect the arms' difference shows, relative to the mean."""
        return 1.0

    def taken_out(self, nuisance: Nuisance, rows: np.ndarray) -> float:
        """The mean difference between the arms that the searched outcome no longer shows."""
        return 0.0

    def scores(self, nuisance: Nuisance, rows: np.ndarray) -> Scores:
        contrast = replace(
            self.searched(nuisance, rows).contrast.turned(self.sample.sign),
            weights=learning_weights(self.sample.weights, rows)[rows],
            slopes=self.slopes(nuisance, rows),
            uptake=self.uptake(nuisance, rows),
            taken_out=self.sample.sign * self.taken_out(nuisance, rows),
        )
        return Scores((contrast,), self.assignment.variance(rows))

    def training(self, study: Study, nuisance: Nuisance, rows: np.ndarray) -> Training:
        sample, arms = self.sample, self.searched(nuisance, rows)

        def turned(values: np.ndarray) -> np.ndarray:
            return values if sample.direction == "higher" else arms.binary - values

        return Training(
            covariates=study.rule_frame(rows),
            design=nuisance.matrix.values[rows],
            design_names=nuisance.matrix.names,
            outcome=turned(arms.outcome),
            treated=arms.treated,
            family="binomial" if arms.binary else "gaussian",
            weights=learning_weights(sample.weights, rows)[rows] if sample.weighted else None,
            clusters=arms.clusters,
            propensity=arms.propensity,
            control_mean=turned(arms.control_mean),
            treated_mean=turned(arms.treated_mean),
            given_scores=self.scores(nuisance, rows),
        )

    def regression_rows(self, nuisance: Nuisance, rows: np.ndarray, selected: np.ndarray) -> Rows:
        """What the γ regression is fitted to."""
        sample = self.sample
        return Rows(
            outcome=sample.outcome[rows],
            treated=sample.treated[rows],
            selected=selected[rows],
            binary=sample.family == "binomial",
            weights=self.assignment.regression_weights(rows),
            clusters=renumbered(sample.clusters, rows),
            strata=self.assignment.strata(rows),
        )

    @property
    def gamma_name(self) -> str:
        """The name of a γ regression that is not the paper's."""
        return ""

    def refusal(self, check: str) -> str:
        # A design that builds on this one has no bounds until it says how to trim.
        if check == "attrition" and type(self) is not TwoArms:
            return (
                "Lee's bounds are for the average effect of an assigned treatment on a plain "
                f"outcome, and these effects are {self.effects_are}. Bound that average effect in "
                "a fit of its own, or refit with high and with low values filled in."
            )
        if not self.gamma_name or check == "diagnostics":
            return ""
        return (
            "Its formulas are for the average effect of an assigned treatment on an outcome that "
            f"is always observed, and these effects are {self.effects_are}."
        )

    def model(
        self, study: Study, nuisance: Nuisance, rules: RuleSet, spec: MatrixSpec | None = None
    ) -> Model:
        """The γ regression on the test rows, whose columns are their own unless `spec` is given."""
        frame, rows = self.sample.frame, study.test & nuisance.has_overlap
        selected = rules.mask(frame)
        terms, blocks = self.assignment.regression_terms(study)
        spec = spec or learn_matrix_spec(terms, frame, rows)
        fitted = self.regression_rows(nuisance, rows, selected)
        fitted = replace(fitted, blocks=renumbered(blocks, rows))
        regression = fit_gamma(spec.matrix(frame[rows]), fitted)
        arms = self.sample.treated[rows]
        outside, inside = (
            len(set(arms[side])) == 2 for side in (~fitted.selected, fitted.selected)
        )
        model = Model(regression, None, nuisance.one_arm, (outside, inside))
        if self.gamma_name:
            named = self.gamma_name if blocks is None else f"{self.gamma_name} in blocks"
            model = replace(model, regression=replace(regression, model=named))
        elif self.assignment.regression_holds and not fitted.binary:
            return model
        elif self.assignment.regression_holds and blocks is None:
            return replace(model, spec=spec)
        # A conditional logit, another design's γ and evened weights give no row's effect.
        estimator, side = self.estimator(nuisance, study.test), selected[study.test]
        return replace(model, effects=(estimator.effect(~side).value, estimator.effect(side).value))

    def row_values(self, study: Study, nuisance: Nuisance, rules: RuleSet) -> dict[str, np.ndarray]:
        selected, columns = rules.mask(self.sample.frame), {".propensity": nuisance.propensity}
        for rows in (study.train, study.validation, study.test):
            if (rows & nuisance.has_overlap).any():
                for name, part in self.estimator(nuisance, rows).row_values(selected[rows]).items():
                    columns.setdefault(name, np.full(len(rows), np.nan))[rows] = part
        return columns

    def wording(self) -> Wording:
        within = "" if self.blocks is None else " within blocks"
        wording = two_arm_wording(self.sample.sources["propensity"], within)
        assumes = self.assumes if self.sample.propensity is None else ""
        return replace(wording, blocks=self.assignment.named_blocks(), assumes=assumes)

    @property
    def effects_are(self) -> str:
        """The end of the sentence "Effects are ..."."""
        return f"differences in {'probability' if self.sample.family == 'binomial' else 'means'}"

    def notes(self, study: Study, nuisance: Nuisance) -> Iterator[str]:
        sources = self.sample.sources
        weighted = f", weighted by {sources['weights']}" if self.sample.weighted else ""
        errors = "robust" if self.sample.clusters is None else f"clustered by {sources['cluster']}"
        if self.sample.strata is not None:
            errors = self.sample.strata.in_words(sources["cluster"])
        assumed = f", and assume {self.assumes}" if self.sample.propensity is None else ""
        yield (
            f"Effects are {self.effects_are}, doubly robust (AIPW, "
            f"{self.assignment.propensity_source}){weighted}{assumed}. Standard errors are "
            f"{errors}."
        )
        yield from self.assignment.notes(study)
        learned, known = nuisance.learned or nuisance, self.sample.propensity is not None
        predictions = [learned.control_mean, learned.treated_mean, *nuisance.further.values()]
        if not known:
            predictions.append(learned.propensity)
        if study.terms and not any(np.ptp(each, axis=0).any() for each in predictions):
            targets = "the outcome" if known else "the outcome or the treatment"
            yield (
                f"The covariates did not predict {targets} in rows that the models had not seen, "
                "so they got no weight: the effects are unadjusted for them."
            )

    def warnings(self, study: Study, nuisance: Nuisance) -> Iterator[str]:
        comparable = self.assignment.comparable(study, np.ones(len(self.sample), dtype=bool))
        if lacking := int((comparable & ~nuisance.has_overlap).sum()):
            in_groups = int((comparable & nuisance.one_arm.mask(self.sample.frame)).sum())
            causes = []
            if in_groups:
                where = " or ".join(map(str, nuisance.one_arm))
                causes.append(f"only one arm occurs where {where} ({count(in_groups, 'row')})")
            if lacking > in_groups:
                low, high = nuisance.bounds
                extreme = f"below {low:.1%} or above {high:.1%}" if low >= 5e-4 else "about 0 or 1"
                if not low:
                    extreme = f"above {high:.1%}" if high < 1 - 5e-4 else "about 1"
                causes.append(
                    f"the chance of treatment is {extreme} in {count(lacking - in_groups, 'row')}"
                )
            yield DesignWarning.about(
                f"No overlap in {lacking:,} of {len(self.sample):,} rows: {', and '.join(causes)}. "
                "They are left out of the search and the estimates, which therefore say nothing "
                "about them.",
                plain=left_out(lacking),
            )
        yield from self.assignment.warnings(study)
