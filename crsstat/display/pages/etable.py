"""Several fits in one table, a column each."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import pandas as pd

from crsstat.display import naming
from crsstat.display.document import formatting
from crsstat.display.document.formatting import Scale
from crsstat.display.document.table import Table
from crsstat.display.pages.conclusion import p_is
from crsstat.display.pages.offer import in_place_of_rules
from crsstat.display.panels import error_fits_stars
from crsstat.display.summary import Summary
from crsstat.errors import CRSError, check_integer, check_number, count, suggestion
from crsstat.inference.verdict import (
    headline_p_value,
    is_confirmed,
    rests_on_all_rows,
    with_overall_of_all_rows,
)
from crsstat.records import Findings

_EFFECTS = ("subgroup", "rest", "overall", "difference")
_LAST = ("Confirmed", "Support", "Rows used", "Test rows", "Rows dropped")
# A covariate may be called "rest", so a term also records whether it is an effect.
Term = tuple[str, bool]


def side_by_side(
    findings_list: Sequence[Findings],
    *,
    names: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    digits: int = 3,
    stars: Sequence[float] | bool | None = formatting.STARS,
    keep: str | Sequence[str] | None = None,
    drop: str | Sequence[str] | None = None,
    notes: str | Sequence[str] | bool | None = True,
) -> Summary:
    """Set fits side by side, with standard errors under the estimates.

    Parameters
    ----------
    findings_list : sequence of Findings
    names : sequence of str, optional
        Column headings. By default (1), (2) and so on.
    labels : mapping, optional
        Words for columns and terms, over those that the fits already have.
    digits : int
        Decimals for numbers of ordinary size.
    stars : sequence of float
        The p-values that each earn a star. False or None gives no stars.
    keep, drop : str or sequence of str, optional
        Terms, by name or else by regular expression. The default keeps `gamma0`, `gamma1`,
        `gamma2`, `subgroup`, `rest`, `overall` and `difference`; `keep="."` keeps all.
    notes : str, sequence of str or bool
        Sentences to print in place of the fits' own notes; False prints none of them.
        Warnings and the legend are always printed.
    """
    if not findings_list:
        raise CRSError("There are no fits to tabulate. Pass a list such as [fit1, fit2].")
    check_integer("digits", digits, 0, 10)
    if labels is not None and not isinstance(labels, Mapping):
        raise CRSError(f"labels must be a dict such as {{'inc': 'Income'}}; got {labels!r}.")
    headings, levels = _headings(names, len(findings_list)), _star_levels(stars)
    fits = [
        _relabelled(with_overall_of_all_rows(findings), labels or {}) for findings in findings_list
    ]
    terms = _chosen_terms(fits, keep, drop)

    rows: list[list[str]] = []
    breaks = []
    for position, term in enumerate(terms):
        if position and term[1] != terms[position - 1][1]:
            breaks.append(len(rows))
        estimates, errors = zip(*(_cells(fit, term, digits, levels) for fit in fits), strict=True)
        rows += [[_term_label(term, fits), *estimates], ["", *errors]]
    breaks.append(len(rows))
    facts = [_facts(fit) for fit in fits]
    if len({own["Estimand"] for own in facts}) == 1:
        facts = [{**own, "Estimand": ""} for own in facts]
    keys = sorted(dict.fromkeys(key for f in facts for key in f), key=_LAST.__contains__)
    keys = [key for key in keys if any(f.get(key) for f in facts)]
    rows += [[key, *(f.get(key, "") for f in facts)] for key in keys]

    legend = [f"Standard errors in parentheses. {formatting.star_legend(levels) if levels else ''}"]
    if any(cell.startswith("[") for row in rows[: breaks[-1]] for cell in row[1:]):
        legend.append(
            "Brackets hold the confidence interval, where the test allows for a search or a weak "
            "instrument and so does not follow from a standard error."
        )
    if any(formatting.MISSING in row for row in rows):
        legend.append(f"{formatting.MISSING}: cannot be estimated from these rows.")
    if any(fit.all_rows for fit in fits):
        legend.append(
            "The overall effect is from all rows, and the other terms from the test rows."
        )
    if notes is True:
        notes = _attributed([fit.notes + fit.gamma_notes for fit in fits], headings)
    return Summary(
        "",
        [
            Table(["", *headings], rows, "l" + "c" * len(fits), breaks=breaks),
            _rules(fits, headings),
        ],
        [*(line.strip() for line in legend), *_texts("notes", notes or ())],
        _attributed([fit.warnings for fit in fits], headings),
    )


def _texts(name: str, value: object) -> list[str]:
    if isinstance(value, str):
        return [value]
    if not isinstance(value, Iterable):
        raise CRSError(f"{name} must be text or a list of texts; got {value!r}.")
    return [str(item) for item in value]


def _headings(names: Sequence[str] | None, fits: int) -> list[str]:
    if names is None:
        return [f"({number})" for number in range(1, fits + 1)]
    headings = _texts("names", names)
    if len(headings) != fits:
        raise CRSError(
            f"names has {count(len(headings), 'name')} for {count(fits, 'fit')}. Give one for each."
        )
    return headings


def _star_levels(stars: Sequence[float] | bool | None) -> list[float]:
    if stars is None or isinstance(stars, bool):
        return list(formatting.STARS) if stars else []
    levels = list(stars) if isinstance(stars, Iterable) else [stars]
    for level in levels:
        check_number("Each level in stars", level, 0, 1)
    return sorted(set(levels))


def _relabelled(findings: Findings, labels: Mapping[str, str]) -> Findings:
    merged = {**findings.description.labels, **{key: str(text) for key, text in labels.items()}}
    return replace(findings, description=replace(findings.description, labels=merged))


def _chosen_terms(fits: Sequence[Findings], keep: object, drop: object) -> list[Term]:
    coefficients = [*naming.GAMMAS, *(str(name) for f in fits for name in f.coefficients.index)]
    effects = [(name, True) for name in _EFFECTS]
    terms = [(name, False) for name in dict.fromkeys(coefficients)] + effects
    kept = terms[:3] + effects if keep is None else _matching("keep", keep, terms)
    dropped = [] if drop is None else _matching("drop", drop, terms)
    chosen = [term for term in dict.fromkeys(kept) if term not in dropped]
    if not chosen:
        raise CRSError("keep and drop leave no terms to show. Keep more, or drop fewer.")
    return sorted(chosen, key=lambda term: term[1])


def _matching(argument: str, patterns: object, terms: Sequence[Term]) -> list[Term]:
    matched = []
    for pattern in _texts(argument, patterns):
        try:
            found = [term for term in terms if term[0] == pattern]
            found = found or [term for term in terms if re.search(pattern, term[0])]
        except re.error:
            found = []
        if not found:
            hint = suggestion(pattern, [name for name, _ in terms], "terms")
            raise CRSError(f"{argument} names {pattern!r}, which matches no term. {hint}")
        matched += found
    return matched


def _term_label(term: Term, fits: Sequence[Findings]) -> str:
    name, is_effect = term
    given = (fit.description.labels.get(name) for fit in fits)
    estimand, *others = {fit.description.wording.estimand for fit in fits}
    effect = "Difference" if name == "difference" else f"{'Effect' if others else estimand}, {name}"
    return next(filter(None, given), effect if is_effect else naming.GAMMAS.get(name, name))


def _cells(fit: Findings, term: Term, digits: int, levels: Sequence[float]) -> tuple[str, str]:
    name, is_effect = term
    frame: pd.DataFrame = fit.coefficients
    if is_effect or name in naming.GAMMAS:
        frame = naming.shown_effects(fit) if is_effect else naming.shown_gammas(fit)
    elif name in frame.index:
        # Each covariate has its own units.
        frame = frame.loc[[name]]
    if name not in frame.index:
        return "", ""
    row, scale = frame.loc[name], Scale.of(frame["estimate"], frame["std_error"], digits)
    if math.isnan(row["estimate"]):
        return formatting.MISSING, ""
    estimate = scale.number(row["estimate"]) + formatting.stars(row["p_value"], levels)
    is_adjusted = is_effect and name != "overall" and fit.search_test is not None
    if is_adjusted or not error_fits_stars(row):
        return estimate, scale.interval(row["conf_low"], row["conf_high"])
    return estimate, "" if math.isnan(row["std_error"]) else f"({scale.number(row['std_error'])})"


def _confirmation(fit: Findings) -> str:
    if not is_confirmed(fit):
        return "no"
    return f"yes, on all rows ({p_is(headline_p_value(fit))})" if rests_on_all_rows(fit) else "yes"


def _facts(fit: Findings) -> dict[str, str]:
    asked, counts = fit.description, fit.counts
    dropped = sum(counts.dropped.values())
    return {
        "Outcome": naming.outcome(fit),
        "Treatment": naming.treatment(fit),
        "Estimand": asked.wording.estimand,
        "Model for γ": naming.gamma_model(fit).lower(),
        "Method": asked.method,
        "Seeking": "lowest effect" if asked.direction == "lower" else "",
        "Weights": naming.label(fit, asked.weights or ""),
        "Clusters": naming.label(fit, asked.cluster or ""),
        **dict(naming.design_facts(asked)),
        "Confirmed": _confirmation(fit),
        "Support": formatting.percent(fit.effects.at["subgroup", "support"])
        if fit.selection
        else "",
        "Rows used": f"{counts.used:,}",
        "Test rows": "none" if fit.search_test else f"{counts.test:,}",
        "Rows dropped": f"{dropped:,}" if dropped else "",
    }


def _rules(fits: Sequence[Findings], headings: Sequence[str]) -> Table:
    rows = [
        [heading, fit.rules.text(fit.description.labels) or in_place_of_rules(fit)]
        for heading, fit in zip(headings, fits, strict=True)
    ]
    return Table(["Fit", "Subgroup"], rows, "ll")


def _attributed(sentences: Sequence[Sequence[str]], headings: Sequence[str]) -> list[str]:
    """List each sentence once, naming its fits unless it holds for all."""
    owners: dict[str, list[str]] = {}
    for heading, own in zip(headings, sentences, strict=True):
        for sentence in dict.fromkeys(own):
            owners.setdefault(sentence, []).append(heading)
    return [
        sentence if len(names) == len(headings) else f"In {', '.join(names)}: {sentence}"
        for sentence, names in owners.items()
    ]
