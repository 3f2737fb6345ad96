import numpy as np
import pandas as pd
import pytest
from check_cases import FORMULA, LINEAR, study
from scipy import stats

from crsstat import CRSError, CRSWarning, RuleSet, crs, frontier
from crsstat.analyses import pipeline
from crsstat.inference.medians import across_splits
from crsstat.parallel import Runtime


def splits_with(z):
    z, margin = np.asarray(z, dtype=float), stats.norm.isf(0.0125)
    p = 2 * stats.norm.sf(abs(z))
    return pd.DataFrame(
        {"estimate": z, "p_value": p, "conf_low": z - margin, "conf_high": z + margin}
    )


def test_the_p_value_is_twice_the_median_and_agrees_with_the_interval():
    assert across_splits(splits_with([2, 3, 4]))["p_value"] == pytest.approx(4 * stats.norm.sf(3))
    rng = np.random.default_rng(0)
    for _ in range(100):
        z = rng.normal(rng.normal(0, 3), 2, rng.integers(2, 12))
        found = across_splits(splits_with(np.where(rng.random(len(z)) < 0.2, np.nan, z)))
        assert (found["p_value"] < 0.05) == (found["conf_low"] > 0 or found["conf_high"] < 0)
        assert (
            not found["estimate"] < found["conf_low"] and not found["estimate"] > found["conf_high"]
        )


@pytest.mark.parametrize("z", [[9, 9, None, None], [9, 9, -9, -9], [9, None, None]])
def test_no_minority_of_splits_confirms_anything(z):
    found = across_splits(splits_with(z))
    assert found["p_value"] == 1 and found["conf_low"] < 0 < found["conf_high"]


def test_each_split_is_an_ordinary_fit_with_every_option():
    data = study(gain=-2)
    options = {"weights": "w", "cluster": "village", "direction": "lower", "test": 0.4}
    options |= {"method": LINEAR, "max_length": 1}
    fit = crs(FORMULA, data, **options)
    found = fit.stability(3)
    seeds = [Runtime().child("stability", number).seed for number in range(3)]
    refits = [crs(FORMULA, data, seed=seed, alpha=0.025, **options) for seed in seeds]
    columns = ["estimate", "conf_low", "conf_high"]
    expected = pd.concat([refit.effects[columns] for refit in refits])
    np.testing.assert_allclose(found.splits[columns], expected)
    members = pd.concat([refit.predict() for refit in refits], axis=1)
    pd.testing.assert_series_equal(found.inclusion, members.mean(axis=1), check_names=False)
    own, other = fit.predict(), refits[1].predict()
    both, either = data.w[own & other].sum(), data.w[own | other].sum()
    assert found.overlap.at["fit", 2] == pytest.approx(both / either)
    assert found.variables.at["b", "frequency"] == found.rules.at[0, "frequency"] == 1
    assert found.table.at["difference", "conf_low"] < -2 < found.table.at["difference", "conf_high"]
    assert "does not rest on a lucky split" in found.sentence


def scripted(monkeypatch, outcomes):
    script = iter(outcomes)

    def find_rules(analysis):
        if (text := next(script)) is None:
            raise CRSError("Too few rows.")
        return pipeline.Search(RuleSet(text))

    monkeypatch.setattr(pipeline, "find_rules", find_rules)


def test_splits_that_find_nothing_or_fail_stay_in_every_count(monkeypatch):
    scripted(monkeypatch, ["b > 0", "b > 0", "b > 0.1", "", "", None])
    fit = crs(FORMULA, study(600), method=LINEAR)
    with pytest.warns(CRSWarning, match="1 split of 5 could not be fitted.*Too few rows"):
        found = fit.stability(5)
    assert found.found == found.inclusion.max() == 0.4
    assert found.rules.to_numpy().tolist() == [["b > 0", 0.4, 0.2, True]]
    assert found.table["splits"].tolist() == [2, 4, 4, 2]
    assert found.table.at["difference", "p_value"] == 1
    assert np.isnan(found.table.at["subgroup", "estimate"])
    assert "do not confirm" in found.sentence


def test_a_test_mask_gives_way_to_random_splits_of_its_size_unless_the_rules_were_given():
    data, held = study(600), np.arange(600) < 300
    data.loc[~held, "y"] += 5 * data.treat

    def overall(**options):
        fit = crs(FORMULA, data, test=held, method=LINEAR, max_length=1, **options)
        return fit.stability(2).splits.query("effect == 'overall'")

    searched, given = overall(), overall(rules="b > 0")
    assert searched["n"].between(295, 302).all() and given["estimate"].is_unique
    assert given["estimate"].max() < 2.5 < searched["estimate"].min()


def test_the_sentence_does_not_credit_a_fit_with_what_other_subgroups_show(monkeypatch):
    scripted(monkeypatch, ["a > 1", "b > 0", "b > 0"])
    assert "more than for this fit's" in crs(FORMULA, study(), method=LINEAR).stability(2).sentence


def test_refusals():
    data = study(600)
    with pytest.raises(CRSError, match="picked from a frontier"):
        frontier(FORMULA, data, LINEAR, max_length=1).pick(0.5).stability()
    fit = crs(FORMULA, data, rules="", method=LINEAR)
    for name, value in (("repeats", 1), ("repeats", 2.5), ("n_jobs", 0), ("progress", "yes")):
        with pytest.raises(CRSError, match=name):
            fit.stability(**{name: value})
