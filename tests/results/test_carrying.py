"""An earlier fit's subgroup on another outcome or pair of arms."""

import pickle

import numpy as np
import pandas as pd
import pytest
from block_cases import blocked

from crsstat import CRSError, RuleSet, crs, etable, load, subgroups
from crsstat.errors import ReusedRowsWarning

ARMS = {"treated": "a", "control": "b"}
SECOND = "reading ~ x | arm"


def pupils(seed, n=1200):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"arm": rng.choice(list("abc"), n), "x": rng.normal(size=n)})
    for name in ("maths", "reading"):
        data[name] = 1.5 * (data.arm == "a") * (data.x > 0) + rng.normal(size=n)
    return data.assign(pupil=np.arange(n), school=np.arange(n) // 12)


@pytest.fixture(scope="module")
def data():
    return pupils(0)


@pytest.fixture(scope="module")
def fit(data):
    return crs("maths ~ x | arm", data, **ARMS)


def test_every_way_of_passing_the_rules_uses_the_test_rows(data, fit, tmp_path):
    marked = fit.test_rows.reindex(data.index, fill_value=False).to_numpy()
    by_hand = crs(SECOND, data, rules=str(fit.rules), test=marked, **ARMS)
    carried = crs(SECOND, data, rules=fit, **ARMS)
    ways = [fit.rules, RuleSet(fit.rules), fit.search.rules, carried]
    again = [crs(SECOND, data, rules=rules, **ARMS) for rules in ways]
    for each in (carried, *again, crs(SECOND, data, rules=fit.rules, test=fit.test_rows, **ARMS)):
        pd.testing.assert_frame_equal(each.effects, by_hand.effects)
        assert "carried over, seed 0" in str(each)
    assert "pre-specified" not in carried.report(tmp_path / "a.md").read_text(encoding="utf-8")
    assert str(load(carried.save(tmp_path / "a.json"))) == str(carried)
    assert "carried over" in str(etable([fit, carried]))


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.sample(frac=1, random_state=0).reset_index(drop=True),
        lambda d: d[d.x > -1].reset_index(drop=True).assign(maths=lambda e: 2 * e.maths),
        lambda d: d.set_index("school"),
        lambda d: d.assign(maths=-d.maths, reading=-d.reading, school=0 - d.school - 1),
    ],
)
def test_the_rows_are_recognised_after_sorting_filtering_or_recoding(data, fit, change):
    other = change(data)
    held = crs(SECOND, other, rules=fit, **ARMS).test_rows
    tested = data.pupil[fit.test_rows.index[fit.test_rows]]
    assert list(held) == list(other.pupil[other.arm != "c"].isin(tested))


def test_new_data_is_used_whole(fit):
    carried = crs(SECOND, pupils(1), rules=fit, **ARMS)
    assert carried.test_rows.all()
    assert "carried over" in str(carried)


def test_a_new_arm_is_held_out_at_the_same_rate(data, fit):
    for options in ({"rules": fit}, {"rules": str(fit.rules), "test": fit.test_rows}):
        held = crs(SECOND, data, treated="a", control="c", propensity=0.5, **options).test_rows
        assert held[data.arm == "a"].equals(fit.test_rows[data.arm == "a"])
        assert held[data.arm == "c"].mean() == pytest.approx(0.3, abs=0.01)


