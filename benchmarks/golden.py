"""Every design under every analysis, to show that a rearrangement of the code changes nothing.

    python golden.py record before.json      # and again after the change, on the same machine
    python golden.py compare before.json after.json

Words and rules must be the same. Figures may differ by the rounding of reordered sums.
"""

import argparse
import difflib
import json
import math
import re
import tempfile
import traceback
import warnings
from functools import cache
from pathlib import Path

import pandas as pd
from design_studies import KEYWORDS, study
from joblib import Parallel, delayed

from crsstat import CRSError, crs, etable, frontier, policy, subgroups
from crsstat.display.figures import style

TABLES = ["effects", "quoted", "table", "values", "bounds", "benchmarks", "groups", "slopes"]
TABLES += ["ranking", "spread", "overlap", "splits", "reach", "params", "bse"]
TOLERANCE = 1e-8


def calls(design):
    """What to run on one design, by name."""
    plain = study(design)
    lossy = study(design, seed=1, lost=0.2)
    null = study(design, seed=2, gap=0.0)
    three = study(design, seed=3, n=1_800, arms=3)
    first, second = plain.outcomes

    def run(function, case, formula=None, **options):
        return function(formula or case.formula, case.data, **case.keywords, **options)

    fit = cache(lambda: run(crs, plain))
    lost = cache(lambda: run(crs, lossy, rules="x > 0"))
    return {
        "crs": fit,
        "all rows": lambda: run(crs, plain, test=0),
        "null": lambda: run(crs, null, direction="lower"),
        "lost": lost,
        "tree": lambda: run(crs, plain, method="quint"),
        "predict": lambda: fit().predict(plain.frame, "effect").head(60),
        "augment": lambda: fit().augment().select_dtypes(["number", "bool"]).head(60),
        "etable": lambda: etable([fit(), lost()]),
        "subgroups": lambda: run(subgroups, lossy),
        "frontier": lambda: run(frontier, plain),
        "pick": lambda: run(frontier, lossy).pick(budget=0.4),
        "outcomes": lambda: run(crs, plain, f"{first} + {second} ~ {plain.right}"),
        "arms": lambda: run(crs, three, control=0),
        "arms' subgroups": lambda: run(subgroups, three, control=0),
        "index": lambda: run(crs, plain, f"index({first}, {second}) ~ {plain.right}"),
        "policy": lambda: run(policy, plain, budget=0.4),
        "policy, lost": lambda: run(policy, lossy, cost="w", value=2, direction="lower"),
        "policy, arms": lambda: run(policy, three, control=0, budget=0.4, protected="w"),
        "heterogeneity": lambda: fit().heterogeneity(),
        "diagnostics": lambda: fit().diagnostics(),
        "stability": lambda: fit().stability(2),
        "sensitivity": lambda: fit().sensitivity(["z"]),
        "attrition": lambda: lost().attrition(),
    }


def outputs(result, folder):
    """All that a result prints, holds, reports and saves."""
    if isinstance(result, (pd.Series, pd.DataFrame)):
        return {"table": _cells(result)}
    if not hasattr(result, "summary"):
        return {"summary": result.as_text()}
    parts = {"summary": result.summary(show=False).as_text()}
    for name in TABLES:
        if isinstance(table := getattr(result, name, None), (pd.Series, pd.DataFrame)):
            parts[name] = _cells(table)
    if hasattr(result, "report"):
        parts["brief"] = re.sub(r"data:image[^)]*", "", result.report(folder / "a.md").read_text())
    if hasattr(result, "save"):
        saved = json.loads(result.save(folder / "a.json").read_text())
        parts["saved"] = [saved["fit"], saved["plain"]]
    return parts


def _cells(table):
    return json.loads(table.to_json(orient="split", double_precision=15, default_handler=str))


def record(design):
    # Pictures are slow, and are drawn from figures that are recorded anyway.
    style.render = cache_first(style.render)
    cells = {}
    for name, call in calls(design).items():
        with warnings.catch_warnings(record=True) as caught, tempfile.TemporaryDirectory() as path:
            warnings.simplefilter("always")
            try:
                cell = outputs(call(), Path(path))
            except CRSError as error:
                cell = {"refused": str(error)}
            except Exception:
                cell = {"crashed": traceback.format_exc(limit=-2)}
        cell["warnings"] = [f"{w.category.__name__}: {w.message}" for w in caught]
        cells[f"{design} / {name}"] = cell
    return cells


def cache_first(render):
    picture = render(lambda ax: ax.plot([0, 1]), height=1)
    return lambda draw, height: picture


def differences(before, after, place=""):
    """Each place at which two records differ."""
    if isinstance(before, dict) and isinstance(after, dict):
        for key in {**before, **after}:
            # A new field of a saved file is no change while it is empty.
            if before.get(key) or after.get(key):
                yield from differences(before.get(key), after.get(key), f"{place} > {key}")
    elif isinstance(before, list) and isinstance(after, list) and len(before) == len(after):
        for old, new in zip(before, after, strict=True):
            yield from differences(old, new, place)
    elif isinstance(before, str) and isinstance(after, str) and before != after:
        lines = difflib.unified_diff(before.splitlines(), after.splitlines(), n=0, lineterm="")
        yield "\n    ".join([place, *(line[:200] for line in list(lines)[3:9])])
    elif before != after and not _is_close(before, after):
        yield f"{place}: {str(before)[:150]} became {str(after)[:150]}"


def _is_close(before, after):
    are_numbers = isinstance(before, (int, float)) and isinstance(after, (int, float))
    return are_numbers and math.isclose(before, after, rel_tol=TOLERANCE, abs_tol=TOLERANCE / 100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--designs", nargs="+", default=list(KEYWORDS))
    parser.add_argument("--jobs", type=int, default=2)
    given = parser.parse_args()
    if given.action == "record":
        records = Parallel(given.jobs)(delayed(record)(design) for design in given.designs)
        cells = {name: cell for cells in records for name, cell in cells.items()}
        given.files[0].write_text(json.dumps(cells))
        print(f"{len(cells)} cells, {sum('refused' in cell for cell in cells.values())} refused")
        return
    before, after = (json.loads(path.read_text()) for path in given.files)
    changed = 0
    for name in after:
        if places := list(differences(before.get(name), after[name], name)):
            changed += 1
            print(places[0], f"(and {len(places) - 1} more)" if places[1:] else "")
    print(f"{changed} of {len(after)} cells changed")
    raise SystemExit(changed > 0)


if __name__ == "__main__":
    main()
