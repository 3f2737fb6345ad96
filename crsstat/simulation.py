"""Simulated studies in which the subgroup and every row's effect are known."""

from __future__ import annotations

import math
import string
from dataclasses import dataclass, field
from statistics import NormalDist

import numpy as np
import pandas as pd

from crsstat.errors import CRSError, check_choice, check_integer, check_number

SCENARIOS = ("paper", "field", "null", "weak", "three-groups", "smooth", "factor")
_QUINTILES = (-0.84, -0.25, 0.25, 0.84)
_FIELD_RULES = "(x0 > 0.3 and x10 == 1) or (x1 <= -0.5 and x2 > 0)"


@dataclass(frozen=True, eq=False)
class Simulation:
    """Simulated data, with the truth kept beside it and out of any formula's reach.

    Attributes
    ----------
    data : pandas.DataFrame
        The outcome ``y``, the treatment ``treat`` and the covariates ``x0``, ``x1``, ...
    formula : str
        The formula that offers every covariate to the search.
    rules : str or None
        The true subgroup as rule text; None when no rule set describes it.
    subgroup : pandas.Series
        Whether each row is in the true subgroup.
    effect : pandas.Series
        E[y(1) - y(0) | x], for the outcome as recorded (after any flips).
    propensity : pandas.Series
        P(treat = 1 | x).
    baseline : pandas.Series
        E[y(0) | x], for the outcome as recorded.

    Examples
    --------
    >>> study = simulate("field", n=1000)
    >>> study.effect.groupby(study.subgroup).mean().round(2).tolist()
    [0.03, 0.23]
    """

    data: pd.DataFrame = field(repr=False)
    formula: str
    rules: str | None
    subgroup: pd.Series = field(repr=False)
    effect: pd.Series = field(repr=False)
    propensity: pd.Series = field(repr=False)
    baseline: pd.Series = field(repr=False)


@dataclass(frozen=True)
class _Population:
    """Covariates and potential outcomes, before anyone is treated."""

    covariates: pd.DataFrame
    baseline: np.ndarray
    effect: np.ndarray
    subgroup: np.ndarray
    rules: str | None
    selection: np.ndarray  # log-odds of treatment when it is confounded


