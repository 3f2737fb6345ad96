"""What a design assumes and what a fit warns of, in a reader's words and without the remedies."""

from __future__ import annotations

import re

from crsstat.display import naming
from crsstat.display.brief.voice import Words
from crsstat.errors import Note, quote


def caveat(voice: Words) -> str:
    """What must be true for the effects to be causal."""
    wording = voice.asked.wording
    prompt = voice.quoted(wording.instrument.column) if wording.instrument else ""
    said = wording.plain_caveat.replace("{arms}", naming.arms(voice.asked))
    return said.replace("{instrument}", prompt) or wording.caveat


def for_reader(warning: Note, voice: Words) -> str:
    """A warning as page one gives it: its plain sentence, or else its first, the cause."""
    plain = warning.plain
    if plain is None:
        return re.split(r"(?<=\.) (?=[A-Z])", warning.text)[0]
    plain = plain.replace("{arms}", naming.arms(voice.asked))
    for name in (voice.asked.outcome, *voice.asked.covariates, *voice.asked.labels):
        plain = plain.replace(quote(name), voice.quoted(name))
    return plain
