"""The rows that an analysis can use, checked, with every other row counted."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from crsstat.columns import Value, as_levels, column_of, is_dates, is_levels, numbers
from crsstat.errors import CRSError, check_choice, count, listing
from crsstat.formula.finite import check_terms, finite_numbers
from crsstat.formula.indicators import NO_ARM, Indicators
from crsstat.formula.matrix import check_basis_size
from crsstat.formula.parts import EVENT, TAKE_UP, check_form
from crsstat.formula.terms import Formula, columns_in, parse_formula, protecting, variable_columns
from crsstat.study import coding, row_arguments
from crsstat.study.account import OTHER_ARMS, Account, stated_propensity
from crsstat.study.assigned import Assigned
from crsstat.study.baseline import Baseline
from crsstat.study.durations import Endings, check_censored_have_time, read_endings
from crsstat.study.index import index_of, read_items
from crsstat.study.labelled import as_codes, label_codes, labelled_scales
from crsstat.study.protected import copies_of
from crsstat.study.rows import Rows, apply_missing_policy, on_all_rows, read_variable, values_on
from crsstat.study.strata import Strata, read_strata, strata_columns, survey_units


@dataclass(frozen=True)
class Request:
    """The arguments of `crs` that say what the data mean.

    With `every_arm`, each treated level is an arm of its own. No rule may use a `protected` column.
    A dot leaves out the outcomes of a family's other formulas, the `siblings`. Stated rules read
    the `rule_columns`. `analysis` names the function that was called. Each row's weight is
    multiplied by how many people it `stands_for`. Rows without take-up go if it `needs_take_up`.
    """

    formula: str
    treated: Any = None
    control: Any = None
    event: Any = None
    family: str = "auto"
    direction: str = "higher"
    adjust: str | Sequence[str] | None = None
    weights: Any = None
    cluster: Any = None
    strata: Any = None
    propensity: Any = None
    test: Any = None
    missing: str = "keep"
    blocks: Any = None
    target: str = "all"
    horizon: float | None = None
    panel: Sequence[str] | None = None
    # The package sets the rest, and no user can.
    _: KW_ONLY
    scope: Mapping[str, Any] = field(default_factory=dict, repr=False)
    every_arm: bool = False
    protected: tuple[str, ...] = ()
    siblings: tuple[str, ...] = ()
    rule_columns: tuple[str, ...] = ()
    analysis: str = "crs"
    stands_for: np.ndarray | None = None
    needs_take_up: bool = True

    def __post_init__(self) -> None:
        check_form(self.formula)
        check_choice("family", self.family, ("auto", "binomial", "gaussian"))
        check_choice("direction", self.direction, ("higher", "lower"))
        check_choice("missing", self.missing, ("keep", "drop", "raise"))
        check_choice("target", self.target, ("all", "treated"))


@dataclass(frozen=True)
class Role:
    """A value for each row of the data that a design needs, and the columns that hold it."""

    values: pd.Series
    columns: tuple[str, ...] = ()


@dataclass(frozen=True)
class ArmLevels:
    """Several arms: their `levels`, the control's first, and each row's `codes`.

    `chances` has each row's known chance of each arm.
    """

    levels: tuple[Value, ...]
    codes: np.ndarray
    chances: np.ndarray | None


@dataclass(frozen=True)
class Sample:
    """The usable rows. `used` marks them in the data; everything else has a row for each.

    `frame` holds the cleaned columns that the terms and rules read. `weights` have mean 1,
    `clusters` count from 0, and `propensity` is the known one. `sources` says in words
    where those three came from. `roles` holds the further columns that the design asked for,
    and the formula's "take-up" or "event". The `account` is of all rows, dropped ones too.
    """

    formula: Formula
    used: np.ndarray
    frame: pd.DataFrame
    outcome: np.ndarray
    treated: np.ndarray
    family: str
    direction: str
    weights: np.ndarray
    clusters: np.ndarray | None
    propensity: np.ndarray | None
    event_name: str | None
    treated_name: str
    control_name: str
    sources: dict[str, str | None]
    account: Account
    roles: dict[str, pd.Series]
    # For each row of the data, 1 or 0 as `test=` marked it, and otherwise NaN.
    marks: np.ndarray | None = None
    # Every column of the data that the analysis reads.
    columns: frozenset[str] = frozenset()
    # Where several rows of the data make one here: each one's place here, or -1. `used` then
    # marks only the first of them, and the `account` is of such sets of rows.
    owners: np.ndarray | None = None
    baseline: Baseline | None = None
    strata: Strata | None = None
    endings: Endings | None = None
    # The numbers that stand in for a labelled or ordered outcome, event or take-up.
    scales: dict[str, dict[str, float]] = field(default_factory=dict)
    # With several arms, `treated` and `propensity` speak of any arm but the control.
    arm_levels: ArmLevels | None = None
    # An index's items, a column each, in their own units and not turned. They may have gaps.
    items: pd.DataFrame | None = None

    def __len__(self) -> int:
        return len(self.outcome)

    @property
    def given(self) -> int:
        """How many rows there were before any was dropped."""
        return len(self.account.arms)

    @property
    def dropped(self) -> dict[str, int]:
        """How many rows were dropped, by their first reason."""
        return self.account.dropped

    @property
    def assigned(self) -> Assigned | None:
        """The arms before any row was lost. None if they lost none."""
        return self.account.assigned

    @property
    def covered(self) -> np.ndarray:
        """Marks every row of the data that belongs to a row here."""
        return self.used if self.owners is None else self.owners >= 0

    def spread(self, values: np.ndarray) -> np.ndarray:
        """A value for each row here, as one for each `covered` row of the data."""
        return values if self.owners is None else values[self.owners[self.covered]]

    def least(self, values: np.ndarray) -> np.ndarray:
        """A value for each row of the data, as the least known one for each row here."""
        least = np.full(len(self), np.nan)
        np.fmin.at(least, self.spread(np.arange(len(self))), values[self.covered])
        return least

    @property
    def arms(self) -> np.ndarray:
        """Each row's arm, from 0 for the control."""
        return 1 * self.treated if self.arm_levels is None else self.arm_levels.codes

    def by_arm(self) -> Iterator[tuple[str, Assigned | None, Sample]]:
        """For checks of several arms: words that name each, its pair's losses, and it against all.

        With two arms there is only the sample itself, which needs no words.
        """
        if self.arm_levels is None or len(self.arm_levels.levels) == 2:
            yield "", self.assigned, self
            return
        chances = self.arm_levels.chances
        for arm, level in enumerate(self.arm_levels.levels[1:], start=1):
            known = None if chances is None else chances[:, arm]
            alone = replace(self, treated=self.arms == arm, propensity=known, arm_levels=None)
            yield f"For the arm {level!r}: ", self.assigned and self.assigned.pair(arm), alone

    @property
    def weighted(self) -> bool:
        """Whether sampling weights were given."""
        return self.sources["weights"] is not None

    def is_yes_no(self, outcome: np.ndarray) -> bool:
        """Whether a design's outcome is this sample's own binary one, and not a stand-in."""
        return self.family == "binomial" and bool(((outcome == 0) | (outcome == 1)).all())

    @property
    def sign(self) -> int:
        """What turns an effect into a benefit: -1 when a lower outcome is sought."""
        return 1 if self.direction == "higher" else -1

    def fingerprint(self) -> str:
        """A short hash of every value that the analysis reads."""
        digest = hashlib.sha256()
        for name, column in (*self.frame.items(), *self.roles.items()):
            digest.update(str(name).encode())
            if is_levels(column):
                digest.update(repr(list(column.cat.categories)).encode())
                column = column.cat.codes
            values = (numbers(column) if is_dates(column) else column).to_numpy(float)
            digest.update(np.where(np.isnan(values), np.inf, values).astype("<f8").tobytes())
        weights = self.weights if self.weighted else None
        for part in (self.outcome, self.arms, weights, self.clusters, self.propensity):
            digest.update(b"-" if part is None else part.astype("<f4").tobytes())
        if self.strata is not None:
            digest.update(np.append(self.strata.codes, self.strata.drawn).astype("<i8").tobytes())
        return digest.hexdigest()[:16]


