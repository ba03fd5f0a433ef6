"""Surfaces of kinds that the paper does not try, on its exposure process."""

from typing import ClassVar

import numpy as np
from pydantic import Field

from dgps.dataset import MAX_LAG
from dgps.families import Array
from dgps.scenarios.series import SeriesDGP
from dgps.scenarios.shapes import decay, peak, rise


class NoEffect(SeriesDGP):
    """The exposure does nothing."""

    def surface(self, exposure: str, x: Array, lags: Array) -> Array:
        return np.zeros((len(x), len(lags)))


class NearLinear(SeriesDGP):
    """A straight line with a slight bend, decaying over the lags."""

    def surface(self, exposure: str, x: Array, lags: Array) -> Array:
        return (0.015 * (x - 20) + 0.0001 * (x - 20) ** 2) * decay(lags, 4)


class Window(SeriesDGP):
    """High exposure acts equally at lags 5, 6 and 7, and not at all at any other."""

    def surface(self, exposure: str, x: Array, lags: Array) -> Array:
        return 0.6 * rise(x, 26, 1.5) * ((lags >= 5) & (lags <= 7)) / 3


class Delayed(SeriesDGP):
    """Prompt heat that is partly paid back a week later, and cold that lingers for weeks."""

    max_lag: int = Field(30, ge=0, le=MAX_LAG)

    def surface(self, exposure: str, x: Array, lags: Array) -> Array:
        heat = 0.7 * peak(lags, 1, 1.5) - 0.2 * peak(lags, 8, 3)
        return rise(x, 29, 1.5) * heat + 0.5 * rise(x, 11, -3) * peak(lags, 16, 7)


class Correlated(SeriesDGP):
    """Two exposures that move together, of which only x1 has an effect."""

    correlation: ClassVar[float] = 0.8

    def phases(self) -> dict[str, float]:
        return {"x1": 0.0, "x2": np.pi / 12}

    def surface(self, exposure: str, x: Array, lags: Array) -> Array:
        heat = 0.3 * rise(x, 29, 2) * decay(lags, 2)
        return (exposure == "x1") * (heat + 0.2 * rise(x, 10, -3) * peak(lags, 6, 3))
