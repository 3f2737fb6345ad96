"""The paper's regression, vx + γ0 T + γ1 A + γ2 TA, on the test rows."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from crsstat.effects.estimates import inference_table
from crsstat.effects.posterior import logistic_mode
from crsstat.study.design import Matrix

GAMMAS = ("gamma0", "gamma1", "gamma2")
# On standardised columns, a model-based error above this means that no finite estimate exists.
_DIVERGED = 100.0


@dataclass(frozen=True)
class Regression:
    """Coefficients in the order γ0, γ1, γ2, intercept, covariates.

    `aliased` terms repeat others and count as zero. `separated` ones have no finite
    estimate, and their large values serve only to predict. `penalised` says that the
    paper's normal prior was used. `df` is infinite for normal inference.
    """

    names: tuple[str, ...]
    values: np.ndarray
    covariance: np.ndarray
    df: float
    df_resid: int
    aliased: tuple[str, ...] = ()
    separated: tuple[str, ...] = ()
    penalised: bool = False

    @property
    def reported(self) -> np.ndarray:
        """Which coefficients have an estimate."""
        return ~np.isin(self.names, self.aliased + self.separated)

    def cov_params(self) -> pd.DataFrame:
        """The covariance, with NaN for terms that have no estimate."""
        values = np.where(np.outer(self.reported, self.reported), self.covariance, np.nan)
        return pd.DataFrame(values, index=list(self.names), columns=list(self.names))

    def table(self, alpha: float) -> pd.DataFrame:
        """A row for each coefficient."""
        values = np.where(self.reported, self.values, np.nan)
        errors = np.sqrt(np.maximum(np.diag(self.cov_params()), 0))
        return inference_table(values, errors, self.df, alpha).set_axis(list(self.names))

    def modelled_effect(self, covariates: np.ndarray | None, selected: np.ndarray) -> np.ndarray:
        """Treated minus control for each row. Only the logit needs the covariates."""
        gamma0, gamma1, gamma2, intercept = self.values[:4]
        shift = gamma0 + gamma2 * selected
        if covariates is None:
            return np.asarray(shift)
        baseline = intercept + covariates @ self.values[4:] + gamma1 * selected
        return np.asarray(expit(baseline + shift) - expit(baseline))


def fit_gamma(
    covariates: Matrix,
    outcome: np.ndarray,
    treated: np.ndarray,
    selected: np.ndarray,
    family: str,
    weights: np.ndarray,
    clusters: np.ndarray | None,
) -> Regression:
    """Fit by statsmodels, with HC1 or cluster-robust errors."""
    names = _names(covariates)
    design, back = _standardised(covariates, treated, selected)
    kept = _estimable(design, treated, selected)
    design, weights = design[:, kept], weights / weights.mean()
    clusters = None if clusters is None else pd.factorize(clusters)[0]

    binary, diverged = family == "binomial", np.zeros(len(kept), dtype=bool)
    cells = 2 * selected + treated
    penalised = binary and any(np.ptp(outcome[cells == cell]) == 0 for cell in np.unique(cells))
    start = None
    if binary and not penalised:
        faint = 1e-9 * np.eye(len(kept))
        mode = logistic_mode(design, outcome, faint, weights=weights, tolerance=1e-10)
        diverged = np.diag(np.linalg.inv(mode.curvature)) > _DIVERGED**2
        penalised, start = bool(diverged[kept < 3].any()), mode.coefficients
    if penalised:
        diverged[:] = False
        values, covariance = _with_prior(design, outcome, weights, clusters)
    else:
        values, covariance = _by_statsmodels(design, outcome, weights, clusters, start)

    back = back[:, kept]
    covariance = back @ covariance @ back.T
    separated = kept[diverged]
    if len(separated):
        # Undoing the centring may or may not carry the divergence into the intercept.
        reach = back[3] @ np.linalg.inv(mode.curvature) @ back[3]
        separated = (
            np.setdiff1d(separated, [3]) if reach < _DIVERGED**2 else np.union1d(separated, [3])
        )
    return Regression(
        names=names,
        values=back @ values,
        covariance=covariance,
        df=np.inf if clusters is None else float(clusters.max()),
        df_resid=len(outcome) - len(kept),
        aliased=tuple(name for position, name in enumerate(names) if position not in kept),
        separated=tuple(names[position] for position in separated),
        penalised=penalised,
    )


def _estimable(design: np.ndarray, treated: np.ndarray, selected: np.ndarray) -> np.ndarray:
    """The positions of linearly independent columns.

    A covariate that repeats the subgroup gives way to it. The treatment comes last, so
    that it gets no estimate where the covariates settle it.
    """
    gram = design.T @ design
    every_cell = len(np.unique(2 * selected + treated)) == 4
    order = [3, 1, *range(4, len(gram)), 0, *([2] if every_cell else [])]
    factor = np.zeros((len(gram), 0))
    kept: list[int] = []
    for position in order:
        residual = gram[:, position] - factor @ factor[position]
        room = len(kept) < len(design) - 3 or position < 4
        if room and residual[position] > 1e-10 * gram[position, position]:
            factor = np.column_stack([factor, residual / np.sqrt(residual[position])])
            kept.append(position)
    return np.sort(kept)


def _small_sample_factor(design: np.ndarray, clusters: np.ndarray | None) -> float:
    n, k = design.shape
    if clusters is None:
        return n / max(n - k, 1)
    groups = clusters.max() + 1
    return float(groups / (groups - 1) * (n - 1) / max(n - k, 1))


def _by_statsmodels(
    design: np.ndarray,
    outcome: np.ndarray,
    weights: np.ndarray,
    clusters: np.ndarray | None,
    logit_start: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    from statsmodels.genmod.families import Binomial
    from statsmodels.genmod.generalized_linear_model import GLM
    from statsmodels.regression.linear_model import WLS

    # GLM answers a request for HC1 with HC0, so the factor is applied here for both models.
    errors: dict[str, Any] = {"cov_type": "HC0"}
    if clusters is not None:
        errors = {"cov_type": "cluster", "cov_kwds": {"groups": clusters, "use_correction": False}}
    with warnings.catch_warnings():
        # Separation is handled above, and weighted cluster errors are checked against R.
        warnings.simplefilter("ignore")
        if logit_start is None:
            fit = WLS(outcome, design, weights=weights, hasconst=True).fit(**errors)
        else:
            model = GLM(outcome, design, family=Binomial(), var_weights=weights, hasconst=True)
            fit = model.fit(start_params=logit_start, maxiter=2, **errors)
    return fit.params, fit.cov_params() * _small_sample_factor(design, clusters)


def _with_prior(
    design: np.ndarray, outcome: np.ndarray, weights: np.ndarray, clusters: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The mode under the paper's N(0, I) prior, with a sandwich that counts the prior."""
    prior = np.eye(design.shape[1])
    mode = logistic_mode(design, outcome, prior, weights=weights)
    scores = design * (weights * (outcome - expit(design @ mode.coefficients)))[:, None]
    if clusters is not None:
        scores = pd.DataFrame(scores).groupby(clusters).sum().to_numpy()
    bread = np.linalg.inv(mode.curvature)
    meat = scores.T @ scores * _small_sample_factor(design, clusters) + prior
    return mode.coefficients, bread @ meat @ bread


