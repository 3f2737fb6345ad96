"""What a user's own method could read and return in earlier releases still works."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from design_cases import people

from crsstat import CRSWarning, Effect, Method, RuleSet, crs, load
from crsstat.methods.protocol import Limits, Search


@dataclass(frozen=True)
class Wrapper(Method):
    name = "wrapper"
    default_limits = Limits(2, 2, 0.05)

    def find(self, training, limits, runtime):
        scores = training.given_scores
        assert scores.gains.shape == scores.slopes.shape == (len(training), 1)
        np.testing.assert_array_equal(scores.gains[:, 0], scores.contrasts[0].gain())
        assert scores.variance.units is training.units is None
        search = Effect().find(replace(training, given_scores=training.scores), limits, runtime)
        warning = CRSWarning.about("It is only a wrapper. Use the default.", plain="A copy ran.")
        return Search(RuleSet(search.rules), warnings=(warning,))

    def sweep(self, training, limits, runtime):
        raise NotImplementedError


def test_its_scores_its_warnings_and_its_file(tmp_path):
    rng, data = people(0, 1_000)
    data["y"] = rng.normal(2 * data.t * (data.x > 0))
    with pytest.warns(CRSWarning, match="only a wrapper"):
        fit = crs("y ~ x + z | t", data, method=Wrapper())
    assert fit.rules.columns == ("x",)
    assert "A copy ran." in fit.report(tmp_path / "brief.md").read_text(encoding="utf-8")
    loaded = load(fit.save(tmp_path / "fit.json"))
    assert (
        loaded.search.warnings == fit.search.warnings == ("It is only a wrapper. Use the default.",)
    )
