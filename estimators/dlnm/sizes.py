"""The natural-spline margins of a cross-basis, and the largest df that the data identify."""

import numpy as np

from dgps import Exposure
from dgps.dataset import used_values
from dgps.families import Array
from estimators.splines.bases import Basis, exposure_spline, lag_spline, log_knots, whitener
from estimators.splines.margins import Margin

# Both margins are made orthonormal. That leaves the fit as it is, and keeps the normal equations
# accurate where log-spaced knots make the lag basis ill-conditioned.


def orthonormal(raw: Basis, values: Array) -> Basis | None:
    """The basis, centred and orthonormal over `values`; None if it is not of full rank there."""
    columns = raw(values)
    centre = columns.mean(axis=0)
    white = whitener(columns - centre) if columns.size else None
    return None if white is None else lambda x: (raw(x) - centre) @ white


def value_basis(exposure: Exposure, df: int) -> Basis | None:
    """The exposure margin, or None if the exposure has too few distinct values for it."""
    series = exposure.series
    return orthonormal(exposure_spline(series, df), series) if np.ptp(series) else None


def value_columns(exposure: Exposure, df: int) -> Array | None:
    """`value_basis` at the exposure's series, for which the spline is evaluated only once."""
    if not np.ptp(series := exposure.series):
        return None
    columns = exposure_spline(series, df)(series)
    transform = orthonormal(np.asarray, columns)
    return transform(columns) if transform else None


def lag_basis(exposure: Exposure, df: int) -> Array | None:
    """The lag margin, (lags, df), or None if it is not of full rank."""
    raw = lag_spline(exposure.lags, df)
    white = whitener(raw)
    return None if white is None else raw @ white


def natural_margins(exposure: Exposure, value_df: int, lag_df: int) -> tuple[Margin, Margin]:
    """The description of `value_basis` and `lag_basis`."""
    low, *knots, high = np.linspace(exposure.series.min(), exposure.series.max(), value_df + 1)
    value, lags = Margin("natural", tuple(knots), low, high), exposure.lags
    if lag_df == 1:
        return value, Margin("strata", (), lags[0], lags[-1], intercept=True)
    lag_knots = tuple(log_knots(lags, lag_df - 2))
    return value, Margin("natural", lag_knots, lags[0], lags[-1], intercept=True)


def largest_value_df(exposure: Exposure, wanted: int) -> int:
    """`wanted`, or less if the exposure has too few distinct values: an indicator gets 1."""
    values = np.unique(used_values(exposure))
    for df in range(min(wanted, len(values) - 1), 1, -1):
        if orthonormal(exposure_spline(exposure.series, df), values):
            return df
    return 1


def attainable(exposure: Exposure, df: int) -> tuple[int, int]:
    """Degrees of freedom in exposure and in lag: `df`, or the most that each margin allows."""
    return largest_value_df(exposure, df), min(df, len(exposure.lags))
