"""Checking the arguments that the entry points share, and opening the data."""

from __future__ import annotations

import copy
import os
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, ValuesView
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like
from pandas.core.groupby import DataFrameGroupBy

from crsstat.analyses.candidates import LabelledMethod
from crsstat.analyses.carrying import judge_given, origins_in, require_test_rows
from crsstat.analyses.pipeline import Settings
from crsstat.columns import as_frame, column_of
from crsstat.designs.protocol import Design
from crsstat.errors import CRSError, check_number, memory_errors_named, suggestion
from crsstat.files import read, suspicious_codes
from crsstat.files.remarks import remarks_on, sentences
from crsstat.formula.indicators import Indicators
from crsstat.formula.parts import EVENT, TAKE_UP, split_formula
from crsstat.methods.effect.method import Effect
from crsstat.methods.protocol import Method
from crsstat.methods.registry import resolve_limits, resolve_method
from crsstat.nuisance.cross_fitting import Learners
from crsstat.parallel import Runtime
from crsstat.results.result import Result
from crsstat.results.subgroups import Group, Split
from crsstat.rules import Rule, RuleSet, export
from crsstat.study import imputations, imputed_layouts, imputed_memory
from crsstat.study.sample import Request, Sample
from crsstat.study.set_aside import numbers_as_text, row_ids
from crsstat.study.split import is_zero


@dataclass(frozen=True)
class Opened:
    """The data: one frame, or one for each imputation. `read` has warned of files' odd codes."""

    frames: tuple[pd.DataFrame, ...]
    from_files: bool
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def open_data(data: Any, formula: str = "") -> Opened:
    """Read `data=`: a frame or a file, or several imputations, listed, grouped or as saved."""
    with memory_errors_named():
        return _opened(data, formula)


def _opened(data: Any, formula: str) -> Opened:
    if isinstance(data, Mapping) and all(map(_is_data, data.values())):
        data = list(data.values())
    if isinstance(data, DataFrameGroupBy):
        completed, from_files = imputed_layouts.from_groups(data), False
    elif isinstance(data, (list, tuple, Iterator, ValuesView)):
        listed, from_files = _open_frames(data)
        completed = imputed_layouts.from_list(listed)
    else:
        completed = imputed_layouts.from_frame(_open_frame(data), formula)
        from_files = _is_path(data)
        if completed.is_plain:
            (frame,) = completed.frames
            warnings = [*completed.warnings, *imputations.on_stacked(frame)]
            return Opened((frame,), from_files, warnings=tuple(warnings))
    frames, warnings = imputations.distinct(completed.frames)
    warnings += [*completed.warnings, *imputations.on_stacked(frames[0])]
    return Opened(frames, from_files, completed.notes, tuple(warnings))


def _open_frames(data: Iterable[Any]) -> tuple[list[pd.DataFrame], bool]:
    """Each listed frame or file, and whether they all were files."""
    wanted = "The data must be a DataFrame or a file, or a list with one for each imputation"
    listed, from_files = [], True
    for each in data:
        if not _is_data(each):
            raise CRSError(
                f"{wanted}; got a list of {type(each).__name__}. Wrap rows or columns in "
                "pandas.DataFrame(...)."
            )
        # Each is copied as it comes, since a sampler may yield the same frame again, refilled.
        listed.append(_open_frame(each))
        from_files &= _is_path(each)
    if not listed:
        raise CRSError(f"{wanted}; got an empty one.")
    return listed, from_files


def _is_path(data: Any) -> bool:
    return isinstance(data, (str, os.PathLike))


def _is_data(data: Any) -> bool:
    """Whether this is a file or a frame, pandas' or polars'."""
    return _is_path(data) or hasattr(type(data), "columns")


def _open_frame(data: Any) -> pd.DataFrame:
    """The data as a pandas frame that the user's later changes cannot reach."""
    frame = read(data) if _is_path(data) else as_frame(data)
    copies_on_write = int(pd.__version__.split(".")[0]) >= 3
    return frame.copy(deep=not copies_on_write)


def check_options(function: str, options: Iterable[str], *own: str) -> None:
    """Refuse a keyword that does not say what the data mean."""
    hidden = ("formula", "test", "scope", "apart", "protected", "siblings")
    allowed = [f.name for f in fields(Request) if f.name not in hidden]
    for name in sorted(set(options) - set(allowed)):
        close = suggestion(name, [*allowed, *own], "options")
        raise CRSError(f"{function} takes no {name}=. {close}")


