"""Several imputations of the same people, each with its own copy of another design.

The sample, the split and every count are of people. A group has a row of members for each
imputation, since a rule may read an imputed covariate.
"""

from __future__ import annotations

import hashlib
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from crsstat.designs.assignment import Assignment
from crsstat.designs.blocks.assignment import Blocks
from crsstat.designs.instrument import Compliers, compliance
from crsstat.designs.protocol import Caution, Design, Estimator, Nuisance
from crsstat.designs.two_arm import TwoArms
from crsstat.errors import CRSError
from crsstat.formula.matrix import Encoding, learn_matrix_spec
from crsstat.formula.terms import Term
from crsstat.inference import rubin
from crsstat.inference.estimates import Estimate
from crsstat.inference.model import Model
from crsstat.inference.scores import Scores, stacked
from crsstat.methods.effect.method import Effect
from crsstat.methods.protocol import Method, Training
from crsstat.nuisance.cross_fitting import Learners, Shared
from crsstat.parallel import Runtime
from crsstat.records import Breakdown, Description, Wording
from crsstat.rules import RuleSet
from crsstat.study.fixed_effects import SMALL_BLOCK, units_per_level
from crsstat.study.imputations import check_alike
from crsstat.study.sample import Sample
from crsstat.study.study import Study

_REFUSALS = {
    "attrition": (
        "Imputing takes values to be missing at random, which is what bounds put in doubt. Run it "
        "on a fit of the incomplete data, with rules=str(fit.rules)."
    ),
    "sensitivity": (
        "Its bounds and E-values have no rule for pooling imputations. Run it on each frame, with "
        "rules=str(fit.rules), and report their range."
    ),
    "coefficients": "The search's own coefficients are not pooled.",
}


