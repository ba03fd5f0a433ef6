"""Daily deaths and temperature with the season, the weather and the noise of a real city.

The parameters are our estimates from London, 1993 to 2006. The deaths are the Office for National
Statistics', and the series is that of the replication files of Gasparrini and Leone (2014).
The season and the drift are from a Poisson regression with a DLNM's fitted effect as its offset.
Both autoregressions maximise Whittle's likelihood, of the residuals of the deaths and temperatures.
"""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from dgps.dataset import YEAR, Exposure
from dgps.families import Array
from dgps.ranges import parse_grid
from dgps.scenarios.mortality import Mortality
from dgps.scenarios.series import two_root_autoregression
from dgps.scenarios.shapes import decay

_COLD, _REFERENCE, _HOT = 0.4, 17.8, 23.7
"""The 1st, 85th and 99th percentiles of temperature."""
_HARMONICS = np.array([0.074, 0.031, 0.021, 0.023, 0.016, 0.009, 0.008, 0.006])
"""The amplitudes of the baseline's annual cosines, from the new year. The sines' are negligible."""
_DRIFT = -0.021


class Realistic(Mortality):
    """Daily deaths with London's season, weather and serial noise, and a known effect.

    Against 17.8 degrees, the log relative risk is 0.3 at the 1st percentile, over weeks, and 0.17
    at the 99th, within days. `effect` scales it. `epidemic` adds epidemics to the serial noise.
    """

    baseline: float | None = 156.0
    epidemic: float = Field(0.0, ge=0, le=3)
    df_a_year: Annotated[float, Field(gt=0, le=52)] | Literal["auto"] = 8.0
    serial_sd: float = Field(0.05, ge=0)
    serial_slow_root: float = Field(0.941, gt=-1, lt=1)
    serial_quick_root: float = Field(0.931, gt=-1, lt=1)

    def grid(self, exposure: str) -> tuple[Array, float]:
        return parse_grid("0:24:0.2"), _REFERENCE

    def surface(self, exposure: str, x: Array, lags: Array) -> Array:
        cold = np.maximum(_REFERENCE - x, 0) / (_REFERENCE - _COLD)
        heat = np.maximum(x - _REFERENCE, 0) / (_HOT - _REFERENCE)
        slow = (lags + 0.3) * np.exp(-lags / 4.5)
        by_cold = (0.18 * cold + 0.12 * cold**2) * slow / slow.sum()
        return self.effect * (by_cold + 0.17 * heat**2 * decay(lags, 1.3))

    def _baseline(self, day: Array, rng: np.random.Generator) -> Array:
        season = np.cos(2 * np.pi * np.outer(day / YEAR, np.arange(1, 9))) @ _HARMONICS
        return self._with_epidemics(season + _DRIFT * (day - day.mean()) / YEAR, day, rng)

    def _temperature(
        self, rng: np.random.Generator, mean: float = 11.7, swing: float = 6.7
    ) -> Exposure:
        days = np.arange(-float(self.max_lag), self.n)
        weather = 2.83 * two_root_autoregression(0.665, 0.246, rng.standard_normal(len(days) + 1))
        series = mean - swing * np.cos(2 * np.pi * (days - 22) / YEAR) + weather
        return Exposure.from_series(series, range(self.max_lag + 1))
