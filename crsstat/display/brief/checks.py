"""Setting a check beside the brief's finding, which may rest on other rows than the check."""

from __future__ import annotations

from dataclasses import replace

from crsstat.display import naming
from crsstat.display.brief.voice import Voice
from crsstat.display.pages.stability import splits_confirm, stability_section
from crsstat.display.section import Section
from crsstat.inference.verdict import is_confirmed, rests_on_all_rows
from crsstat.records import Findings, StabilityFindings


def with_rows_named(section: Section, checked: Findings, fit: Findings) -> Section:
    """Say so when a check's numbers are from the test rows, and page one's are from all rows."""
    if not naming.is_split(checked) or fit.all_rows is None:
        return section
    if not rests_on_all_rows(fit):
        note = "This fit's overall effect here is that of its test rows, not of all rows."
        return replace(section, notes=[*section.notes, note])
    opening = (
        "This check's figures for this fit are from its test rows, and so are not those of page "
        "one."
    )
    return replace(section, sentence=f"{opening} {section.sentence}", failure="")


def stability_part(findings: StabilityFindings, fit: Findings, voice: Voice) -> Section:
    """The stability, with a word for page one on whether the splits agree with the finding."""
    section = with_rows_named(stability_section(findings, voice), findings.fit, fit)
    splits = f"{findings.repeats:,} fresh splits of the data"
    confirmed = is_confirmed(fit)
    if confirmed == splits_confirm(findings):
        agreed = "also confirm a difference" if confirmed else "confirm no difference either"
        return replace(section, passed=f"{splits} {agreed}")
    if confirmed:
        failure = (
            f"The stability check failed: repeated on {splits}, the analysis does not confirm a "
            "difference. That test is a cautious one, but the finding may owe something to luck."
        )
    else:
        failure = (
            f"The stability check disagrees: repeated on {splits}, the analysis does confirm a "
            "difference. A subgroup may exist that this fit missed."
        )
    return replace(section, failure=failure)
