"""The sdist and the wheel built from it are whole. Nothing here uses the network."""

import configparser
import os
import re
import shutil
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import pytest

import crsstat

ROOT = Path(__file__).parents[1]
LEFTOVERS = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "dist", "output")
# Runs the console script's function as though no optional library were installed.
WITHOUT_EXTRAS = """
import sys
from importlib.metadata import PathDistribution
from pathlib import Path

class Absent:
    def find_spec(name, path=None, target=None):
        if name in "docx typst openpyxl xlrd pyarrow pyreadstat rdata dask polars".split():
            raise ModuleNotFoundError(name, name=name)

sys.meta_path.insert(0, Absent)
site = Path(sys.argv[1])
main = PathDistribution(next(site.glob("*.dist-info"))).entry_points["crsstat"].load()
assert site in Path(sys.modules["crsstat"].__file__).parents
print(main(["demo", "--report", "brief.html"]), main(["demo", "--report", "brief.pdf"]))
"""


def build(kind, source, target):
    script = f"import sys, setuptools.build_meta as backend; backend.build_{kind}(sys.argv[1])"
    subprocess.run([sys.executable, "-c", script, target], cwd=source, check=True)
    return next(target.iterdir())


def files_in(folder):
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}


def test_the_wheel_from_the_sdist_runs_outside_the_checkout(tmp_path):
    source = shutil.copytree(ROOT, tmp_path / "source", ignore=LEFTOVERS)
    checkout = files_in(source)

    with tarfile.open(build("sdist", source, tmp_path / "sdist")) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(tmp_path / "unpacked")
    unpacked = tmp_path / "unpacked" / f"crsstat-{crsstat.__version__}"
    for_tests = ("tests/", "benchmarks/", "vignettes/", "docs/", "data/", "conftest.py", "Makefile")
    assert {name for name in checkout if name.startswith(for_tests)} - files_in(unpacked) == set()

    site = tmp_path / "site"
    with zipfile.ZipFile(build("wheel", unpacked, tmp_path / "wheel")) as archive:
        archive.extractall(site)
    expected = {name for name in checkout if name.startswith("crsstat/")}
    expected |= {f"crsstat/{name}" for name in checkout if re.fullmatch(r"data/.*(csv|md)", name)}
    assert expected - files_in(site) == set()
    assert {path.name for path in site.iterdir() if path.suffix != ".dist-info"} == {"crsstat"}

    done = subprocess.run(
        [sys.executable, "-c", WITHOUT_EXTRAS, site],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(site), "PYTHONUTF8": "1"},
        capture_output=True,
        encoding="utf-8",
    )
    assert done.stdout.endswith("0 1\n"), done.stderr
    assert "Causal Rule Set" in done.stdout
    assert "pip install typst" in done.stderr
    assert (tmp_path / "brief.html").stat().st_size > 10_000


def test_every_sub_package_is_listed():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    found = {
        ".".join(p.parent.relative_to(ROOT).parts) for p in ROOT.glob("crsstat/**/__init__.py")
    }
    assert set(setup["options"]["packages"].split()) == found | {"crsstat.data"}


def test_the_citation_has_this_version():
    assert f"\nversion: {crsstat.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


@pytest.mark.parametrize("name", [name for name in crsstat.__all__ if name != "__version__"])
def test_the_reference_covers_every_public_name(name):
    assert re.search(rf"`{name}\b", (ROOT / "docs" / "api.md").read_text("utf-8"))
