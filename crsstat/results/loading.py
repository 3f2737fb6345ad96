"""Opening whatever was saved."""

from __future__ import annotations

import os
from typing import Any

from crsstat.results import saving
from crsstat.results.family import Results
from crsstat.results.plan import Plan
from crsstat.results.result import Result


def load(path: str | os.PathLike[str]) -> Result | Any:
    """Open a fit, a family or a plan that `save` wrote. No code in the file is ever run.

    Parameters
    ----------
    path : str or Path

    Returns
    -------
    Result, Results or Plan
        It prints, reports and predicts for new data. What needs the fitted rows is refused.

    Examples
    --------
    >>> load(fit.save(folder / "fit.json")).rules
    RuleSet('inc > 30')
    """
    saved = saving.read(path)
    if isinstance(saved, saving.SavedPlan):
        return Plan(saved.findings, saved.seen)
    if isinstance(saved, dict):
        return Results({key: Result(fit) for key, fit in saved.items()})
    return Result(saved)
