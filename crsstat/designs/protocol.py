"""The seam: all that the search, the estimator, the checks and the tables know of a design."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from crsstat.errors import PrecisionWarning
from crsstat.formula.matrix import Matrix
from crsstat.formula.terms import Term
from crsstat.inference.estimates import GROUPS, NORMAL_DF, Estimate
from crsstat.inference.model import Model
from crsstat.inference.scores import Scores
from crsstat.methods.protocol import Method, Training
from crsstat.nuisance.cross_fitting import Learners
from crsstat.parallel import Runtime
from crsstat.records import Breakdown, Description, Wording
from crsstat.rules import RuleSet
from crsstat.study.sample import Sample
from crsstat.study.study import Study


@dataclass(frozen=True)
class Nuisance:
    """Predictions for each row of the sample, from models that did not learn from that row.

    `has_overlap` marks the rows that are compared: they lie outside the `one_arm` groups, and
    have a propensity within `bounds`. `further` holds whatever else a design predicts.
    `learned` is what the models alone gave, before each part of the split had its say.
    With several `imputations`, the predictions here are the first one's.
    """

    matrix: Matrix
    has_overlap: np.ndarray
    one_arm: RuleSet
    bounds: tuple[float, float]
    propensity: np.ndarray
    control_mean: np.ndarray
    treated_mean: np.ndarray
    further: dict[str, np.ndarray] = field(default_factory=dict)
    learned: Nuisance | None = None
    imputations: tuple[Nuisance, ...] = ()


class Caution(NamedTuple):
    """A warning about a group's effect, and a further sentence for a fit that prints γ.

    `plain` is as in `CRSWarning.about`.
    """

    on_effect: str
    on_gamma: str = ""
    plain: str | None = None

    def warning(self) -> str:
        """The whole, as a fit raises it."""
        return PrecisionWarning.about(f"{self.on_effect} {self.on_gamma}".strip(), self.plain)

    @classmethod
    def no_effect(cls, name: str, reason: str) -> Caution:
        """The named group's effect cannot be estimated."""
        return cls(
            f"No effect can be estimated for {name}: {reason}.",
            "Do not rely on γ either.",
            plain=f"The data are too thin to give an effect for {name}.",
        )

    @classmethod
    def too_narrow(cls, name: str, reason: str) -> Caution:
        """The named group's interval may not hold its level."""
        return cls(
            f"The interval for {name} may be too narrow: {reason}.",
            plain=f"The effect for {name} rests on few cases, or a few extreme ones, so it is less "
            "sure than its interval suggests.",
        )


class Doubts(NamedTuple):
    """Another reason why a group's effect may differ: a warning, and a conclusion's sentence."""

    warning: str
    doubt: str


def left_out(rows: int) -> str:
    """A lay reader's sentence on rows without overlap."""
    return (
        f"The figures say nothing about {rows:,} of the cases, which had nobody to be compared "
        "with."
    )


class Estimator(ABC):
    """Some rows, ready to give the design's effect in any group of them."""

    weights: np.ndarray
    has_overlap: np.ndarray

    def __len__(self) -> int:
        return len(self.weights)

    @abstractmethod
    def effect(self, selected: np.ndarray) -> Estimate:
        """The effect among the selected rows."""

    @abstractmethod
    def cautions(self, selected: np.ndarray, name: str, row: str) -> Iterator[Caution]:
        """Warnings that the named group is too thin. `row` is the word for one of its rows."""

    @property
    @abstractmethod
    def always_t(self) -> bool:
        """Whether intervals use Student's t however many degrees of freedom there are."""

    @property
    @abstractmethod
    def units(self) -> np.ndarray | None:
        """Each row's independent unit, as influences list them. None when each row is its own."""

    @abstractmethod
    def reach(self, selected: np.ndarray) -> float:
        """The selected rows' share of the people whose effect is estimated."""

    @abstractmethod
    def row_values(self, selected: np.ndarray) -> dict[str, np.ndarray]:
        """The columns from which the effects inside and outside the subgroup can be recomputed."""

    @abstractmethod
    def untreated_mean(self, selected: np.ndarray) -> Estimate:
        """The mean outcome without treatment, in a group whose effect is known."""

    def weakness(self, selected: np.ndarray) -> str:
        """Why a search must not choose these rows, whatever their effect. Blank when it may."""
        return ""

    def searched_difference(self, sides: Sequence[np.ndarray], plain: Estimate) -> Estimate:
        """Two sides' `plain` difference, with any further test that found rules must pass."""
        return plain

    def breakdown(self, selected: np.ndarray, alpha: float) -> Breakdown | None:
        """The parts from which each group's effect is made, if the design has any to show."""
        return None

    def overall(self) -> Estimate:
        """The effect among all the rows."""
        return self.effect(np.ones(len(self), dtype=bool))

    def subgroup_effects(self, selected: np.ndarray) -> dict[str, Estimate]:
        """The effect inside the subgroup, outside it and overall, and the difference."""
        inside, outside = self.effect(selected), self.effect(~selected)
        return dict(zip(GROUPS, (inside, outside, self.overall(), inside - outside), strict=True))

    def reference(self, estimates: Sequence[Estimate]) -> str:
        """The distribution behind a table of these estimates: "t" or "z"."""
        return "t" if self.always_t or any(each.df < NORMAL_DF for each in estimates) else "z"


