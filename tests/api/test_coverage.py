"""A whole default call, with estimated models, on many confounded studies with one effect."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from crsstat import crs


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::crsstat.CRSWarning")
def test_errors_have_the_size_that_the_table_states():
    errors, found = [], 0
    for seed in range(60):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame(rng.normal(size=(600, 2)), columns=["a", "b"])
        data["t"] = rng.random(600) < expit(0.7 * data.a)
        data["y"] = data.a + 0.5 * data.t + rng.normal(size=600)
        fit = crs("y ~ a + b | t", data)
        errors.append((fit.effects.estimate.overall - 0.5) / fit.effects.std_error.overall)
        found += fit.confirmed
    # Each limit is about three Monte Carlo errors wide. No adjustment would give a mean near 4.
    assert abs(np.mean(errors)) < 0.5 and 0.73 < np.std(errors) < 1.27 and found <= 7
