"""Effects and intervals from draws of the tables' coefficients."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dgps.families import Array
from estimators.adjustment.design import Adjustment
from estimators.base import Effects, Estimate, Fitted
from estimators.draws import resampled, summarise, summarise_lags
from estimators.quadratic.likelihood import Quadratic

DRAWS = 1000
NO_EFFECT = "no_effect"
"""The diagnostic that has each exposure's posterior probability of no effect."""


def _centred_on(value: Array, drawn: Estimate) -> Estimate:
    """The draws' limits and standard error, for an estimate that is not quite their mean."""
    assert drawn.lower is not None and drawn.upper is not None
    lower, upper = np.minimum(drawn.lower, value), np.maximum(drawn.upper, value)
    return replace(drawn, value=value, lower=lower, upper=upper)


@dataclass(frozen=True, eq=False)
class TableDraws(Fitted):
    """An estimate `mean` of all the tables' coefficients, and `draws` (draws, coefficients)."""

    adjustment: Adjustment
    quadratic: Quadratic
    mean: Array
    draws: Array
    record: Mapping[str, Any]

    def _surfaces(self, name: str, values: Array, reference: float, rows: Array) -> Array:
        own = rows[:, self.quadratic.spans[name]]
        return self.quadratic.tables[name].crossbasis.surfaces(values, reference, own)

    def _factors(self, name: str, values: Array, reference: float) -> tuple[Array, Array]:
        """The contrasts (values, knots), and the draws at each lag (lags, knots, draws)."""
        table = self.quadratic.tables[name]
        drawn = self.draws[:, self.quadratic.spans[name]].reshape(-1, *table.shape)
        return table.crossbasis.centred(values, reference), np.tensordot(table.lag, drawn.T, 1)

    def effects(self, exposure: str, grid: Array, reference: float) -> Effects:
        surface = self.surface_estimate(exposure, grid, reference)
        contrasts, by_lag = self._factors(exposure, grid, reference)
        return Effects(
            _centred_on(surface.sum(axis=1), summarise(contrasts @ by_lag.sum(axis=0))),
            _centred_on(surface, summarise_lags(contrasts @ own for own in by_lag)),
        )

    def surface_estimate(self, exposure: str, values: Array, reference: float) -> Array:
        return self._surfaces(exposure, values, reference, self.mean[None])[0]

    def surface_draws(
        self, exposure: str, values: Array, reference: float, count: int, rng: np.random.Generator
    ) -> Array:
        chosen = self.draws[resampled(len(self.draws), count, rng)]
        return self._surfaces(exposure, values, reference, chosen)

    def curve_draws(
        self, exposure: str, values: Array, reference: float, count: int, rng: np.random.Generator
    ) -> Array:
        contrasts, by_lag = self._factors(exposure, values, reference)
        return (contrasts @ by_lag.sum(axis=0)[:, resampled(len(self.draws), count, rng)]).T

    def null_probability(self, exposure: str) -> float | None:
        return self.record[NO_EFFECT][exposure] if NO_EFFECT in self.record else None

    def covariate_effect(self, name: str, values: Array, reference: float) -> Estimate | None:
        """The variance is that given the surfaces, plus that which their draws pass on."""
        if name in self.adjustment.random or name not in self.adjustment.covariates:
            return None
        quadratic, columns = self.quadratic, self.adjustment.contrasts(name, values, reference)
        about, pulled = quadratic.about, columns @ quadratic.regression
        value = columns @ about.linear.coefficients[0] - pulled @ (self.mean - about.coefficients)
        variance = quadratic.dispersion * quadratic.covariates.variances(columns)
        passed_on = np.sum(pulled @ np.atleast_2d(np.cov(self.draws.T)) * pulled, axis=1)
        return Estimate.normal(value, np.sqrt((variance + passed_on).clip(min=0)))

    def diagnostics(self) -> dict[str, Any]:
        return {
            **self.record,
            "dispersion": self.quadratic.dispersion,
            **self.adjustment.spline_df(),
            **self.adjustment.diagnostics(),
        }
