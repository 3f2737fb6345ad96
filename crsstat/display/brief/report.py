"""A fit as a policy brief, in whichever format the file's name asks for."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from pathlib import Path

from crsstat.display.brief.appendix import appendix
from crsstat.display.brief.front import alerts, front_page
from crsstat.display.brief.methods import methods_part
from crsstat.display.brief.voice import Voice
from crsstat.display.document.blocks import Block, Text
from crsstat.display.document.wrapping import printable
from crsstat.display.pages.subgroups import subgroups_section
from crsstat.display.section import Section
from crsstat.display.writers import to_html, to_latex_report, to_markdown, to_pdf, to_word
from crsstat.errors import CRSError
from crsstat.files.writing import temporary_space, writable_path, write_atomically
from crsstat.inference.verdict import as_concluded
from crsstat.records import Description, Findings, SubgroupFindings

_WRITERS: dict[str, Callable[[Sequence[Block], str], str | bytes]] = {
    ".html": to_html.write_page,
    ".docx": to_word.write,
    ".pdf": to_pdf.write,
    ".md": lambda blocks, _: to_markdown.write(blocks),
    ".tex": lambda blocks, _: to_latex_report.write(blocks),
}


def report_path(path: str | os.PathLike[str]) -> Path:
    """Check that a report can be written there. Call it before any slow work."""
    target = writable_path(path)
    if target.suffix.lower() not in _WRITERS:
        raise CRSError(
            f"Cannot tell a report's format from the name {target.name!r}. "
            f"End it with one of {', '.join(_WRITERS)}."
        )
    return target


def checked_unit(unit: object, asked: Description) -> str:
    """Read `unit=`, which a yes/no outcome has no use for."""
    if unit is None:
        return ""
    if not isinstance(unit, str) or not unit.strip():
        raise CRSError(
            f'unit must be a plural such as "days", or a sign such as "$"; got {unit!r}.'
        )
    if asked.items and unit.strip() != "standard deviations":
        raise CRSError("The effects on an index are in standard deviations. Leave out unit=.")
    if asked.family == "binomial" and not asked.wording.horizon:
        raise CRSError(
            f"`{asked.outcome}` is a yes/no outcome, whose effects are in percentage points. "
            "Leave out unit=."
        )
    return unit.strip()


def brief(
    fit: Findings,
    sections: Sequence[Section] = (),
    stated: SubgroupFindings | None = None,
    title: str | None = None,
    unit: str = "",
) -> list[Block]:
    """The brief, before it is put in any format.

    Its figures are from the rows that the fit's conclusion rests on.
    """
    voice = Voice(as_concluded(fit), unit)
    treatment, outcome = (voice.quoted(n) for n in (voice.asked.treatment, voice.asked.outcome))
    title = title or f"Does the effect of {treatment} on {outcome} differ between groups?"
    front = front_page(voice, title, sections, stated)
    said = [block.text for block in front if isinstance(block, Text)]
    warnings = alerts(voice, sections)
    if all(printable(warning) in said for warning in warnings):
        warnings = []
    if stated is not None:
        sections = [subgroups_section(stated, voice.knowing(stated.description)), *sections]
    return [*front, *methods_part(fit, voice, sections), *appendix(fit, voice, sections, warnings)]


def write_report(blocks: Sequence[Block], path: str | os.PathLike[str]) -> Path:
    """Write a brief as one self-contained file. An existing one is replaced whole or not at all."""
    target = report_path(path)
    title = next(block.text for block in blocks if isinstance(block, Text))
    with temporary_space(repr(target.name)):
        content = _WRITERS[target.suffix.lower()](blocks, title)
    write_atomically(target, content.encode() if isinstance(content, str) else content)
    return target
