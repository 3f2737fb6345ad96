import dataclasses
import json
import pickle
import subprocess
import sys

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from saved_cases import rich_fit, rich_people
from study_cases import REFERENCE, given, people

from crsstat import CRSError, crs, load
from crsstat.display.brief.report import brief
from crsstat.results import saving

FIXTURE = REFERENCE / "fit_v1.json"
pytestmark = pytest.mark.filterwarnings("ignore::crsstat.CRSWarning")


def records(node, kind):
    """Every record of one kind in a saved document."""
    if isinstance(node, dict) and isinstance(node.get(kind), dict) and kind not in node[kind]:
        yield node[kind]
    elif isinstance(node, (dict, list)):
        for child in node.values() if isinstance(node, dict) else node:
            yield from records(child, kind)


def edited(folder, kind, change):
    """The fixture with each record of one kind changed, under a valid checksum."""
    document = json.loads(FIXTURE.read_text())
    for record in list(records(document["fit"], kind)):
        change(record)
    document["checksum"] = saving._checksum(document["fit"])
    (folder / "edited.json").write_text(json.dumps(document))
    return folder / "edited.json"


def test_a_new_process_gives_the_same_summary_and_predictions(tmp_path):
    fit, new = rich_fit(), rich_people().assign(age=lambda d: d.age * 1.2)
    assert fit.rules and fit.predict(new, type="effect").nunique() > 500
    fit.save(tmp_path / "fit.json")
    script = (
        "import crsstat, pickle, sys; fit = crsstat.load(sys.argv[1]); "
        "new = pickle.load(sys.stdin.buffer); "
        "pickle.dump((str(fit), fit.augment(new), fit.cov_params()), sys.stdout.buffer)"
    )
    command = [sys.executable, "-W", "ignore", "-c", script, tmp_path / "fit.json"]
    answer = subprocess.check_output(command, input=pickle.dumps(new), cwd=REFERENCE.parents[1])
    summary, augmented, covariance = pickle.loads(answer)
    assert summary == str(fit)
    assert_frame_equal(augmented, fit.augment(new), check_exact=True)
    assert_frame_equal(covariance, fit.cov_params(), check_exact=True)


@pytest.mark.parametrize("options", [{"rules": ""}, {"rules": "k in [1, 2]", "cluster": "school"}])
def test_saving_a_loaded_fit_gives_the_same_file(tmp_path, options):
    fit = given("score ~ age | treat", people(), **options)
    loaded = load(fit.save(tmp_path / "one.json"))
    assert loaded.save(tmp_path / "two.json").read_bytes() == (tmp_path / "one.json").read_bytes()
    assert str(loaded) == str(fit)
    assert_frame_equal(loaded.tidy("effects"), fit.tidy("effects"))
    for needs_rows in (loaded.predict, loaded.augment, loaded.diagnostics, loaded.stability):
        with pytest.raises(CRSError, match="a saved fit holds none"):
            needs_rows()


def warned_fit():
    data = people()
    data.loc[:4, "age"] = -99
    return given("score ~ age | treat", data, labels={"age": "Age", "score": "Time (days)"})


def test_a_loaded_fits_brief_has_the_same_plain_warnings(tmp_path):
    fit = warned_fit()
    path = fit.save(tmp_path / "fit.json")
    # Without the checks, which need the rows.
    blocks = brief(fit._findings)
    assert "Some values of “Age” may be codes" in str(blocks)
    assert str(brief(load(path)._findings)) == str(blocks)
    (saved,) = records(json.loads(path.read_text())["fit"], "findings")
    assert saved["warnings"] and all(isinstance(each, str) for each in saved["warnings"])
    path.write_text(path.read_text().replace("may be codes", "are codes"))
    with pytest.raises(CRSError, match="damaged"):
        load(path)


def test_a_file_without_plain_words_falls_back_on_its_own(tmp_path):
    fit = warned_fit()
    document = json.loads(fit.save(tmp_path / "fit.json").read_text())
    del document["plain"], document["plain_checksum"]
    (saved,) = records(document["fit"], "findings")
    asked = saved["description"]["description"]
    del asked["recoded"], asked["wording"]["wording"]["plain_caveat"]
    saved["notes"].append("Time (days) counts by its codes: 1 = short, 2 = long.")
    document["checksum"] = saving._checksum(document["fit"])
    (tmp_path / "older.json").write_text(json.dumps(document))
    older = load(tmp_path / "older.json")
    found = older._findings.description
    assert found.recoded and found.wording == fit._findings.description.wording
    text = older.report(tmp_path / "brief.md").read_text(encoding="utf-8")
    assert found.wording.caveat in text and "may be codes" not in text
    assert text.count("while its other values run") == 2 and text.count("If that means") == 1


