"""Cumulative curves from the coefficients of an exposure's basis."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dgps.families import Array
from estimators.base import Effects, Estimate, Fitted
from estimators.regression.fitted import normal_draws, wald
from estimators.splines.margins import Margin


@dataclass(frozen=True, eq=False)
class Curve:
    """F(x) is `basis`(x) times the `coefficients`."""

    basis: Margin
    coefficients: Array
    covariance: Array

    def contrasts(self, values: Array, reference: float) -> Array:
        return self.basis(values) - self.basis(np.array([reference], dtype=np.float64))

    def estimate(self, values: Array, reference: float) -> Estimate:
        return wald(self.contrasts(values, reference), self.coefficients, self.covariance)


@dataclass(frozen=True, eq=False)
class FittedCurves(Fitted):
    """A curve for each exposure, and no surface. `groups` holds the groups' own."""

    curves: Mapping[str, Curve]
    groups: Mapping[str, "FittedCurves"] = field(default_factory=dict)
    record: Mapping[str, Any] = field(default_factory=dict)

    def effects(self, exposure: str, grid: Array, reference: float) -> Effects:
        return Effects(self.curves[exposure].estimate(grid, reference))

    def curve_draws(
        self, exposure: str, values: Array, reference: float, count: int, rng: np.random.Generator
    ) -> Array:
        curve = self.curves[exposure]
        drawn = normal_draws(curve.coefficients, curve.covariance, count, rng)
        return drawn @ curve.contrasts(values, reference).T

    def of_group(self, name: str) -> Fitted | None:
        return self.groups.get(name)

    def diagnostics(self) -> Mapping[str, Any]:
        return self.record
