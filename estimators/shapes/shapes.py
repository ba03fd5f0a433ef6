"""The shapes that a term may take in exposure and in lag, by kind.

A kind is a share of the prior, which its shapes divide equally, and those shapes as rows.
"""

import numpy as np
from scipy.special import expit

from dgps.families import Array

Kind = tuple[float, Array]


def value_shapes(places: Array) -> dict[str, Kind]:
    """The shapes at knots whose `places` run from 0 to 1. Centres follow the knots' density."""
    centres = np.interp(np.linspace(0.06, 0.94, 36), np.linspace(0, 1, len(places)), places)

    def distances(*spacings: tuple[float, int]) -> Array:
        """(place - centre) / width at every k-th centre, for each (width, k)."""
        return np.concatenate([(places - centres[k // 2 :: k, None]) / w for w, k in spacings])

    def either_side(z: Array) -> Array:
        return np.logaddexp(0, np.r_[z, -z])

    vertices = 0.5 + np.tan(np.linspace(-1.45, 1.45, 20))[:, None] / 2
    return {
        "line": (0.15, places[None]),
        "parabola": (0.15, (places - vertices) ** 2),
        "threshold": (0.2, either_side(distances((0.012, 1), (0.04, 2), (0.1, 3)))),
        "steepening threshold": (0.13, either_side(distances((0.03, 2))) ** 2),
        "step": (0.25, expit(distances((0.012, 1), (0.025, 1), (0.05, 1), (0.1, 2)))),
        "bump": (0.12, np.exp(-(distances((0.05, 2), (0.1, 2), (0.2, 3)) ** 2) / 2)),
    }


def _windows(count: int) -> Array:
    """Indicators of windows of lags: all that start at the first lag, and all short ones."""
    lag, longest = np.arange(count), max(8, count / 5)
    edges = np.unique(np.round(np.linspace(0, count, min(count, 41) + 1)))
    spans = [(a, b) for a in edges for b in edges if a < b and (a == 0 or b - a <= longest)]
    return np.array([(a <= lag) & (lag < b) for a, b in spans], dtype=np.float64)


def lag_shapes(count: int, tail: int = 0) -> dict[str, Kind]:
    """The shapes at each of `count` lags. Those that fade go on over a `tail` of further lags."""
    lag, last = np.arange(count + tail), max(count - 1, 1)
    scaled = (lag + 0.5) / np.geomspace(0.7, 0.7 * last + 0.3, 12)[:, None]
    bumps = [
        np.exp(-(((lag - centre) / width) ** 2) / 2)
        for width in np.geomspace(max(0.7, last / 40), max(last / 3, 1), 6)
        for centre in np.linspace(0, last, int(last / width * 1.6) + 2)
    ]
    return {
        "flat": (0.05, 1.0 * (lag < count)[None]),
        "decay": (0.25, np.exp(-lag / np.geomspace(0.4, last, 14)[:, None])),
        "delayed peak": (0.2, np.concatenate([(scaled * np.exp(-scaled)) ** k for k in (1, 2.5)])),
        "bump": (0.25, np.array(bumps)),
        "window": (0.25, np.pad(_windows(count), ((0, 0), (0, tail)))),
    }