def _averaged(columns: Sequence[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    return {name: np.mean([each[name] for each in columns], axis=0) for name in columns[0]}


@dataclass(frozen=True)
class Pooled(Estimator):
    """Each imputation's estimator on the same people, pooled by Rubin's rules."""

    each: tuple[Estimator, ...]
    weights: np.ndarray
    has_overlap: np.ndarray

    def _with(self, selected: np.ndarray) -> Iterator[tuple[Estimator, np.ndarray]]:
        """Each estimator with its own members of the group."""
        return zip(self.each, np.broadcast_to(selected, (len(self.each), len(self))), strict=True)

    @property
    def always_t(self) -> bool:
        return True

    @property
    def units(self) -> np.ndarray | None:
        return self.each[0].units

    def effect(self, selected: np.ndarray) -> Estimate:
        return rubin.pool([own.effect(rows) for own, rows in self._with(selected)])

    def cautions(self, selected: np.ndarray, name: str, row: str) -> Iterator[Caution]:
        """Those of one imputation, as the others' would differ only in their figures."""
        pairs = sorted(self._with(selected), key=lambda p: not np.isnan(p[0].effect(p[1]).value))
        found = (list(own.cautions(rows, name, row)) for own, rows in pairs)
        yield from next(filter(None, found), [])

    def reach(self, selected: np.ndarray) -> float:
        return float(np.mean([own.reach(rows) for own, rows in self._with(selected)]))

    def row_values(self, selected: np.ndarray) -> dict[str, np.ndarray]:
        return _averaged([own.row_values(rows) for own, rows in self._with(selected)])

    def untreated_mean(self, selected: np.ndarray) -> Estimate:
        return rubin.pool([own.untreated_mean(rows) for own, rows in self._with(selected)])

    def weakness(self, selected: np.ndarray) -> str:
        return next(filter(None, (own.weakness(rows) for own, rows in self._with(selected))), "")

    def breakdown(self, selected: np.ndarray, alpha: float) -> Breakdown | None:
        if isinstance(self.each[0], Compliers):
            return compliance(self, selected, alpha)
        tables = [t for own, rows in self._with(selected) if (t := own.breakdown(rows, alpha))]
        if not tables:
            return None
        first, values = tables[0], np.array([table.estimates for table in tables])
        within = np.mean([table.errors**2 for table in tables], axis=0)
        total = within + (rubin.between(values) ** 2).sum(axis=0)
        estimates, errors = (
            pd.DataFrame(cells, first.estimates.index, first.estimates.columns)
            for cells in (values.mean(axis=0), np.sqrt(total))
        )
        return replace(first, estimates=estimates, errors=errors)


def _with_shared_reference(encoding: Encoding, frames: Sequence[pd.DataFrame]) -> Encoding:
    """A factor's coding against a level that every imputation has, so that contrasts agree."""
    if encoding.levels is None:
        return encoding
    drawn = [set(encoding.expression.evaluate(frame, encoding.state).unique()) for frame in frames]
    partial = set.union(*drawn) - set.intersection(*drawn)
    levels = tuple(sorted(encoding.levels, key=partial.__contains__))
    commonest = encoding.levels[int(encoding.fill[0])]
    return replace(encoding, levels=levels, fill=(levels.index(commonest),))


def _without_blocks(design: TwoArms) -> TwoArms:
    """An imputed factor cannot part the people into blocks, so the models must learn its levels."""
    blocks = design.assignment
    if isinstance(blocks, Blocks) and units_per_level(blocks.codes, None) < SMALL_BLOCK:
        raise CRSError(
            f"The imputations differ in {blocks.name}, whose many small levels serve as blocks. "
            "Merge its levels, drop the rows that lacked it from every frame, or leave it out."
        )
    # The blocks may have stood in for a survey's strata.
    strata = design.sample.account.strata
    sample = replace(design.sample, strata=strata and strata.among(design.sample.used))
    return replace(design, sample=sample, assignment=Assignment(sample))


def _fit_one(shared: tuple[Study, Learners, Runtime], design: TwoArms) -> Nuisance:
    study, learners, runtime = shared
    return design.fit(replace(study, sample=design.sample), learners, runtime)


@dataclass(frozen=True)
class Imputed(Design):
    """`each` imputation's design. The `sample` is the first one's, and stands for the people."""

    sample: Sample
    each: tuple[TwoArms, ...]

    @classmethod
    def of(cls, designs: Sequence[Design]) -> Imputed:
        """The designs as one, if they differ in nothing but imputed values."""
        each = [design for design in designs if isinstance(design, TwoArms)]
        first = each[0]
        for number, design in enumerate(each[1:], start=2):
            check_alike(first.sample, design.sample, number)
            if design.wording().horizon != first.wording().horizon:
                raise CRSError(f"Frames 1 and {number} imply different horizons. Give horizon=.")
        if not all(np.array_equal(design.nests(), first.nests()) for design in each):
            each = [_without_blocks(design) for design in each]
        if any(isinstance(d.assignment, Blocks) and d.assignment.uneven for d in each):
            # That choice reads the outcomes, and all imputations must share one estimator.
            each = [
                replace(d, assignment=replace(d.assignment, uneven=True))
                for d in each
                if isinstance(d.assignment, Blocks)
            ]
        return cls(each[0].sample, tuple(each))

    def parts(self, study: Study, nuisance: Nuisance) -> Iterator[tuple[TwoArms, Study, Nuisance]]:
        """Each imputation as an analysis of its own, on the same split."""
        for design, own in zip(self.each, nuisance.imputations, strict=True):
            yield design, replace(study, sample=design.sample), own

    @property
    def absorbed(self) -> tuple[Term, ...]:
        return self.each[0].absorbed

    @property
    def blocks(self) -> np.ndarray | None:
        return self.each[0].blocks

    @property
    def is_non_negative(self) -> bool:
        return all(design.is_non_negative for design in self.each)

    def nests(self) -> list[np.ndarray]:
        return self.each[0].nests()

    def hold_out(
        self, share: float, rng: np.random.Generator, among: np.ndarray | None = None
    ) -> np.ndarray:
        return self.each[0].hold_out(share, rng, among)

    def members(self, rules: RuleSet) -> np.ndarray:
        return np.array([design.members(rules) for design in self.each])

    def without(self, columns: Collection[str]) -> Imputed:
        each = tuple(design.without(columns) for design in self.each)
        return Imputed(each[0].sample, each)

    def fit(self, study: Study, learners: Learners, runtime: Runtime) -> Nuisance:
        # Where only outcomes were imputed, one model of who is treated serves them all.
        learners = replace(learners, shared=learners.shared or Shared())
        shared = study, learners, replace(runtime, n_jobs=1, progress=False)
        return self._together(study, runtime.map(_fit_one, shared, self.each, "Imputations"))

    def pooled(self, study: Study, nuisance: Nuisance) -> Nuisance:
        return self._together(study, [d.pooled(s, n) for d, s, n in self.parts(study, nuisance)])

    def _together(self, study: Study, fitted: Sequence[Nuisance]) -> Nuisance:
        """Every imputation compares the same people: those who have overlap in all of them."""
        common = np.all([each.has_overlap for each in fitted], axis=0)
        common = self.each[0].assignment.comparable(study, common)
        own = tuple(replace(each, has_overlap=common) for each in fitted)
        one_arm = RuleSet(dict.fromkeys(rule for each in fitted for rule in each.one_arm))
        return replace(own[0], one_arm=one_arm, imputations=own)

    def scores(self, nuisance: Nuisance, rows: np.ndarray) -> Scores:
        pairs = zip(self.each, nuisance.imputations, strict=True)
        return stacked([design.scores(own, rows) for design, own in pairs])

    def training(self, study: Study, nuisance: Nuisance, rows: np.ndarray) -> Training:
        """The imputations one below the other, with scores that know who is the same person."""
        each = [d.training(s, n, rows) for d, s, n in self.parts(study, nuisance)]
        covariates = pd.concat([d.sample.frame[list(study.covariates)][rows] for d in self.each])
        spec = learn_matrix_spec(study.terms, *self._all_frames(study.learning))
        matrix = spec.matrix(
            pd.concat([d.sample.frame[rows] for d in self.each], ignore_index=True)
        )
        names = ["outcome", "treated", "propensity", "control_mean", "treated_mean"]
        names += [name for name in ("weights", "clusters") if getattr(each[0], name) is not None]
        columns: dict[str, Any] = {
            name: np.concatenate([getattr(own, name) for own in each]) for name in names
        }
        return replace(
            each[0],
            covariates=study.as_rules_see(covariates),
            design=matrix.values,
            design_names=matrix.names,
            given_scores=stacked([own.scores for own in each]),
            **columns,
        )

    def _all_frames(self, rows: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
        """The imputations' covariates one below the other, and the marked people's rows there."""
        frame = pd.concat([design.sample.frame for design in self.each], ignore_index=True)
        return frame, np.tile(rows, len(self.each))

    def estimator(self, nuisance: Nuisance, rows: np.ndarray) -> Pooled:
        pairs = zip(self.each, nuisance.imputations, strict=True)
        each = tuple(design.estimator(own, rows) for design, own in pairs)
        return Pooled(each, each[0].weights, each[0].has_overlap)

    def model(self, study: Study, nuisance: Nuisance, rules: RuleSet) -> Model:
        # Coefficients can be pooled only if all imputations have the same levels and knots.
        terms = self.each[0].assignment.regression_terms(study)[0]
        rows = study.test & nuisance.has_overlap
        spec = learn_matrix_spec(terms, *self._all_frames(rows))
        frames = [design.sample.frame[rows] for design in self.each]
        encodings = tuple(_with_shared_reference(own, frames) for own in spec.encodings)
        spec = replace(spec, encodings=encodings)
        each = [d.model(s, n, rules, spec) for d, s, n in self.parts(study, nuisance)]
        outside, inside = np.all([own.compared for own in each], axis=0).tolist()
        model = replace(
            each[0],
            regression=rubin.pool_regressions([own.regression for own in each]),
            one_arm=nuisance.one_arm,
            compared=(outside, inside),
        )
        if model.effects is None:
            return model
        estimator, side = self.estimator(nuisance, study.test), self.members(rules)[:, study.test]
        return replace(model, effects=(estimator.effect(~side).value, estimator.effect(side).value))

    def row_values(self, study: Study, nuisance: Nuisance, rules: RuleSet) -> dict[str, np.ndarray]:
        return _averaged([d.row_values(s, n, rules) for d, s, n in self.parts(study, nuisance)])

    def check_method(self, method: Method) -> None:
        if not isinstance(method, Effect):
            raise method.refuse("several imputations, which it would take for different people")
        self.each[0].check_method(method)

    def refusal(self, check: str) -> str:
        return self.each[0].refusal(check) or _REFUSALS.get(check, "")

    def wording(self) -> Wording:
        own, m = self.each[0].wording(), len(self.each)
        return replace(
            own,
            imputations=m,
            estimator=(
                f"{own.estimator} Missing values were imputed {m} times beforehand. Every estimate "
                "is pooled by the rules of Rubin (1987), with the degrees of freedom of Barnard "
                "and Rubin (1999). Any search used all the imputations together."
            ),
            assumptions=(
                *own.assumptions,
                "Sound imputations. Values are missing at random given what was recorded, and the "
                "imputation model lets the effect differ between people, as imputing within each "
                "arm does. Otherwise a real difference is understated.",
            ),
        )

    def described(self, asked: Description) -> Description:
        prints = "".join(design.sample.fingerprint() for design in self.each)
        return replace(
            self.each[0].described(asked),
            wording=self.wording(),
            fingerprint=hashlib.sha256(prints.encode()).hexdigest()[: len(asked.fingerprint)],
        )

    def notes(self, study: Study, nuisance: Nuisance) -> Iterator[str]:
        found = [list(d.notes(s, n)) for d, s, n in self.parts(study, nuisance)]
        # A note on what the models learned may hold for some imputations only.
        yield from (note for note in found[0] if all(note in others for others in found))
        leak = " Imputing all rows together lets the search glimpse the test rows' outcomes."
        yield (
            f"Estimates pool {len(self.each)} imputations by Rubin's rules, and counts are of "
            "people. An imputation model without the treatment's interactions shrinks a real "
            f"difference, so impute within each arm.{leak if study.train.any() else ''}"
        )

    def warnings(self, study: Study, nuisance: Nuisance) -> Iterator[str]:
        return self.each[0].warnings(study, nuisance)
