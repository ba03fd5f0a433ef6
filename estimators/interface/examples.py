"""Small datasets for checking and warming up estimators."""

import warnings
from dataclasses import replace

import numpy as np

from dgps import Covariate, Dataset, Exposure
from estimators.interface.base import Estimator


def example(names: tuple[str, ...], lags: range, rise: float = 0.4) -> Dataset:
    """600 counts. Only the first exposure has an effect: `rise` in all, from 15 to 25."""
    rng = np.random.default_rng(0)
    exposures = {k: Exposure.from_series(rng.uniform(10, 30, 600 + lags[-1]), lags) for k in names}
    effect = rise / 10 * (exposures[names[0]].history - 20).mean(axis=1)
    return Dataset(rng.poisson(50 * np.exp(effect)).astype(np.float64), exposures)


def fit_example(estimator: Estimator, covariates: bool = False) -> None:
    data = example(("x",), range(5))
    if covariates:
        smooth = Covariate(np.resize(np.arange(4.0), data.n), "smooth")
        trend = Covariate(np.arange(float(data.n)), "trend", df=20)
        data = replace(data, covariates={"u": smooth, "t": trend})
    # A warm-up has too few iterations to converge.
    with warnings.catch_warnings(action="ignore"):
        estimator.fit(data, 0).effects("x", np.array([15.0, 25.0]), 20.0)
