"""A separate fit for each target exposure."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from dgps import Dataset
from dgps.families import Array
from estimators.base import Effects, Estimate, Estimator, Fitted


@dataclass(frozen=True, eq=False)
class PerTarget(Fitted):
    """Covariate effects are those of the first target's fit."""

    fits: Mapping[str, Fitted]

    def effects(self, exposure: str, grid: Array, reference: float) -> Effects:
        return self.fits[exposure].effects(exposure, grid, reference)

    def covariate_effect(self, name: str, values: Array, reference: float) -> Estimate | None:
        return next(iter(self.fits.values())).covariate_effect(name, values, reference)

    def diagnostics(self) -> Mapping[str, Any]:
        each = {name: fit.diagnostics() for name, fit in self.fits.items()}
        return next(iter(each.values())) if len(each) == 1 else each


def fit_targets(estimator: Estimator, data: Dataset, seed: int) -> Fitted:
    """One fit, or with adjustment sets one for each target, which then comes first in its data."""
    if not data.adjust:
        return estimator.fit(data, seed)
    fits = {}
    for target, others in data.adjust.items():
        exposures = {name: data.exposures[name] for name in (target, *others)}
        fits[target] = estimator.fit(
            replace(data, exposures=exposures, adjust={target: others}), seed
        )
    return PerTarget(fits)
