"""Separate fits to each group, outcome or level of a modifier, answering as one model."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dgps import Dataset
from dgps.families import Array
from dgps.subsets import group_rows, level_rows, outcome_rows
from estimators.interface.base import Z95, Effects, Estimate, Fitted, GroupDraws, Modification
from estimators.interface.checks import checked_estimate

_MAX_DIAGNOSED = 50


def _sum(arrays: Iterable[Array | None], weights: Array) -> Array | None:
    """The weighted sum, or None if any array is None."""
    total = np.zeros(())
    for array, weight in zip(arrays, weights, strict=True):
        if array is None:
            return None
        total = total + weight * array
    return total


def _weighted_sum(estimates: Sequence[Estimate], weights: Array, target: str) -> Estimate:
    """A weighted sum of independent estimates, with the standard errors that their limits imply."""
    checked = [checked_estimate(e, np.shape(e.value), target) for e in estimates]
    value = np.tensordot(weights, [e.value for e in checked], 1)
    widths = [e.upper - e.lower for e in checked if e.lower is not None and e.upper is not None]
    if len(widths) < len(checked):
        return Estimate(value)
    return Estimate.normal(
        value, np.sqrt(np.tensordot(weights**2, np.square(widths), 1)) / (2 * Z95)
    )


def assemble_predictor(data: Dataset, predictors: Mapping[str, Array]) -> Array:
    """Put the linear predictor of each outcome, group or level in its rows. Others are NaN."""
    whole = np.full(data.outcome.shape, np.nan)
    rows = outcome_rows(data) or group_rows(data) or level_rows(data)
    for name, predictor in predictors.items():
        column = whole[:, data.outcomes.index(name)] if data.outcomes else whole
        column[rows[name]] = predictor
    return whole


@dataclass(frozen=True, eq=False)
class _SubsetFits(Fitted):
    """The `fits` to the groups or the outcomes of the `data`."""

    data: Dataset
    fits: Mapping[str, Fitted]

    def linear_predictor(self) -> Array | None:
        known = {
            k: eta for k, fit in self.fits.items() if (eta := fit.linear_predictor()) is not None
        }
        return assemble_predictor(self.data, known) if len(known) == len(self.fits) else None

    def diagnostics(self) -> Mapping[str, Any]:
        return {name: self.fits[name].diagnostics() for name in list(self.fits)[:_MAX_DIAGNOSED]}


@dataclass(frozen=True, eq=False)
class ByOutcome(_SubsetFits):
    """A fit for each outcome. If they are parts of one model, `record` has its diagnostics."""

    record: Mapping[str, Any] | None = None

    def diagnostics(self) -> Mapping[str, Any]:
        return self.record or super().diagnostics()

    def effects(self, exposure: str, grid: Array, reference: float) -> Effects:
        raise ValueError("a model of several outcomes has effects for each; see `of_outcome`")

    def of_outcome(self, name: str) -> Fitted:
        return self.fits[name]


@dataclass(frozen=True, eq=False)
class _WeightedSum(Fitted):
    """A weighted sum of the effects of independent `parts`."""

    parts: Sequence[Fitted]
    weights: Array

    def effects(self, exposure: str, grid: Array, reference: float) -> Effects:
        by_part = [fit.effects(exposure, grid.copy(), reference) for fit in self.parts]
        surfaces = [effects.surface for effects in by_part if effects.surface is not None]
        has_surface = len(surfaces) == len(by_part)
        return Effects(
            _weighted_sum([effects.cumulative for effects in by_part], self.weights, "cumulative"),
            _weighted_sum(surfaces, self.weights, "surface") if has_surface else None,
        )

    def surface_estimate(self, exposure: str, values: Array, reference: float) -> Array | None:
        surfaces = (fit.surface_estimate(exposure, values, reference) for fit in self.parts)
        return _sum(surfaces, self.weights)

    def is_additive(self, exposure: str) -> bool:
        return all(fit.is_additive(exposure) for fit in self.parts)

    def surface_draws(
        self, exposure: str, values: Array, reference: float, count: int, rng: np.random.Generator
    ) -> Array | None:
        draws = (fit.surface_draws(exposure, values, reference, count, rng) for fit in self.parts)
        return _sum(draws, self.weights)

    def curve_draws(
        self, exposure: str, values: Array, reference: float, count: int, rng: np.random.Generator
    ) -> Array | None:
        draws = (fit.curve_draws(exposure, values, reference, count, rng) for fit in self.parts)
        return _sum(draws, self.weights)


@dataclass(frozen=True, eq=False)
class ByGroup(_WeightedSum, _SubsetFits):
    """A fit for each group. The overall effect is their plain mean, with the groups as fixed."""

    @classmethod
    def of(cls, data: Dataset, fits: Mapping[str, Fitted]) -> "ByGroup":
        return cls(data, fits, list(fits.values()), np.full(len(fits), 1 / len(fits)))

    def of_group(self, name: str) -> Fitted | None:
        return self.fits.get(name)

    def _group_draws(self) -> GroupDraws:
        return "independent"


@dataclass(frozen=True, eq=False)
class ByLevel(_WeightedSum, _SubsetFits):
    """A fit for each level of a modifier. The overall effect weights them by their rows."""

    @classmethod
    def of(cls, data: Dataset, fits: Mapping[str, Fitted]) -> "ByLevel":
        shares = np.array([len(rows) for rows in level_rows(data).values()]) / data.n
        return cls(replace(data, groups=None), fits, list(fits.values()), shares)

    def effect_modifications(self, exposure: str) -> Sequence[Modification]:
        modifier, fits = self.data.modifier, self.fits
        assert modifier is not None
        ratios = {
            name: _WeightedSum([fits[label] for label in pair], np.array([1.0, -1.0]))
            for name, pair in modifier.ratios.items()
            if set(pair) <= set(fits)
        }
        levels = {label: fits[label] for label in modifier.at if label in fits}
        return [Modification(modifier.name, levels, ratios)]
