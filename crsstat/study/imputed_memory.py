"""The memory that imputations need, against what this process can still get."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from crsstat.errors import CRSError, count
from crsstat.formula.memory import memory_limit
from crsstat.formula.terms import columns_in
from crsstat.study.sample import Sample

# Bytes at a fit's peak for each row of each imputation, as measured on 80,000 to 1,500,000 stacked
# rows: for the row itself, and in a search for the row and for each covariate.
_ROW_BYTES = 420
_SEARCH_BYTES = 560, 42
# A search holds its imputations one below the other, and takes as many as fit in this.
_SEARCH_ROOM = 700e6
_FEWEST_SEARCHED = 5
# The libraries that a fit loads, and its blocks of work.
_FIXED_BYTES = 100e6
# Address space that threads reserve and never fill. Where it is scarce, they take about this share.
_RESERVED_BYTES = 400e6
_RESERVED_SHARE = 0.4
_PROC = Path("/proc")
_CGROUPS = Path("/sys/fs/cgroup")


def _search_bytes(sample: Sample) -> float:
    row, covariate = _SEARCH_BYTES
    return len(sample) * (row + covariate * len(columns_in(sample.formula.terms)))


def imputations_searched(sample: Sample, imputations: int) -> int:
    """How many of the imputations a search reads. It does not depend on the machine."""
    return min(imputations, max(int(_SEARCH_ROOM // _search_bytes(sample)), _FEWEST_SEARCHED))


def bytes_needed(sample: Sample, imputations: int, searched: bool) -> float:
    """What the imputations add to the peak of one fit."""
    search = searched * imputations_searched(sample, imputations) * _search_bytes(sample)
    return imputations * len(sample) * _ROW_BYTES + search


def check_memory(sample: Sample, imputations: int, searched: bool, fits: int) -> None:
    """Refuse imputations that would run out of memory in so many `fits`, before any slow work."""
    needs = [
        _FIXED_BYTES + fits * bytes_needed(sample, m, searched) for m in range(imputations + 1)
    ]
    if needs[-1] <= (at_hand := memory_at_hand()):
        return
    most = sum(need <= at_hand for need in needs) - 1
    remedies = [f"at most {count(most, 'imputation')}"] if most > 1 else []
    remedies += ["fewer rows, covariates or outcomes", *["rules= in place of a search"] * searched]
    raise CRSError(
        f"{imputations:,} imputations need about {needs[-1] / 1e9:,.2f} GB of memory, and only "
        f"{at_hand / 1e9:,.2f} GB is at hand. Allow more memory, or use {', or '.join(remedies)}."
    )


def memory_at_hand() -> float:
    """The bytes that this process can still get. Only Linux tells how many are in use."""
    process = _sizes(_PROC / "self/status")
    machine = _sizes(_PROC / "meminfo")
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
