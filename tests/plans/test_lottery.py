"""A lottery is fair in any batch."""

import warnings

import numpy as np
import pandas as pd
import pytest

from crsstat import CRSError, policy
from crsstat.cli import main
from crsstat.errors import NewDataWarning

pytestmark = pytest.mark.filterwarnings("error::crsstat.CRSWarning")
PEOPLE = pd.DataFrame({"person": 1_001 + 7 * np.arange(1_200), "x": 0.0})


@pytest.fixture(scope="module")
def plan():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"t": rng.integers(2, size=600)})
    with warnings.catch_warnings(action="ignore"):
        return policy("y ~ 1 | t", data.assign(y=rng.normal(data.t)), budget=0.3)


@pytest.fixture(scope="module")
def arms(plan):
    return plan.predict(PEOPLE, id="person")


@pytest.mark.parametrize(
    "stored",
    [
        lambda ids: ids.astype(float),
        lambda ids: ids.astype("float32"),
        lambda ids: ids.astype("Int64"),
        lambda ids: ids.astype("category"),
        lambda ids: ids.astype(str),
        lambda ids: ids.astype(float).astype(str),
        lambda ids: ids.map(" {:08} ".format),
        lambda ids: ids.astype(str).str.encode("ascii"),
    ],
)
def test_a_draw_does_not_depend_on_how_the_id_is_stored(plan, arms, stored):
    assert plan.predict(PEOPLE.assign(person=stored(PEOPLE.person)), id="person").equals(arms)


def test_nor_on_who_else_is_in_the_batch(plan, arms):
    assert arms.mean() == pytest.approx(0.3, abs=0.04)
    rows = np.random.default_rng(1).integers(len(PEOPLE), size=300)
    batches = [PEOPLE.iloc[own].reset_index(drop=True) for own in np.split(rows, 100)]
    drawn = np.concatenate([plan.predict(batch, id="person") for batch in batches])
    assert drawn.tolist() == arms[rows].tolist()


def test_the_id_may_be_in_the_index_or_an_array(plan, arms):
    indexed = PEOPLE.set_index("person")
    for drawn in (
        plan.predict(indexed),
        plan.predict(indexed, id="person"),
        plan.predict(indexed.set_axis(indexed.index.astype(float))),
        plan.predict(PEOPLE[["x"]], id=PEOPLE.person.to_numpy()),
    ):
        assert drawn.tolist() == arms.tolist()


def test_a_blank_id_is_counted_and_changes_nobody_else(plan, arms):
    with pytest.warns(NewDataWarning, match="missing for 1 row"):
        drawn = plan.predict(PEOPLE.assign(person=PEOPLE.person.mask(arms.index == 0)), id="person")
    assert drawn[1:].equals(arms[1:])


def test_long_ids_are_told_apart_or_refused(plan):
    long = PEOPLE.assign(person=10**17 + PEOPLE.index)
    as_text = plan.predict(long.astype(str), id="person")
    assert plan.predict(long, id="person").equals(as_text) and as_text[:8].nunique() == 2
    with pytest.raises(CRSError, match="Read that column as text"):
        plan.predict(long.astype(float), id="person")
    with pytest.raises(CRSError, match="Did you mean 'person'"):
        plan.predict(PEOPLE, id="persons")


def test_small_batches_without_an_id_warn_whatever_the_seed(plan):
    for batch in (PEOPLE[:3], PEOPLE[1:40:2]):
        with pytest.warns(NewDataWarning, match="these are row numbers"):
            plan.predict(batch)
    with pytest.warns(NewDataWarning, match="these are row numbers"):
        plan.predict(PEOPLE[:3], seed=1)
    assert plan.predict(PEOPLE).mean() == pytest.approx(0.3, abs=0.04)


@pytest.mark.parametrize(
    "labels", [["1", "2", "3"], [0.0, 1.0, 2.0], pd.MultiIndex.from_product([["new"], range(3)])]
)
def test_row_numbers_warn_however_they_are_stored(plan, labels):
    with pytest.warns(NewDataWarning, match="these are row numbers"):
        plan.predict(PEOPLE[:3].set_axis(labels))


def test_the_command_line_draws_the_same(plan, arms, tmp_path):
    saved, batch, scored = (str(tmp_path / name) for name in ("plan.json", "in.csv", "out.csv"))
    plan.save(saved)
    PEOPLE[::-5].astype(float).to_csv(batch, index=False)
    assert main(["predict", saved, batch, "--id", "person", "--output", scored]) == 0
    assert pd.read_csv(scored)[".arm"].tolist() == arms[::-5].tolist()


def test_an_id_that_many_share_warns(plan):
    with pytest.warns(NewDataWarning, match="400 of the 1,200 rows in the lottery share one id"):
        plan.predict(PEOPLE.assign(person=PEOPLE.person.mask(PEOPLE.index < 400, -99)), id="person")


@pytest.mark.parametrize("ending", [".0", "E1"])
def test_a_workbook_as_the_output_gets_the_same_draws(plan, tmp_path, ending):
    saved, batch, scored = (str(tmp_path / name) for name in ("plan.json", "in.csv", "out.xlsx"))
    plan.save(saved)
    people = PEOPLE.assign(person=PEOPLE.person.astype(str) + ending)
    people.to_csv(batch, index=False)
    assert main(["predict", saved, batch, "--id", "person", "--output", scored]) == 0
    assert pd.read_excel(scored)[".arm"].tolist() == plan.predict(people, id="person").tolist()


def test_the_command_line_takes_ids_as_they_are_written(plan, tmp_path):
    saved, batch, scored = (str(tmp_path / name) for name in ("plan.json", "in.csv", "out.csv"))
    plan.save(saved)
    people = PEOPLE.assign(person=PEOPLE.person.astype(str) + "E1")
    people.to_csv(batch, index=False)
    assert main(["predict", saved, batch, "--id", "person", "--output", scored]) == 0
    assert pd.read_csv(scored)[".arm"].tolist() == plan.predict(people, id="person").tolist()
