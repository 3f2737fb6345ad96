"""Plans for other designs, against the plain plan that each must equal and against the truth."""

import pandas as pd
import pytest
from design_cases import offered

from crsstat import load, policy

pytestmark = pytest.mark.filterwarnings("ignore::crsstat.CRSWarning")


def brief_of(plan, folder):
    return plan.report(folder / "plan.md").read_text(encoding="utf-8")


def test_with_an_instrument_the_plan_allots_the_offer(tmp_path):
    data = offered(0, gap=2.0)
    plan = policy("y ~ x + z | took ~ t", data, budget=0.3)
    plain = policy("y ~ x + z | t", data, budget=0.3)
    pd.testing.assert_frame_equal(plan.rules, plain.rules)
    pd.testing.assert_frame_equal(plan.values, plain.values)
    text = " ".join(load(plan.save(tmp_path / "plan.json")).summary(show=False).as_text().split())
    assert f"{data.took[data.t == 1].mean():.0%} in 1" in text and "among compliers" not in text
    assert "whom to offer the treatment" in brief_of(plan, tmp_path)