class Design(ABC):
    """How a sample's treatment came about, and what its effect is. `rows` marks the sample's."""

    sample: Sample

    @property
    @abstractmethod
    def absorbed(self) -> tuple[Term, ...]:
        """The formula's terms that the design controls for itself."""

    @abstractmethod
    def hold_out(
        self, share: float, rng: np.random.Generator, among: np.ndarray | None = None
    ) -> np.ndarray:
        """Mark a random share of the rows that `among` marks, parting none that belong together."""

    @abstractmethod
    def fit(self, study: Study, learners: Learners, runtime: Runtime) -> Nuisance:
        """Cross-fit the nuisance models on the study's learning rows, and judge positivity."""

    @abstractmethod
    def pooled(self, study: Study, nuisance: Nuisance) -> Nuisance:
        """A split's predictions, made ready for a `study` of all its rows. No model is refitted."""

    @abstractmethod
    def scores(self, nuisance: Nuisance, rows: np.ndarray) -> Scores:
        """The marked rows' scores, turned so that the effect sought is the higher one."""

    @abstractmethod
    def without(self, columns: Collection[str]) -> Design:
        """The design of an analysis that knows neither these covariates nor the propensity."""

    @abstractmethod
    def training(self, study: Study, nuisance: Nuisance, rows: np.ndarray) -> Training:
        """What a method searches: a comparison whose effect is higher where the design's is."""

    @abstractmethod
    def estimator(self, nuisance: Nuisance, rows: np.ndarray) -> Estimator:
        """The estimator on these rows."""

    @abstractmethod
    def model(self, study: Study, nuisance: Nuisance, rules: RuleSet) -> Model:
        """The γ regression on the test rows."""

    @abstractmethod
    def row_values(self, study: Study, nuisance: Nuisance, rules: RuleSet) -> dict[str, np.ndarray]:
        """The columns that `augment` adds for the rows used."""

    @abstractmethod
    def wording(self) -> Wording:
        """What the effect is called, and what it assumes."""

    @abstractmethod
    def notes(self, study: Study, nuisance: Nuisance) -> Iterator[str]:
        """Sentences on how the effects and their errors were computed."""

    @abstractmethod
    def warnings(self, study: Study, nuisance: Nuisance) -> Iterator[str]:
        """What in the data contradicts the design, or lies beyond its reach."""

    def doubts(
        self, nuisance: Nuisance, groups: Mapping[str, RuleSet], alpha: float
    ) -> Iterator[Doubts]:
        """What else could set the named groups' effects apart from the rest's, on all rows."""
        yield from ()

    def failed_check(self, nuisance: Nuisance, rules: RuleSet) -> str:
        """Why the design's own check fails across the rules or, without any, overall.

        It is a clause, and is blank if the check passes.
        """
        return ""

    @property
    def is_non_negative(self) -> bool:
        """Whether no outcome is below zero, so that ratios of its means make sense."""
        return bool(self.sample.outcome.min() >= 0)

    @property
    def blocks(self) -> np.ndarray | None:
        """Each row's block, within which the arms are compared."""
        return None

    def members(self, rules: RuleSet) -> np.ndarray:
        """Which rows the rules select, as the estimator takes them. The rows are the last axis."""
        return rules.mask(self.sample.frame)

    def shares(self, rules: RuleSet) -> np.ndarray:
        """How far each row is a member: 0 or 1, or its share of the imputations."""
        return np.asarray(np.atleast_2d(self.members(rules)).mean(axis=0))

    def nests(self) -> list[np.ndarray]:
        """Codes of the groups that a split may have kept whole: blocks, and then clusters."""
        return [codes for codes in (self.blocks, self.sample.clusters) if codes is not None]

    def described(self, asked: Description) -> Description:
        """What was asked, in the design's own words."""
        return replace(asked, wording=self.wording())

    def check_method(self, method: Method) -> None:
        """Refuse, before any work, a method that cannot honour the design."""
        sample = self.sample
        clustered = sample.clusters is not None
        method.check(family=sample.family, weighted=sample.weighted, clustered=clustered)

    def refusal(self, check: str) -> str:
        """Why "diagnostics", "sensitivity", "attrition" or training "coefficients" do not apply.

        Blank when it does."""
        return ""
