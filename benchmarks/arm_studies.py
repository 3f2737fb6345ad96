"""Studies of three to five arms: simulated ones, and draws from a real trial of turnout."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import softmax
from studies import social_pressure

FORMULA = "y ~ age + income + score + distance + female + urban + kids + region + z1 + z2 | arm"
DESIGNS = ("plain", "blocks", "tuples", "clusters", "weights", "confounded", "yes or no", "lost")
# Each arm's effect but the control's, in standard deviations of the noise.
TRUTHS = {
    "one best": lambda d: [0.1, 0.35, 0.15],
    "one best, uneven": lambda d: [0.1, 0.25 + 0.35 * (d.age > 45), 0.05, 0.1],
    "swap": lambda d: [0.45 * (d.age <= 50), 0.45 * (d.age > 50)],
    "one exception": lambda d: [0.25, 0.1, 0.6 * (d.score > 0.5), 0.15],
    "box": lambda d: [0.2, 0.65 * ((d.income < 35) & (d.female == 1)), 0.1],
    "three groups": lambda d: [
        0.5 * (d.score < -0.4),
        0.5 * (d.score > 0.4),
        0.5 * (d.region == "c"),
    ],
    "harm": lambda d: [0.35 - 0.7 * (d.kids >= 3), 0.05],
    "smooth": lambda d: [0.2 + 0.2 * d.score, 0.2 - 0.012 * (d.age - 49), 0.1],
    "weak": lambda d: [0.2 + 0.1 * d.urban, 0.15 + 0.2 * (d.age > 60)],
}
ARMS = ["No Postcard", "Civic Duty", "Hawthorne", "Self", "Neighbors"]
HOUSEHOLDS = 10_000
ONE_ARM = ("one best", "one best, uneven")


@dataclass(frozen=True)
class ArmStudy:
    data: pd.DataFrame
    options: dict
    fresh: pd.DataFrame
    means: np.ndarray


def people(n, rng):
    return pd.DataFrame(
        {
            "age": rng.integers(18, 81, n),
            "income": rng.lognormal(3.5, 0.6, n).round(1),
            "score": rng.normal(size=n).round(2),
            "distance": rng.gamma(2, 1.5, n).round(1) + 0.5,
            "female": rng.integers(0, 2, n),
            "urban": 1 * (rng.random(n) < 0.6),
            "kids": rng.poisson(1.6, n),
            "region": rng.choice(list("abcd"), n),
            "z1": rng.normal(size=n),
            "z2": rng.random(n),
        }
    )


def true_means(truth, data, binary):
    level = 0.4 * data.score + 0.3 * np.log(data.income / 33) + 0.2 * data.urban
    means = np.column_stack([level + effect for effect in (0, *TRUTHS[truth](data))])
    return (
        (0.35 + 0.2 * np.tanh(level).to_numpy()[:, None] + 0.45 * (means - means[:, :1])).clip(
            0.01, 0.99
        )
        if binary
        else means
    )


def arm_study(truth, design, n, seed):
    """A study, the keywords that describe it, and fresh people from the same population."""
    rng = np.random.default_rng([seed, list(TRUTHS).index(truth)])
    data, binary, options = people(n, rng), design == "yes or no", {}
    if design == "weights":
        # The young are three times as likely to be sampled.
        data = people(4 * n, rng)
        data = data[rng.random(4 * n) < np.where(data.age < 40, 1, 1 / 3)][:n].reset_index(
            drop=True
        )
        data["w"], options = np.where(data.age < 40, 1, 3), {"weights": "w"}
    means = true_means(truth, data, binary)
    arms, noise = means.shape[1], rng.normal(size=n)
    arm = rng.integers(0, arms, n)
    if design in ("blocks", "tuples"):
        size = arms if design == "tuples" else 8 * arms
        block, place = np.divmod(np.arange(n), size)
        # Every other large block gives the control half its rows.
        arm = np.where((block % 2 == 1) & (place >= 4 * arms + 4), 0, place % arms)
        noise = 0.9 * noise + 0.45 * rng.normal(size=n)[block] + 0.3 * (block % 2 - 0.5)
        data["block"], options = block, {"blocks": "block"}
    elif design == "clusters":
        village = np.arange(n) // 15
        arm = rng.permutation(np.arange(village.max() + 1) % arms)[village]
        noise = 0.95 * noise + 0.3 * rng.normal(size=n)[village]
        data["village"], options = village, {"cluster": "village"}
    elif design == "confounded":
        pull = np.outer(data.score.clip(-2, 2), np.linspace(-0.5, 0.5, arms))
        pull[:, 1] += 0.6 * data.urban
        arm = (rng.random((n, 1)) > softmax(pull, axis=1).cumsum(axis=1)).sum(axis=1)
    own = means[np.arange(n), arm]
    data = data.assign(arm=arm, y=1 * (rng.random(n) < own) if binary else own + noise)
    if design == "lost":
        data["y"] = data.y.mask(rng.random(n) < np.where(data.age < 40, 0.5, 0.1))
    fresh = people(20_000, rng)
    return ArmStudy(data, options, fresh, true_means(truth, fresh, binary))


@cache
def turnout_study():
    """The study, with each row's plain score for each arm."""
    study = social_pressure()
    data = study.data.assign(treatment=study.data.treatment.map(ARMS.index))
    voted, in_arm = data.primary_06.to_numpy()[:, None], np.eye(len(ARMS))[data.treatment]
    means = (voted * in_arm).sum(axis=0) / in_arm.sum(axis=0)
    return study.formula, data, means + in_arm * (voted - means) / in_arm.mean(axis=0)


def turnout_draw(case, seed):
    """Households to train on and to test on, and all the other rows with their scores."""
    formula, data, scores = turnout_study()
    if case == "planted":
        old, swapped = (data.age > 50).to_numpy(), np.array([4, 1, 2, 3, 0])
        data = data.assign(treatment=np.where(old, swapped[data.treatment], data.treatment))
        scores = np.where(old[:, None], scores[:, swapped], scores)
    place = np.random.default_rng(seed).permutation(data.hh_id.max() + 1)
    place = pd.Series(place[data.hh_id]).rank(method="dense").to_numpy() - 1
    drawn = place < HOUSEHOLDS / 0.7
    options = {"cluster": "hh_id", "seed": seed}
    if case == "Neighbors costs 0.03":
        options |= {"cost": {1: 0, 2: 0, 3: 0, 4: 0.03}, "value": 1}
        scores = scores - 0.03 * np.eye(len(ARMS))[4]
    sample = data[drawn].assign(held=place[drawn] >= HOUSEHOLDS)
    return formula, sample, options, data[~drawn], scores[~drawn]
