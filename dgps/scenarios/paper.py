"""The data-generating processes of Helmersson, Pandey, Olivetti and Raffetti."""

import numpy as np
from pydantic import Field

from dgps.families import Array
from dgps.scenarios.series import SeriesDGP
from dgps.scenarios.shapes import bump, decay, peak, rise


def separable(x: Array, lags: Array) -> Array:
    return (0.5 * rise(x, 15, -2.5) + 0.6 * rise(x, 25, 1.5)) * decay(lags, 3)


def opposing(x: Array, lags: Array) -> Array:
    cold = 0.7 * peak(lags, 9, 2) - 0.35 * peak(lags, 5, 1.5)
    return 0.7 * rise(x, 30, 1) * peak(lags, 1, 1.5) + rise(x, 12, -3) * cold


def narrow(x: Array, lags: Array) -> Array:
    return 0.7 * bump(x, 32, 2) * peak(lags, 1, 1.5) + 0.4 * rise(x, 10, -3) * decay(lags, 4)


def sharp(x: Array, lags: Array) -> Array:
    return 0.7 * rise(x, 28, 1) * peak(lags, 1, 1) + 0.6 * rise(x, 12, -1) * peak(lags, 9, 1.5)


class DGP1(SeriesDGP):
    """One smooth exposure response that decays over the lags."""

    def surface(self, exposure: str, x: Array, lags: Array) -> Array:
        return separable(x, lags)


class DGP2(SeriesDGP):
    """Early heat, and cold that protects at middle lags and harms at late ones."""

    def surface(self, exposure: str, x: Array, lags: Array) -> Array:
        return opposing(x, lags)


class DGP3(SeriesDGP):
    """A narrow peak at high exposure, and a broad, slow effect of cold."""

    def surface(self, exposure: str, x: Array, lags: Array) -> Array:
        return narrow(x, lags)


class DGP4(SeriesDGP):
    """Sharp thresholds at both ends, at different lags."""

    def surface(self, exposure: str, x: Array, lags: Array) -> Array:
        return sharp(x, lags)


class Joint(SeriesDGP):
    """The four surfaces at once, on correlated exposures x1 to x4, with x5 null.

    `exposures` keeps only the first few.
    """

    exposures: int = Field(5, ge=1, le=5)

    def phases(self) -> dict[str, float]:
        sixths = (0, 1, 2, 3, 0)[: self.exposures]
        return {f"x{i}": k * np.pi / 6 for i, k in enumerate(sixths, start=1)}

    def surface(self, exposure: str, x: Array, lags: Array) -> Array:
        if exposure == "x5":
            return np.zeros((len(x), len(lags)))
        return {"x1": separable, "x2": opposing, "x3": narrow, "x4": sharp}[exposure](x, lags)
