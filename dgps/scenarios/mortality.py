"""Daily deaths and temperature, with the confounding that such series have."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from dgps.dataset import MAX_LAG, MAX_ROWS, YEAR, Covariate, Dataset, Exposure
from dgps.families import Array
from dgps.ranges import parse_grid
from dgps.scenarios.outcomes import fitted_family
from dgps.scenarios.series import SeriesDGP, autoregression, draw_series, lagged_effect
from dgps.scenarios.shapes import bump, decay, peak

_WEEKDAYS = np.array([0.02, 0.01, 0.0, 0.0, 0.005, -0.015, -0.02])


def _softplus(x: Array, width: float) -> Array:
    return width * np.logaddexp(0, x / width)


def cold(x: Array, lags: Array, slowness: float = 1.0) -> Array:
    """An effect that grows below 18 degrees, and lingers for weeks."""
    lingering = (peak(lags, 4 * slowness, 3) + peak(lags, 10 * slowness, 6)) / 2
    return (0.006 * _softplus(18 - x, 2) + 0.02 * _softplus(3 - x, 2)) * lingering


def heat(x: Array, lags: Array, slowness: float = 1.0) -> Array:
    """An effect that grows above 23 degrees, and is over within days."""
    return 0.04 * _softplus(x - 23, 1.2) * decay(lags, 1.5 * slowness)


class Mortality(SeriesDGP):
    """Daily deaths with a season and epidemics, adjusted for by a trend and the weekday.

    The baseline is high in winter, drifts down, and has an epidemic each winter, of its own date,
    length and size. `effect` scales the surface. At 1, the relative risk against 20 degrees is
    about 1.24 at the 1st percentile, over weeks, and 1.17 at the 99th, within days.
    """

    n: int = Field(5114, ge=100, le=MAX_ROWS)
    max_lag: int = Field(21, ge=0, le=MAX_LAG)
    baseline: float | None = 120.0
    effect: float = Field(1.0, ge=-10, le=10)
    epidemic: float = Field(0.2, ge=0, le=3)
    """The mean height of an epidemic's peak, on the link scale."""
    df_a_year: Annotated[float, Field(gt=0, le=52)] | Literal["auto"] = 7.0

    def grid(self, exposure: str) -> tuple[Array, float]:
        return parse_grid("-5:30:0.25"), 20.0

    def surface(self, exposure: str, x: Array, lags: Array) -> Array:
        return self.effect * (cold(x, lags) + heat(x, lags))

    def _baseline(self, day: Array, rng: np.random.Generator) -> Array:
        """Season, drift, weekday and epidemics, on the link scale. Day 0 is 1 January."""
        season = 0.08 * np.cos(2 * np.pi * (day - 20) / YEAR)
        total = season - 0.01 * day / YEAR + _WEEKDAYS[day.astype(np.intp) % 7]
        return self._with_epidemics(total, day, rng)

    def _with_epidemics(self, total: Array, day: Array, rng: np.random.Generator) -> Array:
        for year in range(int(day[-1] / YEAR) + 2):
            centre, width = year * YEAR + rng.normal(15, 25), rng.uniform(8, 20)
            near = slice(*np.searchsorted(day, [centre - 8 * width, centre + 8 * width]))
            total[near] += self.epidemic * rng.gamma(2, 0.5) * bump(day[near], centre, width)
        return total

    def _temperature(
        self, rng: np.random.Generator, mean: float = 12.5, swing: float = 9.5
    ) -> Exposure:
        days = np.arange(-float(self.max_lag), self.n)
        weather = autoregression(rng.normal(0, 2.2, len(days)), 0.75)
        series = mean - swing * np.cos(2 * np.pi * (days - 20) / YEAR) + weather
        return Exposure.from_series(series, range(self.max_lag + 1))

    def _calendar(self, day: Array) -> dict[str, Covariate]:
        rate = self.df_a_year
        df = rate if rate == "auto" else max(1, round(rate * self.n / YEAR))
        return {
            "time": Covariate(day, "trend", df),
            "weekday": Covariate(day % 7, "categorical"),
        }

    def simulate(self, rng: np.random.Generator) -> Dataset:
        x, day = self._temperature(rng), np.arange(float(self.n))
        predictor = self._intercept() + self._baseline(day, rng) + lagged_effect(self, "x", x)
        outcome = draw_series(self, predictor, rng)
        return Dataset(outcome, {"x": x}, fitted_family(self.family), self._calendar(day))
