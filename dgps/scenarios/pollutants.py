"""Daily counts and a lognormal pollutant."""

from typing import Literal

import numpy as np
from pydantic import Field

from dgps.base import CurveDGP
from dgps.dataset import MAX_LAG, MAX_ROWS, Covariate, Dataset, Exposure
from dgps.families import Array, Family
from dgps.scenarios.outcomes import draw, fitted_family
from dgps.scenarios.series import SeriesDGP, autoregression, draw_series, lagged_effect
from dgps.scenarios.shapes import bump, decay

_MEDIAN = 20.0
_EXTREME = 3.09
"""The 99.9th percentile of a standard normal."""
_LEAST_MEAN, _MOST_MEAN = 2.0, 25.0
"""The range of the weighted mean in the series of Pan et al., over which their cubic is laid."""


def _lognormal(median: float, log_sd: float, days: int, rng: np.random.Generator) -> Array:
    """A series whose logs are an AR(1) with the coefficient 0.55."""
    return median * np.exp(log_sd * autoregression(rng.normal(0, np.sqrt(1 - 0.55**2), days), 0.55))


class Pollutant(SeriesDGP):
    """A lognormal pollutant with the median 20, whose effect fades over a few days.

    The cumulative curve is a "line" or a "logarithm". Either rises by `effect` from 20 to 40.
    `log_sd` is the standard deviation of the log exposure. With `error_sd`, estimators get the
    exposure times a lognormal error of mean 1, and are scored against the true exposure's effect.
    """

    n: int = Field(3000, ge=10, le=MAX_ROWS)
    max_lag: int = Field(7, ge=0, le=MAX_LAG)
    shape: Literal["line", "logarithm"] = "line"
    effect: float = Field(0.05, ge=-3, le=3)
    log_sd: float = Field(0.55, gt=0, le=1.5)
    error_sd: float = Field(0.0, ge=0, le=1.5)

    def grid(self, exposure: str) -> tuple[Array, float]:
        return _MEDIAN * np.exp(self.log_sd * _EXTREME * (np.arange(-30, 31) / 30)), _MEDIAN

    def surface(self, exposure: str, x: Array, lags: Array) -> Array:
        curve = x / _MEDIAN - 1 if self.shape == "line" else np.log2(x / _MEDIAN)
        return self.effect * curve * decay(lags, 2)

    def simulate(self, rng: np.random.Generator) -> Dataset:
        lags, series = (
            range(self.max_lag + 1),
            _lognormal(_MEDIAN, self.log_sd, self.n + self.max_lag, rng),
        )
        effect = lagged_effect(self, "x", Exposure.from_series(series, lags))
        outcome = draw_series(self, self._intercept() + effect, rng)
        measured = series * rng.lognormal(-(self.error_sd**2) / 2, self.error_sd, len(series))
        return Dataset(
            outcome, {"x": Exposure.from_series(measured, lags)}, fitted_family(self.family)
        )


class WeightedMean(CurveDGP):
    """A cubic curve of a weighted mean of a pollutant, with overdispersed counts (Pan et al. 2025).

    It is their simulation B, with a generated exposure that is like their PM2.5 from Waterloo. The
    grid runs from the 1st to the 99th percentile of that series' weighted mean.
    """

    n: int = Field(2000, ge=100, le=MAX_ROWS)

    def grid(self, exposure: str) -> tuple[Array, float]:
        return np.linspace(3, 21, 55), 7.0

    def curve(self, exposure: str, x: Array) -> Array:
        cubic = np.polynomial.Polynomial.fromroots([0.2, 0.3, 0.9])
        return 2.5 + 2.5 * cubic((x - _LEAST_MEAN) / (_MOST_MEAN - _LEAST_MEAN)) / cubic(1)

    def simulate(self, rng: np.random.Generator) -> Dataset:
        series = np.minimum(_lognormal(6.0, 0.77, self.n + 14, rng), 50)
        weights, day = bump(np.arange(15.0), 3, 3.5), np.arange(15.0, self.n + 15)
        weights, trend = weights / weights.sum(), 0.5 * np.sin(day / 150)
        # Beyond its range the cubic would give absurd counts.
        series *= min(1.0, _MOST_MEAN / np.convolve(series, weights, "valid").max())
        x = Exposure.from_series(series, range(15))
        predictor = self.curve("x", x.history @ weights) + trend - trend.mean()
        outcome = draw("negative-binomial", predictor, 1 / 8, rng)
        time = Covariate(day, "trend", max(self.n // 100, 1))
        return Dataset(outcome, {"x": x}, Family.QUASIPOISSON, {"time": time})
