"""Building blocks of true surfaces."""

import numpy as np
from scipy.special import expit

from dgps.families import Array


def rise(x: Array, centre: float, width: float) -> Array:
    """A logistic step from 0 to 1. With a negative width it falls."""
    return expit((x - centre) / width)


def bump(x: Array, centre: float, width: float) -> Array:
    """exp(-((x - centre) / width)^2 / 2)."""
    return np.exp(-0.5 * ((x - centre) / width) ** 2)


def decay(lags: Array, scale: float) -> Array:
    """Weights over the lags that fall as exp(-lag / scale) and sum to 1."""
    weights = np.exp(-lags / scale)
    return weights / weights.sum()


def peak(lags: Array, centre: float, width: float) -> Array:
    """Weights over the lags in the shape of `bump` that sum to 1."""
    weights = bump(lags, centre, width)
    return weights / weights.sum()
