"""Several results side by side."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from crsstat.display.pages.etable import side_by_side
from crsstat.display.summary import Summary
from crsstat.errors import CRSError
from crsstat.results.result import Result


def etable(fits: Result | Iterable[Result], **options: Any) -> Summary:
    """Set several fits side by side.

    Parameters
    ----------
    fits : list of Result, or dict of name to Result
    names : list of str, optional
        The column headings.
    labels : dict, optional
        Words to print for columns and terms.
    digits : int
    stars : sequence of float or False
        The p-values below which stars are given; (0.05, 0.01, 0.001) by default.
    keep, drop : str or list of str, optional
        Which coefficients to show.
    notes : str, list of str or bool

    Returns
    -------
    Summary
        With `as_text`, `as_html`, `as_latex` and `as_markdown`.

    Examples
    --------
    >>> "toprule" in etable([fit, fit], digits=2).as_latex()
    True
    """
    if isinstance(fits, dict):
        fits, options = list(fits.values()), {"names": list(fits), **options}
    listed = list(fits) if isinstance(fits, Iterable) else [fits]
    if not listed or not all(isinstance(fit, Result) for fit in listed):
        raise CRSError("etable takes a list of results from crs(), as in etable([fit1, fit2]).")
    return side_by_side([fit._findings for fit in listed], **options)