def test_the_version_1_file_still_gives_its_numbers():
    fit, expected = load(FIXTURE), pd.read_csv(REFERENCE / "fit_v1.csv")
    assert_frame_equal(fit.augment(rich_people()[:60])[list(expected)], expected, rtol=1e-9)
    assert_frame_equal(fit.tidy(), pd.read_csv(REFERENCE / "fit_v1_coefficients.csv"), rtol=1e-9)
    assert_allclose(fit.conf_int()[0], fit.tidy().conf_low)


def test_the_file_holds_no_rows(tmp_path):
    data = people().assign(name=[f"secret{row}" for row in range(600)], inc=lambda d: d.inc + 1e-5)
    sizes = []
    for rows in (data[:150], data):
        fit = given("y ~ age + inc + name | treat", rows.set_index("name", drop=False))
        text = fit.save(tmp_path / "fit.json").read_text()
        assert "secret" not in text and not any(repr(value) in text for value in rows.inc)
        sizes.append(len(text))
    assert sizes[1] < 1.1 * sizes[0]


def test_every_field_is_saved_or_left_out_on_purpose():
    left_out = set()
    for kind, (record, names) in saving._RECORDS.items():
        saved = {saving._ATTRIBUTES.get(name, name) for name in names.split()}
        left_out |= {f"{kind}.{f.name}" for f in dataclasses.fields(record) if f.name not in saved}
    assert left_out == {
        "search.path",
        "search.certainty",
        "search.retest",
        "search.plain",
        "findings.quotes_all_rows",
    }


def test_fields_may_be_added_later(tmp_path):
    older = load(edited(tmp_path, "regression", lambda record: record.pop("penalised")))
    newer = load(edited(tmp_path, "counts", lambda record: record.update(strata={"new": 1})))
    assert str(older) == str(newer) == str(load(FIXTURE))


def test_no_code_in_a_file_runs_even_under_a_valid_checksum(tmp_path):
    marker = tmp_path / "marker"
    code = f"open({str(marker)!r}, 'w')"
    changes = [
        ("expression", {"source": code}),
        ("expression", {"source": f"_0.to_csv({str(marker)!r})"}),
        ("expression", {"source": "f(_0)", "borrowed": {"mapping": [["f", code]]}}),
        ("design", {"terms": [[f"0 + I({code})"]]}),
        ("condition", {"value": [[code]]}),
    ]
    for kind, fields in changes:
        path = edited(tmp_path, kind, lambda record, fields=fields: record.update(fields))
        with pytest.raises(CRSError):
            load(path).predict(rich_people(), type="effect")
    assert not marker.exists()


def test_a_function_of_the_users_stays_behind(tmp_path):
    def halve(column):
        return column / 2

    data = people()
    loaded = load(crs("y ~ halve(age) | treat", data, rules="k > 2").save(tmp_path / "fit.json"))
    assert (loaded.predict(data) == (data.k > 2)).all()
    with pytest.raises(CRSError, match="holds no function of yours"):
        loaded.predict(data, type="effect")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: text.replace('"seed": 0', '"seed": 1'), "damaged or has been edited"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "Upgrade crsstat"),
        (lambda text: text.replace('"version": 1', '"version": "1"'), "damaged"),
        (lambda text: "[" * 100_000, "not a saved fit"),
        (lambda text: '{"a": 1}', "not a saved crsstat fit"),
        (lambda text: "", "not a saved fit"),
    ],
)
def test_damaged_and_newer_files(tmp_path, change, message):
    (tmp_path / "fit.json").write_text(change(FIXTURE.read_text()))
    with pytest.raises(CRSError, match=message):
        load(tmp_path / "fit.json")


@pytest.mark.parametrize(
    ("kind", "fields"),
    [("counts", {"test": "many"}), ("regression", {"names": ["a"]}), ("model", {"one_arm": None})],
)
def test_a_file_that_cannot_work_is_refused_on_loading(tmp_path, kind, fields):
    with pytest.raises(CRSError, match="damaged"):
        load(edited(tmp_path, kind, lambda record: record.update(fields)))


def test_bad_paths(tmp_path):
    for path in (tmp_path / "absent.json", tmp_path, 5):
        with pytest.raises(CRSError, match="Cannot open|name of a file"):
            load(path)
    with pytest.raises(CRSError, match="does not exist"):
        load(FIXTURE).save(tmp_path / "absent" / "fit.json")
