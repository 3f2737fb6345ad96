"""From a call to the fits that it asks for: one, or a family of outcomes or arms."""

from __future__ import annotations

import numbers
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from crsstat.analyses.family import about
from crsstat.designs.imputed import Imputed
from crsstat.designs.protocol import Design
from crsstat.designs.registry import read_design
from crsstat.errors import CRSError, suggestion
from crsstat.formula.parts import check_form, one_for_each_outcome, unticked
from crsstat.parallel import Runtime
from crsstat.records import Key
from crsstat.study.coding import SeveralArmsError
from crsstat.study.sample import Request
from crsstat.study.split import completed_split, held_out_rows, is_zero


@dataclass(frozen=True)
class Question:
    """One outcome and one arm. Among several arms, `whole` is the design of them all, if any."""

    key: Key
    design: Design
    whole: Design | None = None
    arm: int = 0


def requests_for(formula: str, **options: Any) -> dict[str, Request]:
    """A request for each outcome, by its name. A lone outcome's name is blank."""
    formulas = one_for_each_outcome(formula)
    for text in formulas.values():
        check_form(text)
    own: dict[str, dict[str, Any]] = {name: {} for name in formulas}
    for argument in ("direction", "event"):
        if isinstance(options.get(argument), Mapping):
            for key, value in options.pop(argument).items():
                own[_outcome_named(argument, key, formulas)][argument] = value
    siblings = tuple(formulas.values()) if len(formulas) > 1 else ()
    return {
        name if siblings else "": Request(text, siblings=siblings, **options, **own[name])
        for name, text in formulas.items()
    }


def _outcome_named(argument: str, key: Any, outcomes: Collection[str]) -> str:
    if (name := key if key in outcomes else unticked(key)) not in outcomes:
        close = suggestion(name, outcomes, "outcomes")
        raise CRSError(f"{argument}= names {key!r}, which is no outcome of the formula. {close}")
    return str(name)


def design_for(
    frames: Sequence[pd.DataFrame], request: Request, rule_columns: Sequence[str] = ()
) -> Design:
    """The design of one frame, or of several imputations."""
    if request.panel is not None and len(frames) > 1:
        raise CRSError(
            "panel= cannot be combined with several imputations, as its tests within cohorts and "
            "of earlier trends are not pooled. Give the data with their gaps, which are counted."
        )
    designs = [read_design(frames[0], request, rule_columns)]
    for number, frame in enumerate(frames[1:], start=2):
        try:
            designs.append(read_design(frame, request, rule_columns))
        except CRSError as error:
            raise CRSError(f"In frame {number}: {error}") from None
    return Imputed.of(designs) if designs[1:] else designs[0]


def read_questions(
    requests: Mapping[str, Request], data: Sequence[pd.DataFrame], rule_columns: Sequence[str]
) -> list[Question]:
    """Each outcome's design or, where `control=` leaves several arms, one for each of those."""
    questions = []
    for outcome, request in requests.items():
        try:
            with about(outcome):
                questions.append(Question(outcome, design_for(data, request, rule_columns)))
        except SeveralArmsError as several:
            questions += _by_arm(outcome, request, several.arms, data, rule_columns)
    return questions


def _by_arm(
    outcome: str,
    request: Request,
    arms: Sequence[Any],
    data: Sequence[pd.DataFrame],
    rule_columns: Sequence[str],
) -> list[Question]:
    """As in a single fit, `propensity=` is the chance within a pair. A dict gives every arm's."""
    given, chances = request.propensity, None
    by_arm = isinstance(given, Mapping)
    # The whole needs to know only that no propensity is to be learned.
    known = given if by_arm or given is None else 1 / (len(arms) + 1)
    try:
        whole: Design | None = design_for(
            data, replace(request, apart=True, propensity=known), rule_columns
        )
    except CRSError:
        # No block need hold every arm. Any other fault is named again by the arm that has it.
        if by_arm:
            raise
        whole = None
    if by_arm and whole is not None and whole.sample.apart is not None:
        chances = np.full((len(data[0]), len(arms) + 1), np.nan)
        chances[whole.sample.used] = whole.sample.apart.chances
    questions = []
    for arm, level in enumerate(arms, start=1):
        key = (outcome, level) if outcome else level
        if chances is not None:
            given = chances[:, arm] / (chances[:, 0] + chances[:, arm]).clip(1e-300)
        with about(key):
            design = design_for(
                data, replace(request, treated=level, propensity=given), rule_columns
            )
        questions.append(Question(key, design, whole, arm))
    return questions


def one_split(questions: Sequence[Question], test: Any, runtime: Runtime) -> list[np.ndarray]:
    """Each question's test rows. The largest sample is split first, and the others follow it."""
    if is_zero(test):
        return [np.ones(len(each.design.sample), dtype=bool) for each in questions]
    designs = [each.whole or each.design for each in questions]
    designs.sort(key=lambda design: (-len(design.sample), design.sample.formula.outcome.text))
    sides = np.full(len(designs[0].sample.used), np.nan)
    for design in designs:
        sample, rng, earlier = design.sample, runtime.rng("test"), sides[design.sample.used]
        if isinstance(test, numbers.Real) and (earlier == 0).any() and (earlier == 1).any():
            held = completed_split(earlier, design.hold_out, design.nests(), rng)
        else:
            held = held_out_rows(test, sample, design.hold_out, rng, design.nests(), earlier)
        sides[sample.used] = np.where(np.isnan(earlier), held, earlier)
    return [sides[each.design.sample.used] == 1 for each in questions]
