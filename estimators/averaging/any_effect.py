"""A test of the hypothesis that an exposure has no effect, at any value or lag.

It does not use the shrunken estimate. Its statistic is the sum of exp(0.3 z^2) over simple
surfaces, half of them lines, where z is each one's estimate over its standard error. Under no
effect the z's are jointly normal with known correlations, which gives the p value by simulation.

Serial noise is estimated again for it, with no effect in the model. A fitted surface takes up some
of the noise's slow swings, which would nearly double the rate of false alarms.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp

from estimators.averaging.mixing import allot
from estimators.quadratic.marginal import Marginal
from estimators.quadratic.tables import Table
from estimators.shapes.prior import axes_of, lag_axis, lines, value_axis

_SURFACES, _SIMULATIONS, _SHARPNESS = 200, 4999, 0.3


def tested(
    table: Table, likelihood: Marginal, under_null_noise: Callable[[], Marginal] | None
) -> float:
    """The p value. The likelihood `under_null_noise` is not needed where that is below 0.001."""
    first = p_value(table, likelihood)
    return first if first < 0.001 or not under_null_noise else p_value(table, under_null_noise())


def p_value(table: Table, likelihood: Marginal) -> float:
    """From 1 / 5,000 to 1. It does not depend on the fit's seed."""
    rng, lag, surfaces = np.random.default_rng(0), lag_axis(table), []
    for value in (value_axis(table, lines(table)), axes_of(table)[0]):
        g, h = (axis.shapes[allot(axis.chances, _SURFACES, rng)] for axis in (value, lag))
        surfaces.append((g[:, :, None] * h[:, None]).reshape(_SURFACES, -1))
    columns = np.concatenate(surfaces)
    covariance = columns @ likelihood.gram @ columns.T
    variances = covariance.diagonal()
    units = np.where(variances > 1e-12 * abs(variances).max(), variances, np.inf) ** -0.5
    sizes, axes = np.linalg.eigh(covariance * np.outer(units, units))
    root = axes[:, sizes > 1e-6] * np.sqrt(sizes[sizes > 1e-6])
    simulated = rng.standard_normal((_SIMULATIONS, root.shape[1])) @ root.T
    z = np.vstack([units * (columns @ likelihood.score), simulated])
    statistics = logsumexp(_SHARPNESS * z**2, axis=1)
    return float(np.mean(statistics >= statistics[0]))