def training_mode(
    covariates: Matrix,
    outcome: np.ndarray,
    treated: np.ndarray,
    selected: np.ndarray,
    family: str,
    weights: np.ndarray,
) -> pd.Series:
    """The coefficients' mode under an N(0, I) prior on the standardised covariates."""
    design, back = _standardised(covariates, treated, selected)
    prior, weights = np.eye(design.shape[1]), weights / weights.mean()
    if family == "binomial":
        values = logistic_mode(design, outcome, prior, weights=weights, tolerance=1e-4).coefficients
    else:
        prior[3, 3] = 0
        design *= np.sqrt(weights)[:, None]
        values = np.linalg.solve(design.T @ design + prior, (np.sqrt(weights) * outcome) @ design)
    return pd.Series(back @ values, index=list(_names(covariates)))


def _names(covariates: Matrix) -> tuple[str, ...]:
    reserved = (*GAMMAS, "Intercept")
    return (*reserved, *(f"`{name}`" if name in reserved else name for name in covariates.names))


def _standardised(
    covariates: Matrix, treated: np.ndarray, selected: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The full design, and the matrix that takes its coefficients back to the user's units.

    Standardising keeps dates and squared incomes from spoiling the arithmetic.
    """
    centre, spread = covariates.values.mean(axis=0), covariates.values.std(axis=0)
    spread = np.where(spread > 1e-12 * np.abs(centre), spread, np.inf)
    design = np.column_stack(
        [treated, selected, treated & selected, np.ones(len(treated)), covariates.values]
    )
    design[:, 4:] -= centre
    design[:, 4:] /= spread
    back = np.diag(np.concatenate([np.ones(4), 1 / spread]))
    back[3, 4:] = -centre / spread
    return design, back
