"""What every method is given, and what it gives back."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from crsstat.errors import CRSError, CRSWarning, Note, check_integer, check_number
from crsstat.inference.arms import Arms, both_chances
from crsstat.inference.contrast import Contrast, stacked
from crsstat.inference.selection import SelectionAdjustment
from crsstat.inference.variance import Variance
from crsstat.parallel import Runtime
from crsstat.records import CertaintyFindings, Variation
from crsstat.rules import RuleSet

MAX_LENGTH = 8


@dataclass(frozen=True)
class TrainingScores:
    """The `contrasts` of the training rows, one for each imputation."""

    contrasts: tuple[Contrast, ...]

    # Released names, which users' own methods may read. The arrays have one column.
    variance = property(lambda self: self.contrasts[0].variance)
    gains = property(lambda self: stacked(self.contrasts, "gains")[:, None])
    slopes = property(lambda self: stacked(self.contrasts, "slopes")[:, None])


@dataclass(frozen=True)
class Training:
    """The training rows that have overlap. No method sees any other row.

    Attributes
    ----------
    covariates : DataFrame
        The columns that rules may use, sorted by name: floats, dates or categoricals.
    design : ndarray
        The formula's and `adjust`'s terms as finite numbers, without an intercept.
    design_names : tuple of str
        The names of the matrix's columns.
    outcome : ndarray
        Turned so that a higher effect is always sought: 0 or 1 for the binomial family.
    treated : ndarray of bool
    family : {"binomial", "gaussian"}
    weights : ndarray or None
        Sampling weights with mean 1.
    clusters : ndarray or None
        Cluster codes from 0 upwards.
    propensity, control_mean, treated_mean : ndarray
        Cross-fitted P(T = 1 | x), E[y | x, T = 0] and E[y | x, T = 1].
    given_scores : TrainingScores, optional
        The design's own account of the same rows, which `contrasts` returns.
    pool : optional
        The default method's pool on these rows, where a family of fits shares one.
    """

    covariates: pd.DataFrame
    design: np.ndarray
    design_names: tuple[str, ...]
    outcome: np.ndarray
    treated: np.ndarray
    family: str
    weights: np.ndarray | None
    clusters: np.ndarray | None
    propensity: np.ndarray
    control_mean: np.ndarray
    treated_mean: np.ndarray
    given_scores: TrainingScores | None = None
    pool: Any = field(default=None, repr=False)

    def __len__(self) -> int:
        return len(self.outcome)

    @cached_property
    def contrasts(self) -> tuple[Contrast, ...]:
        """All that the default method reads of the outcomes, for each imputation.

        Their rows stand one below the other here. By default they are the average effect's.
        """
        if self.given_scores is not None:
            return self.given_scores.contrasts
        arms = Arms(
            arm=1 * self.treated,
            outcome=self.outcome,
            predicted=np.column_stack([self.control_mean, self.treated_mean]),
            chance=both_chances(self.propensity),
            weights=np.ones(len(self)) if self.weights is None else self.weights,
            has_overlap=np.ones(len(self), dtype=bool),
            variance=Variance(units=self.clusters, clusters=self.clusters),
            binary=self.family == "binomial",
        )
        return (arms.contrast,)

    # Released names for parts of the scores, which users' own methods may read.
    scores = property(lambda self: TrainingScores(self.contrasts))
    blocks = property(lambda self: self.contrasts[0].variance.blocks)
    units = property(lambda self: self.contrasts[0].variance.units)
    population = property(lambda self: stacked(self.contrasts, "population"))
    balancing = property(lambda self: stacked(self.contrasts, "balancing"))
    slopes = property(lambda self: stacked(self.contrasts, "slopes"))

    @property
    def matrix(self) -> np.ndarray:
        """The model matrix. Only the released field keeps the older name, `design`."""
        return self.design

    @property
    def matrix_names(self) -> tuple[str, ...]:
        """The names of the model matrix's columns."""
        return self.design_names


@dataclass(frozen=True)
class Limits:
    """Conditions in a rule, rules in the set (None: no limit), and a rule's share of the rows."""

    max_length: int
    max_rules: int | None
    min_support: float

    def __post_init__(self) -> None:
        check_integer("max_length", self.max_length, 1, MAX_LENGTH)
        if self.max_rules is not None:
            check_integer("max_rules", self.max_rules, 1)
        check_number("min_support", self.min_support, 0, 1, closed=True)


