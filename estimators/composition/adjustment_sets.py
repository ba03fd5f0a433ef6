"""Adjustment sets: a separate fit for each exposure, adjusted for a chosen set of others."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dgps import Dataset
from dgps.families import Array
from estimators.interface.base import (
    ChiSquared,
    Effects,
    Estimate,
    Estimator,
    Fitted,
    GroupDraws,
    Modification,
)


@dataclass(frozen=True, eq=False)
class SeparateFits(Fitted):
    """A fit for each exposure, answering as one model.

    Covariate effects and the linear predictor are those of the first target's fit. `record` is
    common to all fits.
    """

    fits: Mapping[str, Fitted]
    record: Mapping[str, Any] = field(default_factory=dict)

    def effects(self, exposure: str, grid: Array, reference: float) -> Effects:
        return self.fits[exposure].effects(exposure, grid, reference)

    def surface_estimate(self, exposure: str, values: Array, reference: float) -> Array | None:
        return self.fits[exposure].surface_estimate(exposure, values, reference)

    def surface_draws(
        self, exposure: str, values: Array, reference: float, count: int, rng: np.random.Generator
    ) -> Array | None:
        return self.fits[exposure].surface_draws(exposure, values, reference, count, rng)

    def _mixed_draws(
        self, exposure: str, values: Array, reference: float, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array] | None:
        return self.fits[exposure]._mixed_draws(exposure, values, reference, count, rng)

    def curve_draws(
        self, exposure: str, values: Array, reference: float, count: int, rng: np.random.Generator
    ) -> Array | None:
        return self.fits[exposure].curve_draws(exposure, values, reference, count, rng)

    def lag_response(self, exposure: str, value: float, reference: float) -> Estimate | None:
        return self.fits[exposure].lag_response(exposure, value, reference)

    def effect_modifications(self, exposure: str) -> Sequence[Modification]:
        return self.fits[exposure].effect_modifications(exposure)

    def chi_squared_tests(self, exposure: str) -> Sequence[ChiSquared]:
        return self.fits[exposure].chi_squared_tests(exposure)

    def _dlnm_coefficients(self, exposure: str) -> Any:
        return self.fits[exposure]._dlnm_coefficients(exposure)

    def _typical_values(self, exposure: str) -> Array | None:
        return self.fits[exposure]._typical_values(exposure)

    def _group_draws(self) -> GroupDraws:
        kinds = {fit._group_draws() for fit in self.fits.values()}
        return kinds.pop() if len(kinds) == 1 else "unrelated"

    def is_additive(self, exposure: str) -> bool:
        return self.fits[exposure].is_additive(exposure)

    def history_effects(
        self, exposure: str, count: int, rng: np.random.Generator
    ) -> Sequence[Callable[[Array], Array]]:
        return self.fits[exposure].history_effects(exposure, count, rng)

    def with_tail(self, exposure: str) -> tuple[Fitted, range] | None:
        return self.fits[exposure].with_tail(exposure)

    def null_probability(self, exposure: str) -> float | None:
        return self.fits[exposure].null_probability(exposure)

    def no_effect_p_value(self, exposure: str) -> float | None:
        return self.fits[exposure].no_effect_p_value(exposure)

    def _submodels(self, select: Callable[[Fitted], Fitted | None]) -> Fitted | None:
        """What `select` takes from every fit, as one model; None if any fit lacks it."""
        models = {k: model for k, fit in self.fits.items() if (model := select(fit)) is not None}
        return SeparateFits(models) if len(models) == len(self.fits) else None

    def of_group(self, name: str) -> Fitted | None:
        return self._submodels(lambda fit: fit.of_group(name))

    def of_outcome(self, name: str) -> Fitted | None:
        return self._submodels(lambda fit: fit.of_outcome(name))

    def covariate_effect(self, name: str, values: Array, reference: float) -> Estimate | None:
        return next(iter(self.fits.values())).covariate_effect(name, values, reference)

    def linear_predictor(self) -> Array | None:
        return next(iter(self.fits.values())).linear_predictor()

    def diagnostics(self) -> Mapping[str, Any]:
        by_name = {name: fit.diagnostics() for name, fit in self.fits.items()}
        return {**self.record, **(next(iter(by_name.values())) if len(by_name) == 1 else by_name)}


def _datasets_by_target(data: Dataset) -> Iterator[tuple[str, Dataset]]:
    """Each target's name, and the data with only that exposure and then its adjustment set."""
    for target, others in data.adjust.items():
        exposures = {name: data.exposures[name] for name in (target, *others)}
        yield target, replace(data, exposures=exposures, adjust={target: others})


def refusal(estimator: Estimator, data: Dataset) -> str | None:
    """Why `fit_each_set` cannot fit these data, or None if it can."""
    datasets = [subset for _, subset in _datasets_by_target(data)] or [data]
    # A plug-in may override `refusal` without checking its `supported_data`, so both are asked.
    reasons = (estimator.supported_data().refusal(d) or estimator.refusal(d) for d in datasets)
    return next(filter(None, reasons), None)


def fit_each_set(estimator: Estimator, data: Dataset, seed: int) -> Fitted:
    """One fit, or with adjustment sets one for each target."""
    fits = {target: estimator.fit(subset, seed) for target, subset in _datasets_by_target(data)}
    if len(fits) > 1:
        return SeparateFits(fits)
    return next(iter(fits.values())) if fits else estimator.fit(data, seed)
