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

_MOST_DIAGNOSED = 50


def _mean(arrays: Iterable[Array | None]) -> Array | None:
    """None if any is None."""
    total, count = np.zeros(()), 0
    for array in arrays:
        if array is None:
            return None
        total, count = total + array, count + 1
    return total / count


def _mean_estimate(estimates: Sequence[Estimate], target: str) -> Estimate:
    """Of independent estimates. The standard errors are those that their limits imply."""
    each = [checked_estimate(own, np.shape(own.value), target) for own in estimates]
    value = np.mean([own.value for own in each], axis=0)
    width = _mean(
        None if e.lower is None or e.upper is None else (e.upper - e.lower) ** 2 for e in each
    )
    if width is None:
        return Estimate(value)
    return Estimate.normal(value, np.sqrt(width / len(each)) / (2 * Z95))


def gathered(data: Dataset, predictors: Mapping[str, Array]) -> Array:
    """The linear predictors of the data's outcomes, or else of its groups, in their rows."""
    whole = np.full(data.outcome.shape, np.nan)
    rows = outcome_rows(data) or group_rows(data)
    for name, predictor in predictors.items():
        column = whole[:, data.outcomes.index(name)] if data.outcomes else whole
        column[rows[name]] = predictor
    return whole


@dataclass(frozen=True, eq=False)
class _Apart(Fitted):
    """The `fits` to the groups or the outcomes of the `data`."""

    data: Dataset
    fits: Mapping[str, Fitted]

    def linear_predictor(self) -> Array | None:
        known = {
            k: eta for k, fit in self.fits.items() if (eta := fit.linear_predictor()) is not None
        }
        return gathered(self.data, known) if len(known) == len(self.fits) else None

    def diagnostics(self) -> Mapping[str, Any]:
        return {name: self.fits[name].diagnostics() for name in list(self.fits)[:_MOST_DIAGNOSED]}


@dataclass(frozen=True, eq=False)
class ByOutcome(_Apart):
    """A `record` stands for the fits' own diagnostics, where they are parts of one model."""

    record: Mapping[str, Any] | None = None

    def diagnostics(self) -> Mapping[str, Any]:
        return self.record or super().diagnostics()

    def effects(self, exposure: str, grid: Array, reference: float) -> Effects:
        raise ValueError("a model of several outcomes has effects for each; see `of_outcome`")

    def of_outcome(self, name: str) -> Fitted:
        return self.fits[name]


class ByGroup(_Apart):
    """The overall effect is the plain mean of the groups' effects, and is of these groups alone."""

    def of_group(self, name: str) -> Fitted | None:
        return self.fits.get(name)

    def effects(self, exposure: str, grid: Array, reference: float) -> Effects:
        each = [fit.effects(exposure, grid.copy(), reference) for fit in self.fits.values()]
        surfaces = [own.surface for own in each if own.surface is not None]
        return Effects(
            _mean_estimate([own.cumulative for own in each], "cumulative"),
            _mean_estimate(surfaces, "surface") if len(surfaces) == len(each) else None,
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