def read_protected(protected: Any, data: pd.DataFrame) -> tuple[str, ...]:
    """Read `protected=`: one column's name, or a list of them."""
    names = [protected] if isinstance(protected, str) else [] if protected is None else protected
    if not isinstance(names, (list, tuple, pd.Index)) or not all(isinstance(n, str) for n in names):
        raise CRSError(f'protected must name columns, as in ["race", "sex"]; got {protected!r}.')
    for name in names:
        try:
            column_of(data, name)
        except CRSError as error:
            raise CRSError(f"protected={name!r}: {error}") from None
    return tuple(dict.fromkeys(names))


def refuse_for_plans(request: Request) -> None:
    """Refuse, before any data is opened, what cannot value a plan for everyone."""
    roles = split_formula(request.formula)[1]
    reasons = {
        "an instrument, whose effect holds only for compliers, and nobody can tell who those are. "
        "Plan whom to offer the treatment: put the offer alone after the bar": TAKE_UP in roles,
        "Surv(), as censoring is modelled for two arms only. Where follow-up is complete, make the "
        "outcome the time up to a horizon, or the event by then": EVENT in roles
        or request.horizon is not None,
        'target="treated", as a plan needs the effect on those who were not treated too. Leave it '
        "out": request.target == "treated",
        "panel=, which gives the effect only on those who adopted, while a plan needs it for "
        "everyone. Use crs or frontier": request.panel is not None,
        "test=0, as the rows that choose a plan would overstate its value. Give a share such as "
        "0.3": is_zero(request.test),
        "several levels as its control, as it must name the arm to give. Merge them in the data": (
            is_list_like(request.control) and len(request.control) > 1
        ),
    }
    for reason, applies in reasons.items():
        if applies:
            raise CRSError(f"policy cannot use {reason}.")


def one_frame(opened: Opened) -> pd.DataFrame:
    """The data of a plan."""
    if len(opened.frames) > 1:
        refusal = (
            "policy cannot use several imputations, as a plan's benefits and costs are modelled on "
            "one value of each covariate. Give the data with their gaps. Or, to target one "
            "treatment, use frontier(...).pick(budget=, cost=), which pools them."
        )
        raise CRSError(" ".join([*opened.notes, refusal]))
    return opened.frames[0]


def given_rules(rules: Any) -> RuleSet | None:
    """Read `rules=`."""
    if isinstance(rules, Result):
        return rules.rules
    if rules is None or isinstance(rules, RuleSet):
        return rules
    if isinstance(rules, (str, Rule)):
        return RuleSet(rules if isinstance(rules, str) else [rules])
    raise CRSError(
        f"rules must be text such as 'age > 45 and region == \"South\"', a RuleSet or an "
        f"earlier result; got {type(rules).__name__}."
    )


def bound(rules: RuleSet, data: pd.DataFrame) -> RuleSet:
    """Check typed rules against the data, whose levels give them their order."""
    return RuleSet(Rule((c.bound_to(data) for c in rule), rule.origin) for rule in rules)


def rows_for_rules(
    rules: Any, test: Any, design: Design, data: pd.DataFrame, settings: Settings
) -> tuple[np.ndarray, Settings]:
    """The rows that test given rules: all of them, unless `test` or an earlier fit says which."""
    origins = origins_in([settings.given or RuleSet()])
    if isinstance(rules, Result):
        origins = origins or [rules._origin()]
        for origin in origins if test is None else ():
            require_test_rows(origin, data)
    return judge_given(origins, test, design, data, settings)


def read_groups(groups: Any, columns: Collection[str]) -> list[Group | Split]:
    """Read `groups=`: one subgroup or column, a list of them, or a dict from label to either."""
    if groups is None:
        return []
    if isinstance(groups, (str, Rule, RuleSet)) or not isinstance(groups, Iterable):
        groups = [groups]
    labelled = isinstance(groups, (Mapping, pd.Series))
    pairs = [(str(k), v) for k, v in groups.items()] if labelled else [(None, v) for v in groups]
    wanted = """groups must hold rule texts, as in ["age > 45", 'region == "South"']"""
    if not pairs:
        raise CRSError(f"{wanted}; got none. Leave it out to split each covariate in turn.")
    stated: list[Group | Split] = []
    for label, text in pairs:
        if isinstance(text, str) and (name := text.strip().strip("`")) in columns:
            stated.append(Split(name, label))
            continue
        if not isinstance(text, (str, Rule, RuleSet)):
            raise CRSError(f"{wanted}; got {type(text).__name__}.")
        if not (rules := given_rules(text)):
            raise CRSError(f"{wanted}; got a blank one.")
        stated.append((None if label == text else label, rules))
    return stated


