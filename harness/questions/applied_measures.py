"""One fit's applied measures: its minimum, its attributable fraction, its band and its lags."""

import numpy as np

from analysis.measures import applied
from dgps import Dataset, Exposure
from dgps.dataset import used_values
from dgps.families import Array
from estimators import Effects, Fitted
from estimators.interface.base import Z95
from estimators.interface.checks import checked_array
from harness.spec.scenarios import Truth

DRAWS = 1000
_BATCH = 10_000_000
"""The most numbers in one batch of surface draws, from which a model may sum its curves."""


def onward(exposure: Exposure, outcome: Array) -> Array:
    """Each value that is at every lag of some row, beside those rows' mean outcome; (times, 2)."""
    size, lags = len(exposure.series), len(exposure.lags)
    totals, counts = np.zeros((2, size))
    for lag in range(lags):
        totals += np.bincount(exposure.ends - lag, outcome, size)
        counts += np.bincount(exposure.ends - lag, minlength=size) > 0
    return np.c_[exposure.series, totals / lags][counts == lags]


def _curve_draws(fitted: Fitted, name: str, truth: Truth, seed: int) -> Array | None:
    rng, size, found = np.random.default_rng(seed), max(_BATCH // truth.surface.size, 1), []
    for start in range(0, DRAWS, size):
        shape = (min(size, DRAWS - start), len(truth.grid))
        batch = fitted.curve_draws(name, truth.grid.copy(), truth.reference, shape[0], rng)
        if batch is None:
            return None
        found.append(checked_array(batch, shape, "the draws"))
    return np.concatenate(found) * (truth.grid != truth.reference)


def applied_numbers(
    fitted: Fitted, effects: Effects, data: Dataset, name: str, truth: Truth, seed: int
) -> applied.Numbers:
    """The minimum and the band are of the grid from the data's 1st to their 99th percentile."""
    grid, curve, surface = truth.grid, effects.cumulative, effects.surface
    elsewhere, draws = grid != truth.reference, _curve_draws(fitted, name, truth, seed)
    true, estimate = truth.surface.sum(axis=1), curve.value * elsewhere
    low, high = np.percentile(used_values(data.exposures[name]), [1, 99])
    usual = (low <= grid) & (grid <= high)
    within = true[usual], estimate[usual], None if draws is None else draws[:, usual]
    found = applied.minimum(grid[usual], *within) | applied.band(*within)
    if data.family.counts:
        pairs = onward(data.exposures[name], data.outcome)
        found |= applied.fraction(grid, truth.reference, pairs, true, estimate, draws)
    if surface and surface.lower is not None and surface.upper is not None and elsewhere.any():
        found |= applied.critical_lags(
            *(each[elsewhere] for each in (truth.surface, surface.lower, surface.upper))
        )
    if curve.lower is not None and curve.upper is not None:
        implied = (curve.upper - curve.lower) / (2 * Z95)
        se = implied if curve.se is None else np.where(np.isnan(curve.se), implied, curve.se)
        found["variance"] = float(np.mean(se**2))
    return found
