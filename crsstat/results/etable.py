"""Several results side by side."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from crsstat.display.pages.etable import side_by_side
from crsstat.display.summary import Summary
from crsstat.errors import CRSError
from crsstat.results.result import Result


def etable(fits: Result | Iterable[Result] | Mapping[Any, Result], **options: Any) -> Summary:
    """Set several fits side by side, as a journal prints them.

    Each block of figures is headed by the rows that it comes from. A column also gives the control
    mean, the verdict and the p-value that the fit's conclusion quotes. Where a search found no
    subgroup, it gives the largest difference that is not ruled out.

    Parameters
    ----------
    fits : list of Result, or mapping of name to Result
        A mapping's keys head the columns. The key `("earnings", "grant")` reads "earnings (grant)".
    names : list of str, optional
        The column headings. By default they are the keys, or else (1), (2) and so on.
    labels : dict, optional
        Words to print for columns and terms, over those that the fits already have.
    digits : int
        Decimals for numbers of ordinary size; 3 by default.
    stars : sequence of float or False
        The p-values below which stars are given; (0.05, 0.01, 0.001) by default.
    keep, drop : str or list of str, optional
        Terms, by name or else by regular expression. The default keeps `gamma0`, `gamma1`,
        `gamma2`, `subgroup`, `rest`, `difference` and `overall`. `keep="."` keeps all, which adds
        the covariates' coefficients.
    notes : str, list of str or bool
        Your sentences in place of the fits' own notes, or False for neither. Warnings and the
        legend always print.

    Returns
    -------
    Summary
        With `as_text`, `as_html`, `as_latex` and `as_markdown`.

    Examples
    --------
    >>> "toprule" in etable([fit, fit], digits=2).as_latex()
    True
    """
    if isinstance(fits, Mapping):
        fits, options = list(fits.values()), {"names": list(fits), **options}
    listed = list(fits) if isinstance(fits, Iterable) else [fits]
    if not listed or not all(isinstance(fit, Result) for fit in listed):
        raise CRSError(
            "etable takes a list of results from crs(), as in etable([fit1, fit2]), or a dict of "
            "them."
        )
    return side_by_side([fit._findings for fit in listed], **options)
