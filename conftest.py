"""What every test and docstring example runs with."""

import os

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest  # noqa: E402

ON_A_FIT = ("crsstat.results.", "crsstat.checks.")


@pytest.fixture(scope="session")
def example_results():
    from crsstat import crs, datasets, frontier, policy

    data = datasets.load("k401")
    return {
        "fit": crs("saver ~ inc + age + fsize + marr + male | e401k", data, rules="inc > 30"),
        "curve": frontier("saver ~ inc + age | e401k", data),
        "fits": crs("saver + nettfa ~ inc + age | e401k", data, rules="inc > 30"),
        "plan": policy("saver ~ inc + age | e401k", data, budget=0.3),
    }


@pytest.fixture(autouse=True)
def names_for_examples(request):
    """The results' docstrings speak of a `fit`, `fits`, a `curve`, a `plan` and a `folder`."""
    if isinstance(request.node, pytest.DoctestItem) and request.node.name.startswith(ON_A_FIT):
        names = request.getfixturevalue("example_results")
        request.node.dtest.globs.update(names, folder=request.getfixturevalue("tmp_path"))