def simulate(
    scenario: str,
    n: int = 10_000,
    seed: int = 0,
    *,
    covariates: int | None = None,
    confounded: bool | float = False,
    treated_share: float | None = None,
    flip: float = 0.0,
    shape: str | None = None,
    outside: str | None = None,
) -> Simulation:
    """Draw a study with a binary outcome and a known subgroup.

    Parameters
    ----------
    scenario : str
        ``"paper"`` is Wang and Rudin's noise-free simulation. ``"field"`` has the noise and
        effect sizes of a field experiment. Its relatives are ``"null"`` (no subgroup),
        ``"weak"`` (half the effect), ``"three-groups"`` (helped, unaffected and harmed),
        ``"smooth"`` (no sharp boundary) and ``"factor"`` (six of twenty levels are helped).
    n : int
        The number of rows.
    seed : int
        Fixes the draw. The true rules do not depend on `n`.
    covariates : int, optional
        How many. ``"paper"`` has 50 by default; the others have 20 (``"factor"`` 22), and
        any more are noise.
    confounded : bool or float
        Whether treatment depends on the covariates. For ``"paper"``, a number is the standard
        deviation of the log-odds of treatment, and True means 1.
    treated_share : float, optional
        The mean probability of treatment; about a half by default.
    flip : float
        The probability, below 0.5, that an outcome is recorded as its opposite.
    shape : {"rules", "linear", "nonlinear"}, optional
        The subgroup's shape; ``"paper"`` only. Five random rules by default.
    outside : {"zero", "unchanged"}, optional
        Outside the subgroup y(1) is 0 (the default, as printed) or y(0); ``"paper"`` only.

    Returns
    -------
    Simulation

    Notes
    -----
    For one seed, `confounded`, `treated_share` and `flip` leave the covariates and the subgroup as
    they were. Flips shrink every effect by the factor 1 − 2·flip.

    In ``"paper"`` the covariates are independent standard normals, and y(0) is 1 where a random
    linear index of them is positive. The subgroup is five random rules, and y(1) is 1 inside it.
    Each rule has two or three conditions, cut at the normal quintiles, and covers 5% to 25% of the
    people. ``shape="linear"`` makes the subgroup a random half-space, and ``"nonlinear"`` adds ten
    squares, cubes or products to its index. The paper's own confounding is near
    ``confounded=covariates ** 0.5``, which leaves little overlap.

    In the other scenarios ``x0`` to ``x9`` are standard normal, and ``x10`` to ``x19`` are fair
    coins. With σ the logistic function::

        A = (x0 > 0.3 and x10 == 1) or (x1 <= -0.5 and x2 > 0)
        G = x4 > 0 and x5 > 0
        b = 0.4·x3 − 0.3·x0 + 1.5·G − 1{|x6| < 0.6}
        P(y = 1) = 0.1 + 0.55·σ(1.5·b − 0.5) + treat·effect

    G predicts the outcome but not the effect, so it is a decoy. Treatment is a fair coin or, when
    confounded, has probability σ(0.6·x3 + 0.6·x0 + G − 0.5).

    Examples
    --------
    >>> study = simulate("field", n=500, confounded=True)
    >>> study.data.shape
    (500, 22)
    >>> study.rules
    '(x0 > 0.3 and x10 == 1) or (x1 <= -0.5 and x2 > 0)'
    """
    check_choice("scenario", scenario, SCENARIOS)
    check_integer("n", n, 1)
    check_integer("seed", seed, 0)
    _check_design(scenario, confounded, treated_share, flip)
    # Separate streams, so that changing one option leaves the rest of the draw as it was.
    truth, people, chance = np.random.default_rng(seed).spawn(3)
    if scenario == "paper":
        population = _paper(n, covariates, shape, outside, truth, people)
    elif shape is not None or outside is not None:
        raise CRSError(
            f"shape and outside belong to the 'paper' scenario; leave them out for {scenario!r}."
        )
    else:
        population = _field(scenario, n, covariates, truth, people)

    propensity = _propensity(float(confounded) * population.selection, treated_share)
    treat = chance.random(n) < propensity
    outcome = chance.random(n) < population.baseline + treat * population.effect
    outcome ^= chance.random(n) < flip
    observed = pd.DataFrame({"y": outcome, "treat": treat}).astype("int64")
    return Simulation(
        data=pd.concat([observed, population.covariates], axis=1),
        formula="y ~ . | treat",
        rules=population.rules,
        subgroup=pd.Series(population.subgroup, name="subgroup"),
        effect=pd.Series((1 - 2 * flip) * population.effect, name="effect"),
        propensity=pd.Series(propensity, name="propensity"),
        baseline=pd.Series(flip + (1 - 2 * flip) * population.baseline, name="baseline"),
    )


def _check_design(
    scenario: str, confounded: bool | float, treated_share: float | None, flip: float
) -> None:
    if not isinstance(confounded, bool | np.bool_):
        if scenario != "paper":
            raise CRSError(
                f"confounded must be True or False for {scenario!r}; got {confounded!r}."
                " Only the 'paper' scenario takes a strength."
            )
        check_number("confounded", confounded, 0, closed=True)
    if treated_share is not None:
        check_number("treated_share", treated_share, 0, 1)
    check_number("flip", flip, 0, 0.5, closed=True)
    if flip == 0.5:
        raise CRSError("flip must be below 0.5: at 0.5 the outcome is pure noise.")


def _sigmoid(log_odds: np.ndarray) -> np.ndarray:
    return np.exp(-np.logaddexp(0, -log_odds))


def _propensity(log_odds: np.ndarray, share: float | None) -> np.ndarray:
    """Turn log-odds into probabilities, shifted to average `share` when that is given."""
    if share is None:
        return _sigmoid(log_odds)
    from scipy.optimize import brentq

    reach = np.abs(log_odds).max() + abs(math.log(share / (1 - share))) + 1
    shift = brentq(lambda value: _sigmoid(log_odds + value).mean() - share, -reach, reach)
    return _sigmoid(log_odds + shift)


