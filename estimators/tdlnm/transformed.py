"""The paper's model for counts, which is Gaussian on log(1 + y), with a linear trend."""

import warnings

import numpy as np

from dgps import Dataset
from dgps.families import Array
from estimators.interface.soundness import Unsound

_SMALL_COUNTS = 0.1
"""Beyond this mean of 1 / (1 + y), which is a count of about 10, the transformation misleads."""


def transformed_response(data: Dataset) -> Array:
    """log(1 + y) for counts; a Gaussian outcome stays as it is. Both are net of the offset."""
    if not data.family.counts:
        return data.outcome - data.offsets
    if np.mean(1 / (1 + data.outcome)) > _SMALL_COUNTS:
        warnings.warn(
            "log(1 + y) distorts effects on counts this small; use the native engine with "
            "log1p = false",
            Unsound,
            stacklevel=1,
        )
    return np.log1p(data.outcome) - data.offsets


def time_index(data: Dataset) -> Array | None:
    """The paper's linear trend, where counts form one unbroken series that has no other trend."""
    series = all(len(x.lags) > 1 and (np.diff(x.ends) == 1).all() for x in data.exposures.values())
    trend = any(covariate.kind == "trend" for covariate in data.covariates.values())
    return np.linspace(-1, 1, data.n) if data.family.counts and series and not trend else None
