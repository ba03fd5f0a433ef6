"""Surfaces drawn at random, for developing a method, and for a suite's sealed scenarios."""

from collections.abc import Callable
from functools import cached_property
from typing import Literal, Self

import numpy as np
from numpy.random import Generator
from pydantic import Field, model_validator

from dgps.dataset import MAX_ROWS, Covariate, Dataset, Exposure
from dgps.families import Array
from dgps.scenarios.outcomes import fitted_family
from dgps.scenarios.series import (
    SeriesDGP,
    autoregression,
    draw_series,
    is_built_in_setting,
    lagged_effect,
)

Curve = Callable[[Array], Array]

_WAVES = 40
_SHAPES = ("line", "tails", "products", "field", "ridge", "block")


def _wiggle(rng: Generator, length: float) -> Curve:
    """A draw from a Matern process, as a sum of waves."""
    speeds, phases = rng.standard_t(7, _WAVES) / length, rng.uniform(0, 2 * np.pi, _WAVES)
    return lambda u: np.cos(u[..., None] * speeds + phases).sum(axis=-1) * (2 / _WAVES) ** 0.5


def _weights(rng: Generator, lag: Array) -> Array:
    """Lag weights whose sizes sum to 1."""
    centre, width = rng.uniform(0, 0.7) * rng.integers(2), rng.uniform(0.08, 0.4)
    shapes = [
        1 / (1 + (lag / width * 2) ** 2) ** 1.5,
        np.exp(-(np.log((lag + 0.03) / (centre / 2 + 0.03)) ** 2)),
        np.maximum(1 - np.abs(lag - centre) / width, 0),
        np.exp(-lag / width) * np.cos(lag / width),
        np.exp(_wiggle(rng, 0.3)(lag) - 2 * lag),
    ]
    weights = shapes[rng.integers(5)] + 1e-9
    return weights / np.abs(weights).sum()


def _tail(rng: Generator, beyond: Array) -> Array:
    """An effect that sets in where `beyond` passes 0, and then grows or levels off."""
    rising = np.maximum(beyond, 0) ** rng.uniform(1, 2.5)
    levelling = np.pi / 2 + np.arctan(beyond / rng.uniform(0.02, 0.1))
    shapes = [rising / 0.3**1.5, levelling / 2, np.exp(np.minimum(beyond, 1) * 6) / 4]
    return shapes[rng.integers(3)]


def _surface(shape: str, rng: Generator, x: Array, lag: Array) -> Array:
    if shape == "line":
        return (x + rng.normal(0, 0.4) * (x - 0.5) ** 2) * _weights(rng, lag)
    if shape == "tails":
        low, high = rng.uniform(0.15, 0.55), rng.uniform(0.55, 0.85)
        both = (_tail(rng, beyond) * _weights(rng, lag) for beyond in (low - x, x - high))
        return sum((rng.uniform(0.3, 1) * side for side in both), np.zeros(1))
    if shape == "products":
        count = rng.integers(1, 4)
        terms = (_wiggle(rng, rng.uniform(0.1, 0.5))(x) * _weights(rng, lag) for _ in range(count))
        return sum(terms, np.zeros(1))
    if shape == "field":
        speeds = rng.normal(size=(2, _WAVES)) / rng.uniform(0.12, 0.4, (2, 1))
        angles = x[..., None] * speeds[0] + lag[:, None] * speeds[1] + rng.uniform(0, 7, _WAVES)
        return np.cos(angles).sum(axis=-1) * np.exp(-rng.uniform(0, 4) * lag)
    if shape == "ridge":
        centre = rng.uniform(0.2, 0.5) + rng.uniform(-0.8, 0.8) * (x - 0.5)
        height = _wiggle(rng, 0.4)(x) + 4 * (x - 0.5) ** 2
        return height * np.exp(-(((lag - centre) / rng.uniform(0.1, 0.25)) ** 2))
    start, edge = rng.uniform(0, 0.6), rng.uniform(0.3, 0.7)
    window = (start <= lag) & (lag <= start + rng.uniform(0.1, 0.4))
    return np.clip((x - edge) / rng.uniform(0.01, 0.4), 0, 1) * window


