"""A synthetic survey in the shape of the paper's malaria study, whose own data are restricted."""

from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from dgps.base import DGP
from dgps.dataset import MAX_ROWS, Covariate, Dataset, Exposure
from dgps.families import Array, Family
from dgps.scenarios.outcomes import draw
from dgps.scenarios.series import autoregression
from dgps.scenarios.shapes import bump, decay, peak, rise

LAGS = range(1, 7)

# Each exposure's mean and standard deviation, in the order in which one drives the next.
_UNITS = {
    "temperature": (25.0, 3.0),
    "precipitation": (120.0, 30.0),
    "soil-moisture": (80.0, 20.0),
    "evapotranspiration": (70.0, 15.0),
    "humidity": (14.0, 2.5),
}
_DRIVERS = np.array(
    [
        [1.0, 0.0, 0.0, 0.0, 0.0],
        [-0.3, 1.0, 0.0, 0.0, 0.0],
        [-0.4, 0.7, 1.0, 0.0, 0.0],
        [0.2, 0.5, 0.5, 1.0, 0.0],
        [0.4, 0.5, 0.3, 0.3, 1.0],
    ]
)

PAPER_ADJUSTMENT = {
    "temperature": ("precipitation",),
    "precipitation": ("temperature",),
    "soil-moisture": ("temperature", "precipitation"),
    "evapotranspiration": ("temperature", "precipitation", "soil-moisture"),
    "humidity": ("temperature", "precipitation", "soil-moisture", "evapotranspiration"),
}


class Malaria(DGP):
    """Children in clusters within countries. A cluster is visited once, and shares its weather.

    Under adjustment = "paper", each target's model leaves out the exposures that it drives. The
    truth stays the direct effect, so errors then include what passes through those left out.
    """

    n: int = Field(348_565, ge=100, le=MAX_ROWS)
    cluster_size: int = Field(22, ge=1)
    countries: int = Field(26, ge=2, le=500)
    cluster_sd: float = Field(0.4, ge=0, le=10)
    country_sd: float = Field(0.5, ge=0, le=10)
    adjustment: Literal["all", "paper"] = "all"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.n // self.cluster_size < self.countries:
            raise ValueError(
                f"'n' over 'cluster_size' must give {self.countries} clusters or more."
            )
        return self

    def grid(self, exposure: str) -> tuple[Array, float]:
        mean, sd = _UNITS[exposure]
        return mean + sd * np.arange(-50, 51) / 20, mean

    def surface(self, exposure: str, x: Array, lags: Array) -> Array:
        mean, sd = _UNITS[exposure]
        z = (x - mean) / sd
        return {
            "temperature": 1.2 * bump(z, 0.2, 1.2) * decay(lags, 1.5),
            "precipitation": 0.8 * rise(z, -0.3, 0.5) * peak(lags, 2.5, 1),
            "soil-moisture": 0.5 * rise(z, 0.5, 0.6) * peak(lags, 3.5, 1.5),
            "evapotranspiration": 0.12 * z * decay(lags, 4),
            "humidity": -0.6 * rise(z, -1, -0.5) * peak(lags, 1, 1.5),
        }[exposure]

    def _weather(self, country: np.ndarray, month: np.ndarray, rng: np.random.Generator) -> Array:
        """Standard scores (clusters, lags, exposures): country + season + place + noise."""
        shape = (len(country), len(_UNITS))
        phases = rng.uniform(0, 2 * np.pi, (self.countries, len(_UNITS)))[country]
        season = np.sin(2 * np.pi * (month - np.array(LAGS)[:, None])[..., None] / 12 + phases)
        by_country = rng.normal(0, 0.4, (self.countries, len(_UNITS)))[country]
        lasting = by_country + rng.normal(0, 0.7, shape)
        passing = autoregression(rng.normal(size=(len(LAGS), *shape)), 0.5) * np.sqrt(0.75 * 0.225)
        mixing = _DRIVERS / np.linalg.norm(_DRIVERS, axis=1, keepdims=True)
        return ((lasting + 0.5 * season + passing) @ mixing.T).transpose(1, 0, 2)

    def simulate(self, rng: np.random.Generator) -> Dataset:
        clusters = self.n // self.cluster_size
        cluster = np.arange(self.n) * clusters // self.n
        country = np.arange(clusters) * self.countries // clusters
        month, year = rng.integers(1, 13, clusters), rng.integers(2010, 2021, clusters)
        predictor = -2.0 + 0.2 * np.sin(2 * np.pi * month / 12) - 0.04 * (year - 2015)
        predictor += rng.normal(0, self.country_sd, self.countries)[country]
        predictor += rng.normal(0, self.cluster_sd, clusters)
        scores, exposures = self._weather(country, month, rng), {}
        for k, (name, (mean, sd)) in enumerate(_UNITS.items()):
            history = mean + sd * scores[..., k]
            # The surface is elementwise, so each lag may have its own column of values.
            predictor += self.surface(name, history, np.array(LAGS, dtype=np.float64)).sum(axis=1)
            exposures[name] = Exposure.from_history(history[cluster], LAGS)
        covariates = {
            "month": Covariate(month[cluster].astype(np.float64), "smooth", df=4),
            "year": Covariate(year[cluster].astype(np.float64), "smooth", df=1),
            "cluster": Covariate(cluster.astype(np.float64), "cluster"),
            "country": Covariate(country[cluster].astype(np.float64), "cluster"),
        }
        outcome = draw("bernoulli", predictor[cluster], 1.0, rng)
        adjust = PAPER_ADJUSTMENT if self.adjustment == "paper" else {}
        return Dataset(outcome, exposures, Family.BERNOULLI, covariates, adjust=adjust)
