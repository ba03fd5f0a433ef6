"""A linear Gaussian model, whose power and best shrinkage have closed forms."""

from dataclasses import dataclass

import numpy as np

from dgps import DGP, Dataset, Exposure
from estimators import Effects, Estimate, Estimator, Fitted, Needs


class Linear(DGP):
    n: int = 100
    slope: float = 0.1

    def surface(self, exposure, x, lags):
        return self.slope * x + 0 * lags

    def grid(self, exposure):
        return np.array([-1.0, 0.0, 1.0]), 0.0

    def simulate(self, rng):
        x = rng.normal(size=self.n)
        mean = self.surface("x", x[:, None], np.zeros(1))[:, 0]
        exposures = {"x": Exposure.from_series(x, range(1))}
        return Dataset(mean + rng.normal(size=self.n), exposures, "gaussian")


@dataclass
class Slope(Fitted):
    slope: float
    se: float

    def effects(self, exposure, grid, reference):
        return Effects(
            Estimate.normal(self.slope * (grid - reference), self.se * abs(grid - reference))
        )


class Shrunk(Estimator):
    """The least-squares slope times a `factor`. It knows that the noise has variance 1."""

    factor: float = 1.0

    def needs(self):
        return Needs(seconds=0.001)

    def fit(self, data, seed):
        if self.factor < 0:
            raise ArithmeticError("a negative factor")
        x = data.exposures["x"].history[:, 0]
        return Slope(self.factor * (x @ data.outcome) / (x @ x), self.factor / np.sqrt(x @ x))
