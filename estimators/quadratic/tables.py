"""A surface as a table of its values at knots of the exposure, by lag."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from dgps import Dataset, Exposure
from dgps.dataset import used_values
from dgps.families import Array
from dgps.subsets import Rows, histories
from estimators.quadratic.skew import LogScale
from estimators.quadratic.tail import tail_basis, with_tail
from estimators.splines.bases import Basis
from estimators.splines.crossbasis import CrossBasis
from estimators.splines.cubic import cardinal_spline

KNOTS = 26
_LAG_COLUMNS, _COLUMNS = 42, 2600
"""The most lag columns of one table, and the most columns of all of them."""


def _knots(values: Array) -> Array:
    """Knots evenly spaced in x + rank(x) / 2, where both x and its rank are scaled to [0, 1]."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) <= KNOTS:
        return distinct if len(distinct) > 1 else distinct + np.array([0.0, 1.0])
    rank = np.cumsum(counts) - counts / 2
    place = (distinct - distinct[0]) / np.ptp(distinct) + (rank - rank[0]) / np.ptp(rank) / 2
    return np.interp(np.linspace(0, 1.5, KNOTS), place, distinct)


def _lag_basis(lags: int, most: int) -> Array:
    """A column for each lag, or else straight lines between `most` lags, closest at the first."""
    if lags <= most:
        return np.eye(lags)
    steps = np.arange(most)
    knots = steps + np.round((lags - most) * (steps / (most - 1)) ** 2)
    return np.column_stack([np.interp(np.arange(lags), knots, unit) for unit in np.eye(most)])


def _most_lags(data: Dataset) -> int:
    return min(_LAG_COLUMNS, _COLUMNS // (KNOTS * len(data.exposures)))


def most_columns(data: Dataset) -> int:
    """An upper bound on the number of columns in all the exposures' tables."""
    return KNOTS * sum(min(len(x.lags), _most_lags(data)) for x in data.exposures.values())


@dataclass(frozen=True, eq=False)
class Table:
    """f(x, lag) = value(x) C lag', for coefficients C (knots, lag columns), laid out row by row.

    `value` interpolates between the `knots` by a natural spline, so C holds the surface's values.
    That spline is on any `log_scale`. The last `tail` of the exposure's lags are fitted, and are
    not reported.
    """

    exposure: Exposure
    knots: Array
    lag: Array
    log_scale: LogScale | None = None
    tail: int = 0

    @classmethod
    def for_each(cls, data: Dataset) -> dict[str, "Table"]:
        most = _most_lags(data)
        return {
            name: cls(x, _knots(used_values(x)), _lag_basis(len(x.lags), most))
            for name, x in data.exposures.items()
        }

    def on_log_scale_if_skewed(self) -> "Table":
        values = used_values(self.exposure)
        if (scale := LogScale.of(values)) is None:
            return self
        return replace(self, knots=scale.inverse(_knots(scale(values))), log_scale=scale)

    def with_tail(self, times: Array | None) -> "Table":
        """This table with a tail, if the rows at these `times` can give one."""
        if (longer := with_tail(self.exposure, times)) is None:
            return self
        lag = linalg.block_diag(self.lag, tail_basis(len(self.lag)))
        return replace(self, exposure=longer, lag=lag, tail=len(self.lag))

    @property
    def window(self) -> int:
        """The number of the user's lags."""
        return len(self.lag) - self.tail

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.knots), self.lag.shape[1]

    @property
    def middle(self) -> float:
        return float(self.knots[len(self.knots) // 2])

    @cached_property
    def places(self) -> Array:
        """The knots, scaled to run from 0 to 1."""
        return (self.knots - self.knots[0]) / np.ptp(self.knots)

    @cached_property
    def lag_places(self) -> Array:
        """The lags, scaled so that the user's run from 0 to 1."""
        return np.linspace(0, 1 + self.tail / max(self.window - 1, 1), len(self.lag))

    @cached_property
    def even_places(self) -> Array:
        """`places`, but on any `log_scale`."""
        knots = self.log_scale(self.knots) if self.log_scale else self.knots
        return (knots - knots[0]) / np.ptp(knots)

    @cached_property
    def value(self) -> Basis:
        return (self.log_scale.cardinal_spline if self.log_scale else cardinal_spline)(self.knots)

    @cached_property
    def reported(self) -> CrossBasis:
        """The cross-basis without the tail."""
        return CrossBasis(self.value, self.lag[: self.window])

    @cached_property
    def crossbasis(self) -> CrossBasis:
        return CrossBasis(self.value, self.lag)

    @cached_property
    def shares(self) -> Array:
        """The share of the exposure's values that is nearest each knot."""
        midpoints = (self.knots[1:] + self.knots[:-1]) / 2
        nearest = np.searchsorted(midpoints, used_values(self.exposure))
        return np.bincount(nearest, minlength=len(self.knots)) / len(nearest)

    @cached_property
    def from_lags(self) -> Array:
        """Least squares from values at each lag to the lag columns, (lags, columns)."""
        return np.asarray(np.linalg.pinv(self.lag).T, np.float64)

    def curves(self, coefficients: Array) -> Array:
        """The reported cumulative curves at the knots, for each row of `coefficients`."""
        return self.reported.curves(self.knots, self.middle, coefficients)

    def columns(self, rows: Rows | slice) -> Array:
        """The design on these rows, centred so that a surface of mean 0 has no mean effect."""
        columns = self.crossbasis.design(histories(self.exposure, rows))
        columns -= np.kron(self.shares, self.lag.sum(axis=0))
        return columns

    def effect(self, coefficients: Array) -> Array:
        """`columns` times the coefficients, on all rows."""
        mean_effect = self.shares @ coefficients.reshape(self.shape) @ self.lag.sum(axis=0)
        return self.crossbasis.effect(self.exposure, coefficients) - mean_effect


def tails_of(tables: Mapping[str, Table]) -> dict[str, tuple[CrossBasis, range]]:
    """The whole cross-basis of each table that has a tail, and all its lags."""
    return {name: (x.crossbasis, x.exposure.lags) for name, x in tables.items() if x.tail}