def test_new_rows_follow_their_cluster_or_pair(data):
    first = crs("maths ~ x | arm", data, cluster="school", **ARMS)
    held = crs(SECOND, data, rules=first, cluster="school", treated="a", control="c").test_rows
    assert (pd.concat([held, first.test_rows]).groupby(lambda i: i // 12).nunique() == 1).all()
    pairs = blocked(0, 300, 2, gain=2).assign(early=lambda d: d.y.mask(d.block < 40))
    first = crs("early ~ x | t", pairs, blocks="block")
    held = crs("y ~ x | t", pairs, blocks="block", rules=first).test_rows
    assert (held.groupby(pairs.block).nunique() == 1).all()


def test_a_new_arm_follows_the_users_own_mask(data):
    late = data.assign(late=data.pupil >= 800)
    first = crs("maths ~ x | arm", late, test="late", **ARMS)
    held = crs(SECOND, late, rules=first, treated="a", control="c").test_rows
    assert list(held) == list(late.late[held.index])


def test_test_rows_serve_with_a_repeated_index(data):
    indexed = data.set_index("school")
    first = crs("maths ~ x | arm", indexed, **ARMS)
    assert crs(SECOND, indexed, test=first.test_rows, **ARMS).test_rows.equals(first.test_rows)


def test_rows_that_chose_the_rules_never_confirm_them(data, fit, tmp_path):
    with pytest.warns(ReusedRowsWarning, match="were found .for maths. on"):
        reused = crs(SECOND, data, rules=fit, test=data.pupil < 600, **ARMS)
    assert reused.verdict == "cannot tell"
    assert "cannot also test them" in reused.report(tmp_path / "a.md").read_text(encoding="utf-8")
    with pytest.warns(ReusedRowsWarning):
        subgroups(SECOND, data, [fit.rules], **ARMS)
    with pytest.raises(CRSError, match="none can judge them"):
        crs(SECOND, data.loc[fit.test_rows.index[~fit.test_rows]], rules=fit, **ARMS)


def test_a_saved_fit_or_pickled_rule_has_no_rows(data, fit, tmp_path):
    loaded, pickled = load(fit.save(tmp_path / "fit.json")), pickle.dumps(fit.rules)
    assert len(pickled) < 1_000
    with pytest.raises(CRSError, match="does not know its test rows"):
        crs(SECOND, data, rules=loaded, **ARMS)
    for rules in (loaded.rules, pickle.loads(pickled)):
        with pytest.warns(ReusedRowsWarning, match="no telling"):
            assert "pre-specified" not in str(crs(SECOND, data, rules=rules, **ARMS))


def test_stated_rules_stay_pre_specified(data):
    stated = crs("maths ~ x | arm", data, rules="x > 0", seed=3, **ARMS)
    assert "pre-specified, seed 3" in str(stated)
    again = crs(SECOND, data, rules=stated, **ARMS)
    assert again.test_rows.all()
    assert "pre-specified" in str(again)


def test_a_search_on_all_rows_leaves_none_to_judge_its_rules(data):
    whole = crs("maths ~ x | arm", data, test=0, **ARMS)
    with pytest.raises(CRSError, match="none can judge them"):
        crs(SECOND, data, rules=whole, **ARMS)
    for rules in (whole.rules, whole.search.best):
        with pytest.warns(ReusedRowsWarning, match="overstated"):
            assert "found on these rows" in str(crs(SECOND, data, rules=rules, **ARMS))
    assert crs(SECOND, pupils(1), rules=whole, **ARMS).test_rows.all()


def wave(seed, n=1000):
    """Coarse answers from people who are listed by age, in a design that any study repeats."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"id": 202_400_000 + np.arange(n), "site": np.arange(n) % 25})
    data["age"], data["inc"] = np.sort(rng.integers(18, 80, n)), rng.integers(10, 400, n)
    data["t"] = rng.integers(0, 2, n)
    return data.assign(y=2 * data.t * (data.age > 50) + rng.normal(size=n))


def a_year_later(data):
    rng, n = np.random.default_rng(9), len(data)
    inc = data.inc + rng.integers(0, 9, n)
    return data.assign(age=data.age + 1, inc=inc, y=data.y + rng.normal(size=n))


def shuffled(data):
    return data.sample(frac=0.8, random_state=0).reset_index(drop=True)


@pytest.fixture(scope="module")
def first_wave():
    return crs("y ~ age + inc | t", wave(0))


@pytest.mark.parametrize(
    ("change", "known_by"),
    [
        (a_year_later, "id"),
        (lambda d: shuffled(a_year_later(d)), "id"),
        (lambda d: shuffled(a_year_later(d)).astype({"id": str}), "id"),
        (lambda d: a_year_later(d).rename(columns={"id": "person"}), "person"),
        (lambda d: shuffled(d.assign(y=d.y + d.index % 2)).rename(columns={"id": "no"}), "no"),
    ],
)
def test_the_same_people_in_a_later_wave_keep_their_sides(first_wave, change, known_by):
    later = change(wave(0))
    held = crs("y ~ age + inc | t", later, rules=first_wave).test_rows
    tested = later[known_by].astype(int).isin(wave(0).id[first_wave.test_rows])
    # Without an id, the few who gave the same answers cannot be told apart.
    assert (held != tested).mean() <= (0.01 if known_by == "no" else 0)


def test_a_wave_that_is_only_partly_in_line_is_refused(first_wave):
    later = a_year_later(wave(0)).drop(columns="id", index=600).reset_index(drop=True)
    with pytest.raises(CRSError, match="Keep its index or an id"):
        crs("y ~ age + inc | t", later, rules=first_wave)


def test_a_replication_that_is_numbered_and_sorted_alike_is_new(first_wave):
    again = crs("y ~ age + inc | t", wave(1).drop(columns="site"), rules=first_wave)
    assert again.test_rows.all()
    assert "all count as new" in " ".join(str(again).split())
    assert crs("y ~ age + inc | t", wave(2), rules=first_wave).test_rows.all()


def answers(seed, n=1500, levels=(62, 20, 80)):
    """Whole numbers only, of which no column tells who is who."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.integers(levels, size=(n, 3)), columns=["age", "educ", "inc"])
    data["t"] = rng.integers(2, size=n)
    chance = 0.2 + 0.5 * data.t * (data.age >= levels[0] / 2)
    return data.assign(y=1 * (rng.random(n) < chance))


def relabelled(data):
    return data.assign(t=data.t.map({0: "control", 1: "treated"}))


@pytest.fixture(scope="module")
def answered():
    return crs("y ~ age + educ + inc | t", answers(0))


@pytest.mark.parametrize(
    "change",
    [
        lambda d: relabelled(d[d.educ > 3]),
        lambda d: d.sample(frac=0.7, random_state=0).assign(t=lambda e: 1 - e.t),
        lambda d: d[::-1].rename(columns={"educ": "school", "inc": "pay"}).assign(extra=1.5),
        lambda d: d[d.inc > 9].assign(educ=lambda e: e.educ.clip(upper=17)),
        lambda d: d[::-1].assign(inc=d.inc / 7, y=answers(2).y),
        lambda d: relabelled(d.drop(index=1460)),
        lambda d: pd.concat(
            [relabelled(d[d.educ > 3]), relabelled(answers(1)).set_axis(-1 - d.index)]
        ),
    ],
)
def test_recoded_rows_without_an_id_never_test_the_rules_that_they_chose(answered, change):
    later = change(answers(0))
    carried = crs("y ~ age | t", later.reset_index(drop=True), rules=answered)
    known = later.index >= 0
    held, tested = carried.test_rows[known].to_numpy(), answered.test_rows[later.index[known]]
    assert not (held & ~tested).any()
    assert held[tested].mean() > 0.9
    assert ("count as new" in " ".join(str(carried).split())) == (not known.all())


def test_coarse_rows_are_new_unless_their_counts_give_them_away():
    data = answers(0, levels=(4, 3, 2))
    first = crs("y ~ age + educ + inc | t", data)
    for seed, n in enumerate((1500, 600, 3000), start=1):
        new = crs("y ~ age | t", answers(seed, n, levels=(4, 3, 2)), rules=first)
        assert new.test_rows.all() and "all count as new" in " ".join(str(new).split())
    for same in (relabelled(data[data.educ > 0]).reset_index(drop=True), shuffled(data)):
        with pytest.raises(CRSError, match="Keep its index or an id"):
            crs("y ~ age | t", same, rules=first)
        with pytest.warns(ReusedRowsWarning, match="no telling"):
            crs("y ~ age | t", same, rules=first.rules)
