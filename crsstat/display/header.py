"""The lines that head every table of a study: what was compared, and in which design."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from crsstat.display import naming
from crsstat.records import Description, Part


def header(asked: Description, lines: Mapping[str, str], clusters: str = "") -> dict[str, str]:
    """The study's lines around a page's own, which may also replace them. Some may be blank.

    `clusters` says how many there are.
    """
    return {
        "Outcome": naming.outcome(asked),
        "Treatment": naming.treatment(asked),
        **lines,
        "Weights": naming.label(asked, asked.weights or ""),
        "Clusters": _named(asked, Part(asked.cluster, clusters) if asked.cluster else None),
        **design_facts(asked),
    }


def design_facts(asked: Description) -> dict[str, str]:
    """The parts that the design has, as in {"Blocks": "school (79)"}."""
    wording = asked.wording
    facts = {
        "Instrument": _named(asked, wording.instrument),
        "Event": _named(asked, wording.event),
        "Horizon": wording.horizon,
        "Blocks": _named(asked, wording.blocks),
        "Strata": _named(asked, wording.strata),
        "Imputations": str(wording.imputations or ""),
        "Panel": _named(asked, wording.panel),
        **{heading: _named(asked, part) for heading, part in wording.parts},
    }
    return dict(filled(facts))


def filled(lines: Mapping[str, str]) -> list[tuple[str, str]]:
    """The lines that are not blank."""
    return [(heading, text) for heading, text in lines.items() if text]


def in_common(headers: Sequence[Mapping[str, str]]) -> dict[str, str]:
    """The first header, in which a line is blank unless all the others have it too."""
    first = headers[0]
    return {h: text if all(o.get(h) == text for o in headers) else "" for h, text in first.items()}


def _named(asked: Description, part: Part | None) -> str:
    if part is None:
        return ""
    name = naming.label(asked, part.column)
    return f"{name} ({part.detail})" if part.detail else name
