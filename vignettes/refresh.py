"""Run the notebooks and store their outputs: python vignettes/refresh.py [NOTEBOOK ...]

A second run on the same code changes nothing. A notebook that reads CRSSTAT_STUDIES is left
as it is when that variable is not set.
"""

from __future__ import annotations

import os
import re
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbformat import NotebookNode

FOLDER = Path(__file__).resolve().parent
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))
STUDIES = "CRSSTAT_STUDIES"

_METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}
# Python puts a path before a warning, and the line of code after it.
_WARNING = re.compile(r"^\S.*?:\d+: (\w*Warning: .*\n)(?:  .*\n)?", re.MULTILINE)
_PROGRESS_BAR = re.compile(r"\r[^\r\n]*\n?")
_FONT_CACHE = "Matplotlib is building the font cache; this may take a moment.\n"


def needs_studies(path: Path) -> bool:
    """Whether the notebook reads a file that is not bundled."""
    return STUDIES in path.read_text(encoding="utf-8")


def execute(path: Path) -> NotebookNode:
    """Run a notebook on this checkout's code, in an empty folder, and return it tidied."""
    notebook = nbformat.read(path, as_version=4)
    environment = os.environ | {
        "PYTHONPATH": str(FOLDER.parent),
        "MPLBACKEND": "module://matplotlib_inline.backend_inline",
    }
    if os.environ.get(STUDIES):
        environment[STUDIES] = str(Path(os.environ[STUDIES]).resolve())
    with tempfile.TemporaryDirectory() as folder:
        client = NotebookClient(
            notebook, kernel_name="python3", record_timing=False, coalesce_streams=True
        )
        if os.name == "posix":
            # Socket files need no free port, so that several notebooks can run at once.
            client.config.KernelManager.update(transport="ipc", ip=f"{folder}/kernel")
        client.execute(cwd=folder, env=environment)
    notebook.metadata = nbformat.from_dict(_METADATA)
    for number, cell in enumerate(notebook.cells, 1):
        cell.id, cell.metadata = f"cell-{number}", {}
        if cell.cell_type == "code":
            cell.outputs = [output for output in map(_tidy, cell.outputs) if output.get("text", 1)]
    return notebook


def _tidy(output: NotebookNode) -> NotebookNode:
    if output.get("name") == "stderr":
        text = _PROGRESS_BAR.sub("", output.text).replace(_FONT_CACHE, "")
        output.text = _WARNING.sub(r"\1", text).strip()
    return output


def main(names: list[str]) -> None:
    """Refresh the named notebooks, or all of them."""
    for path in list(map(Path, names)) or NOTEBOOKS:
        if needs_studies(path) and not os.environ.get(STUDIES):
            print(f"Skipped {path.name}: set {STUDIES} to the folder that holds its data")
            continue
        nbformat.write(execute(path), path)
        print(f"Refreshed {path.name}")


if __name__ == "__main__":
    main(sys.argv[1:])
