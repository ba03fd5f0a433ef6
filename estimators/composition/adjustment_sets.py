"""Adjustment sets: a separate fit for each exposure, with only its own set of the others."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dgps import Dataset
from dgps.families import Array
from estimators.interface.base import Effects, Estimate, Estimator, Fitted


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

    def curve_draws(
        self, exposure: str, values: Array, reference: float, count: int, rng: np.random.Generator
    ) -> Array | None:
        return self.fits[exposure].curve_draws(exposure, values, reference, count, rng)

    def null_probability(self, exposure: str) -> float | None:
        return self.fits[exposure].null_probability(exposure)

    def _each(self, part: Callable[[Fitted], Fitted | None]) -> Fitted | None:
        found = {name: own for name, fit in self.fits.items() if (own := part(fit)) is not None}
        return SeparateFits(found) if len(found) == len(self.fits) else None

    def of_group(self, name: str) -> Fitted | None:
        return self._each(lambda fit: fit.of_group(name))

    def of_outcome(self, name: str) -> Fitted | None:
        return self._each(lambda fit: fit.of_outcome(name))

    def covariate_effect(self, name: str, values: Array, reference: float) -> Estimate | None:
        return next(iter(self.fits.values())).covariate_effect(name, values, reference)

    def linear_predictor(self) -> Array | None:
        return next(iter(self.fits.values())).linear_predictor()

    def diagnostics(self) -> Mapping[str, Any]:
        each = {name: fit.diagnostics() for name, fit in self.fits.items()}
        return {**self.record, **(next(iter(each.values())) if len(each) == 1 else each)}


def _sets(data: Dataset) -> Iterator[tuple[str, Dataset]]:
    """Each target with the exposures that it is adjusted for, which come after it."""
    for target, others in data.adjust.items():
        exposures = {name: data.exposures[name] for name in (target, *others)}
        yield target, replace(data, exposures=exposures, adjust={target: others})


def refusal(estimator: Estimator, data: Dataset) -> str | None:
    """Why `fit_each_set` cannot fit these data, or None if it can."""
    each = [own for _, own in _sets(data)] or [data]
    # A plug-in's own `refusal` need not know of what it has not declared.
    reasons = (estimator.supported_data().refusal(own) or estimator.refusal(own) for own in each)
    return next(filter(None, reasons), None)


def fit_each_set(estimator: Estimator, data: Dataset, seed: int) -> Fitted:
    """One fit, or with adjustment sets one for each target."""
    fits = {target: estimator.fit(own, seed) for target, own in _sets(data)}
    if len(fits) > 1:
        return SeparateFits(fits)
    return next(iter(fits.values())) if fits else estimator.fit(data, seed)
