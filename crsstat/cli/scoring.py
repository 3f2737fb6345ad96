"""`crsstat predict`: a copy of the user's table, with the subgroup marked."""

from __future__ import annotations

import io
import sys
from pathlib import Path
from typing import Any

from crsstat.errors import CRSError, count, listing, warn
from crsstat.files import spreadsheet
from crsstat.files.copying import read_twice
from crsstat.results.result import load


def score(given: dict[str, Any], reading: dict[str, Any]) -> None:
    """The rules see the data as `read` cleans it, and the copy has the cells as they were."""
    fit, suffix = load(given["fit"]), Path(given.get("output", "")).suffix.lower()
    data, cells, has_decimal_commas = read_twice(given["file"], suffix == ".xlsx", **reading)
    added = {".subgroup": fit.predict(data).astype(int)}
    if "probability" in given:
        added[".probability"] = fit.predict(data, type="probability")
    if "effect" in given:
        added[".effect"] = fit.predict(data, type="effect")
    if taken := [name for name in added if name in data.columns]:
        raise CRSError(f"The data already has {listing(taken)}. Drop or rename them first.")
    for note in data.attrs["notes"]:
        warn(note)
    scored, verbatim = cells.assign(**added), "verbatim" in given
    if "output" in given:
        path = spreadsheet.write_table(scored, given["output"], verbatim, has_decimal_commas)
        print(f"Wrote {path}", file=sys.stderr)
    else:
        # Line by line, because an unbuffered stream may take only part of one long write.
        sys.stdout.buffer.writelines(io.BytesIO(spreadsheet.delimited(scored, verbatim=verbatim)))
        sys.stdout.buffer.flush()
    inside = int(added[".subgroup"].sum())
    print(f"In the subgroup: {inside:,} of {count(len(data), 'row')}.", file=sys.stderr)
