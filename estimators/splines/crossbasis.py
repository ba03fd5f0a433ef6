"""The cross-basis: the product of a basis for the exposure and one for the lag."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dgps import Exposure
from dgps.families import Array
from dgps.subsets import histories
from estimators.splines.bases import Basis, lag_spline, quantile_spline
from estimators.splines.margins import Margin

_BLOCK_ROWS = 512


@dataclass(frozen=True, eq=False)
class CrossBasis:
    """Column (v, l) is the sum over lags of value(x at that lag)[v] * lag[that lag, l].

    `margins` describe bases that span the two, where those are of a standard kind.
    """

    value: Basis
    lag: Array
    margins: tuple[Margin, Margin | None] | None = None

    @cached_property
    def shape(self) -> tuple[int, int]:
        """The numbers of value and of lag columns. Coefficients are such a matrix, row by row."""
        return self.value(np.zeros(1)).shape[1], self.lag.shape[1]

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    def effect(self, exposure: Exposure, coefficients: Array) -> Array:
        """`design` times the coefficients, without forming the design."""
        by_lag, effect = coefficients.reshape(self.shape) @ self.lag.T, np.empty(len(exposure.ends))
        for start in range(0, len(effect), 20_000):
            block = histories(exposure, rows := slice(start, start + 20_000))
            surface = self.value(block.series) @ by_lag
            effect[rows] = surface[block.positions, np.arange(len(self.lag))].sum(axis=1)
        return effect

    def design(self, exposure: Exposure) -> Array:
        values, lags = self.value(exposure.series), np.arange(len(self.lag))
        design = np.empty((len(exposure.ends), values.shape[1], self.lag.shape[1]))
        for start in range(0, len(design), _BLOCK_ROWS):
            lagged = values.take(exposure.ends[start : start + _BLOCK_ROWS, None] - lags, axis=0)
            np.matmul(lagged.transpose(0, 2, 1), self.lag, out=design[start : start + _BLOCK_ROWS])
        return design.reshape(len(design), -1)

    def centred(self, values: Array, reference: float) -> Array:
        """The value basis at `values`, less that at the reference."""
        return self.value(values) - self.value(np.array([reference], dtype=np.float64))

    def surfaces(self, values: Array, reference: float, coefficients: Array) -> Array:
        """The surface for each row of `coefficients` (count, v * l), as (count, values, lags)."""
        by_lag = coefficients.reshape(len(coefficients), -1, self.lag.shape[1]) @ self.lag.T
        return self.centred(values, reference) @ by_lag

    def curves(self, values: Array, reference: float, coefficients: Array) -> Array:
        """The sums of `surfaces` over the lags, (count, values)."""
        summed = coefficients.reshape(len(coefficients), *self.shape) @ self.lag.sum(axis=0)
        return summed @ self.centred(values, reference).T

    def contrasts(self, grid: Array, reference: float) -> Array:
        """(grid, lags, v * l): the surface against the reference is this times the coefficients."""
        centred = self.centred(grid, reference)
        return np.einsum("gv,jl->gjvl", centred, self.lag).reshape(len(grid), len(self.lag), -1)


def pilot_columns(exposure: Exposure, value_df: int, lag_df: int) -> Array:
    """The columns of a small cross-basis, which exists for any exposure but may lack full rank."""
    series, lags = exposure.series, len(exposure.lags)
    if np.ptp(series) == 0:
        return np.zeros((len(exposure.ends), 1))
    by_lag = lag_spline(range(lags), min(lag_df, lags))
    return CrossBasis(quantile_spline(series, value_df), by_lag).design(exposure)
