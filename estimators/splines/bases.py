"""Marginal bases. Each is a function from values (N,) to columns (N, df)."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from dgps.families import Array
from estimators.splines.b_splines import BSplines

Basis = Callable[[Array], Array]

RANK_TOLERANCE = 1e-7
P_SPLINE_MARGIN = 0.001


class Natural:
    """Natural cubic splines: no curvature at the boundary knots, and straight beyond them."""

    def __init__(self, inner: Array, low: float, high: float, intercept: bool) -> None:
        self.ends, self.knots = np.array([low, high]), np.r_[[low] * 4, np.sort(inner), [high] * 4]
        self.first = 0 if intercept else 1
        curvature = BSplines.at(self.ends, self.knots, 3, 2).dense()[:, self.first :]
        # The columns are the B-splines but two, with those near the ends mixed to end straight.
        self.mixed = np.union1d([0, 1], np.flatnonzero(curvature.any(axis=0)))
        self.mixing = np.linalg.qr(curvature.T[self.mixed], mode="complete")[0]

    def _b_splines(self, values: Array) -> BSplines:
        inside = np.clip(values, *self.ends)
        splines = BSplines.at(inside, self.knots, 3)
        if (outside := values != inside).any():
            slopes = BSplines.at(inside[outside], self.knots, 3, 1).heights
            splines.heights[outside] += (values - inside)[outside, None] * slopes
        return splines

    def __call__(self, values: Array) -> Array:
        columns = self._b_splines(values).dense()[:, self.first :]
        columns[:, self.mixed] = columns[:, self.mixed] @ self.mixing
        return np.ascontiguousarray(columns[:, 2:])

    def sparse(self, values: Array) -> sparse.csr_array:
        """The same columns, at a cost that does not grow with their number."""
        splines = self._b_splines(values).sparse()[:, self.first :]
        combinations = sparse.eye_array(splines.shape[1], format="lil")
        combinations[np.ix_(self.mixed, self.mixed)] = self.mixing
        return (splines @ combinations.tocsr()[:, 2:]).sorted_indices()


def quantile_spline(values: Array, df: int, intercept: bool = False) -> Natural:
    """Inner knots at quantiles. Tied knots are merged, so there may be fewer than df columns."""
    knots = np.unique(np.quantile(np.sort(values), np.linspace(0, 1, df + 1 - intercept)))
    return Natural(knots[1:-1], knots[0], knots[-1], intercept)


def quantile_b_splines(values: Array, df: int, degree: int) -> Callable[[Array], sparse.csr_array]:
    """B-splines without the first, with inner knots at quantiles, as in R's `bs`."""
    degree = min(degree, df)
    knots = np.unique(np.quantile(values, np.linspace(0, 1, df - degree + 2)))
    padded = np.pad(knots, degree, "edge")
    return lambda x: BSplines.at(x, padded, degree).sparse()[:, 1:]


def harmonics(days: Array, df: int) -> Array:
    """cos(2 pi k days / 365.25) and the sine of that, for k = 1 to df / 2."""
    angles = 2 * np.pi * np.outer(days / 365.25 % 1, np.arange(1, df // 2 + 1))
    columns = np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(len(days), df)
    # A harmonic that vanishes at all the times must not pass for a column, through rounding.
    return np.where(np.abs(columns) < 1e-9, 0, columns)


def exposure_spline(series: Array, df: int) -> Basis:
    """Equally spaced knots over the range of the series, and no intercept."""
    low, high = series.min(), series.max()
    return Natural(np.linspace(low, high, df + 1)[1:-1], low, high, intercept=False)


def log_knots(lags: range, count: int) -> Array:
    """Knot i of k is the first lag plus exp(i (1 + log span) / (k + 1) - 1)."""
    return lags[0] + np.exp(np.arange(1, count + 1) * (1 + np.log(len(lags) - 1)) / (count + 1) - 1)


def lag_spline(lags: range, df: int) -> Array:
    """A natural spline with log-spaced knots and an intercept, (lags, df)."""
    if df == 1 or len(lags) == 1:
        return np.ones((len(lags), df))
    spline = Natural(log_knots(lags, df - 2), lags[0], lags[-1], intercept=True)
    return spline(np.array(lags, dtype=np.float64))


def p_spline(low: float, high: float, count: int) -> Basis:
    """Cubic B-splines on equal steps over the range widened by 0.1%; they decay beyond it."""
    margin = P_SPLINE_MARGIN * (high - low)
    # Three more at each end, which are left out, let the others be right down to their zeros.
    knots = low - margin + (high - low + 2 * margin) / (count - 3) * np.arange(-6, count + 4)
    return lambda values: BSplines.at(values.clip(knots[3], knots[-4]), knots, 3).dense()[:, 3:-3]


def whitener(columns: Array) -> Array | None:
    """A matrix that makes the columns orthonormal, or None if they are not of full rank."""
    _, singular, rotation = np.linalg.svd(np.linalg.qr(columns, mode="r"), full_matrices=False)
    if len(singular) < columns.shape[1] or singular[-1] <= RANK_TOLERANCE * singular[0]:
        return None
    return rotation.T / singular
