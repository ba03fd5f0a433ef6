"""The interface of a data-generating process."""

from abc import abstractmethod
from typing import ClassVar

import numpy as np

from dgps.dataset import Dataset
from dgps.families import Array
from dgps.settings import Settings


class DGP(Settings):
    """Draws datasets whose true exposure-lag surfaces are known."""

    version: ClassVar[int] = 1
    """Raise it when a change alters the data, so that old and new fits are never mixed."""

    @abstractmethod
    def simulate(self, rng: np.random.Generator) -> Dataset:
        """Draw one replicate, with `rng` as the only source of randomness."""

    @abstractmethod
    def surface(self, exposure: str, x: Array, lags: Array) -> Array:
        """f(x, lag) on the link scale, not centred: x is (values, 1) and lags is (lags,)."""

    def grid(self, exposure: str) -> tuple[Array, float] | None:
        """The values to score at and the reference value; None derives them from the data."""
        return None
