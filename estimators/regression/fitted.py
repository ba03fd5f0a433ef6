"""The effects of a linear model that has cross-bases."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dgps.families import Array
from estimators.adjustment.design import Adjustment, spans
from estimators.base import Effects, Estimate, Fitted
from estimators.splines.crossbasis import CrossBasis


def wald(contrasts: Array, coefficients: Array, covariance: Array) -> Estimate:
    variance = np.sum((contrasts @ covariance) * contrasts, axis=-1)
    return Estimate.normal(contrasts @ coefficients, np.sqrt(variance.clip(min=0)))


def normal_draws(mean: Array, covariance: Array, count: int, rng: np.random.Generator) -> Array:
    """(count, coefficients). The covariance may be singular."""
    sizes, axes = np.linalg.eigh(covariance)
    return mean + (rng.standard_normal((count, len(sizes))) * np.sqrt(sizes.clip(min=0))) @ axes.T


@dataclass(frozen=True, eq=False)
class LinearFit(Fitted):
    """Coefficients for the adjustment and then for each cross-basis, with Wald intervals."""

    adjustment: Adjustment
    crossbases: Mapping[str, CrossBasis]
    coefficients: Array
    covariance: Array
    record: Mapping[str, Any]

    @cached_property
    def _spans(self) -> dict[str, slice]:
        rows = {name: cb.contrasts(np.zeros(1), 0.0)[0] for name, cb in self.crossbases.items()}
        return self.adjustment.spans | spans(rows, self.adjustment.design.shape[1])

    def block(self, name: str) -> tuple[Array, Array]:
        """A term's coefficients and their covariance."""
        span = self._spans[name]
        return self.coefficients[span], self.covariance[span, span]

    def _estimate(self, name: str, contrasts: Array) -> Estimate:
        return wald(contrasts, *self.block(name))

    def effects(self, exposure: str, grid: Array, reference: float) -> Effects:
        contrasts = self.crossbases[exposure].contrasts(grid, reference)
        return Effects(
            self._estimate(exposure, contrasts.sum(axis=1)), self._estimate(exposure, contrasts)
        )

    def surface_estimate(self, exposure: str, values: Array, reference: float) -> Array:
        coefficients = self.coefficients[None, self._spans[exposure]]
        return self.crossbases[exposure].surfaces(values, reference, coefficients)[0]

    def surface_draws(
        self, exposure: str, values: Array, reference: float, count: int, rng: np.random.Generator
    ) -> Array:
        drawn = normal_draws(*self.block(exposure), count, rng)
        return self.crossbases[exposure].surfaces(values, reference, drawn)

    def curve_draws(
        self, exposure: str, values: Array, reference: float, count: int, rng: np.random.Generator
    ) -> Array:
        summed = self.crossbases[exposure].contrasts(values, reference).sum(axis=1)
        return normal_draws(*self.block(exposure), count, rng) @ summed.T

    def covariate_effect(self, name: str, values: Array, reference: float) -> Estimate | None:
        if name not in self.adjustment.covariates:
            return None
        contrasts = self.adjustment.contrasts(name, values, reference)
        return self._estimate(name, contrasts[:, self._spans[name]].toarray())

    def diagnostics(self) -> Mapping[str, Any]:
        return {**self.record, **self.adjustment.diagnostics()}
