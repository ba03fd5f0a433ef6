"""Daily deaths whose response to heat varies with age, with humidity or over time."""

from typing import Literal

import numpy as np
from pydantic import Field

from dgps.dataset import MAX_ROWS, Covariate, Dataset, Exposure
from dgps.families import Array
from dgps.modifier import Modifier
from dgps.scenarios.mortality import Mortality, cold, heat
from dgps.scenarios.outcomes import fitted_family
from dgps.scenarios.series import autoregression, draw_series, lagged_effect
from dgps.subsets import Subset

_LABELS = {"age": ("younger", "older"), "humidity": ("dry", "humid"), "time": ("last", "first")}
"""For each modifier, the labels of its values at which z is -1 and 1."""


class Modified(Mortality):
    """`mortality`'s surface on a flat baseline, with its effect of heat times 1 + `modification` z.

    For the factor "age", z is -1 and 1 in two series that share their weather. For "humidity" it is
    a standard normal autoregression. Over "time" it falls in a line from 1 to -1. The truths are at
    z = -1 and 1, and the overall one is at 0.
    """

    n: int = Field(3000, ge=100, le=MAX_ROWS // 2)
    by: Literal["age", "humidity", "time"] = "age"
    modification: float = Field(0.5, ge=-10, le=10)

    def surface_of(
        self, exposure: str, x: Array, lags: Array, group: str | None, outcome: str | None
    ) -> Array:
        z = 0 if group is None else 2 * _LABELS[self.by].index(group) - 1
        return self.effect * (cold(x, lags) + (1 + self.modification * z) * heat(x, lags))

    def simulate(self, rng: np.random.Generator) -> Dataset:
        x, (low, high) = self._temperature(rng), _LABELS[self.by]
        below, above = (lagged_effect(self, "x", x, Subset(label)) for label in (low, high))

        def outcome(z: Array | float) -> Array:
            effect = (above + below) / 2 + z * (above - below) / 2
            return draw_series(self, self._intercept() + effect, rng)

        family = fitted_family(self.family)
        if self.by == "age":
            age = np.repeat([0.0, 1.0], self.n)
            twice = Exposure(np.tile(x.series, 2), np.r_[x.ends, x.ends + len(x.series)], x.lags)
            return Dataset(
                np.r_[outcome(-1), outcome(1)],
                {"x": twice},
                family,
                {"age": Covariate(age, "categorical", levels=(low, high))},
                modifier=Modifier("age", age, (low, high)),
            )
        z, at = np.linspace(1, -1, self.n), {high: 1.0, low: -1.0}
        if self.by == "humidity":
            z, at = autoregression(rng.normal(0, 0.8, self.n), 0.6), {low: -1.0, high: 1.0}
        return Dataset(outcome(z), {"x": x}, family, modifier=Modifier(self.by, z, at=at))
