"""DGPs with the mistakes that would make a study's figures mislead."""

from typing import ClassVar

import numpy as np

from dgps import DGP, Dataset, Exposure


class Careful(DGP):
    n: int = 50

    def surface(self, exposure, x, lags):
        return 0.1 * x + 0 * lags

    def grid(self, exposure):
        return np.array([-1.0, 0.0, 1.0]), 0.0

    def generator(self, rng):
        return rng

    def simulate(self, rng):
        x, noise = self.generator(rng).normal(size=(2, self.n))
        mean = self.surface("x", x[:, None], np.zeros(1))[:, 0]
        return Dataset(mean + noise, {"x": Exposure.from_series(x, range(1))}, "gaussian")


class SeedsItself(Careful):
    def generator(self, rng):
        return np.random.default_rng(1)


class FewSeeds(Careful):
    """Its first two datasets differ, so only a run shows the copies."""

    def generator(self, rng):
        return np.random.default_rng(rng.integers(7))


class Resamples(FewSeeds):
    resamples: ClassVar[bool] = True


class IgnoresEffect(Careful):
    effect: float = 1.0