def usable_rows(
    data: pd.DataFrame,
    request: Request,
    roles: Mapping[str, Role],
) -> Sample:
    """Read the formula, code the outcome and the arms, and drop what cannot be used."""
    if data.empty:
        raise CRSError(f"The data has {count(len(data), 'row')}. Check the file or the filter.")
    row_arguments.refuse_two_way(request.cluster, data)
    reserved = [
        name
        for argument in ("weights", "cluster", "propensity", "test")
        for name in row_arguments.columns_behind(argument, getattr(request, argument), data)
    ]
    reserved += [name for role in roles.values() for name in role.columns]
    reserved += strata_columns(request.strata, data)
    columns = dict.fromkeys(data.columns)
    reserved += [
        n for text in request.siblings for n in variable_columns(text, columns, request.scope)
    ]
    formula = parse_formula(request.formula, request.adjust, columns, reserved, request.scope)
    formula = protecting(formula, request.protected)
    _check_rule_columns(formula, request.rule_columns)
    _check_role_columns(formula, roles)
    names = sorted({*columns_in(formula.terms + formula.adjust), *request.rule_columns})
    positional = data.reset_index(drop=True)
    # pandas would deep-copy a file's labels at every step.
    positional.attrs = {}
    frame = pd.DataFrame(
        {name: column_of(positional, name) for name in names}, index=positional.index, copy=False
    )
    formula = replace(formula, protected=formula.protected | copies_of(formula.protected, frame))

    rows = Rows(len(data))
    weights = clusters = strata = propensity = None
    if request.weights is not None:
        weights = row_arguments.read_weights(request.weights, data)
        rows.drop(np.isnan(weights), "missing weight")
        rows.drop(weights == 0, "zero weight")
    if request.stands_for is not None:
        weights = request.stands_for * (1 if weights is None else weights)
    if request.cluster is not None:
        clusters = row_arguments.read_ids("cluster", request.cluster, data)
        rows.drop(clusters.isna(), "missing cluster")
    if request.strata is not None:
        homes = read_strata(request.strata, data)
        rows.drop(homes.isna(), "missing stratum")
    for name, given in roles.items():
        rows.drop(given.values.isna(), f"missing {name}")
    arms_role = "instrument" if TAKE_UP in formula.further else "treatment"
    treatment = as_levels(read_variable(formula.treatment, positional, rows, arms_role))
    treated_level = request.treated
    if treated_level is None and request.control is None:
        treated_level = coding.coded_one(data, formula.treatment, treatment)
    name = formula.treatment.text
    control = request.control
    if control is None and isinstance(formula.treatment, Indicators) and NO_ARM in set(treatment):
        control = None if NO_ARM in np.ravel(treated_level).tolist() else NO_ARM
    if request.every_arm:
        arms = coding.code_several_arms(treatment, name, treated_level, control)
    else:
        hint = _swap_hint(formula)
        arms = coding.code_arms(treatment, name, treated_level, control, hint)
    every_treatment = on_all_rows(formula.treatment, positional, treatment)
    codes = arms.codes(every_treatment)
    codes[rows.kept] = arms.codes(treatment)
    rows.drop((codes < 0) & every_treatment.notna().to_numpy(), OTHER_ARMS)
    treated = codes > 0
    in_arms = rows.kept
    if request.strata is not None:
        clusters, strata = survey_units(homes, clusters, np.where(in_arms, codes, -1))
    if formula.items:
        _check_index_options(request)
        table, scales = read_items(data, positional, formula, rows)
    else:
        outcome, scales = _read_outcome(data, positional, formula, request, rows)
    further = {}
    endings = None
    for role, expression in formula.further.items():
        scales |= (new_scales := labelled_scales(expression, data, as_mean=False))
        coded = as_codes(positional, new_scales)
        if role == TAKE_UP and request.needs_take_up:
            further[role] = read_variable(expression, coded, rows, role)
            continue
        if role == TAKE_UP:
            further[role] = values_on(expression, coded, rows.kept, role)
            continue
        flag = values_on(expression, coded, in_arms, role)
        further[role], endings = _coded_event(data, formula, outcome, flag, request.event)
        rows.drop(in_arms & further[role].reindex(positional.index).isna(), f"missing {role}")
    apply_missing_policy(frame, request.missing, rows)
    used = rows.kept
    if treated[used].all() or not treated[used].any():
        raise CRSError(f"Only one arm is left after dropping rows ({rows}). Both are needed.")

    shares = np.ones(used.sum()) if weights is None else row_arguments.mean_one(weights[used])
    if formula.items:
        items = table[used].reset_index(drop=True)
        values = index_of(formula, items, ~treated[used], shares)
        family = "gaussian"
        event = None
    else:
        items = None
        known = outcome.loc[np.flatnonzero(used)]
        values, family, event = _coded_outcome(data, formula, known, request)
    columns_of_roles = {name: r.values[used].reset_index(drop=True) for name, r in roles.items()}
    for role, column in further.items():
        column = column.loc[np.flatnonzero(used)].reset_index(drop=True)
        if role == TAKE_UP:
            one = coding.coded_one(data, formula.further[role], column)
            column = coding.code_take_up(column, formula.further[role].text, one, arms)
        columns_of_roles[role] = column
    account = Account(
        reasons=rows.reasons,
        arms=codes,
        frame=frame,
        weights=weights,
        clusters=None if clusters is None else pd.factorize(clusters)[0],
        blocks=pd.factorize(roles["block"].values)[0] if "block" in roles else None,
        strata=strata,
        propensity=stated_propensity(request.propensity, data),
        marks=row_arguments.read_marks(request.test, data, used),
    )
    frame = frame if used.all() else frame[used].reset_index(drop=True)
    check_basis_size(formula.terms + formula.adjust, frame)
    check_terms(formula, frame)
    arm_levels = None
    if arms.apart:
        arm_levels = _arm_levels(arms, codes, request.propensity, data, used)
        propensity = None if arm_levels.chances is None else 1 - arm_levels.chances[:, 0]
    elif request.propensity is not None:
        propensity = row_arguments.read_propensity(request.propensity, data, used)
    return Sample(
        formula=formula,
        used=used,
        frame=frame,
        outcome=values,
        treated=treated[used],
        family=family,
        direction=request.direction,
        weights=shares,
        clusters=None if clusters is None else row_arguments.cluster_codes(clusters[used]),
        propensity=propensity,
        event_name=event,
        treated_name=coding.joined(arms.treated_levels),
        control_name=coding.joined(arms.control_levels),
        sources={
            n: row_arguments.source(getattr(request, n))
            for n in ("weights", "cluster", "propensity")
        },
        marks=account.marks,
        account=account,
        strata=strata and strata.among(used),
        columns=frozenset([*names, *reserved, *columns_in([tuple(formula.variables.values())])]),
        endings=endings,
        scales=scales,
        roles=columns_of_roles,
        arm_levels=arm_levels,
        items=items,
    )


