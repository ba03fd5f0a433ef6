"""Estimating the size of a negative binomial, whose variance is mu + mu^2 / size."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy

from dgps import Dataset, Family
from dgps.families import Array
from estimators.regression.columns import Columns
from estimators.regression.pilot import pilot_fit, pilot_surface
from estimators.regression.working import saturated_log_likelihood

LOG_SIZES = (np.log(1e-3), np.log(1e7))
"""The bounds. Counts that vary no more than Poisson ones get the upper."""


def with_size(data: Dataset, size: float) -> Dataset:
    return replace(data, family=Family.NEGATIVE_BINOMIAL.with_size(size))


def best_size(outcome: Array, criterion: Callable[[Family], float], tolerance: float) -> Family:
    """The family whose size minimises `criterion` - 2 (the saturated log-likelihood).

    If the criterion is a fit's deviance, that is maximum likelihood. The search is over log(size).
    """

    def objective(log_size: float) -> float:
        family = Family.NEGATIVE_BINOMIAL.with_size(np.exp(log_size))
        return criterion(family) - 2 * saturated_log_likelihood(family, outcome)

    with warnings.catch_warnings(action="ignore"):
        best = scipy.optimize.minimize_scalar(
            objective, bounds=LOG_SIZES, options={"xatol": tolerance}
        )
    return Family.NEGATIVE_BINOMIAL.with_size(np.exp(best.x))


def pilot_size(data: Dataset, covariates: Columns) -> float:
    """By the pilot model's restricted likelihood, which allows for the columns that it fits."""
    surface, start = pilot_surface(data), None

    def restricted(family: Family) -> float:
        nonlocal start
        fit = pilot_fit(replace(data, family=family), covariates, surface, start)
        start = fit.predictor if np.ptp(fit.predictor - data.offsets) < 15 else None
        return fit.deviance + fit.information.log_determinant

    return best_size(data.outcome, restricted, 0.01).size