def read_methods(methods: Any, **limits: Any) -> list[LabelledMethod]:
    """Read `methods=`: one method, a list of them, or a dict from label to method."""
    listed = [methods] if isinstance(methods, (str, Method)) else methods
    if not isinstance(listed, (list, tuple, dict)) or not listed:
        raise CRSError(f'methods must be a list such as ["effect", "vtr"]; got {methods!r}.')
    resolved = [
        resolve_method(m) for m in (listed.values() if isinstance(listed, dict) else listed)
    ]
    seen: Counter[str] = Counter()
    labels = []
    for method in resolved:
        seen[method.name] += 1
        labels.append(method.name + (f" {seen[method.name]}" if seen[method.name] > 1 else ""))
    labels = list(map(str, listed)) if isinstance(listed, dict) else labels
    return [
        LabelledMethod(label, method, resolve_limits(method, **limits))
        for label, method in zip(labels, resolved, strict=True)
    ]


def read_settings(
    labelled: LabelledMethod,
    runtime: Runtime,
    *,
    given: RuleSet | None,
    alpha: float,
    labels: Any,
    outcome_learner: Any,
    propensity_learner: Any,
) -> Settings:
    """Check how to search and report, and take copies that the user's later changes miss."""
    check_number("alpha", alpha, 0, 1)
    if labels is not None and not isinstance(labels, Mapping):
        raise CRSError(f'labels must be a dict such as {{"inc": "Income"}}; got {labels!r}.')
    chosen = {}
    for name, keyword in (("outcome", outcome_learner), ("propensity", propensity_learner)):
        held = getattr(labelled.method, f"{name}_learner", None)
        if held is not None and keyword is not None and held is not keyword:
            raise CRSError(f"{name}_learner= is given both as a keyword and in method=. Keep one.")
        chosen[name] = held if keyword is None else keyword
    learners = copy.deepcopy(Learners(**chosen))
    return Settings(
        method=_with_own_learners(labelled.method),
        limits=labelled.limits,
        given=given,
        alpha=float(alpha),
        labels={str(name): str(label) for name, label in (labels or {}).items()},
        runtime=runtime,
        learners=learners,
    )


def _with_own_learners(method: Method) -> Method:
    if not isinstance(method, Effect):
        return method
    outcome, propensity = copy.deepcopy((method.outcome_learner, method.propensity_learner))
    return replace(method, outcome_learner=outcome, propensity_learner=propensity)


def with_data_details(
    settings: Settings, data: pd.DataFrame, sample: Sample, opened: Opened, fits: int = 1
) -> Settings:
    """Add what the data says: its labels, how it was read, and its levels' order.

    Every fit comes here before its slow work, so this also refuses too many imputations for the
    call's number of `fits`.
    """
    formula, given = sample.formula, settings.given
    if len(opened.frames) > 1:
        need = fits * imputed_memory.bytes_for_each(sample, searched=given is None)
        imputed_memory.check_memory(need, len(opened.frames), given is None)
    if given is not None:
        given = bound(given, data)
    stored = data.attrs.get("labels")
    stored = stored if isinstance(stored, dict) else {}
    labels = {k: str(v) for k, v in stored.items() if k in sample.columns} | settings.labels
    outcome = data[list(formula.outcome.columns)][sample.covered]
    suspects = tuple(dict.fromkeys(suspicious_codes(outcome) + suspicious_codes(sample.frame)))
    factors = [f for term in formula.terms + formula.adjust for f in term]
    bare = sorted({factor.text for factor in factors if factor.is_column})
    warnings = [*opened.warnings, *suspects, *numbers_as_text(sample.frame[bare])]
    if isinstance(formula.treatment, Indicators):
        warnings += formula.treatment.on_combinations(data[sample.covered])
    return replace(
        settings,
        given=given,
        labels=labels,
        data_notes=(*opened.notes, *sentences(remarks_on(data, sample.columns), labels)),
        data_warnings=tuple(warnings),
        row_ids=row_ids(data, sample.used),
        stored={name: export.as_stored(data, name) for name in sample.frame},
        already_raised=suspects if opened.from_files else (),
    )
