"""The three surfaces of Gasparrini, Scheipl, Armstrong and Kenward (2017).

Their exposure is Chicago's daily temperature, rescaled to run from 0 to 10. Here it is simulated,
with a similar season and spread, and with a long tail of cold days.
"""

import numpy as np
from pydantic import Field

from dgps.dataset import MAX_LAG, MAX_ROWS, Dataset, Exposure
from dgps.families import Array
from dgps.ranges import parse_grid
from dgps.scenarios.outcomes import fitted_family
from dgps.scenarios.series import SeriesDGP, autoregression, draw_series, lagged_effect
from dgps.scenarios.shapes import bump


def _density(x: Array, mean: float, sd: float) -> Array:
    return bump(x, mean, sd) / (sd * np.sqrt(2 * np.pi))


class _Rescaled(SeriesDGP):
    n: int = Field(5074, ge=100, le=MAX_ROWS)
    max_lag: int = Field(40, ge=0, le=MAX_LAG)
    baseline: float | None = 15.0

    def grid(self, exposure: str) -> tuple[Array, float]:
        return parse_grid("0:10:0.25"), 5.0

    def simulate(self, rng: np.random.Generator) -> Dataset:
        winter = np.cos(2 * np.pi * (np.arange(self.n + self.max_lag) - 20) / 365.25)
        weather = autoregression(rng.normal(0, 3.2 + 0.9 * winter), 0.68)
        series = -13.5 * winter + weather - 0.015 * weather**2
        scaled = 10 * (series - series.min()) / np.ptp(series)
        x = Exposure.from_series(scaled, range(self.max_lag + 1))
        predictor = self._intercept() + lagged_effect(self, "x", x)
        outcome = draw_series(self, predictor, rng)
        return Dataset(outcome, {"x": x}, fitted_family(self.family))


class Plane(_Rescaled):
    """A straight line, the same at each of 41 lags (Gasparrini et al. 2017)."""

    def grid(self, exposure: str) -> tuple[Array, float]:
        return super().grid(exposure)[0], 2.0

    def surface(self, exposure: str, x: Array, lags: Array) -> Array:
        return 0.002 * (x - 2) * np.ones(len(lags))


class Temperature(_Rescaled):
    """Prompt heat and delayed cold, on a quartic curve (Gasparrini et al. 2017)."""

    baseline: float | None = 150.0

    def surface(self, exposure: str, x: Array, lags: Array) -> Array:
        coefficients = [0.2118881, 0.1406585, -0.0982663, 0.0153671, -0.0006265]
        quartic = np.polynomial.Polynomial(coefficients)
        weights = np.where(x >= 5, np.exp(-lags / 2), 12 * _density(lags, 8, 5))
        return 0.1 * (quartic(x) - quartic(5)) * weights


class Complex(_Rescaled):
    """Two humps in exposure, the upper with two peaks in lag (Gasparrini et al. 2017)."""

    def surface(self, exposure: str, x: Array, lags: Array) -> Array:
        def humps(at: Array) -> Array:
            return _density(at, 1.5, 2) + 1.5 * _density(at, 7.5, 1)

        upper = 5 * (_density(lags, 4, 6) + _density(lags, 25, 4))
        weights = np.where(x >= 5, upper, 15 * _density(lags, 8, 10))
        return 0.1 * (humps(x) - humps(np.array(5.0))) * weights
