"""Separate fits to each group or each outcome, answering as one model."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dgps import Dataset
from dgps.families import Array
from dgps.subsets import group_rows, outcome_rows
from estimators.interface.base import Z95, Effects, Estimate, Fitted
from estimators.interface.checks import checked_estimate

_MAX_DIAGNOSED = 50


def _mean(arrays: Iterable[Array | None]) -> Array | None:
    """The elementwise mean, or None if any array is None."""
    total, count = np.zeros(()), 0
    for array in arrays:
        if array is None:
            return None
        total, count = total + array, count + 1
    return total / count


def _mean_estimate(estimates: Sequence[Estimate], target: str) -> Estimate:
    """The mean of independent estimates, with the standard errors that their limits imply."""
    checked = [checked_estimate(e, np.shape(e.value), target) for e in estimates]
    value = np.mean([e.value for e in checked], axis=0)
    squared_width = _mean(
        None if e.lower is None or e.upper is None else (e.upper - e.lower) ** 2 for e in checked
    )
    if squared_width is None:
        return Estimate(value)
    return Estimate.normal(value, np.sqrt(squared_width / len(checked)) / (2 * Z95))


def assemble_predictor(data: Dataset, predictors: Mapping[str, Array]) -> Array:
    """Put each outcome's linear predictor, or else each group's, in its rows. Others are NaN."""
    whole = np.full(data.outcome.shape, np.nan)
    rows = outcome_rows(data) or group_rows(data)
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


class ByGroup(_SubsetFits):
    """A fit for each group. The overall effect is their plain mean, with the groups as fixed."""

    def of_group(self, name: str) -> Fitted | None:
        return self.fits.get(name)

    def effects(self, exposure: str, grid: Array, reference: float) -> Effects:
        by_group = [fit.effects(exposure, grid.copy(), reference) for fit in self.fits.values()]
        surfaces = [effects.surface for effects in by_group if effects.surface is not None]
        return Effects(
            _mean_estimate([effects.cumulative for effects in by_group], "cumulative"),
            _mean_estimate(surfaces, "surface") if len(surfaces) == len(by_group) else None,
        )

    def surface_estimate(self, exposure: str, values: Array, reference: float) -> Array | None:
        return _mean(
            fit.surface_estimate(exposure, values, reference) for fit in self.fits.values()
        )

    def surface_draws(
        self, exposure: str, values: Array, reference: float, count: int, rng: np.random.Generator
    ) -> Array | None:
        fits = self.fits.values()
        return _mean(fit.surface_draws(exposure, values, reference, count, rng) for fit in fits)

    def curve_draws(
        self, exposure: str, values: Array, reference: float, count: int, rng: np.random.Generator
    ) -> Array | None:
        fits = self.fits.values()
        return _mean(fit.curve_draws(exposure, values, reference, count, rng) for fit in fits)
