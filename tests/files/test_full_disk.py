"""A full disk gives an error that says so, whichever library was writing."""

import gc
import signal
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest

from crsstat import CRSError, crs, read
from crsstat.files.spreadsheet import write_table

resource = pytest.importorskip("resource")

FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(400, 2)), columns=["x", "y"])


@contextmanager
def no_space():
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(CRSError, match="Cannot write.*space"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
            signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.usefixtures("one_quick_figure")
def test_a_pdf_brief_leaves_the_old_one(tmp_path):
    pytest.importorskip("typst")
    fit = crs("y ~ x | t", FRAME.assign(t=[0, 1] * 200), rules="x > 0")
    (path := tmp_path / "brief.pdf").write_text("old")
    with no_space():
        fit.report(path)
    assert path.read_text() == "old"


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_workbook(tmp_path):
    pytest.importorskip("openpyxl")
    with no_space():
        write_table(FRAME, tmp_path / "a.xlsx")
    gc.collect()  # openpyxl's abandoned writer complains when it is collected


def test_a_sound_file_is_not_called_damaged(tmp_path):
    pytest.importorskip("pyreadstat")
    FRAME.to_stata(tmp_path / "a.dta")
    with no_space():
        read(tmp_path / "a.dta")
