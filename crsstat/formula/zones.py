"""Times that one expression reads from several columns, whose zones may differ."""

from __future__ import annotations

import pandas as pd

from crsstat.columns import is_dates
from crsstat.errors import CRSError, listing


def on_one_clock(text: str, columns: list[pd.Series], frame: pd.DataFrame) -> list[pd.Series]:
    """The frame's cleaned `columns`, in UTC if two are zoned, so that differences are elapsed."""
    dated = [c.name for c in columns if is_dates(c) and c.notna().any()]
    zoned = [name for name in dated if getattr(frame[name].dropna().iloc[0], "tzinfo", None)]
    if len(dated) < 2 or not zoned:
        return columns
    if plain := [name for name in dated if name not in zoned]:
        raise CRSError(
            f"`{text}` mixes times with a zone ({listing(zoned)}) and without one "
            f"({listing(plain)}), so the time between them is not known. Give each its zone, with "
            ".dt.tz_localize()."
        )
    return [_in_utc(frame[c.name]) if c.name in zoned else c for c in columns]


def _in_utc(column: pd.Series) -> pd.Series:
    moments = column if isinstance(column.dtype, pd.DatetimeTZDtype) else column.astype(object)
    return pd.to_datetime(moments, utc=True).dt.tz_localize(None).astype("datetime64[us]")
