"""Studies of 1,200 rows in which nothing is amiss and the effect is the same for everyone."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

ROWS = 1_200
FORMULA = "y ~ age + income + score + kids + female + urban + region | t"


def _people(rng, rows=ROWS):
    shared = rng.normal(size=rows)
    return pd.DataFrame(
        {
            "age": (40 + 8 * shared + 8 * rng.normal(size=rows)).round().clip(min=16),
            "income": np.exp(3 + 0.4 * shared + 0.4 * rng.normal(size=rows)).round(1),
            "score": rng.normal(size=rows),
            "kids": rng.poisson(1.2, rows),
            "female": rng.integers(0, 2, rows),
            "urban": 1 * (rng.random(rows) < 0.25),
            "region": rng.choice(list("NESW"), rows, p=[0.4, 0.3, 0.2, 0.1]),
        }
    )


def _finished(data, rng, level=0.0, kind="normal", **options):
    """Add the outcome, of which a tenth is missing whatever the arm."""
    index = 0.03 * (data.age - 40) + 0.3 * data.score + 0.3 * data.female + level
    noise = rng.normal(size=len(data))
    outcomes = {
        "normal": index + noise + 0.2 * data.t,
        "skewed": np.exp(0.5 * index + noise) + 0.2 * data.t,
        "binary": 1.0 * (rng.random(len(data)) < 0.8 * expit(index - 1) + 0.05 * data.t),
    }
    return FORMULA, data.assign(y=outcomes[kind].mask(rng.random(len(data)) < 0.1)), options


def randomised(rng, share=0.5, kind="normal"):
    data = _people(rng).assign(t=1 * (rng.random(ROWS) < share))
    return _finished(data, rng, kind=kind, propensity=share)


def confounded(rng):
    data = _people(rng)
    data["t"] = 1 * (rng.random(ROWS) < expit(0.04 * (data.age - 40) + 0.5 * data.score))
    return _finished(data, rng)


def weighted(rng):
    """Survey weights, and a known chance of treatment that depends on a covariate."""
    data = _people(rng)
    data["p"] = np.where(data.urban, 0.7, 0.4)
    data["t"] = 1 * (rng.random(ROWS) < data.p)
    data["w"] = rng.lognormal(0.5 * data.female, 0.6)
    return _finished(data, rng, weights="w", propensity="p")


def blocked(rng, size):
    blocks = ROWS // size
    data = _people(rng).assign(block=np.repeat(np.arange(blocks), size))
    share = np.full(blocks, 0.5) if size == 2 else rng.choice([0.3, 0.5, 0.7], blocks)
    data["t"] = 1 * (rng.random((blocks, size)).argsort(axis=1) < size * share[:, None]).ravel()
    data["score"] += 2 * share[data.block]
    level = (2 * share + 0.5 * rng.normal(size=blocks))[data.block]
    return _finished(data, rng, level, blocks="block")


def clustered(rng, clusters, whole=True, **options):
    """Unequal clusters, in which one covariate is constant and another has its own mean."""
    sizes = rng.uniform(0.4, 1.6, clusters)
    site = rng.choice(clusters, ROWS, p=sizes / sizes.sum())
    data = _people(rng).assign(site=site, urban=(rng.permutation(clusters) % 2)[site])
    data["score"] += 0.5 * rng.normal(size=clusters)[site]
    data["t"] = (rng.permutation(clusters) % 2)[site] if whole else rng.integers(0, 2, ROWS)
    level = 0.4 * rng.normal(size=clusters)[site]
    return _finished(data, rng, level, cluster="site", propensity=0.5, **options)


def classes_in_schools(rng):
    data = _people(rng).assign(room=np.arange(ROWS) // 20, school=np.arange(ROWS) // 80)
    data["t"] = (rng.random((15, 4)).argsort(axis=1) < 2).ravel()[data.room] * 1
    level = 0.3 * rng.normal(size=60)[data.room] + 0.5 * rng.normal(size=15)[data.school]
    return _finished(data, rng, level, blocks="school", cluster="room")


def with_gaps(rng):
    """Stated groups on covariates that a fifth of the rows lack, whatever their outcome."""
    formula, data, options = randomised(rng)
    for name in ("income", "region"):
        data[name] = data[name].mask(rng.random(ROWS) < 0.2)
    groups = ["income > 20", 'region == "N"', "income > 20 and female == 1"]
    return formula, data, {**options, "groups": groups}


def on_other_columns(rng):
    """Stated groups on columns outside the formula, which follow its confounders."""
    formula, data, options = confounded(rng)
    data = data.assign(old=1 * (data.age > 50), grade=data.score + rng.normal(size=ROWS))
    return formula, data, {**options, "groups": ["old == 1", "grade > 0"]}


def offered(rng):
    data = _people(rng).assign(offer=rng.integers(0, 2, ROWS))
    data["t"] = 1 * (rng.random(ROWS) < 0.1 + 0.5 * data.offer)
    formula, data, options = _finished(data, rng)
    return f"{formula} ~ offer", data, options


def timed(rng):
    """Whole days until an event, in a study that ends. Some times and some flags are missing."""
    data = _people(rng).assign(t=rng.integers(0, 2, ROWS))
    event = rng.exponential(400, ROWS) * np.exp(0.3 * data.score)
    end = rng.uniform(100, 1200, ROWS).clip(max=730)
    data["days"] = np.ceil(np.minimum(event, end)).mask(rng.random(ROWS) < 0.05)
    data["died"] = (1.0 * (event <= end)).mask(rng.random(ROWS) < 0.05)
    return FORMULA.replace("y ~", "Surv(days, died) ~"), data, {"horizon": 500}


def surveyed(rng):
    """Four primary units in each of 15 strata, numbered afresh in each and assigned whole."""
    unit = np.arange(ROWS) // 20
    data = _people(rng).assign(stratum=unit // 4, unit=unit % 4, t=(rng.permutation(60) % 2)[unit])
    level = 0.3 * rng.normal(size=60)[unit]
    return _finished(data, rng, level, strata="stratum", cluster="unit")


def indexed(rng):
    """Three items that share little, each with gaps of its own."""
    formula, data, options = randomised(rng)
    for name in ("y2", "y3"):
        data[name] = (0.1 * data.score + rng.normal(size=ROWS)).mask(rng.random(ROWS) < 0.1)
    return formula.replace("y ~", "index(y, y2, y3, min_items=2) ~"), data, options


def unplaced(rng):
    """Those who were lost lack their cluster too."""
    formula, data, options = clustered(rng, 40)
    return formula, data.assign(site=data.site.where(data.y.notna())), options


STUDIES = {
    "Randomised, binary outcome": partial(randomised, kind="binary"),
    "Log-normal outcome, 20% treated": partial(randomised, share=0.2, kind="skewed"),
    "Confounded": confounded,
    "Survey weights": weighted,
    "Pairs": partial(blocked, size=2),
    "30 blocks": partial(blocked, size=40),
    "12 clusters, assigned whole": partial(clustered, clusters=12),
    "40 clusters, assigned whole": partial(clustered, clusters=40),
    "10 clusters, assigned within": partial(clustered, clusters=10, whole=False),
    "60 classes in 15 schools": classes_in_schools,
    "Stated groups, gaps in covariates": with_gaps,
    "Stated groups outside the formula": on_other_columns,
    "An instrument": offered,
    "Durations": timed,
    "Survey strata": surveyed,
    "An index with gaps": indexed,
    "Lost rows lack their cluster": unplaced,
}
