"""A straight-line effect, or none, in data with one of the features that mislead estimators."""

from typing import Literal

import numpy as np
from pydantic import Field

from dgps.base import DGP
from dgps.dataset import MAX_LAG, MAX_ROWS, Covariate, Dataset, Exposure
from dgps.families import Array, Family
from dgps.scenarios.outcomes import draw
from dgps.scenarios.series import autoregression, lagged_effect

Kind = Literal[
    "levels",
    "confounder",
    "offset",
    "small-counts",
    "gaussian",
    "bernoulli",
    "smooth",
    "trend",
    "clusters",
]

GAUSSIAN_SD = 3.0
_GROUPS = {"levels": 2, "offset": 2, "clusters": 30}


class Pitfall(DGP):
    """The cumulative curve is a line that rises by `effect` from 20 to 30, equally at each lag.

    For the Gaussian kind `effect` is in residual standard deviations. Each group has a seasonal
    series of its own, and the warmer groups have the higher counts.
    """

    kind: Kind = "confounder"
    effect: float = Field(0.4, ge=-3, le=3)
    n: int = Field(3000, ge=100, le=MAX_ROWS)
    max_lag: int = Field(7, ge=0, le=MAX_LAG)

    def grid(self, exposure: str) -> tuple[Array, float]:
        return np.arange(10.0, 31.0), 20.0

    def surface(self, exposure: str, x: Array, lags: Array) -> Array:
        unit = GAUSSIAN_SD if self.kind == "gaussian" else 1.0
        return unit * self.effect * (x - 20) / 10 * np.full(len(lags), 1 / len(lags))

    def _exposure(self, group: np.ndarray, warmth: Array, rng: np.random.Generator) -> Exposure:
        """Every group's series begins with `max_lag` days that are only history."""
        owner = np.repeat(np.arange(group[-1] + 1), np.bincount(group) + self.max_lag)
        season = 6 * np.sin(2 * np.pi * np.arange(len(owner)) / 365)
        series = 20 + 4 * warmth[owner] + season + autoregression(rng.normal(0, 2, len(owner)), 0.8)
        ends = np.arange(self.n) + (group + 1) * self.max_lag
        return Exposure(series, ends, range(self.max_lag + 1))

    def simulate(self, rng: np.random.Generator) -> Dataset:
        groups, day = _GROUPS.get(self.kind, 1), np.arange(float(self.n))
        group = np.arange(self.n) * groups // self.n
        warmth = np.linspace(-1, 1, groups) * (groups > 1)
        x = self._exposure(group, warmth, rng)
        z = (x.history[:, :3].mean(axis=1) - 20) / 3 + 0.6 * rng.standard_normal(self.n)
        size = (1 + warmth[group]) / 2
        family, offset, covariates = Family.QUASIPOISSON, None, {}
        match self.kind:
            case "levels" | "clusters":
                base = np.log(10) * (1 + size)
                codes = group.astype(np.float64)
                covariates["place"] = Covariate(codes, "cluster" if groups > 2 else "categorical")
            case "offset":
                offset = np.log(20) * size
                base = np.log(0.5) + offset
            case "small-counts":
                base = np.zeros(self.n)
            case "confounder":
                base = np.log(20) + 0.7 * z
                covariates["z"] = Covariate(z)
            case "gaussian":
                family, base = Family.GAUSSIAN, 100 + 10 * z
                covariates["z"] = Covariate(z)
            case "bernoulli":
                family, base = Family.BERNOULLI, np.full(self.n, -1.0)
            case "smooth":
                base = np.log(20) + 0.7 * z + 0.8 * np.tanh(z)
                covariates["z"] = Covariate(z, "smooth", df=6)
            case "trend":
                base = np.log(20) + np.sin(2 * np.pi * day / 365) + day / self.n
                covariates["time"] = Covariate(day, "trend", df=-(-7 * self.n // 365))
        predictor = base + lagged_effect(self, "x", x)
        noise = "poisson" if family.counts else family.value
        outcome = draw(noise, predictor, GAUSSIAN_SD**2, rng)  # type: ignore[arg-type]
        return Dataset(outcome, {"x": x}, family, covariates, offset)
