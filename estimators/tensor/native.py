"""The tensor product's columns and its three penalties.

Two penalise curvature along the exposure and along the lag. The third shrinks what those leave
free, the surfaces a x + b lag + c x lag (Marra and Wood 2011), so that REML can remove an effect.
"""

import numpy as np

from dgps import Exposure
from dgps.dataset import used_values
from dgps.families import Array
from estimators.regression.penalised import PenalisedTerm
from estimators.splines.crossbasis import CrossBasis
from estimators.splines.cubic import cardinal_spline, curvature_axes
from estimators.splines.margins import Margin


def _shrinkage(column_means: Array, is_free: np.ndarray) -> Array:
    """The third penalty: the squared length of a surface's projection on the free ones.

    Every surface is first shifted to a mean of 0 over the data, which sets its constant, the first
    coefficient. That one then plays no part, and gets a penalty of its own.
    """
    centring = np.eye(len(column_means))
    centring[0] -= column_means / column_means[0]
    projections = np.linalg.qr(centring[:, np.flatnonzero(is_free)[1:]])[0].T @ centring
    penalty: Array = projections.T @ projections
    penalty[0, 0] = 1
    return penalty


def term(exposure: Exposure, value_knots: int, lag_knots: int) -> PenalisedTerm:
    """Knots are at quantiles of the distinct values. Margins are on their penalties' axes."""
    values, lags = np.unique(used_values(exposure)), np.array(exposure.lags, dtype=np.float64)
    by_value, by_lag = (
        np.quantile(distinct, np.linspace(0, 1, min(count, len(distinct))))
        for distinct, count in ((values, value_knots), (lags, lag_knots))
    )
    (a, value_axes), (b, lag_axes) = curvature_axes(by_value), curvature_axes(by_lag)
    spline = cardinal_spline(by_value)
    margins = (
        Margin("natural", tuple(by_value[1:-1]), by_value[0], by_value[-1]),
        Margin("natural", tuple(by_lag[1:-1]), by_lag[0], by_lag[-1], intercept=True),
    )
    lag = cardinal_spline(by_lag)(lags) @ lag_axes
    basis = CrossBasis(lambda x: spline(x) @ value_axes, lag, margins)
    design, along_value, along_lag = (
        basis.design(exposure),
        np.repeat(a, len(b)),
        np.tile(b, len(a)),
    )
    shrinkage = _shrinkage(design.mean(axis=0), along_value + along_lag == 0)
    # A function of the lag alone adds the same to every row, which the intercept does.
    design[:, : len(b)] = 0
    return PenalisedTerm(
        basis, design, [np.diag(along_value / a[-1]), np.diag(along_lag / b[-1]), shrinkage]
    )
