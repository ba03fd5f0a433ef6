"""A fit on a transformed scale of some exposures, which answers on their original one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dgps import Dataset, Exposure
from dgps.dataset import in_use
from dgps.families import Array
from dgps.transforms import SCALES
from estimators.interface.base import (
    ChiSquared,
    Effects,
    Estimate,
    Fitted,
    GroupDraws,
    Modification,
)

Transforms = Mapping[str, str]


def transform_refusal(data: Dataset, transforms: Transforms) -> str | None:
    for name, exposure in data.exposures.items():
        scale = SCALES.get(transforms.get(name, ""))
        if scale and not scale.is_defined(exposure.series[in_use(exposure)]).all():
            return f"the {transforms[name]} of {name!r} needs values {scale.domain}"
    return None


def transformed(data: Dataset, transforms: Transforms) -> Dataset:
    exposures = dict(data.exposures)
    for name in transforms.keys() & exposures.keys():
        x, scale = exposures[name], SCALES[transforms[name]]
        series = scale.forward(np.where(scale.is_defined(x.series), x.series, 1.0))
        exposures[name] = Exposure(series, x.ends, x.lags)
    return replace(data, exposures=exposures)


@dataclass(frozen=True, eq=False)
class OnOriginalScale(Fitted):
    """A `fit` to `transformed` data. Its coefficients are not exported, being on that scale."""

    fit: Fitted
    transforms: Transforms

    def _at(self, exposure: str, values: Any, reference: float) -> tuple[str, Any, float]:
        if exposure not in self.transforms:
            return exposure, values, reference
        forward: Any = SCALES[self.transforms[exposure]].forward
        return exposure, forward(values), float(forward(reference))

    def _wrapped(self, fit: Fitted | None) -> Any:
        return fit and OnOriginalScale(fit, self.transforms)

    def effects(self, exposure: str, grid: Array, reference: float) -> Effects:
        return self.fit.effects(*self._at(exposure, grid, reference))

    def surface_estimate(self, exposure: str, values: Array, reference: float) -> Array | None:
        return self.fit.surface_estimate(*self._at(exposure, values, reference))

    def surface_draws(
        self, exposure: str, values: Array, reference: float, count: int, rng: np.random.Generator
    ) -> Array | None:
        return self.fit.surface_draws(*self._at(exposure, values, reference), count, rng)

    def _mixed_draws(
        self, exposure: str, values: Array, reference: float, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array] | None:
        return self.fit._mixed_draws(*self._at(exposure, values, reference), count, rng)

    def curve_draws(
        self, exposure: str, values: Array, reference: float, count: int, rng: np.random.Generator
    ) -> Array | None:
        return self.fit.curve_draws(*self._at(exposure, values, reference), count, rng)

    def lag_response(self, exposure: str, value: float, reference: float) -> Estimate | None:
        return self.fit.lag_response(*self._at(exposure, value, reference))

    def effect_modifications(self, exposure: str) -> Sequence[Modification]:
        return [
            Modification(
                given.name,
                *(
                    {k: self._wrapped(x) for k, x in fits.items()}
                    for fits in (given.levels, given.ratios)
                ),
            )
            for given in self.fit.effect_modifications(exposure)
        ]

    def _typical_values(self, exposure: str) -> Array | None:
        values = self.fit._typical_values(exposure)
        if values is None or exposure not in self.transforms:
            return values
        return SCALES[self.transforms[exposure]].inverse(values)

    def of_group(self, name: str) -> Fitted | None:
        return self._wrapped(self.fit.of_group(name))

    def of_outcome(self, name: str) -> Fitted | None:
        return self._wrapped(self.fit.of_outcome(name))

    def chi_squared_tests(self, exposure: str) -> Sequence[ChiSquared]:
        return self.fit.chi_squared_tests(exposure)

    def _group_draws(self) -> GroupDraws:
        return self.fit._group_draws()

    def is_additive(self, exposure: str) -> bool:
        return self.fit.is_additive(exposure)

    def history_effects(
        self, exposure: str, count: int, rng: np.random.Generator
    ) -> Sequence[Callable[[Array], Array]]:
        def on_scale(effect: Callable[[Array], Array]) -> Callable[[Array], Array]:
            return lambda history: effect(self._at(exposure, history, 1.0)[1])

        return list(map(on_scale, self.fit.history_effects(exposure, count, rng)))

    def with_tail(self, exposure: str) -> tuple[Fitted, range] | None:
        longer = self.fit.with_tail(exposure)
        return longer and (self._wrapped(longer[0]), longer[1])

    def null_probability(self, exposure: str) -> float | None:
        return self.fit.null_probability(exposure)

    def no_effect_p_value(self, exposure: str) -> float | None:
        return self.fit.no_effect_p_value(exposure)

    def covariate_effect(self, name: str, values: Array, reference: float) -> Estimate | None:
        return self.fit.covariate_effect(name, values, reference)

    def linear_predictor(self) -> Array | None:
        return self.fit.linear_predictor()

    def diagnostics(self) -> Mapping[str, Any]:
        return self.fit.diagnostics()
