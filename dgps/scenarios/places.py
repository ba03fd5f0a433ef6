"""Daily deaths like those of real places, with a surface that was fitted to each one's series.

`places.json` holds our estimates, and credits the data. The method that fitted a surface of
temperature had 8 df of time a year and the weekday. Given the surface, the rest is by maximum
likelihood:

    exposure^power = mean(t) + sd(t) (a[t] + skew (a[t]^2 - 1)),
    log mu[t] = log(baseline) + season(t) + drift t + the effect + noise_sd(t) u[t],

where a and u are AR(2)s of variance 1, and the mean, the season and both log standard deviations
are sums of annual harmonics. So the noise may be largest in winter, as it is in England.
"""

import json
from functools import cache
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import Field

from dgps.base import DGP
from dgps.dataset import MAX_ROWS, YEAR, Covariate, Dataset, Exposure
from dgps.families import Array, Family
from dgps.scenarios.outcomes import draw
from dgps.scenarios.series import lagged_effect, two_root_autoregression

_TREND_DF_A_YEAR = 8


@cache
def _estimates() -> dict[str, Any]:
    text = Path(__file__).with_name("places.json").read_text(encoding="utf-8")
    return dict(json.loads(text))


def _annual(coefficients: list[float], day: Array) -> Array:
    """A constant, and then the cosine and the sine of each harmonic. Day 0 is 1 January."""
    angles = 2 * np.pi * np.outer(day / YEAR, np.arange(1, len(coefficients) // 2 + 1))
    constant, by_cosine, by_sine = coefficients[0], coefficients[1::2], coefficients[2::2]
    return constant + np.cos(angles) @ by_cosine + np.sin(angles) @ by_sine


def _process(roots: list[float], days: int, rng: np.random.Generator) -> Array:
    return two_root_autoregression(roots[0], roots[1], rng.standard_normal(days + 1))


class Place(DGP):
    """Daily deaths with a real place's exposure, season and noise, and a surface fitted there.

    `effect` scales the surface, and `population` the counts. The data declare their serial noise.
    """

    place: Literal["london", "north-west", "chicago", "wales", "london-ozone"] = "london"
    n: int = Field(5114, ge=100, le=MAX_ROWS)
    effect: float = Field(1.0, ge=-10, le=10)
    population: float = Field(1.0, gt=0, le=1000)

    @property
    def _place(self) -> dict[str, Any]:
        return dict(_estimates()[self.place])

    @property
    def _lags(self) -> range:
        return range(len(self._place["surface"][0]))

    def grid(self, exposure: str) -> tuple[Array, float]:
        low, high = self._place["extremes"]
        return np.linspace(low, high, 61), self._place["reference"]

    def surface(self, exposure: str, x: Array, lags: Array) -> Array:
        """A natural spline through the fitted values at the knots, and level beyond them."""
        from scipy.interpolate import CubicSpline

        knots = self._place["knots"]
        spline = CubicSpline(knots, self._place["surface"], bc_type="natural")
        by_lag = spline(np.clip(x[:, 0], knots[0], knots[-1]))
        return np.asarray(self.effect * by_lag[:, lags.astype(np.intp)])

    def _series(self, last_lag: int, rng: np.random.Generator) -> Array:
        about, day = self._place["exposure"], np.arange(-float(last_lag), self.n)
        weather = _process(about["roots"], len(day), rng)
        weather = weather + about["skew"] * (weather**2 - 1)
        values = _annual(about["mean"], day) + np.exp(_annual(about["log_sd"], day)) * weather
        return values if about["power"] == 1 else np.abs(values) ** (1 / about["power"])

    def _dataset(self, x: Exposure, effect: Array, rng: np.random.Generator) -> Dataset:
        about, day = self._place["deaths"], np.arange(float(self.n))
        noise = np.exp(_annual(about["log_noise_sd"], day)) * _process(about["roots"], self.n, rng)
        baseline = _annual(about["log_mean"], day) + about["drift"] * (day - day.mean()) / YEAR
        predictor = np.log(self.population) + baseline + effect + noise
        covariates = {
            "time": Covariate(day, "trend", max(1, round(_TREND_DF_A_YEAR * self.n / YEAR))),
            "weekday": Covariate(day % 7, "categorical"),
        }
        outcome = draw("quasipoisson", predictor, about["dispersion"], rng)
        return Dataset(outcome, {"x": x}, Family.QUASIPOISSON, covariates, noise="serial")

    def simulate(self, rng: np.random.Generator) -> Dataset:
        x = Exposure.from_series(self._series(self._lags[-1], rng), self._lags)
        return self._dataset(x, lagged_effect(self, "x", x), rng)


class Outlasting(Place):
    """A place's deaths, where cold acts out to lag 45 and estimators are given lags 0 to 21.

    The truth is the effect within those lags: a log relative risk of 0.3 at the 1st percentile.
    """

    place: Literal["london", "north-west", "chicago", "wales"] = "north-west"

    def surface(self, exposure: str, x: Array, lags: Array) -> Array:
        def lingering(lag: Array) -> Array:
            return (lag + 0.3) * np.exp(-lag / 10)

        reference, first_percentile = self._place["reference"], self._place["first_percentile"]
        cold = np.maximum(reference - x, 0) / (reference - first_percentile)
        return 0.3 * self.effect * cold * lingering(lags) / lingering(np.array(self._lags)).sum()

    def simulate(self, rng: np.random.Generator) -> Dataset:
        series = self._series(45, rng)
        effect = lagged_effect(self, "x", Exposure.from_series(series, range(46)))
        x = Exposure.from_series(series[45 - self._lags[-1] :], self._lags)
        return self._dataset(x, effect, rng)
