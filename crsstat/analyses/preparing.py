"""From a call to the fits that it asks for: one, or a family of outcomes or arms."""

from __future__ import annotations

import numbers
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from crsstat.analyses.analysis import Analysis, Settings, analyse, whole_study
from crsstat.analyses.carrying import Origin, judge_given
from crsstat.analyses.opening import Opened, with_data_details
from crsstat.analyses.pairs import pair_of
from crsstat.designs import refusals
from crsstat.designs.design import Design
from crsstat.designs.registry import read_designs
from crsstat.errors import CRSError, Note, check_number, suggestion
from crsstat.formula.parts import check_form, one_for_each_outcome, unticked
from crsstat.methods.effect.method import Effect
from crsstat.nuisance.cross_fitting import Shared
from crsstat.parallel import Runtime
from crsstat.records import Key, key_text
from crsstat.study.coding import SeveralArmsError
from crsstat.study.row_arguments import read_chances
from crsstat.study.sample import Request
from crsstat.study.split import check_arms, completed_split, held_out_rows, is_zero
from crsstat.study.study import Study, plan_study


@dataclass(frozen=True)
class Question:
    """One outcome and one arm, with its design in each imputation.

    Among several arms it is the `arm` of a `whole` that has them all, if there is such a design.
    """

    key: Key
    designs: tuple[Design, ...]
    whole: Design | None = None
    arm: int = 0
    notes: tuple[Note, ...] = ()


@dataclass(frozen=True)
class Member:
    """A question that is ready to run."""

    question: Question
    study: Study
    settings: Settings

    @property
    def positions(self) -> np.ndarray:
        """Where its rows stand in the data."""
        return np.flatnonzero(self.study.sample.used)

    def analysed(self, shared: Shared | None = None) -> Analysis:
        """With its nuisance models fitted."""
        with about(self.question.key):
            return analyse(self.study, self.question.designs, self.settings, shared)

    def without_split(self) -> Member:
        """The same with no row held out."""
        return replace(self, study=whole_study(self.question.designs[0]))


@contextmanager
def about(key: Key) -> Iterator[None]:
    """Inside this context, an error says which member of a family it is about."""
    try:
        yield
    except CRSError as error:
        if type(error) is not CRSError or key == "":
            raise
        raise CRSError(f"For {key_text(key)}: {error}") from None


def prepare(
    opened: Opened,
    requests: Mapping[str, Request],
    settings: Settings,
    test: Any,
    *,
    origins: Sequence[Origin] = (),
    validation: float | None = None,
) -> list[Member]:
    """Read each design, split its rows, and set aside what cannot serve. Nothing is fitted yet.

    Given rules are judged on the rows that `test` says, which may be None, and that their
    `origins` did not use. A frontier also holds out a `validation` share.
    """
    questions = _read_questions(requests, opened.frames, settings.runtime)
    searched = settings.given is None
    # A user's own test of a search cannot be redrawn beside the other members'.
    tests_alone = settings.method.tests_its_search and not isinstance(settings.method, Effect)
    if searched and tests_alone and questions[1:]:
        raise settings.method.refuse("several outcomes or arms")
    splits = _one_split(questions, test, settings.runtime) if searched else []
    members = []
    for place, question in enumerate(questions):
        design = question.designs[0]
        with about(question.key):
            detailed = with_data_details(settings, design.sample, opened, len(questions))
            detailed = replace(detailed, data_notes=(*detailed.data_notes, *question.notes))
            if searched:
                test_rows = splits[place]
            else:
                test_rows, detailed = judge_given(origins, test, design, opened.frames[0], detailed)
            validation_rows = _validation_rows(design, validation, test_rows, settings.runtime)
            is_plan = design.sample.arm_levels is not None
            if is_plan:
                check_arms(design.sample, test_rows)
            study = plan_study(
                design.sample,
                design.assignment.absorbed,
                test_rows,
                validation_rows,
                searched=searched and not is_plan,
                split=not is_zero(test),
            )
        members.append(Member(question, study, detailed))
    return members


def _validation_rows(
    design: Design, share: float | None, test: np.ndarray, runtime: Runtime
) -> np.ndarray | None:
    if share is None:
        return None
    left = 1 - float(test.mean())
    check_number("validation", share, 0, round(left, 2))
    return design.assignment.hold_out(share / left, runtime.rng("validation"), ~test)


