"""The birth cohort of Mork and Wilson (2022), with generated exposures."""

from typing import Literal

import numpy as np
from pydantic import Field

from dgps.base import DGP
from dgps.dataset import MAX_ROWS, Covariate, Dataset, Exposure
from dgps.families import Array, Family
from dgps.ranges import parse_grid
from dgps.scaling import unscaled
from dgps.scenarios.series import autoregression, lagged_effect
from dgps.scenarios.shapes import rise

_WEEKS = range(1, 38)


class MorkWilson(DGP):
    """A birth cohort with ten covariates and a critical window of exposure (Mork and Wilson 2022).

    The exposure stands for log PM2.5 in weeks 1 to 37, which are the lags. The `shape` "A" is a
    step, "B" a line and "C" a logistic curve, all in weeks 11 to 15; "D" is that curve in a
    smooth window. The Gaussian noise has `noise` times the variance of the exposure's effect, at
    an `effect` of 1.
    """

    shape: Literal["A", "B", "C", "D"] = "A"
    n: int = Field(1000, ge=100, le=MAX_ROWS)
    noise: float = Field(1.0, gt=0)

    def grid(self, exposure: str) -> tuple[Array, float]:
        return parse_grid("1:3.2:0.04"), 1.0

    def surface(self, exposure: str, x: Array, lags: Array) -> Array:
        window = ((lags >= 11) & (lags <= 15)).astype(np.float64)
        curves = {"A": -1.0 * (x > 2), "B": 1 - x}
        weights = np.exp(-0.0025 * (lags - 13) ** 4) if self.shape == "D" else window
        return curves.get(self.shape, -rise(x, 2.5, 0.2)) * weights

    def simulate(self, rng: np.random.Generator) -> Dataset:
        weekly = autoregression(rng.normal(0, 0.35, (len(_WEEKS), self.n)), 0.5).T
        x = Exposure.from_history(2.1 + rng.normal(0, 0.2, (self.n, 1)) + weekly, _WEEKS)
        columns = np.c_[rng.standard_normal((self.n, 5)), rng.random((self.n, 5)) < 0.5]
        effect = lagged_effect(unscaled(self), "x", x)
        mean = lagged_effect(self, "x", x) + columns @ rng.standard_normal(10)
        outcome = rng.normal(mean, (self.noise * effect.var()) ** 0.5)
        covariates = {f"z{k}": Covariate(column) for k, column in enumerate(columns.T, start=1)}
        return Dataset(outcome, {"x": x}, Family.GAUSSIAN, covariates)
