"""A margin of a cross-basis, described by its kind and its knots, as both engines build it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from dgps.families import Array
from estimators.splines.b_splines import BSplines
from estimators.splines.bases import Natural

Kind = Literal["natural", "bspline", "linear", "threshold", "strata"]
Side = Literal["above", "below", "both"]


@dataclass(frozen=True)
class Margin:
    """A basis without an intercept, for values from `low` to `high`.

    `knots` are a spline's inner knots, the thresholds, or the values at which strata begin. An
    effect grows on the `side` of each threshold; for "both", below the first and above the last.
    """

    kind: Kind
    knots: tuple[float, ...]
    low: float
    high: float
    degree: int = 2
    side: Side = "above"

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
        return (x - self.low) / (self.high - self.low or 1.0)
