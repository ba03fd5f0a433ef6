"""The summer heat of Mork and Wilson's study of monotone trees, with generated temperatures."""

from typing import Literal

import numpy as np
from pydantic import Field

from dgps.base import DGP
from dgps.dataset import Dataset, Exposure
from dgps.families import Array, Family
from dgps.ranges import parse_grid
from dgps.scaling import unscaled
from dgps.scenarios.series import autoregression, lagged_effect

_LAGS, _SUMMER_DAYS, _SUMMERS = range(21), 153, 14


class Monotone(DGP):
    """An effect of heat above 25 degrees that only rises, and ends within days (Mork and Wilson).

    The rows are `n` days, taken at random from 14 summers like Chicago's. The Gaussian noise has
    `noise` times the standard deviation of the effect; the authors use 2, 4 and 8.
    """

    value_shape: Literal["linear", "sublinear", "exponential"] = "sublinear"
    lag_shape: Literal["piecewise", "linear", "quadratic"] = "quadratic"
    n: int = Field(1000, ge=100, le=2000)
    noise: float = Field(4.0, gt=0)

    def grid(self, exposure: str) -> tuple[Array, float]:
        return parse_grid("3:32:0.5"), 20.0

    def surface(self, exposure: str, x: Array, lags: Array) -> Array:
        excess = np.maximum(x - 25, 0)
        by_value = {
            "linear": 0.1 * excess,
            "sublinear": 0.2 * np.log1p(excess),
            "exponential": 0.2 * np.expm1(excess / 4),
        }
        by_lag = {
            "piecewise": 20.0 * (lags < 4),
            "linear": 6 * np.maximum(6 - lags, 0),
            "quadratic": 0.2 * np.maximum(8 - lags, 0) ** 2 * (lags + 1),
        }
        return by_value[self.value_shape] * by_lag[self.lag_shape]

    def simulate(self, rng: np.random.Generator) -> Dataset:
        # 0 in mid-July, and 1 at the start of May.
        off_peak = ((np.arange(_SUMMERS * _SUMMER_DAYS) % _SUMMER_DAYS - 82) / 82) ** 2
        weather = autoregression(rng.normal(0, 0.72, len(off_peak)), 0.69)
        series = 23.3 - 11.5 * off_peak + (3.3 + 1.7 * off_peak) * (weather - 0.05 * weather**2)
        days = Exposure.from_series(series, _LAGS).history
        x = Exposure.from_history(rng.choice(days, self.n, replace=False), _LAGS)
        effect = lagged_effect(self, "x", x)
        spread = lagged_effect(unscaled(self), "x", x).std()
        return Dataset(rng.normal(effect, self.noise * spread), {"x": x}, Family.GAUSSIAN)
