import matplotlib
import numpy as np
import pandas as pd
import pytest
from display_cases import CASES, findings
from matplotlib.figure import Figure
from matplotlib.text import Text

from crsstat.display.figures import plots
from crsstat.errors import CRSError

# Whether other scripts have a font depends on the machine.
pytestmark = pytest.mark.filterwarnings("ignore:Glyph")


@pytest.fixture
def ax():
    return Figure(figsize=(6.5, 5), layout="constrained").add_subplot()


@pytest.fixture(scope="module")
def people():
    random, n = np.random.default_rng(0), 500
    frame = pd.DataFrame(
        {
            "inc": random.lognormal(3.4, 0.5, n),
            "age": random.uniform(20, 70, n),
            "fsize": random.integers(1, 7, n),
            "when": pd.Timestamp("2020") + pd.to_timedelta(random.uniform(0, 900, n), "D"),
            "band": pd.Categorical(random.choice(["$1 to $2", "b", "$\\bad$"], n), ordered=True),
            "city": random.choice([f"c{i}" for i in range(40)], n),
        }
    )
    return frame.mask(random.random(frame.shape) < 0.1)


def texts(ax):
    return "\n".join(text.get_text() for text in ax.findobj(Text))


def shaded(ax, points):
    boxes = [patch.get_bbox() for patch in ax.patches if patch.get_fill()]
    return np.array([any(box.contains(*point) for box in boxes) for point in points])


def test_the_forest_plot_draws_each_interval_in_percentage_points(ax):
    fit = CASES["usual"]
    assert plots.effects_figure(fit, ax) is ax
    drawn = [line.get_xdata() for line in ax.lines if line.get_linewidth() == 1.6]
    expected = pd.concat([fit.rule_effects, fit.effects.iloc[[0, 1, 3, 2]]])[
        ["conf_low", "conf_high"]
    ]
    np.testing.assert_allclose(drawn, 100 * expected)


@pytest.mark.parametrize("case", ["empty", "inestimable", "huge", "awkward"])
def test_the_forest_plot_stays_inside_its_figure(case, ax):
    settings = dict(matplotlib.rcParams.copy())
    ax.figure.set_figheight(plots.effects_height(CASES[case]))
    plots.effects_figure(CASES[case], ax).figure.draw_without_rendering()
    extent = ax.figure.get_tightbbox()
    assert min(extent.x0, extent.y0) >= 0 and extent.x1 <= 6.5
    assert repr(dict(matplotlib.rcParams.copy())) == repr(settings)


@pytest.mark.parametrize(
    "rules",
    [
        "(inc > 28 and age <= 51) or age > 60",
        '(when > "2021-01-01" and band <= "$\\\\bad$") or (when is missing and band == "b")',
        '(city in ["c3", "c7"] and fsize > 3) or city is missing',
        'city != "c3" and inc is not missing',
        "fsize == 2",
    ],
)
def test_the_shading_covers_exactly_the_subgroup(rules, people, ax):
    fit = findings(rules)
    plots.subgroup_figure(fit, people, ax=ax).figure.draw_without_rendering()
    inside, outside = (line.get_xydata() for line in ax.lines[:2])
    assert len(inside) == fit.rules.mask(people).sum()
    assert shaded(ax, inside).all()
    assert not shaded(ax, outside).any()


def test_a_rule_with_further_conditions_is_never_shaded(people, ax):
    fit = findings('(inc > 28 and age <= 51 and fsize > 3) or city == "c1"')
    plots.subgroup_figure(fit, people, "inc", "age", ax)
    assert [patch.get_fill() for patch in ax.patches] == [False]
    assert "Rule 1, only if fsize > 3" in texts(ax)
    assert "Rule 2: on other covariates" in texts(ax)


def test_the_subgroup_plot_calls_unconfirmed_rules_a_candidate(people, ax):
    plots.subgroup_figure(findings("inc > 28", inside=0.062), people, ax=ax)
    assert "Candidate: 6.2 percentage" in texts(ax) and "In the candidate" in texts(ax)
    assert "Subgroup" not in texts(ax)


def test_the_subgroup_plot_gives_the_rule_the_effects_and_their_rows(people, ax):
    plots.subgroup_figure(findings("inc > 28"), people, ax=ax)
    for said in ("Subgroup: inc > 28", "Subgroup: 19.2 percentage", "Rest: 6.1 ", "From test rows"):
        assert said in texts(ax)


def test_one_axis_can_be_given(people, ax):
    plots.subgroup_figure(findings("inc > 28"), people, y="when", ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("inc", "when")


@pytest.mark.parametrize("columns", [["inc", "fsize", "band"], ["age"]])
def test_the_empty_result_still_shows_the_rows(columns, people, ax):
    plots.subgroup_figure(CASES["empty"], people[columns], ax=ax)
    assert "No subgroup found" in texts(ax)
    assert len(ax.lines[0].get_xdata()) == len(people)


def test_a_wrong_covariate_is_named(people):
    with pytest.raises(CRSError, match="Did you mean 'inc'"):
        plots.subgroup_figure(CASES["usual"], people, x="incc")
    with pytest.raises(CRSError, match="both 'age'"):
        plots.subgroup_figure(CASES["usual"], people, "age", "age")


def test_the_trace_shows_the_best_so_far_or_says_there_is_none(ax):
    trace = pd.DataFrame(
        {"step": [0, 1, 2], "objective": [1, 3, 2], "best": [1, 3, 3], "n_rules": 1}
    )
    assert list(plots.trace_figure(trace, ax).lines[1].get_ydata()) == [1, 3, 3]
    assert "no step-by-step search" in texts(plots.trace_figure(trace[:0], Figure().add_subplot()))


def test_the_overlap_bars_hold_every_row_of_each_arm(ax):
    random = np.random.default_rng(0)
    propensity = random.beta(1, 3, 400)
    treated, usable = random.random(400) < propensity, propensity > 0.05
    plots.overlap_figure(propensity, treated, usable, (0.05, 0.95), ax)
    heights = np.array([bar.get_height() for bar in ax.patches])
    assert (heights[heights > 0].sum(), heights[heights < 0].sum()) == pytest.approx((1, -1))
    assert f"Left out ({(~usable).sum()} rows)" in texts(ax)
