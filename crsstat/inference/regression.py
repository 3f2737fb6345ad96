"""A fitted γ regression."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import expit

from crsstat.inference.estimates import inference_table

GAMMAS = ("gamma0", "gamma1", "gamma2")


@dataclass(frozen=True)
class Regression:
    """Coefficients in the order γ0, γ1, γ2, intercept, covariates.

    `aliased` terms repeat others and count as zero. `separated` ones have no finite
    estimate, and their large values serve only to predict. `penalised` says that the
    paper's normal prior was used. `df` is infinite for normal inference. `model` names it,
    unless it is the plain logit or linear model. Pooled coefficients have `each_df` of their own.
    """

    names: tuple[str, ...]
    values: np.ndarray
    covariance: np.ndarray
    df: float
    df_resid: int
    aliased: tuple[str, ...] = ()
    separated: tuple[str, ...] = ()
    penalised: bool = False
    model: str = ""
    each_df: tuple[float, ...] = ()

    @property
    def reported(self) -> np.ndarray:
        """Which coefficients have an estimate."""
        return ~np.isin(self.names, self.aliased + self.separated)

    def without_errors(self) -> Regression:
        """The coefficients alone, for rows that also chose the subgroup."""
        return replace(self, covariance=np.full_like(self.covariance, np.nan))

    def cov_params(self) -> pd.DataFrame:
        """The covariance, with NaN for terms that have no estimate."""
        values = np.where(np.outer(self.reported, self.reported), self.covariance, np.nan)
        return pd.DataFrame(values, index=list(self.names), columns=list(self.names))

    def table(self, alpha: float) -> pd.DataFrame:
        """A row for each coefficient."""
        values = np.where(self.reported, self.values, np.nan)
        errors = np.sqrt(np.maximum(np.diag(self.cov_params()), 0))
        df = np.array(self.each_df) if self.each_df else self.df
        return inference_table(values, errors, df, alpha).set_axis(list(self.names))

    def modelled_effect(self, covariates: np.ndarray | None, selected: np.ndarray) -> np.ndarray:
        """Treated minus control for each row. Only the logit needs the covariates."""
        gamma0, gamma1, gamma2, intercept = self.values[:4]
        shift = gamma0 + gamma2 * selected
        if covariates is None:
            return np.asarray(shift)
        baseline = intercept + covariates @ self.values[4:] + gamma1 * selected
        return np.asarray(expit(baseline + shift) - expit(baseline))
