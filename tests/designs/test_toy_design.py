"""A design that exists only here must get every analysis and output, with no other change.

In randomised response (Warner 1965) a die tells some people to answer by the toss of a coin, so
the effect on the answers understates the effect on the truth.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest

from crsstat import CRSError, CRSWarning, crs, etable, frontier, load, policy, subgroups
from crsstat.designs import registry
from crsstat.designs.design import Design, DesignFigure
from crsstat.display.figures import style
from crsstat.errors import Note
from crsstat.inference.scores import Scores
from crsstat.records import Part

pytestmark = pytest.mark.filterwarnings("ignore::crsstat.CRSWarning")

TRUTHFUL = 0.6
FORMULA = "said ~ x + z | letter"
EFFECT = {"subgroup": 0.5, "rest": 0.0, "overall": 0.25, "difference": 0.5}


@dataclass(frozen=True)
class Answers(Scores):
    def parts(self, selected):
        groups = {"subgroup": selected, "rest": ~selected}
        return {"untreated": {name: self.untreated_mean(rows) for name, rows in groups.items()}}


def draw(findings, scores, groups, ax):
    ax = style.axes(ax)
    ax.bar(list(groups), [scores.effect(rows).value for rows in groups.values()])
    return ax


@dataclass(frozen=True)
class RandomisedResponse(Design):
    name = "randomised response"
    gamma_name = "Unmasked"
    figure = DesignFigure("dice", "The true answers", "a die.", lambda _: "A bar a group.", draw)

    @classmethod
    def is_asked(cls, request):
        return request.formula.endswith("| letter")

    def outcome(self, study, further):
        return (self.sample.outcome - (1 - TRUTHFUL) / 2) / TRUTHFUL

    def scores(self, nuisance, rows):
        return Answers(self.assignment.arms(nuisance, rows))

    def wording(self):
        parts = (("Die", Part("said", f"{TRUTHFUL:.0%} truthful")),)
        return replace(super().wording(), estimand="True ATE", parts=parts)

    def review(self, study, nuisance, labels):
        yield from super().review(study, nuisance, labels)
        yield Note("The answers were unmasked.")
        yield CRSWarning.note("People may distrust the die.", plain="Some may not have told.")


@pytest.fixture(autouse=True)
def listed(monkeypatch):
    monkeypatch.setattr(registry, "DESIGNS", [*registry.DESIGNS, RandomisedResponse])


def survey(n=5_000, arms=2):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=n), "z": rng.normal(size=n)})
    data["letter"] = rng.integers(arms, size=n)
    data["site"] = rng.integers(100, size=n)
    for name in ("said", "said_later"):
        truth = rng.random(n) < 0.2 + 0.5 * (data.letter > 0) * (data.x > 0)
        data[name] = 1 * np.where(rng.random(n) < TRUTHFUL, truth, rng.random(n) < 0.5)
    return data


def assert_unmasked(table):
    for group, row in table.iterrows():
        assert abs(row.estimate - EFFECT[group]) < 3 * row.std_error, group


def test_a_search_its_summary_its_brief_and_its_file(tmp_path):
    with pytest.warns(CRSWarning, match="distrust the die"):
        fit = crs(FORMULA, survey())
    assert fit.verdict == "subgroup" and fit.rules.columns == ("x",)
    assert_unmasked(fit.all_rows.effects)
    assert fit.params["gamma2"] == pytest.approx(fit.effects.estimate["difference"], abs=0.02)
    assert fit.augment().query("`.test` and `.subgroup`")[".score"].mean() == pytest.approx(fit.ate)
    text = fit.summary(show=False).as_text()
    for words in ("True ATE", "60% truthful", "Unmasked", "were unmasked", "Untreated"):
        assert words in text
    assert "60% truthful" in etable([fit, fit.all_rows]).as_text()
    assert fit.plot("dice").patches[0].get_height() == pytest.approx(fit.ate)
    brief = fit.report(tmp_path / "brief.md", sensitivity=True).read_text(encoding="utf-8")
    assert "Some may not have told." in brief and "The true answers" in brief
    assert load(fit.save(tmp_path / "fit.json")).summary(show=False).as_text() == text


@pytest.mark.parametrize("options", [{"blocks": "site"}, {"cluster": "site"}, {"strata": "site"}])
def test_it_has_every_kind_of_assignment(options):
    assert_unmasked(crs(FORMULA, survey(), rules="x > 0", **options).effects)


def test_the_checks():
    data = survey()
    fit = crs(FORMULA, data.assign(said=data.said.mask(data.index % 20 == 0)), rules="x > 0")
    assert fit.diagnostics().rules.estimate[0] == pytest.approx(fit.ate)
    assert fit.heterogeneity(2).groups.estimate["difference"] > 0.35
    assert fit.stability(2).table.estimate["subgroup"] == pytest.approx(fit.ate, abs=0.02)
    assert fit.sensitivity(["z"]).table.robustness_value["subgroup"] > 0.2
    bounds = fit.attrition().bounds.loc["subgroup"]
    assert 0.4 < bounds.low <= bounds.high < 0.6


def test_tables_frontiers_and_plans():
    data = survey()
    assert subgroups(FORMULA, data, ["x > 0"]).table.difference[0] == pytest.approx(0.5, abs=0.1)
    assert frontier(FORMULA, data).pick(support=0.5).ate == pytest.approx(0.5, abs=0.15)
    plan = policy(FORMULA, data, cost=0.25, value=1)
    assert ((plan.predict() == 1) == (data.x > 0)).mean() > 0.9
    assert plan.values.estimate[1] - plan.values.estimate[0] == pytest.approx(0.25, abs=0.07)


def test_families_and_imputations():
    data = survey()
    members = [*crs(f"said_later + {FORMULA}", data, rules="x > 0").values()]
    members += crs(FORMULA, survey(arms=3), control=0, rules="x > 0").values()
    frames = [data.assign(z=data.z.mask(data.index % 5 == 0, k)) for k in range(3)]
    for fit in [*members, crs(FORMULA, frames, rules="x > 0")]:
        assert_unmasked(fit.effects)


def test_it_cannot_be_combined_with_another_design():
    with pytest.raises(CRSError, match='target="treated" cannot be combined with randomised'):
        crs(FORMULA, survey(), target="treated")
