"""Files that earlier releases wrote open whole, and give what they gave then."""

import gzip
import json

import pytest
from frozen_cases import CALLS, SAVED, answers

from crsstat import etable, load

pytestmark = pytest.mark.filterwarnings("ignore::crsstat.CRSWarning")
FILES = sorted(SAVED.glob("*/*.json.gz"))


def opened(path, folder):
    (folder / "fit.json").write_bytes(gzip.decompress(path.read_bytes()))
    return load(folder / "fit.json")


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name} {path.name[:-8]}")
def test_a_released_file_gives_its_numbers(path, tmp_path, one_quick_figure):
    name = path.name.removesuffix(".json.gz")
    expected = json.loads((path.parent / "expected.json").read_text())[name]
    fit, data = opened(path, tmp_path), CALLS[name][0]()
    again = load(fit.save(tmp_path / "again.json"))
    for loaded in (fit, again):
        parts = [loaded, loaded.all_rows] if expected[1:] else [loaded]
        for part, then in zip(parts, expected, strict=True):
            now = answers(part, data)
            assert (now["rules"], now["selected"]) == (then["rules"], then["selected"])
            assert now["numbers"] == pytest.approx(then["numbers"], rel=1e-9)
    assert str(again) == str(fit) and "Overall" in str(etable([fit])).title()
    assert "Methods" in fit.report(tmp_path / "brief.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("name", "verdict"), [("blocks", "subgroup"), ("missed", "varies"), ("null", "nothing found")]
)
def test_a_released_file_has_the_verdict_that_its_contents_support(name, verdict, tmp_path):
    verdicts = [opened(path, tmp_path).verdict for path in SAVED.glob(f"*/{name}.json.gz")]
    assert len(verdicts) >= 3 and set(verdicts) == {verdict}