def _check_index_options(request: Request) -> None:
    if request.event is not None or request.family == "binomial":
        raise CRSError(
            'An index is a number, so it takes neither event= nor family="binomial". To count '
            'one level of an item, write a comparison, as in index(pay, status == "employed").'
        )


def _arm_levels(
    arms: coding.CodedArms, codes: np.ndarray, propensity: Any, data: pd.DataFrame, used: np.ndarray
) -> ArmLevels:
    """Several arms, of which none may have lost all its rows."""
    several_controls = len(arms.control_levels) > 1
    control = coding.joined(arms.control_levels) if several_controls else arms.control_levels[0]
    levels = (control, *arms.treated_levels)
    if empty := [level for k, level in enumerate(levels) if not (codes[used] == k).any()]:
        raise CRSError(
            f"No usable row is left in the arm {listing(empty)}. Leave it out, by naming the "
            "others in treated=."
        )
    chances = None
    if propensity is not None:
        chances = row_arguments.read_chances(propensity, levels, data, used)
    return ArmLevels(levels, codes[used], chances)


def _read_outcome(
    data: pd.DataFrame, positional: pd.DataFrame, formula: Formula, request: Request, rows: Rows
) -> tuple[pd.Series, dict[str, dict[str, float]]]:
    """The outcome where it is known, and the numbers that stand in for any levels."""
    expression = formula.outcome
    as_mean = request.family == "gaussian" and request.event is None
    scales = labelled_scales(expression, data, as_mean)
    outcome = read_variable(expression, as_codes(positional, scales), rows, "outcome")
    if not as_mean or EVENT in formula.further or coding.coded_one(data, expression, outcome):
        return outcome, scales
    if scores := coding.ordered_scores(outcome, expression.text):
        return outcome.astype(object).map(scores).astype(float), {expression.text: scores}
    return outcome, scales


