"""A family's arms describe the same people, or a warning says that they do not."""

import numpy as np
import pandas as pd
import pytest

from crsstat import crs, subgroups
from crsstat.errors import DesignWarning

pytestmark = pytest.mark.filterwarnings("ignore::crsstat.CRSWarning")

OPTIONS = {"control": "none", "rules": "x > 0"}


def trial(letter_in_town=0.1, n=4_000):
    """Both arms gain 1 in town and nothing outside it, but towns mostly got the visit."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=n), "town": rng.integers(2, size=n)})
    data["letter"] = np.where(data.town == 1, letter_in_town, 0.6)
    data["visit"] = 0.7 - data.letter
    draw = rng.random(n)
    data["arm"] = np.select([draw < 0.3, draw < 0.3 + data.letter], ["none", "letter"], "visit")
    data["y"] = rng.normal((data.arm != "none") * data.town, 0.5)
    data["w"] = rng.integers(1, 4, n)
    return data


def test_in_blocks_each_arms_effect_weights_the_blocks_by_their_whole_size():
    data = trial()
    means = data.pivot_table("y", "town", "arm")
    sizes = data.town.value_counts().sort_index()
    for arm, fit in crs("y ~ 1 | arm", data, blocks="town", **OPTIONS).items():
        by_hand = np.average(means[arm] - means["none"], weights=sizes)
        assert fit.effects.estimate["overall"] == pytest.approx(by_hand)
        assert "people of all the arms" in " ".join(fit.summary(show=False).as_text().split())


@pytest.mark.parametrize(
    ("covariates", "options"),
    [
        ("x + town", {}),
        ("x", {"propensity": {"letter": "letter", "visit": "visit"}}),
        ("x", {"blocks": "town", "weights": "w"}),
    ],
)
def test_arms_with_one_effect_show_it_also_with_lost_outcomes(covariates, options):
    data = trial()
    data["y"] = data.y.mask(data.index % 10 == 0)
    fits = crs(f"y ~ {covariates} | arm", data, **OPTIONS, **options)
    tables = subgroups(f"y ~ {covariates} | arm", data, ["x > 0"], control="none", **options)
    for arm, fit in fits.items():
        assert fit.effects.estimate["overall"] == pytest.approx(0.5, abs=0.08)
        assert tables[arm].table.estimate[0] == pytest.approx(fit.ate)
        assert fit.attrition().bounds.low["overall"] == pytest.approx(0.5, abs=0.1)


def test_a_simple_lottery_needs_no_weights():
    data = trial(letter_in_town=0.6)
    fit = crs("y ~ x + town | arm", data, **OPTIONS)["letter"]
    assert not np.ptp(fit._analysis.study.sample.weights)


def test_an_arm_that_some_blocks_lacked_is_said_to_describe_different_people():
    with pytest.warns(DesignWarning, match="For letter: 5.% of the study could not have had"):
        crs("y ~ x | arm", trial(letter_in_town=0), blocks="town", **OPTIONS)
    data = trial(letter_in_town=0).query("town == 1 or arm != 'visit'")
    with pytest.warns(DesignWarning, match="No block holds every arm, so the arms describe"):
        crs("y ~ x | arm", data, blocks="town", **OPTIONS)


def test_luck_in_small_blocks_brings_no_weights():
    for seed in range(12):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame(rng.normal(size=(600, 3)), columns=["x", "z", "y"])
        data["arm"] = rng.permuted(np.tile(["none", "letter", "visit"], (200, 1)), axis=1).ravel()
        for fit in crs("y ~ x + z | arm", data, blocks=data.index // 3, **OPTIONS).values():
            assert not np.ptp(fit._analysis.study.sample.weights)


def overall(fits):
    return {key: fit.effects.estimate["overall"] for key, fit in fits.items()}


def test_an_outcome_with_gaps_changes_no_others_weights_in_implied_blocks():
    rng = np.random.default_rng(1)
    data = trial()
    data["site"] = (15 * data.town + rng.integers(15, size=len(data))).astype(str)
    data["z"] = data.y.mask(rng.random(len(data)) < 0.6)
    alone = overall(crs("y ~ x + site | arm", data, **OPTIONS))
    family = overall(crs("z + y ~ x + site | arm", data, **OPTIONS))
    for arm, estimate in alone.items():
        assert family["y", arm] == pytest.approx(estimate)
        assert family["z", arm] == pytest.approx(0.5, abs=0.1)


def test_each_imputation_has_its_own_weights():
    rng = np.random.default_rng(1)
    data = trial()
    gaps = rng.random(len(data)) < 0.5
    alike = data.groupby(["arm", data.y.round()]).town
    frames = [
        data.assign(town=data.town.mask(gaps, alike.transform(rng.permutation))) for _ in "abc"
    ]
    pooled = overall(crs("y ~ x + town | arm", frames, **OPTIONS))
    alone = pd.DataFrame([overall(crs("y ~ x + town | arm", f, **OPTIONS)) for f in frames])
    assert pooled == pytest.approx(alone.mean().to_dict(), abs=0.003)
    searched = crs("y ~ x + town | arm", frames, control="none")["visit"]
    assert searched.rules.columns == ("town",)
    assert searched.heterogeneity(2).groups.estimate["difference"] > 0.5


def test_an_interaction_in_the_formula_can_tell_the_arm():
    data = trial().assign(wave=lambda d: d.index % 2, g=lambda d: d.town ^ d.wave)
    for estimate in overall(crs("y ~ x + g * wave | arm", data, **OPTIONS)).values():
        assert estimate == pytest.approx(0.5, abs=0.08)


def test_weights_that_already_undo_the_chances_are_not_applied_twice():
    data = trial()
    data["w"] = 1 / np.select(
        [data.arm == "letter", data.arm == "visit"], [data.letter, data.visit], 0.3
    )
    for estimate in overall(
        crs("y ~ x | arm", data, blocks="town", weights="w", **OPTIONS)
    ).values():
        assert estimate == pytest.approx(0.5, abs=0.06)


def test_clusters_whose_size_follows_the_arm_count_by_their_rows():
    data = trial()
    data["site"] = 5 * data.town + data.index % 5
    data["tutor"] = data.site.astype(str) + data.arm + (data.index % 4).astype(str)
    fits = crs("y ~ x | arm", data, blocks="site", cluster="tutor", **OPTIONS)
    assert list(overall(fits).values()) == pytest.approx([0.5, 0.5], abs=0.06)


def test_luck_in_the_weights_of_small_blocks_brings_no_more_weights():
    for seed in range(12):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame(rng.normal(size=(600, 2)), columns=["x", "y"])
        data["arm"] = rng.permuted(np.tile(["none", "letter", "visit"], (200, 1)), axis=1).ravel()
        fits = crs("y ~ x | arm", data, blocks=data.index // 3, weights=rng.random(600), **OPTIONS)
        assert "stand for the people" not in " ".join(
            str(fits["visit"].summary(show=False)).split()
        )