class Drawn(SeriesDGP):
    """A surface drawn at random: each `number` gives another one of its `shape`.

    The shapes are a nearly straight "line"; effects in both "tails"; a few "products" of random
    curves; a smooth random "field"; a "ridge" whose lag moves with the exposure; and a ramp in
    a "block" of lags. With "any", the `number` draws the shape too. `strength` is the effect's size
    over all the rows, in standard errors, so the truth shrinks as `n` grows. With `strength_n` it
    is the size over that many rows, and the truth is the same for any `n`.

    The `exposure` is "seasonal", like temperature; "skewed", like a pollutant; or a "cohort"'s,
    with a history for each row. `confounded` adds a season and a drift, and a trend to adjust by.
    """

    shape: Literal["line", "tails", "products", "field", "ridge", "block", "any"] = "tails"
    number: int = Field(0, ge=0)
    strength: float = Field(30.0, ge=0)
    exposure: Literal["seasonal", "skewed", "cohort"] = "seasonal"
    confounded: bool = False
    strength_n: int | None = Field(None, ge=10, le=MAX_ROWS)

    @model_validator(mode="after")
    def _check_is_series(self) -> Self:
        if self.exposure == "cohort" and is_built_in_setting(self, "serial_sd") and self.serial_sd:
            raise ValueError("'serial_sd' is for a series, and a cohort's rows have no order.")
        return self

    def _exposure(self, rng: Generator, n: int) -> Exposure:
        lags = range(self.max_lag + 1)
        if self.exposure == "cohort":
            noise = autoregression(rng.normal(0, 3, (len(lags), n)), 0.6).T
            return Exposure.from_history(15 + rng.normal(0, 3, (n, 1)) + noise, lags)
        season = np.cos(2 * np.pi * np.arange(n + self.max_lag) / 365.25)
        weather = autoregression(rng.standard_normal(len(season)), 0.7)
        if self.exposure == "skewed":
            return Exposure.from_series(20 * np.exp(0.2 * season + 0.28 * weather), lags)
        return Exposure.from_series(15 - 9 * season + 2.4 * weather, lags)

    @cached_property
    def _pilot(self) -> Exposure:
        return self._exposure(np.random.default_rng(self.number), self._pilot_rows)

    @property
    def _pilot_rows(self) -> int:
        return (is_built_in_setting(self, "strength_n") and self.strength_n) or self.n

    def grid(self, exposure: str) -> tuple[Array, float]:
        low, middle, high = np.quantile(self._pilot.series, [0.001, 0.5, 0.999])
        return np.linspace(low, high, 61), float(middle)

    def _unscaled(self, x: Array, lags: np.ndarray) -> Array:
        low, high = self.grid("x")[0][[0, -1]]
        rng, lag = np.random.default_rng(self.number), np.linspace(0, 1, self.max_lag + 1)
        shape = _SHAPES[rng.integers(len(_SHAPES))] if self.shape == "any" else self.shape
        return _surface(shape, rng, (x - low) / (high - low), lag)[:, lags.astype(np.intp)]

    @cached_property
    def _scale(self) -> float:
        """The factor that makes sd(effect) x sqrt(Fisher information) equal to `strength`."""
        pilot, lags = self._pilot, np.arange(self.max_lag + 1)
        family = fitted_family(self.family)
        effect = self._unscaled(pilot.series[:, None], lags)[pilot.positions, lags].sum(axis=1)
        mean = family.mean(np.array(self._intercept()))
        extra = (
            1 + self.dispersion * mean if self.family == "negative-binomial" else self.dispersion
        )
        information = self._pilot_rows * family.variance(mean) / extra
        return float(self.strength / effect.std() / np.sqrt(information))

    def surface(self, exposure: str, x: Array, lags: Array) -> Array:
        middle = np.array([[self.grid(exposure)[1]]])
        return self._scale * (self._unscaled(x, lags) - self._unscaled(middle, lags))

    def simulate(self, rng: Generator) -> Dataset:
        x = self._exposure(rng, self.n)
        years = np.arange(self.n) / 365.25
        covariates = {}
        predictor = self._intercept() + lagged_effect(self, "x", x)
        if self.confounded:
            predictor += 0.1 * np.cos(2 * np.pi * years - 0.4) + 0.05 * _wiggle(rng, 0.15)(years)
            covariates["time"] = Covariate(years, "trend", df=max(1, round(8 * years[-1])))
        outcome = draw_series(self, predictor, rng)
        return Dataset(outcome, {"x": x}, fitted_family(self.family), covariates)
