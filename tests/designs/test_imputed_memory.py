"""Imputations that need more memory than is at hand are refused before any slow work."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from crsstat import CRSError, crs, frontier, policy, subgroups
from crsstat.study import imputed_memory

FORMULA = "y ~ a + b + job | t"


def imputations(n, m):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["a", "b", "y", "v"])
    data = data.assign(t=rng.integers(0, 2, n), job=rng.choice(list("pqrs"), n))
    data["y"] += 2 * data.t * (data.a > 0)
    gaps = rng.random(n) < 0.2
    return [data.assign(b=data.b.mask(gaps, rng.normal(size=n))) for _ in range(m)]


def test_the_estimate_is_close_to_the_measured_peak():
    frames = imputations(4_000, 20)
    crs(FORMULA, [frame[:500] for frame in frames[:2]])
    tracemalloc.start()
    fit = crs(FORMULA, frames)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    needed = imputed_memory.bytes_needed(fit._analysis.study.sample, 20, searched=True)
    assert needed == pytest.approx(peak, rel=0.35)


def test_every_entry_point_refuses_at_once_and_the_remedies_work(monkeypatch):
    frames = imputations(1_000, 6)
    monkeypatch.setattr(imputed_memory, "memory_at_hand", lambda: 105e6)
    assert crs(FORMULA, frames[:4]).nobs == crs(FORMULA, frames, rules="a > 0").nobs == 1_000
    monkeypatch.delattr("crsstat.analyses.analysis.fit_nuisance")
    for call in (crs, frontier):
        with pytest.raises(CRSError, match="need about 0.11 GB .* at most 4 imputations"):
            call(FORMULA, frames)
    with pytest.raises(CRSError, match="fewer rows, covariates or outcomes"):
        crs(f"v + {FORMULA}", frames[:4])
    with pytest.raises(CRSError, match="24 imputations need"):
        subgroups(FORMULA, frames * 4)


@pytest.mark.parametrize(
    ("line", "folder", "limit", "used"),
    [
        ("0::/job/step", "job", "memory.max", "anon"),
        ("4:memory:/job/step", "memory/job", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_the_tightest_limit_counts(line, folder, limit, used, tmp_path, monkeypatch):
    def write(name, text):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")

    for name in ("_PROC", "_CGROUPS"):
        monkeypatch.setattr(imputed_memory, name, tmp_path)
    monkeypatch.setattr(imputed_memory, "memory_limit", lambda: float("inf"))
    assert imputed_memory.memory_at_hand() == float("inf")
    write("meminfo", "MemAvailable:     900 kB\nSwapFree:    100 kB")
    assert imputed_memory.memory_at_hand() == 1_024_000
    write("self/cgroup", line)
    write(f"{folder}/step/{limit}", "max")
    write(f"{folder}/{limit}", "500000")
    write(f"{folder}/memory.stat", f"file 300000\n{used} 100000")
    assert imputed_memory.memory_at_hand() == 400_000


LIMITED = """
import re, resource
import numpy as np, pandas as pd
from crsstat import crs

rng = np.random.default_rng(0)
data = pd.DataFrame(rng.normal(size=(20_000, 2)), columns=["a", "y"]).eval("t = index % 2")
frames = [data.assign(y=rng.normal(size=len(data))) for _ in range(40)]
mapped = int(re.search(r"VmSize:\\s+(\\d+)", open("/proc/self/status").read())[1]) * 1024
resource.setrlimit(resource.RLIMIT_AS, (mapped + 700 * 2**20,) * 2)
crs("y ~ a | t", frames)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_a_limit_on_the_address_space_counts():
    done = subprocess.run([sys.executable, "-c", LIMITED], capture_output=True, text=True)
    assert "CRSError: 40 imputations need about" in done.stderr


def test_running_out_all_the_same_is_named(monkeypatch):
    monkeypatch.setattr("crsstat.analyses.analysis.fit_nuisance", lambda *_: np.empty(2**58))
    with pytest.raises(CRSError, match="Out of memory.* imputations"):
        crs(FORMULA, imputations(300, 2))


def test_a_search_without_room_reads_the_first_imputations_and_tables_pool_all(monkeypatch):
    frames = imputations(1_000, 8)
    whole = crs(FORMULA, frames, rules="a > 0", test=0.3)
    monkeypatch.setattr(imputed_memory, "_SEARCH_ROOM", 0)
    fit = crs(FORMULA, frames)
    assert fit.rules == crs(FORMULA, frames[:5]).rules and fit.confirmed
    stated = crs(FORMULA, frames, rules=str(fit.rules), test=fit.test_rows)
    pd.testing.assert_frame_equal(fit.effects, stated.effects)
    assert whole.effects.estimate["overall"] == fit.effects.estimate["overall"]
    assert "reads only the first 5" in " ".join(fit.summary(show=False).as_text().split())
    assert fit.all_rows.confirmed and fit.heterogeneity().p_value < 0.001
    assert frontier(FORMULA, frames).pick(0.5).ate > 1.5
    assert policy(FORMULA, frames, budget=0.3).gain.conf_low > 0
