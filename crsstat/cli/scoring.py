"""`crsstat predict`: a copy of the user's table, with the subgroup marked or the arm given."""

from __future__ import annotations

import io
import sys
from pathlib import Path
from typing import Any

import pandas as pd

from crsstat.errors import CRSError, count, listing, warn
from crsstat.files import spreadsheet
from crsstat.files.copying import read_twice
from crsstat.records import key_text
from crsstat.results.family import Results
from crsstat.results.loading import load
from crsstat.results.plan import Plan
from crsstat.results.result import Result


def score(given: dict[str, Any], reading: dict[str, Any]) -> None:
    """The rules see the data as `read` cleans it, and the copy has the cells as they were."""
    fit, suffix = load(given["fit"]), Path(given.get("output", "")).suffix.lower()
    data, cells, has_decimal_commas = read_twice(given["file"], suffix == ".xlsx", **reading)
    if isinstance(fit, Results):
        added, tally = _by_family(fit, data, given)
    elif isinstance(fit, Plan):
        # A sheet's cells are typed and formatted, and a draw must not depend on the output.
        needs_texts = suffix == ".xlsx" and "id" in given
        texts = read_twice(given["file"], False, **reading).cells if needs_texts else cells
        added, tally = _by_plan(fit, data, texts, given)
    else:
        added, tally = _by_fit(fit, data, given)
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
    print(f"{tally} of {count(len(data), 'row')}.", file=sys.stderr)


def _by_fit(fit: Result, data: pd.DataFrame, given: dict[str, Any]) -> tuple[dict[str, Any], str]:
    """The columns to add, and their tally."""
    for flag in ("seed", "id"):
        if given.get(flag) is not None:
            raise CRSError(f"--{flag} is for a plan's lottery, and this is a fit. Leave it out.")
    added = {".subgroup": fit.predict(data).astype(int)}
    if "probability" in given:
        added[".probability"] = fit.predict(data, type="probability")
    if "effect" in given:
        added[".effect"] = fit.predict(data, type="effect")
    return added, f"In the subgroup: {int(added['.subgroup'].sum()):,}"


def _by_family(
    fits: Results, data: pd.DataFrame, given: dict[str, Any]
) -> tuple[dict[str, Any], str]:
    added: dict[str, Any] = {}
    tallies = []
    for key, fit in fits.items():
        own, _ = _by_fit(fit, data, given)
        added |= {f"{name}_{key_text(key).replace(', ', '_')}": each for name, each in own.items()}
        tallies.append(f"{key_text(key)}: {int(own['.subgroup'].sum()):,}")
    return added, f"In each subgroup, {'; '.join(tallies)}"


def _by_plan(
    plan: Plan, data: pd.DataFrame, cells: pd.DataFrame, given: dict[str, Any]
) -> tuple[dict[str, Any], str]:
    if "effect" in given:
        raise CRSError("A plan gives each row an arm, and no effect. Leave out --effect.")
    ids = given.get("id")
    if ids in cells:
        # As written: whether 100E1 is read as a number would depend on the other ids in the file.
        ids = cells[ids].where(data[ids].notna()).to_numpy()
    added = {".arm": plan.predict(data, seed=given.get("seed"), id=ids)}
    if "probability" in given:
        added |= {f".chance_{arm}": each for arm, each in plan.predict(data, "chance").items()}
    tally = ", ".join(f"{arm}: {rows:,}" for arm, rows in added[".arm"].value_counts().items())
    return added, f"By arm, {tally or 'none'}"