def _coded_outcome(
    data: pd.DataFrame, formula: Formula, outcome: pd.Series, request: Request
) -> tuple[np.ndarray, str, str | None]:
    """A duration stays a number: `event=` and `family=` then speak of how it ended."""
    name = formula.outcome.text
    if EVENT in formula.further:
        return finite_numbers(f"The time `{name}`", outcome), "gaussian", None
    event = request.event
    if event is None:
        event = coding.coded_one(data, formula.outcome, outcome)
    has_codes = label_codes(data, name) is not None
    return coding.code_outcome(outcome, name, event, request.family, has_codes)


def _coded_event(
    data: pd.DataFrame, formula: Formula, time: pd.Series, flag: pd.Series, level: Any
) -> tuple[pd.Series, Endings]:
    """The `flag` as 1 or 0, and how the durations ended. Only rows that have a `time` hold one."""
    expression = formula.further[EVENT]
    name = formula.outcome.text
    stated = level is not None or not expression.is_column
    seen = flag.loc[time.index].dropna()
    if level is None:
        level = coding.coded_one(data, expression, seen)
    events = coding.event_levels(seen, expression.text, level)
    times = finite_numbers(f"The time `{name}`", time.reindex(flag.index))
    inputs = data[list(expression.columns)].iloc[flag.index]
    endings = read_endings(times, as_levels(flag), events, inputs, stated)
    check_censored_have_time(endings, name)
    coded = pd.Series(endings.event, index=flag.index, name=expression.text)
    return coded, replace(endings, levels=coding.joined(events))


def _swap_hint(formula: Formula) -> str:
    if len(formula.terms) != 1 or formula.further or isinstance(formula.treatment, Indicators):
        return ""
    only = formula.terms[0][0].text
    return (
        f' If `{only}` is the treatment, write "{formula.outcome.text} ~ '
        f'{formula.treatment.text} | {only}".'
    )


def _check_rule_columns(formula: Formula, rule_columns: Sequence[str]) -> None:
    for role, expression in formula.variables.items():
        if set(expression.columns) <= set(rule_columns):
            raise CRSError(
                f"The rules use the {role} ({listing(expression.columns)}). A subgroup must be "
                "defined by what was known before treatment."
            )


def _check_role_columns(formula: Formula, roles: Mapping[str, Role]) -> None:
    """Refuse to compare the arms within groups of what followed the assignment."""
    for role, expression in {**formula.outcomes, **formula.further}.items():
        for name, given in roles.items():
            if set(expression.columns) <= set(given.columns):
                raise CRSError(
                    f"The {name}s are made from the {role} ({listing(expression.columns)}). They "
                    "must be groups that were fixed before treatment."
                )
