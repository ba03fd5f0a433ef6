"""A margin of a cross-basis, described by its kind and its knots, as both engines build it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from dgps.families import Array
from estimators.splines.b_splines import BSplines
from estimators.splines.bases import Natural

ValueKind = Literal["natural", "bspline", "linear", "polynomial", "threshold", "strata"]
LagKind = Literal["natural", "bspline", "linear", "polynomial", "threshold", "strata", "integer"]
Side = Literal["above", "below", "both"]

WITHOUT_KNOTS = ("linear", "polynomial", "integer")


@dataclass(frozen=True)
class Margin:
    """A basis for values from `low` to `high`. Calling it gives the columns but the intercept.

    `knots` are a spline's inner knots, the thresholds, or the values at which strata begin. An
    effect grows on the `side` of each threshold; for "both", below the first and above the last.
    "integer" has an indicator for each whole number after `low`. Only a lag's has an `intercept`.
    """

    kind: LagKind
    knots: tuple[float, ...]
    low: float
    high: float
    degree: int = 2
    side: Side = "above"
    intercept: bool = False

    def __call__(self, values: Array) -> Array:
        """The columns at these values, (values, columns)."""
        x, knots = values[:, None], np.array(self.knots)
        match self.kind:
            case "natural":
                return Natural(knots, self.low, self.high, intercept=False)(values)
            case "bspline":
                ends = self.degree + 1
                padded = np.r_[[self.low] * ends, knots, [self.high] * ends]
                return BSplines.at(values, padded, self.degree).dense()[:, 1:]
            case "threshold":
                below, above = np.maximum(knots - x, 0), np.maximum(x - knots, 0)
                sides = {"above": above, "below": below, "both": np.c_[below[:, 0], above[:, -1]]}
                return sides[self.side]
            case "strata":
                return ((knots <= x) & (x < np.r_[knots, np.inf][1:])).astype(np.float64)
            case "integer":
                return (x == np.arange(self.low + 1, self.high + 1)).astype(np.float64)
        powers = np.arange(1, self.degree + 1 if self.kind == "polynomial" else 2)
        return ((x - self.low) / (self.high - self.low or 1.0)) ** powers

    def with_intercept(self, values: Array) -> Array:
        """The columns, after one of ones if it has an `intercept`."""
        return np.c_[np.ones((len(values), int(self.intercept))), self(values)]
