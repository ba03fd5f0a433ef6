"""An estimator of your own: a quasi-Poisson model, polynomial in exposure and free in lag."""

from dataclasses import dataclass

import numpy as np

from dgps import Dataset
from estimators import Effects, Estimate, Estimator, Fitted


def powers(x: np.ndarray, degree: int) -> np.ndarray:
    return ((x[..., None] - 20) / 10) ** np.arange(1, degree + 1)


class Polynomial(Estimator):
    degree: int = 3

    def refusal(self, data: Dataset) -> str | None:
        """Whatever `fit` would ignore must be refused here."""
        if len(data.exposures) > 1 or data.covariates:
            return "it takes one exposure and no covariates"
        return None if data.family in ("poisson", "quasipoisson") else "it takes counts only"

    def fit(self, data: Dataset, seed: int) -> Fitted:
        (exposure,) = data.exposures.values()
        design = np.c_[np.ones(data.n), powers(exposure.history, self.degree).reshape(data.n, -1)]
        y, offset = data.outcome, 0 if data.offset is None else data.offset
        mean = y + 0.5
        for _ in range(12):  # iteratively reweighted least squares
            inverse = np.linalg.inv(design.T * mean @ design)
            beta = inverse @ design.T @ (mean * (np.log(mean) - offset) + y - mean)
            mean = np.exp(design @ beta + offset)
        dispersion = np.sum((y - mean) ** 2 / mean) / (data.n - len(beta))
        return PolynomialFit(self.degree, beta[1:], dispersion * inverse[1:, 1:])


@dataclass
class PolynomialFit(Fitted):
    degree: int
    beta: np.ndarray
    covariance: np.ndarray

    def estimate(self, rows: np.ndarray) -> Estimate:
        variance = np.sum(rows @ self.covariance * rows, axis=-1)
        return Estimate.normal(rows @ self.beta, np.sqrt(variance))

    def effects(self, exposure: str, grid: np.ndarray, reference: float) -> Effects:
        lags = len(self.beta) // self.degree
        contrast = powers(grid, self.degree) - powers(np.array(reference), self.degree)
        rows = np.einsum("lk,gd->glkd", np.eye(lags), contrast).reshape(len(grid), lags, -1)
        return Effects(cumulative=self.estimate(rows.sum(axis=1)), surface=self.estimate(rows))
