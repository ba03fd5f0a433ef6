"""The cross-basis: the product of a basis for the exposure and one for the lag."""

from dataclasses import dataclass

import numpy as np

from dgps import Exposure
from dgps.families import Array
from estimators.splines.bases import Basis


@dataclass(frozen=True, eq=False)
class CrossBasis:
    """Column (v, l) is the sum over lags of value(x at that lag)[v] * lag[that lag, l]."""

    value: Basis
    lag: Array

    def design(self, exposure: Exposure) -> Array:
        return self.combine(windows(self.value, exposure))

    def combine(self, lagged: Array) -> Array:
        """From `windows` to the design (rows, v * l)."""
        rows, df, lags = lagged.shape
        return (lagged.reshape(rows * df, lags) @ self.lag).reshape(rows, -1)

    def _centred(self, values: Array, reference: float) -> Array:
        return self.value(values) - self.value(np.array([reference], dtype=np.float64))

    def surfaces(self, values: Array, reference: float, coefficients: Array) -> Array:
        """The surface for each row of `coefficients` (count, v * l), as (count, values, lags)."""
        by_lag = coefficients.reshape(len(coefficients), -1, self.lag.shape[1]) @ self.lag.T
        return self._centred(values, reference) @ by_lag

    def contrasts(self, grid: Array, reference: float) -> Array:
        """(grid, lags, v * l): the surface against the reference is this times the coefficients."""
        centred = self._centred(grid, reference)
        return np.einsum("gv,jl->gjvl", centred, self.lag).reshape(len(grid), len(self.lag), -1)


def windows(value: Basis, exposure: Exposure) -> Array:
    """The exposure basis at each row's history, (rows, v, lags)."""
    return np.ascontiguousarray(value(exposure.series)[exposure.positions].transpose(0, 2, 1))
