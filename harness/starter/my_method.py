"""An estimator of your own: least squares on log counts, polynomial in exposure, free in lag."""

from dataclasses import dataclass

import numpy as np

from dgps import Dataset
from estimators import Effects, Estimate, Estimator, Fitted


def powers(x: np.ndarray, degree: int) -> np.ndarray:
    return ((x[..., None] - 20) / 10) ** np.arange(1, degree + 1)


class Polynomial(Estimator):
    degree: int = 3

    def refusal(self, data: Dataset) -> str | None:
        return None if len(data.exposures) == 1 else "it takes one exposure"

    def fit(self, data: Dataset, seed: int) -> Fitted:
        (exposure,) = data.exposures.values()
        design = powers(exposure.history, self.degree).reshape(data.n, -1)
        design -= design.mean(axis=0)
        y = np.log(data.outcome + 0.5)
        inverse = np.linalg.inv(design.T @ design)
        beta = inverse @ design.T @ y
        return PolynomialFit(self.degree, beta, inverse * np.var(y - design @ beta))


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
