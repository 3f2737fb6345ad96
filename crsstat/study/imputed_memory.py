"""The memory that imputations need, against what this process can still get."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import pandas as pd

from crsstat.columns import is_levels
from crsstat.errors import CRSError, count
from crsstat.formula.expression import Expression
from crsstat.formula.memory import memory_limit
from crsstat.formula.terms import columns_in, ordered_terms
from crsstat.study.fixed_effects import fixed_effects
from crsstat.study.sample import Sample

# Bytes at a fit's peak for each row of each imputation, as measured on 10,000 to 600,000 stacked
# rows: for the row itself, for each covariate, and for each column of the model matrix.
_SEARCH_BYTES = 870, 24, 57
_STATED_BYTES = 230, 0, 13
# The libraries that a fit loads, and its blocks of work.
_FIXED_BYTES = 100e6
# Address space that threads reserve and never fill. Where it is scarce, they take about this share.
_RESERVED_BYTES = 400e6
_RESERVED_SHARE = 0.4
_PROC = Path("/proc")
_CGROUPS = Path("/sys/fs/cgroup")


def bytes_for_each(sample: Sample, searched: bool) -> float:
    """What one imputation adds to the peak of a fit."""
    formula, absorbed = sample.formula, [effect.term for effect in fixed_effects(sample)]
    terms = [t for t in ordered_terms(formula.terms + formula.adjust) if t not in absorbed]
    columns = sum(math.prod(_width(factor, sample.frame) for factor in term) for term in terms)
    row, covariate, column = _SEARCH_BYTES if searched else _STATED_BYTES
    return len(sample) * (row + covariate * len(columns_in(formula.terms)) + column * columns)


def _width(factor: Expression, frame: pd.DataFrame) -> int:
    values = factor.evaluate(frame)
    if isinstance(values, pd.DataFrame):
        return len(values.columns)
    return max(values.nunique() - 1, 1) if is_levels(values) else 1


def check_memory(bytes_each: float, imputations: int, searched: bool) -> None:
    """Refuse imputations that would run out of memory, before any slow work."""
    need, at_hand = _FIXED_BYTES + imputations * bytes_each, memory_at_hand()
    if need <= at_hand:
        return
    most = int((at_hand - _FIXED_BYTES) // bytes_each)
    remedies = [f"at most {count(most, 'imputation')}"] if most > 1 else []
    remedies += ["fewer rows, covariates or outcomes", *["rules= in place of a search"] * searched]
    raise CRSError(
        f"{imputations:,} imputations need about {need / 1e9:,.2f} GB of memory, and only "
        f"{at_hand / 1e9:,.2f} GB is at hand. Allow more memory, or use {', or '.join(remedies)}."
    )


def memory_at_hand() -> float:
    """The bytes that this process can still get. Only Linux tells how many are in use."""
    process, machine = _sizes(_PROC / "self/status"), _sizes(_PROC / "meminfo")
    rooms = [memory_limit() - process.get("VmRSS", 0), *_room_in_cgroups()]
    if "MemAvailable" in machine:
        rooms.append(machine["MemAvailable"] + machine.get("SwapFree", 0))
    if "VmSize" in process:
        import resource

        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
        if address_space != resource.RLIM_INFINITY:
            unmapped = address_space - process["VmSize"]
            rooms.append(unmapped - min(_RESERVED_BYTES, _RESERVED_SHARE * unmapped))
    return max(min(rooms), 0)


def _room_in_cgroups() -> Iterator[float]:
    """What is left under each limit of a container or a cluster's job. Cached files give way."""
    for controller, path in re.findall(r"(?m)^\d+:(|memory):/(.*)$", _text(_PROC / "self/cgroup")):
        for group in (Path(path), *Path(path).parents):
            folder = _CGROUPS / controller / group
            limit = _text(folder / ("memory.limit_in_bytes" if controller else "memory.max"))
            if limit.strip().isdecimal():
                used = _sizes(folder / "memory.stat")
                yield int(limit) - used.get("total_rss" if controller else "anon", 0)


def _sizes(path: Path) -> dict[str, int]:
    """The bytes that one of the kernel's files lists, by name."""
    lines = re.findall(r"(?m)^(\w+):?\s+(\d+)( kB)?$", _text(path))
    return {name: int(size) * (1024 if unit else 1) for name, size, unit in lines}


def _text(path: Path) -> str:
    with suppress(OSError):
        return path.read_text("utf-8", "replace")
    return ""
