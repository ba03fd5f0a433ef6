"""The P-spline cross-basis, and its penalties."""

from dataclasses import replace

import numpy as np

from dgps import Exposure
from dgps.families import Array
from estimators.regression.penalised import PenalisedTerm
from estimators.splines.bases import P_SPLINE_MARGIN, Basis, p_spline
from estimators.splines.crossbasis import CrossBasis
from estimators.splines.margins import LagKind, Margin


def _diagonalise(count: int, drop: int) -> tuple[Array, Array]:
    """The second-difference penalty without its first `drop` columns: eigenvalues up to 1."""
    differences = np.diff(np.eye(count), 2, axis=0)[:, drop:]
    values, vectors = np.linalg.eigh(differences.T @ differences)
    values[: 2 - drop] = 0
    return values / (values[-1] or 1.0), vectors


def _late_columns(lag_df: int, share: float) -> int:
    """How many lag columns a ridge shrinks. At least two, so that no line is unpenalised."""
    return min(max(int(share * lag_df + 1e-9), 2), lag_df) if share else 0


def _value_margin(series: Array, value_df: int) -> tuple[Basis, Array]:
    """The basis, and its penalty's diagonal. One column is a straight line."""
    if value_df == 1:
        return lambda x: (x[:, None] - series.mean()) / series.std(), np.zeros(1)
    splines = p_spline(series.min(), series.max(), value_df + 1)
    eigenvalues, rotation = _diagonalise(value_df + 1, 1)
    return lambda x: splines(x)[:, 1:] @ rotation, eigenvalues


def _spanning(values: Array, count: int, if_few: LagKind) -> Margin:
    """The margin that spans `count` P-splines over the values."""
    low, high = float(values.min()), float(values.max())
    if count < 4:
        return Margin(if_few, (), low, high)
    margin = P_SPLINE_MARGIN * (high - low)
    inner = np.linspace(low - margin, high + margin, count - 2)[1:-1]
    return Margin("bspline", tuple(inner), low, high, degree=3)


def term(exposure: Exposure, value_df: int, lag_df: int, lag_ridge: float) -> PenalisedTerm:
    """Each margin is rotated to its penalty's eigenvectors, which makes those two diagonal."""
    lags = np.array(exposure.lags, dtype=np.float64)
    lag_df = min(lag_df, len(lags))
    lag = np.eye(lag_df) if lag_df < 4 else p_spline(lags[0], lags[-1], lag_df)(lags)
    (value, a), (b, rotation) = _value_margin(exposure.series, value_df), _diagonalise(lag_df, 0)
    margins = (
        _spanning(exposure.series, value_df + 1, "linear"),
        replace(_spanning(lags, lag_df, "integer"), intercept=True),
    )
    basis = CrossBasis(value, lag @ rotation, margins)
    late = rotation[lag_df - _late_columns(lag_df, lag_ridge) :]
    ridge = np.kron(np.eye(value_df), late.T @ late).astype(np.float64)
    penalties = [np.diag(np.repeat(a, lag_df)), np.diag(np.tile(b, value_df)), ridge]
    return PenalisedTerm(basis, basis.design(exposure), penalties)
