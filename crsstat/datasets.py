"""The bundled studies, with their codebooks."""

from __future__ import annotations

import json
from pathlib import Path

import pandas as pd

from crsstat.errors import check_choice

__all__ = ["describe", "load", "names"]


def names() -> list[str]:
    """List the bundled data sets.

    Examples
    --------
    >>> names()
    ['insurance', 'k401', 'legislators', 'nhefs', 'thornton']
    """
    return ["insurance", "k401", "legislators", "nhefs", "thornton"]


def load(name: str) -> pd.DataFrame:
    """Return a fresh copy of a bundled data set.

    Its ``attrs["labels"]`` holds the words and units that tables print for each column, as a
    labelled file's does. After changing what a column means, change or remove its label.

    Parameters
    ----------
    name : str
        One of `names()`. `describe` gives its codebook and a formula to try.

    Examples
    --------
    >>> load("k401").shape
    (9275, 12)
    """
    check_choice("name", name, names())
    frame = pd.read_csv(_folder() / f"{name}.csv")
    frame.attrs["labels"] = json.loads((_folder() / "labels.json").read_bytes())[name]
    return frame


def describe(name: str) -> str:
    """Return a data set's codebook, citation and licence, as Markdown text.

    Parameters
    ----------
    name : str
        One of `names()`.

    Examples
    --------
    >>> describe("k401").splitlines()[0]
    '# k401: pension eligibility and saving'
    """
    check_choice("name", name, names())
    pages = [_folder() / f"{page}.md" for page in (name, "LICENSE")]
    return _Codebook("\n".join(page.read_text(encoding="utf-8") for page in pages))


class _Codebook(str):
    """Text that a prompt or a notebook shows as a page, not as one quoted line."""

    def __repr__(self) -> str:
        return str(self)

    _repr_markdown_ = __repr__


def _folder() -> Path:
    """Find the data inside the installed package, or beside it in a checkout."""
    package = Path(__file__).parent
    return package / "data" if (package / "data").is_dir() else package.parent / "data"
