"""The tail: as many lags again beyond the user's last, read from the same series.

An effect that outlasts the lags is otherwise left in the noise, where it biases the estimate.
"""

import numpy as np

from dgps import Exposure
from dgps.dataset import MAX_LAG, MAX_LAGGED_VALUES
from dgps.families import Array

FEWEST_LAGS = 4
LEAST_KNOWN = 0.9
"""The least share of the tail's values that the data must hold."""
_COLUMNS = 4


def with_tail(exposure: Exposure, times: Array | None) -> Exposure | None:
    """The exposure with its tail; None unless the rows' histories are of one series in time.

    A value that no row's history holds, as at the start, is taken from the next time that has one.
    """
    lags, count = exposure.lags, len(exposure.lags)
    if times is None or count < FEWEST_LAGS or lags[-1] + count > MAX_LAG:
        return None
    steps = np.round(times - times.min())
    if (
        np.abs(times - times.min() - steps).max() > 1e-6
        or 2 * count * len(steps) > MAX_LAGGED_VALUES
    ):
        return None
    # Long gaps are closed up, as far as leaves every row's lags and tail in place.
    distinct, where = np.unique(steps, return_inverse=True)
    ends = (
        np.cumsum(np.diff(distinct, prepend=-np.inf).clip(max=2 * count)).astype(np.intp)[where] - 1
    )
    series = np.full(ends.max() + 1, np.nan)
    for lag in range(count):
        series[ends - lag] = exposure.series[exposure.ends - lag]
    if any(
        (series[ends - lag] != exposure.series[exposure.ends - lag]).any() for lag in range(count)
    ):
        return None
    is_known = ~np.isnan(series)
    if np.mean([is_known[ends - lag].mean() for lag in range(count, 2 * count)]) < LEAST_KNOWN:
        return None
    known = np.flatnonzero(is_known)
    filled = series[known[np.searchsorted(known, np.arange(len(series)))]]
    return Exposure(filled, ends, range(lags.start, lags.stop + count))


def tail_basis(count: int) -> Array:
    """Straight lines between a few of the tail's `count` lags, closest at the first."""
    knots = np.unique(np.round((count - 1) * np.linspace(0, 1, _COLUMNS) ** 1.5))
    return np.column_stack(
        [np.interp(np.arange(count), knots, unit) for unit in np.eye(len(knots))]
    )
