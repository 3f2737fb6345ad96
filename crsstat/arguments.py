"""Checking the arguments that the entry points share."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import fields, replace
from typing import Any

import pandas as pd

from crsstat.analyses.analysis import Settings
from crsstat.analyses.candidates import LabelledMethod
from crsstat.analyses.carrying import Origin, origins_in, require_test_rows
from crsstat.analyses.subgroups import Group, Split
from crsstat.columns import column_of
from crsstat.errors import (
    CRSError,
    check_number,
    suggestion,
)
from crsstat.methods.effect.method import Effect
from crsstat.methods.protocol import Method
from crsstat.methods.registry import resolve_limits, resolve_method
from crsstat.nuisance.cross_fitting import Learners
from crsstat.parallel import Runtime
from crsstat.results.result import Result
from crsstat.rules import Rule, RuleSet
from crsstat.study.sample import Request


def check_options(function: str, options: Iterable[str], *parameters: str) -> None:
    """Refuse a keyword that does not say what the data mean."""
    allowed = [f.name for f in fields(Request) if not f.kw_only]
    allowed = [name for name in allowed if name not in ("formula", "test")]
    for name in sorted(set(options) - set(allowed)):
        close = suggestion(name, [*allowed, *parameters], "options")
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


def origins_of(rules: Any, test: Any, data: pd.DataFrame) -> list[Origin]:
    """The fits that `rules=` came from. Without `test`, an earlier result's test rows are used."""
    origins = origins_in([given_rules(rules) or RuleSet()])
    if isinstance(rules, Result):
        origins = origins or [rules._origin()]
        for origin in origins if test is None else ():
            require_test_rows(origin, data)
    return origins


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


def read_methods(
    methods: Any, max_length: Any = None, max_rules: Any = None, min_support: Any = None
) -> list[LabelledMethod]:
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
    limits = {"max_length": max_length, "max_rules": max_rules, "min_support": min_support}
    return [
        LabelledMethod(label, method, resolve_limits(method, **limits))
        for label, method in zip(labels, resolved, strict=True)
    ]


def read_settings(
    labelled: LabelledMethod,
    runtime: Runtime,
    alpha: float,
    labels: Any,
    learners: tuple[Any, Any],
    given: RuleSet | None = None,
) -> Settings:
    """Check how to search and report, and take copies that the user's later changes miss.

    The `learners` are the outcome's and the propensity's.
    """
    check_number("alpha", alpha, 0, 1)
    if labels is not None and not isinstance(labels, Mapping):
        raise CRSError(f'labels must be a dict such as {{"inc": "Income"}}; got {labels!r}.')
    chosen = {}
    for name, keyword in zip(("outcome", "propensity"), learners, strict=True):
        held = getattr(labelled.method, f"{name}_learner", None)
        if held is not None and keyword is not None and held is not keyword:
            raise CRSError(f"{name}_learner= is given both as a keyword and in method=. Keep one.")
        chosen[name] = held if keyword is None else keyword
    return Settings(
        method=_with_copied_learners(labelled.method),
        limits=labelled.limits,
        given=given,
        alpha=float(alpha),
        labels={str(name): str(label) for name, label in (labels or {}).items()},
        runtime=runtime,
        learners=copy.deepcopy(Learners(**chosen)),
    )


def _with_copied_learners(method: Method) -> Method:
    if not isinstance(method, Effect):
        return method
    outcome, propensity = copy.deepcopy((method.outcome_learner, method.propensity_learner))
    return replace(method, outcome_learner=outcome, propensity_learner=propensity)