def _paper(
    n: int,
    covariates: int | None,
    shape: str | None,
    outside: str | None,
    truth: np.random.Generator,
    people: np.random.Generator,
) -> _Population:
    width = 50 if covariates is None else covariates
    shape = "rules" if shape is None else shape
    outside = "zero" if outside is None else outside
    check_integer("covariates", width, 3)
    check_choice("shape", shape, ("rules", "linear", "nonlinear"))
    check_choice("outside", outside, ("zero", "unchanged"))

    x = people.standard_normal((n, width))
    outcome_weights, treatment_weights = truth.standard_normal((2, width))
    rules = None
    if shape == "rules":
        subgroup, rules = _random_rule_set(x, truth)
    else:
        index = x @ truth.standard_normal(width)
        if shape == "nonlinear":
            index += _polynomial_terms(x, truth) @ truth.standard_normal(10)
        subgroup = index >= 0
    untreated = (x @ outcome_weights >= 0).astype(float)
    treated = np.where(subgroup, 1.0, untreated if outside == "unchanged" else 0.0)
    selection = x @ treatment_weights / np.linalg.norm(treatment_weights)
    frame = pd.DataFrame(x).add_prefix("x")
    return _Population(frame, untreated, treated - untreated, subgroup, rules, selection)


def _random_rule_set(x: np.ndarray, truth: np.random.Generator) -> tuple[np.ndarray, str]:
    """Draw five rules of two or three conditions, each covering 5-25% of the population."""
    covered: dict[str, np.ndarray] = {}
    while len(covered) < 5:
        length = int(truth.integers(2, 4))
        columns = np.sort(truth.choice(x.shape[1], length, replace=False))
        cuts = truth.choice(_QUINTILES, length)
        above = truth.random(length) < 0.5
        if 0.05 <= math.prod(map(NormalDist().cdf, np.where(above, -cuts, cuts))) <= 0.25:
            text = " and ".join(
                f"x{column} {'>' if high else '<='} {cut:g}"
                for column, high, cut in zip(columns, above, cuts, strict=True)
            )
            covered[f"({text})"] = ((x[:, columns] > cuts) == above).all(axis=1)
    return np.logical_or.reduce(list(covered.values())), " or ".join(covered)


def _polynomial_terms(x: np.ndarray, truth: np.random.Generator) -> np.ndarray:
    """Draw ten terms, each a square, a cube or a product of two covariates."""
    terms = []
    for _ in range(10):
        first, second = x[:, truth.choice(x.shape[1], 2, replace=False)].T
        terms.append(first * (first, first**2, second)[truth.integers(3)])
    return np.column_stack(terms)


def _field(
    scenario: str,
    n: int,
    covariates: int | None,
    truth: np.random.Generator,
    people: np.random.Generator,
) -> _Population:
    fewest = 22 if scenario == "factor" else 20
    width = fewest if covariates is None else covariates
    check_integer(f"covariates (for {scenario!r})", width, fewest)

    x = [*people.standard_normal((10, n)), *people.integers(2, size=(10, n))]
    advantaged = (x[4] > 0) & (x[5] > 0)
    risk = 0.4 * x[3] - 0.3 * x[0] + 1.5 * advantaged - (np.abs(x[6]) < 0.6)
    baseline = 0.1 + 0.55 * _sigmoid(1.5 * risk - 0.5)
    selection = 0.6 * x[3] + 0.6 * x[0] + advantaged - 0.5

    rules: str | None = _FIELD_RULES
    subgroup = ((x[0] > 0.3) & (x[10] == 1)) | ((x[1] <= -0.5) & (x[2] > 0))
    if scenario == "null":
        subgroup = np.zeros(n, dtype=bool)
        rules = None
    elif scenario == "factor":
        levels = list(string.ascii_lowercase[:20])
        helped = sorted(truth.choice(levels, 6, replace=False))
        x += [people.choice(levels, n), people.choice([f"site{k:02}" for k in range(40)], n)]
        subgroup = np.isin(x[20], helped)
        rules = "x20 in [" + ", ".join(f'"{level}"' for level in helped) + "]"

    effect = 0.03 + 0.2 * subgroup
    if scenario == "weak":
        effect = effect / 2
    elif scenario == "three-groups":
        harmed = ~subgroup & (x[7] > 0.25)
        effect = 0.2 * subgroup - np.minimum(0.2, baseline) * harmed
    elif scenario == "smooth":
        # The index is symmetric about 0, so the population's average effect is exactly 0.1.
        index = 0.8 * x[0] - 0.5 * x[1] + 0.3 * x[2]
        effect = 0.1 + 0.15 * np.tanh(index)
        subgroup = index > 0
        rules = None

    x += [*people.standard_normal((width - fewest, n))]
    frame = pd.DataFrame({f"x{j}": column for j, column in enumerate(x)})
    return _Population(frame, baseline, effect, subgroup, rules, selection)
