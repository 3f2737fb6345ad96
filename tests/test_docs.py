"""The README says what a real run prints, the manual's examples run, and its links hold."""

import json
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = sorted(
    [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("data/*.md")]
    + [*ROOT.glob("vignettes/*.md"), *ROOT.glob("vignettes/*.ipynb")]
)
FIGURE = re.compile(r"\d+(?:[.,]\d+)*")
EXAMPLE = re.compile(
    r"(?<!<!-- not run -->\n)```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL
)
WITH_EXAMPLES = sorted(p for p in ROOT.glob("docs/*.md") if EXAMPLE.search(p.read_text("utf-8")))


def run_examples(page, capsys):
    """Run a page's Python in order. A text block that follows is what that code must print."""
    names = {}
    for code, printed in EXAMPLE.findall(page.read_text(encoding="utf-8")):
        exec(code, names)
        out = capsys.readouterr().out
        assert out == printed or not printed
    plt.close("all")
    return names


def prose(page):
    text = page.read_text(encoding="utf-8")
    if page.suffix == ".ipynb":
        cells = json.loads(text)["cells"]
        text = "\n".join("".join(c["source"]) for c in cells if c["cell_type"] == "markdown")
    return re.sub(r"```.*?```|<!--.*?-->", "", text, flags=re.DOTALL)


def sections(page):
    """Each heading's anchor, as GitHub makes it, and the text down to the next heading."""
    _, *parts = re.split(r"^#+ (.*)\n", prose(page), flags=re.MULTILINE)
    anchors = (re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in parts[::2])
    return dict(zip(anchors, parts[1::2], strict=True))


def links(text):
    return re.findall(r'(?:\]\(|src=")(?!https?:)([^)"#\s]*)#?([^)"\s]*)[)"]', text)


def test_the_readme_says_what_its_code_finds(capsys):
    fit = run_examples(ROOT / "README.md", capsys)["fit"]
    opening = " ".join(sections(ROOT / "README.md")["crsstat"].split())
    effects = 100 * fit.tidy("all_rows").set_index("term")["estimate"]
    assert f"by **{effects['subgroup']:.1f} percentage points**" in opening
    assert f"the rise is **{effects['rest']:.1f}**" in opening
    # "The test rows alone fall short", and a confounder like income could remove the difference.
    assert fit.confirmed and fit.effects.loc["difference", "p_value"] > 0.05
    worst = fit.sensitivity(["inc"]).benchmarks.set_index("effect").loc["difference"]
    bias = 100 * (worst["bound_high"] - worst["bound_low"]) / 2
    assert bias > effects["difference"]


@pytest.mark.filterwarnings("ignore::crsstat.CRSWarning")
@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_the_examples_run(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(page, capsys)


def test_each_headline_figure_stands_in_the_section_that_it_links_to():
    headlines = sections(ROOT / "README.md")["how-well-it-works"].split("\n- ")[1:]
    assert headlines
    for headline in headlines:
        sources = " ".join(sections(ROOT / path)[anchor] for path, anchor in links(headline))
        assert set(FIGURE.findall(headline)) <= set(FIGURE.findall(sources)), headline


def test_the_readme_lists_every_page():
    listed = {path for path, _ in links(sections(ROOT / "README.md")["documentation"])}
    assert {f"docs/{page.name}" for page in ROOT.glob("docs/*.md")} <= listed


def test_every_link_leads_somewhere():
    found = [(page, *link) for page in PAGES for link in links(prose(page))]
    assert len(found) > len(PAGES)
    broken = []
    for page, path, anchor in found:
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in sections(target)):
            broken.append(f"{page.name}: {path}#{anchor}")
    assert broken == []


def test_the_page_of_refusals_is_written_from_their_table():
    script = runpy.run_path(str(ROOT / "docs/refused.py"))
    assert script["PAGE"].read_text("utf-8").endswith(script["table"]()), "run docs/refused.py"
