"""Estimating the size of a negative binomial, whose variance is mu + mu^2 / size."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import optimize

from dgps import Dataset, Family
from estimators.regression.columns import Columns
from estimators.regression.pilot import pilot_fit, pilot_surface
from estimators.regression.working import log_likelihood

LOG_SIZES = (np.log(1e-3), np.log(1e7))
"""The bounds. Counts that vary no more than Poisson ones get the upper."""


def with_size(data: Dataset, size: float) -> Dataset:
    return replace(data, family=Family.NEGATIVE_BINOMIAL.with_size(size))


def best_size(data: Dataset, criterion: Callable[[Dataset], float], tolerance: float) -> Dataset:
    """The data with the size that minimises `criterion` - 2 (the saturated log-likelihood).

    If the criterion is a fit's deviance, that is maximum likelihood. The search is over log(size).
    """

    def objective(log_size: float) -> float:
        sized = with_size(data, np.exp(log_size))
        return float(criterion(sized) - 2 * log_likelihood(sized, 0.0))

    with warnings.catch_warnings(action="ignore"):
        best = optimize.minimize_scalar(objective, bounds=LOG_SIZES, options={"xatol": tolerance})
    return with_size(data, np.exp(best.x))


def pilot_size(data: Dataset, covariates: Columns) -> float:
    """By the pilot model's restricted likelihood, which allows for the columns that it fits."""
    surface, start = pilot_surface(data), None

    def restricted(sized: Dataset) -> float:
        nonlocal start
        fit = pilot_fit(sized, covariates, surface, start)
        start = fit.predictor if np.ptp(fit.predictor - data.offsets) < 15 else None
        return fit.deviance + fit.log_determinant

    return best_size(data, restricted, 0.01).family.size
