"""A logarithmic scale for an exposure with a long right tail, such as a pollutant or rain."""

from dataclasses import dataclass

import numpy as np

from dgps.families import Array
from estimators.splines.bases import Basis
from estimators.splines.cubic import cardinal_spline

LEAST_SKEWNESS = 0.7
_FEWEST_VALUES = 10


def _skewness(values: Array) -> float:
    deviations = values - values.mean()
    return float(np.mean(deviations**3) / np.mean(deviations**2) ** 1.5)


@dataclass(frozen=True)
class LogScale:
    """u = log(x - `origin`)."""

    origin: float

    @classmethod
    def of(cls, values: Array) -> "LogScale | None":
        """The scale on which the values have no skewness; None if they have little already.

        The origin is 0 if that will do. Otherwise it stays below the least value, by at least a
        twentieth of the median excess over that.
        """
        sample = np.quantile(values, np.linspace(0, 1, 2001))
        if len(np.unique(sample)) < _FEWEST_VALUES or _skewness(sample) < LEAST_SKEWNESS:
            return None
        if sample[0] > 0 and abs(_skewness(np.log(sample))) < LEAST_SKEWNESS / 2:
            return cls(0.0)
        excess = sample - sample[0]
        gaps = np.median(excess[excess > 0]) * np.geomspace(0.05, 20, 40)
        best = min(gaps, key=lambda gap: abs(_skewness(np.log1p(excess / gap))))
        return cls(float(sample[0] - best))

    def __call__(self, values: Array) -> Array:
        return np.log(values - self.origin)

    def inverse(self, logs: Array) -> Array:
        return np.exp(logs) + self.origin

    def cardinal_spline(self, knots: Array) -> Basis:
        """A spline in u, which goes on straight in x beyond the `knots`."""
        spline = cardinal_spline(self(knots))

        def basis(values: Array) -> Array:
            inside = values.clip(knots[0], knots[-1])
            return spline(self(inside) + (values - inside) / (inside - self.origin))

        return basis
