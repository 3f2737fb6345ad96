"""Ordinary calls work, quietly, or are refused with the form that would."""

import warnings

import numpy as np
import pandas as pd
import pytest

from crsstat import crs, read


def people(n=600, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n), "z": rng.normal(size=n), "u": rng.random(n)})
    data["t"], data["site"] = rng.integers(0, 2, n), rng.integers(0, 10, n)
    return data.assign(y=data.t + data.x + rng.normal(size=n))


def printed(result):
    return " ".join(str(result).split())


def test_notes_on_a_file_speak_only_of_the_columns_used(tmp_path):
    data = people().astype({"x": object, "z": object})
    data.loc[:2, "x"], data.loc[:6, "z"] = "n/a", "n/a"
    data.assign(town=np.resize(["Ayr", "ayr", "Wick"], len(data))).to_csv(tmp_path / "a.csv")
    with pytest.warns(UserWarning, match="Merged spellings"):
        frame = read(tmp_path / "a.csv")
    text = printed(crs("y ~ x | t", frame, rules="", labels={"x": "Test score"}))
    assert "Read 'n/a' as missing in 3 cells (3 in 'Test score')" in text
    assert "town" not in text and "'z'" not in text
    assert "Merged spellings" in printed(crs("y ~ x | t", frame, rules="", blocks="town"))


@pytest.mark.parametrize("column", ["x", "y", "u", "site"])
def test_rs_missing_value_draws_no_warning_from_numpy(column):
    data = people().astype(float)
    values = data[column].to_numpy().copy()
    values.view("u8")[::20] = 0x7FF00000000007A2
    call = {"blocks": "site", "weights": "u", "rules": "z > 0"}
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        effects = crs("y ~ x + z | t", data.assign(**{column: values}), **call).effects
    data.loc[::20, column] = np.nan
    pd.testing.assert_frame_equal(effects, crs("y ~ x + z | t", data, **call).effects)