def requests_for(formula: str, **options: Any) -> dict[str, Request]:
    """A request for each outcome, by its name. A lone outcome's name is blank."""
    formulas = one_for_each_outcome(formula)
    for text in formulas.values():
        check_form(text)
    by_outcome: dict[str, dict[str, Any]] = {name: {} for name in formulas}
    for argument in ("direction", "event"):
        if isinstance(options.get(argument), Mapping):
            for key, value in options.pop(argument).items():
                by_outcome[_outcome_named(argument, key, formulas)][argument] = value
    siblings = tuple(formulas.values()) if len(formulas) > 1 else ()
    return {
        name if siblings else "": Request(text, siblings=siblings, **options, **by_outcome[name])
        for name, text in formulas.items()
    }


def _outcome_named(argument: str, key: Any, outcomes: Collection[str]) -> str:
    if (name := key if key in outcomes else unticked(key)) not in outcomes:
        close = suggestion(name, outcomes, "outcomes")
        raise CRSError(f"{argument}= names {key!r}, which is no outcome of the formula. {close}")
    return str(name)


def _read_questions(
    requests: Mapping[str, Request], data: Sequence[pd.DataFrame], runtime: Runtime
) -> list[Question]:
    """Each outcome's design or, where `control=` leaves several arms, one for each of those."""
    questions = []
    for outcome, request in requests.items():
        try:
            with about(outcome):
                questions.append(Question(outcome, read_designs(data, request)))
        except SeveralArmsError as several:
            if request.analysis == refusals.FRONTIER:
                raise
            wholes, chances = _every_arm(request, len(several.arms) + 1, data)
            for arm, level in enumerate(several.arms, start=1):
                key = (outcome, level) if outcome else level
                of_pair = replace(request, treated=level)
                if chances is not None:
                    within_pair = chances[:, arm] / (chances[:, 0] + chances[:, arm]).clip(1e-300)
                    of_pair = replace(of_pair, propensity=within_pair)
                # An imputed covariate may tell the arm, so each imputation has its own weights.
                pairs = [pair_of(whole, arm, chances, runtime) for whole in wholes]
                notes = dict.fromkeys(note for pair in pairs for note in pair.notes)
                with about(key):
                    designs = read_designs(data, of_pair, [pair.weights for pair in pairs])
                questions.append(Question(key, designs, wholes[0], arm, tuple(notes)))
    return questions


def _every_arm(
    request: Request, arms: int, data: Sequence[pd.DataFrame]
) -> tuple[Sequence[Design | None], np.ndarray | None]:
    """Each imputation's design of all the arms, or None, and any known chances of the data's rows.

    As in a single fit, `propensity=` is the chance within a pair. A dict gives every arm's.
    """
    given = request.propensity
    by_arm = isinstance(given, Mapping)
    # The whole needs to know only that no propensity is to be learned.
    known = given if by_arm or given is None else 1 / arms
    try:
        wholes = read_designs(data, replace(request, every_arm=True, propensity=known))
    except CRSError:
        # No block need hold every arm. Any other fault is named again by the arm that has it.
        if by_arm:
            raise
        return [None] * len(data), None
    whole = wholes[0]
    if not by_arm or whole.sample.arm_levels is None:
        return wholes, None
    chances = np.full((len(data[0]), arms), np.nan)
    chances[whole.sample.used] = whole.sample.arm_levels.chances
    # Bounds need the lost rows' chances too, but those rows may hold anything.
    with suppress(CRSError):
        rows = whole.sample.account.arms >= 0
        chances[rows] = read_chances(given, whole.sample.arm_levels.levels, data[0], rows)
    return wholes, chances


def _one_split(questions: Sequence[Question], test: Any, runtime: Runtime) -> list[np.ndarray]:
    """Each question's test rows. The largest sample is split first, and the others follow it."""
    samples = [question.designs[0].sample for question in questions]
    if is_zero(test):
        return [np.ones(len(sample), dtype=bool) for sample in samples]
    designs = [question.whole or question.designs[0] for question in questions]
    designs.sort(key=lambda design: (-len(design.sample), design.sample.formula.outcome.text))
    sides = np.full(len(designs[0].sample.used), np.nan)
    for design in designs:
        hold_out = design.assignment.hold_out
        nests = design.assignment.nests()
        earlier = sides[design.sample.used]
        if isinstance(test, numbers.Real) and (earlier == 0).any() and (earlier == 1).any():
            held = completed_split(earlier, hold_out, nests, runtime.rng("test"))
        else:
            held = held_out_rows(test, design.sample, hold_out, runtime.rng("test"), nests, earlier)
        sides[design.sample.used] = np.where(np.isnan(earlier), held, earlier)
    return [sides[sample.used] == 1 for sample in samples]