@dataclass(frozen=True)
class Search:
    """What a method found, and how.

    Attributes
    ----------
    rules : RuleSet
    trace : DataFrame
        A row for each step, with at least `step`, `objective`, `best` and `n_rules`.
    pool : dict
        How many candidates each stage kept.
    objective : float
        The method's own score of `rules` on the training rows.
    coefficients : Series
        The γ model's MAP coefficients on the training rows. They are biased by the search.
    path : tuple of RuleSet
        The best rule set so far at each row of `trace`, where the method keeps it.
    notes, warnings : tuple of str
        Sentences for the summary. Warnings are also raised.
    p_value : float
        With `test=0`, the search-adjusted p-value of "the effect is the same for everyone".
        NaN if the rows were too few for any rule to be tried.
    best : RuleSet
        With `test=0`, the best rule set, even if its evidence fell short.
    certainty : CertaintyFindings, optional
        How sure the rules are, which `Result.certainty` presents.
    retest : callable, optional
        Given all rows, it makes the default method's trial of this search. No result keeps it.
    plain : dict
        For any of the warnings, what page one of a brief says instead.
    """

    rules: RuleSet
    trace: pd.DataFrame = field(
        default_factory=lambda: pd.DataFrame(columns=["step", "objective", "best", "n_rules"])
    )
    pool: dict[str, int] = field(default_factory=dict)
    objective: float = float("nan")
    coefficients: pd.Series = field(default_factory=lambda: pd.Series(dtype=float))
    path: tuple[RuleSet, ...] = field(default=(), repr=False)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    p_value: float = float("nan")
    best: RuleSet = field(default_factory=RuleSet)
    certainty: CertaintyFindings | None = field(default=None, repr=False, compare=False)
    retest: Callable[[Training], Any] | None = field(default=None, repr=False, compare=False)
    plain: dict[str, str | None] = field(default_factory=dict, repr=False, compare=False)


@dataclass(frozen=True)
class TestedSearch:
    """A search of all rows, with what it takes to allow for it.

    `allowance` judges any rule set. `widest` are the simple, central splits in which the data
    leave room for the largest difference. `variation` tests a constant effect, and whether some
    rules are enough.
    """

    search: Search
    allowance: Callable[[RuleSet], SelectionAdjustment]
    widest: tuple[RuleSet, ...]
    variation: Callable[[RuleSet], Variation] | None = None


@dataclass(frozen=True)
class Sweep:
    """A method's candidates for a frontier, with its notes and warnings about them."""

    rule_sets: list[RuleSet]
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    plain: dict[str, str | None] = field(default_factory=dict, repr=False, compare=False)


def warning_fields(warnings: Iterable[Note]) -> dict[str, Any]:
    """Notes as the `warnings` and `plain` of a search or a sweep, which users read as text."""
    plain = {warning.text: warning.plain for warning in warnings}
    return {"warnings": tuple(plain), "plain": plain}


def remarks_of(search: Search | Sweep) -> list[Note]:
    """What a method says of its work, as notes again."""
    warnings = [CRSWarning.note(text, search.plain.get(text)) for text in search.warnings]
    return [*map(Note, search.notes), *warnings]


class Method(ABC):
    """A way to find subgroups. Subclasses are frozen dataclasses that hold its tuning."""

    default_limits: ClassVar[Limits]

    @property
    @abstractmethod
    def name(self) -> str:
        """The word that `method=` takes."""

    def check(self, *, family: str, weighted: bool, clustered: bool) -> None:  # noqa: B027
        """Raise, before any work, if the method cannot honour the study's design."""

    def refuse(self, option: str) -> CRSError:
        """The error for an option that the method cannot honour."""
        return CRSError(
            f'method="{self.name}" cannot use {option}. Use method="effect", which can.'
        )

    @abstractmethod
    def find(self, training: Training, limits: Limits, runtime: Runtime) -> Search:
        """Find one rule set within the limits. An empty one means that there is no subgroup."""

    def find_and_test(
        self, training: Training, limits: Limits, alpha: float, runtime: Runtime
    ) -> TestedSearch:
        """Search all rows, and return no rules unless they pass a test that allows for that."""
        raise self.refuse("test=0")

    @property
    def tests_its_search(self) -> bool:
        """Whether the method can do without test rows."""
        return type(self).find_and_test is not Method.find_and_test

    @abstractmethod
    def sweep(self, training: Training, limits: Limits, runtime: Runtime) -> Sweep:
        """Find rule sets over the whole range of supports, as candidates for a frontier."""
