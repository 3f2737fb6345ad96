"""Progress bars, interrupts, local workers and a two-worker Dask cluster on this machine."""

import io
import os
import signal
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import joblib
import pandas as pd
import parallel_cases as cases
import pytest

from crsstat import Sides, VirtualTwins, crs, frontier, parallel, simulate
from crsstat.parallel import Runtime

FORMULA = "y ~ x0 + x1 + x2 + x10 | treat"
pytestmark = pytest.mark.filterwarnings("ignore::crsstat.CRSWarning")


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize(
    ("stream", "progress", "quiet_seconds", "shown"),
    [
        (Terminal, "auto", 0, True),
        (Notebook, "auto", 0, True),
        (io.StringIO, "auto", 0, False),
        (Terminal, "auto", 600, False),
        (Terminal, False, 0, False),
        (io.StringIO, True, 600, True),
    ],
)
def test_bars_show_to_people_during_slow_work(monkeypatch, stream, progress, quiet_seconds, shown):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(parallel, "_QUIET_SECONDS", quiet_seconds)
    assert Runtime(progress=progress).map(pow, 2, range(4), "Powers") == [1, 2, 4, 8]
    written = sys.stderr.getvalue()
    assert "Powers" in written if shown else not written


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


INTERRUPTED = """
import signal, sys
from crsstat.parallel import Runtime
from parallel_cases import announce_and_wait
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    Runtime(n_jobs=2, progress=True).map(announce_and_wait, sys.argv[1], range(8), "Waiting")
except KeyboardInterrupt:
    print("interrupted", flush=True)
    sys.stdin.read()
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_an_interrupt_ends_the_workers_while_the_session_lives_on(tmp_path):
    psutil = pytest.importorskip("psutil")
    folders = [str(Path(__file__).parents[level]) for level in (0, 1)]
    workers = []
    with subprocess.Popen(
        [sys.executable, "-c", INTERRUPTED, tmp_path],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env={**os.environ, "PYTHONPATH": os.pathsep.join(folders)},
    ) as session:
        try:
            wait_for(lambda: len(list(tmp_path.iterdir())) == 2)
            workers = [psutil.Process(int(mark.name)) for mark in tmp_path.iterdir()]
            session.send_signal(signal.SIGINT)
            assert session.stdout.readline() == b"interrupted\n"
            wait_for(lambda: not any(worker.is_running() for worker in workers))
            assert session.poll() is None
        except BaseException:
            for process in (session, *filter(psutil.Process.is_running, workers)):
                process.kill()
            raise


@pytest.fixture(scope="module")
def jobs():
    """Work that goes through joblib. Each gives frames that must match the serial ones exactly."""
    data = simulate("paper", n=500, seed=3, covariates=11).data
    data["y"] = data["y"].where(data["x0"] < 0.3, data["treat"])
    fit = crs(FORMULA, data, max_length=1)
    sides, twins = Sides(permutations=100), VirtualTwins(n_trees=25)

    def stability():
        found = fit.stability(4)
        return found.splits, found.table, found.overlap

    def permutations():
        found = crs(FORMULA, data, method=sides, max_length=2)
        return found.effects.assign(rules=str(found.rules)), found.search.trace

    def curve():
        return (frontier(FORMULA, data, ["effect", twins, sides], max_length=1).table,)

    assert fit.rules
    return {job.__name__: (job, job()) for job in (stability, permutations, curve)}


def assert_as_serial(job, serial):
    for frame, expected in zip(job(), serial, strict=True):
        assert len(expected)
        pd.testing.assert_frame_equal(frame, expected, check_exact=True)


def test_local_workers_match_serial_and_keep_to_one_thread(jobs):
    # Large arrays reach workers as read-only memory maps. Here all of them do.
    with joblib.parallel_config("loky", n_jobs=2, inner_max_num_threads=2, max_nbytes=0):
        assert Runtime().map(cases.threads_and_helpers, None, range(2), "") == [({1}, set())] * 2
        for job in jobs.values():
            assert_as_serial(*job)


@pytest.fixture
def client():
    """A cluster for one test alone, so that none inherits the workers that another has killed."""
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
        ) as cluster,
        distributed.Client(cluster) as connected,
    ):
        connected.wait_for_workers(2, timeout=120)
        with joblib.parallel_config(backend="dask"):
            yield connected


@pytest.mark.slow
def test_dask_workers_each_get_the_data_once(client, tmp_path):
    workers = set(client.run(os.getpid).values())
    Runtime().map(cases.threads_and_helpers, None, range(4), "")
    used = Runtime().map(cases.process_id, cases.Parcel(tmp_path), range(40), "")
    received = Counter(int(mark.name.split("-")[0]) for mark in tmp_path.iterdir())
    assert set(used) == workers
    assert [received[worker] for worker in workers] == [1, 1]


@pytest.mark.slow
def test_dask_matches_serial(jobs, client):
    for job in jobs.values():
        assert_as_serial(*job)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["stability", "permutations", "curve"])
def test_dask_matches_serial_when_a_worker_is_lost(jobs, client, name, tmp_path):
    client.run(cases.die_on_second_task, tmp_path / "died")
    assert_as_serial(*jobs[name])
    assert (tmp_path / "died").exists()


def test_a_cluster_of_one_worker_still_works(client):
    client.cluster.scale(1)
    wait_for(lambda: len(client.nthreads()) == 1)
    assert Runtime().map(pow, 2, range(3), "") == [1, 2, 4]
