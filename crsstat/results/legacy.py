"""Bringing the findings in older files up to date. Their rules never change."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from crsstat.designs.design import two_arm_wording
from crsstat.records import (
    DIVERGED,
    GROUPS_DIVERGED,
    AllRows,
    Description,
    Findings,
    Part,
    PlanFindings,
    SearchTest,
    Wording,
)
from crsstat.rules import RuleSet

_ON_GAMMA = ("γ", "The test rows show separation", "No finite coefficient", "No coefficient")


def upgraded(
    findings: Findings, stored: Mapping[str, Any], decode: Callable[[Any], Any]
) -> Findings:
    """Add what the `stored` JSON holds in fields that no longer exist."""
    asked = findings.description
    words = stored["description"]["description"].get("wording", {}).get("wording", {})
    findings = replace(
        findings,
        description=replace(asked, wording=_wording(asked, dict(decode(words.get("facts", []))))),
        notes=tuple(note for note in findings.notes if not note.startswith(_ON_GAMMA)),
        gamma_notes=tuple(note for note in findings.notes if note.startswith(_ON_GAMMA)),
    )
    if findings.all_rows is None:
        return findings
    whole = _of_own_rules(findings, findings.all_rows, decode(stored.get("unsplit")))
    return replace(findings, all_rows=whole)


def with_recoding(findings: Findings, stored: Mapping[str, Any]) -> Findings:
    """Files without the field `recoded` say so only in a note, whose words are now fixed."""
    asked = findings.description
    if "recoded" in stored["description"]["description"]:
        return findings
    label = asked.labels.get(asked.outcome) or asked.outcome
    said = f"{label} counts by its codes", "The outcome is 1 for"
    recoded = any(note.startswith(said) for note in findings.notes)
    return replace(findings, description=replace(asked, recoded=recoded))


def with_grounds_for_verdict(findings: Findings) -> Findings:
    """Up to format 4, a failed check was only a warning, and an empty search had a p-value of 1."""

    def corrected(test: SearchTest | None) -> SearchTest | None:
        return test if test is None or test.best else replace(test, p_value=np.nan)

    def warns(opening: str) -> bool:
        return any(warning.text.startswith(opening) for warning in findings.warnings)

    whole = findings.all_rows
    return replace(
        findings,
        failed_check=DIVERGED if warns("Trends were not parallel") else "",
        failed_for_rules=GROUPS_DIVERGED if warns("Earlier trends differ") else "",
        search_test=corrected(findings.search_test),
        all_rows=whole and replace(whole, test=corrected(whole.test)),
    )


def _wording(asked: Description, facts: Mapping[str, str]) -> Wording:
    """Format 1 knew only one design, and format 2 kept a design's parts as printed lines."""
    if not asked.wording.estimator:
        return two_arm_wording(asked.propensity)

    def part(heading: str) -> Part | None:
        if heading not in facts:
            return None
        column, _, detail = facts[heading].rpartition(" (")
        return Part(column, detail.removesuffix(")")) if column else Part(detail)

    return replace(
        asked.wording,
        instrument=part("Instrument"),
        event=part("Event"),
        blocks=part("Blocks"),
        horizon=facts.get("Horizon", ""),
    )


def _of_own_rules(findings: Findings, whole: AllRows, unsplit: Findings | None) -> AllRows:
    """Format 2 could hold another subgroup here. That one lives on in the file's `all_rows`."""
    levels = unsplit.control_levels if unsplit else findings.control_levels
    warnings = unsplit.warnings if unsplit else findings.warnings
    overall = {name: level for name, level in levels.items() if name == "overall"}
    if whole.rules == findings.rules:
        return replace(whole, warnings=warnings, control_levels=levels if unsplit else overall)
    effects = whole.effects.astype(float)
    effects.loc[["subgroup", "rest", "difference"]] = np.nan
    return replace(
        whole,
        rules=RuleSet(),
        effects=effects,
        rule_effects=whole.rule_effects[:0],
        warnings=findings.warnings,
        breakdown=None,
        control_levels=overall,
    )


def current_plan(plan: PlanFindings) -> PlanFindings:
    """Before version 5, a line had no effect of its own, and only its share of the test rows."""
    if "share" in plan.lines:
        return plan
    lines = plan.lines.assign(effect=np.nan, effect_std_error=np.nan)
    return replace(plan, lines=lines.assign(share=lines["support"]))
