"""Daily deaths and temperature in many cities, and from several causes."""

from functools import cache
from typing import NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from dgps.dataset import MAX_ROWS, Covariate, Dataset, Exposure, check_size
from dgps.families import Array
from dgps.scenarios.mortality import Mortality, cold, heat
from dgps.scenarios.outcomes import fitted_family
from dgps.scenarios.series import draw_series, lagged_effect
from dgps.scenarios.shapes import bump, decay, peak, rise
from dgps.subsets import Subset


class _Several(Mortality):
    """Series of the `mortality` kind, whose baselines are flat unless they are `seasonal`."""

    seasonal: bool = False
    """Give each series its own season and epidemics, and the covariates that adjust for them."""

    def _series(self, x: Exposure, level: float, subset: Subset, rng: np.random.Generator) -> Array:
        predictor = self._intercept() + level + lagged_effect(self, "x", x, subset)
        if self.seasonal:
            predictor += self._baseline(np.arange(float(self.n)), rng)
        return draw_series(self, predictor, rng)

    def _covariates(self, series: int) -> dict[str, Covariate]:
        return self._calendar(np.tile(np.arange(float(self.n)), series)) if self.seasonal else {}


class _City(NamedTuple):
    """Its climate in degrees, its level on the link scale, and four standard normal traits."""

    mean: float
    swing: float
    level: float
    traits: Array


@cache
def _city(number: int) -> _City:
    """A city's fixed features: the same in every replicate, whatever the number of cities."""
    rng = np.random.default_rng([2015, number])
    # Steps of irrational size spread any number of cities evenly.
    mean, swing, size = 2 * ((0.5 + number * np.array([0.618034, 0.414214, 0.732051])) % 1) - 1
    return _City(12.5 + 3.5 * mean, 9.5 + 2 * swing, 1.2 * size, rng.standard_normal(4))


class MultiCity(_Several):
    """`groups` cities of `n` days each, which differ in climate, size and surface.

    Mean temperatures run from 9 to 16 degrees, and deaths from 0.3 to 3.3 times `baseline`. At a
    `heterogeneity` of 1, a city's curve moves by half its climate's difference and 0.7 degrees at
    random, the effects of cold and of heat vary by 35%, and their lags by 20%. At 0 all cities have
    `mortality`'s surface. The overall surface is the mean of the cities'.
    """

    n: int = Field(2000, ge=100, le=MAX_ROWS)
    baseline: float | None = 30.0
    groups: int = Field(10, ge=1, le=2000)
    heterogeneity: float = Field(1.0, ge=0, le=10)

    @model_validator(mode="after")
    def _check_rows(self) -> Self:
        check_size(self.n * self.groups, self.max_lag + 1)
        return self

    def _names(self) -> tuple[str, ...]:
        return tuple(f"city {k:0{len(str(self.groups))}}" for k in range(1, self.groups + 1))

    def surface(self, exposure: str, x: Array, lags: Array) -> Array:
        surfaces = (self.surface_of(exposure, x, lags, name, None) for name in self._names())
        return sum(surfaces, np.zeros(())) / self.groups

    def surface_of(
        self, exposure: str, x: Array, lags: Array, group: str | None, outcome: str | None
    ) -> Array:
        if group is None:
            return self.surface(exposure, x, lags)
        city = _city(int(group.removeprefix("city ")) - 1)
        shift, by_cold, by_heat, delay = self.heterogeneity * city.traits
        x = x - self.heterogeneity * (city.mean - 12.5) / 2 - 0.7 * shift
        slowness = np.exp(0.2 * delay)
        return self.effect * (
            (1 + 0.35 * by_cold) * cold(x, lags, slowness)
            + (1 + 0.35 * by_heat) * heat(x, lags, slowness)
        )

    def simulate(self, rng: np.random.Generator) -> Dataset:
        names, series, outcomes = self._names(), [], []
        for number, name in enumerate(names):
            city = _city(number)
            x = self._temperature(rng, city.mean, city.swing)
            series.append(x.series)
            outcomes.append(self._series(x, city.level, Subset(group=name), rng))
        ends = (np.arange(self.groups)[:, None] * len(x.series) + x.ends).ravel()
        return Dataset(
            np.concatenate(outcomes),
            {"x": Exposure(np.concatenate(series), ends, x.lags)},
            fitted_family(self.family),
            self._covariates(self.groups),
            groups=Covariate(np.arange(float(len(ends))) // self.n, "categorical", levels=names),
        )


_RARE = (
    # Its share of the common cause's deaths, and its effects of cold and of heat against those.
    (0.05, 1.5, 1.0),
    (0.02, 1.2, 1.8),
    (0.03, 0.6, 1.4),
    (0.01, 1.8, 0.7),
)


def _unrelated(number: int, x: Array, lags: Array) -> Array:
    """Surfaces of about the same size as the common cause's, and of other shapes."""
    shapes = (
        0.25 * bump(x, 10, 4) * peak(lags, 3, 2),
        0.3 * rise(x, 14, 3) * peak(lags, 12, 3),
        -0.012 * x * decay(lags, 2),
        0.25 * bump(x, 22, 3) * peak(lags, 7, 4),
    )
    return shapes[number]


class MultiOutcome(_Several):
    """One city's deaths from a common cause and from `rare` others, with 1% to 5% as many.

    A rare cause has the common one's effects of cold and of heat, each at a size of its own.
    Unless they are `related`, the rare causes have surfaces of quite other shapes.
    """

    rare: int = Field(2, ge=1, le=len(_RARE))
    related: bool = True

    def surface_of(
        self, exposure: str, x: Array, lags: Array, group: str | None, outcome: str | None
    ) -> Array:
        if outcome in (None, "common"):
            return self.surface(exposure, x, lags)
        number = int(str(outcome).removeprefix("rare ")) - 1
        _, by_cold, by_heat = _RARE[number]
        if not self.related:
            return self.effect * _unrelated(number, x, lags)
        return self.effect * (by_cold * cold(x, lags) + by_heat * heat(x, lags))

    def simulate(self, rng: np.random.Generator) -> Dataset:
        x = self._temperature(rng)
        shares = {"common": 1.0} | {f"rare {k + 1}": _RARE[k][0] for k in range(self.rare)}
        columns = [self._series(x, np.log(s), Subset(outcome=k), rng) for k, s in shares.items()]
        family, covariates = fitted_family(self.family), self._covariates(1)
        return Dataset(np.column_stack(columns), {"x": x}, family, covariates, outcomes=(*shares,))
