"""One fit's applied measures: its minimum, its attributable fraction, its band and its lags."""

import numpy as np

from analysis.measures import applied
from dgps import Dataset, Exposure
from dgps.dataset import used_values
from dgps.families import Array
from estimators import Effects, Fitted
from estimators.interface.base import Z95
from estimators.interface.checks import checked_array, checked_p_value
from harness.spec.scenarios import Truth

DRAWS = 1000
_BATCH = 10_000_000
"""The most numbers in one batch of surface draws, from which a model may sum its curves."""


def onward(exposure: Exposure, outcome: Array) -> Array:
    """Each day's exposure, and the mean outcome over the lags that follow it; shape (days, 2).

    A day is left out unless the outcome is known at all those lags.
    """
    size, lags = len(exposure.series), len(exposure.lags)
    totals, counts = np.zeros((2, size))
    for lag in range(lags):
        totals += np.bincount(exposure.ends - lag, outcome, size)
        counts += np.bincount(exposure.ends - lag, minlength=size) > 0
    return np.c_[exposure.series, totals / lags][counts == lags]


def _curve_draws(fitted: Fitted, name: str, truth: Truth, seed: int) -> Array | None:
    """`DRAWS` draws of the cumulative curve on the truth's grid; None if the model gives none."""
    rng = np.random.default_rng(seed)
    size = max(_BATCH // (len(truth.grid) * len(truth.lags)), 1)
    batches = []
    for start in range(0, DRAWS, size):
        shape = (min(size, DRAWS - start), len(truth.grid))
        batch = fitted.curve_draws(name, truth.grid.copy(), truth.reference, shape[0], rng)
        if batch is None:
            return None
        batches.append(checked_array(batch, shape, "the draws"))
    return np.concatenate(batches) * (truth.grid != truth.reference)


def applied_numbers(
    fitted: Fitted, effects: Effects, data: Dataset, name: str, truth: Truth, seed: int
) -> applied.Numbers:
    """One fit's applied measures, by name.

    The minimum and the band use the grid between the exposure's 1st and 99th percentiles.
    """
    grid, curve, surface = (
        truth.grid,
        effects.cumulative,
        effects.surface if truth.has_surface else None,
    )
    off_reference = grid != truth.reference
    draws = _curve_draws(fitted, name, truth, seed)
    true, estimate = truth.surface.sum(axis=1), curve.value * off_reference
    low, high = np.percentile(used_values(data.exposures[name]), [1, 99])
    central = (low <= grid) & (grid <= high)
    within = true[central], estimate[central], None if draws is None else draws[:, central]
    measures = applied.minimum(grid[central], *within) | applied.band(*within)
    if (p_value := checked_p_value(fitted, name)) is not None:
        measures = applied.with_own_test(measures, p_value)
    if data.family.contrast == "rr" and truth.has_surface:
        pairs = onward(data.exposures[name], data.outcome)
        measures |= applied.fraction(grid, truth.reference, pairs, true, estimate, draws)
    if surface and surface.lower is not None and surface.upper is not None and off_reference.any():
        measures |= applied.critical_lags(
            truth.surface[off_reference], surface.lower[off_reference], surface.upper[off_reference]
        )
    if curve.lower is not None and curve.upper is not None:
        implied = (curve.upper - curve.lower) / (2 * Z95)
        se = implied if curve.se is None else np.where(np.isnan(curve.se), implied, curve.se)
        measures["variance"] = float(np.mean(se**2))
    return measures
