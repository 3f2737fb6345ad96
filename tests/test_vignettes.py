"""The notebooks run, and what is stored in them is fit to publish."""

import importlib.util
import re
from pathlib import Path

import nbformat
import pytest

import crsstat

FOLDER = Path(__file__).parents[1] / "vignettes"
spec = importlib.util.spec_from_file_location("refresh", FOLDER / "refresh.py")
refresh = importlib.util.module_from_spec(spec)
spec.loader.exec_module(refresh)

each_notebook = pytest.mark.parametrize("path", refresh.NOTEBOOKS, ids=lambda path: path.stem)
MACHINE = re.compile(r"/(tmp|home|root|Users|work)/|ipykernel_\d|site-packages| at 0x|it/s|s/it")
# Findings that a notebook's prose takes for granted.
RELIED_ON = {"2-field-experiment": "The search found no subgroup."}


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def text_of(notebook):
    return "\n".join(o.get("text") or o.data.get("text/plain", "") for o in outputs(notebook))


def test_there_are_six():
    assert len(refresh.NOTEBOOKS) == 6


@each_notebook
def test_runs(path, request):
    if refresh.needs_studies(path):
        request.getfixturevalue("studies")
    notebook = refresh.execute(path)
    assert any("image/png" in output.get("data", {}) for output in outputs(notebook))
    assert RELIED_ON.get(path.stem, "") in text_of(notebook)
    assert not MACHINE.search(text_of(notebook))


@each_notebook
def test_is_stored_with_clean_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert [cell.id for cell in notebook.cells] == [
        f"cell-{number + 1}" for number in range(len(notebook.cells))
    ]
    assert not any(cell.metadata for cell in notebook.cells)
    assert not MACHINE.search(text_of(notebook))


@each_notebook
def test_uses_public_names_and_the_default_seed(path):
    cells = nbformat.read(path, as_version=4).cells
    code = "\n".join(cell.source for cell in cells if cell.cell_type == "code")
    names = ", ".join(re.findall(r"^from crsstat import (.+)", code, re.MULTILINE)).split(", ")
    assert set(names) <= set(crsstat.__all__)
    assert not re.search(r"crsstat\.|\._[a-z]|seed=", code)
