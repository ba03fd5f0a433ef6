"""What a stored surface implies for a new series: each day's effect, and attributable figures."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from analysis.measures import published
from analysis.measures.metrics import ALPHA, Array
from analysis.measures.published import Attributable, Attribution, Ranges
from analysis.measures.stored_surface import Beyond, StoredSurface

_ROWS = 2048
_EXACT_NODES, _DRAW_NODES = 5000, 400


class Days(NamedTuple):
    """Each day's exposure `values` and `history` (days, lags), with NaN for what is unknown.

    `outcome` weights the day's backward effect, and `onward` its forward one.
    """

    values: Array
    history: Array
    outcome: Array
    onward: Array

    def take(self, rows: np.ndarray) -> "Days":
        return Days(*(column[rows] for column in self))

    @property
    def exposures(self) -> Array:
        """The known values; or where the table has only histories, all the values in those."""
        known = self.values[~np.isnan(self.values)]
        return known if len(known) else self.history[~np.isnan(self.history)]


def _with_limits(inputs: Array, effects: Callable[[Array], tuple[Array, Array | None]]) -> Array:
    """(rows, 3): the `effects` of each complete row of `inputs`, and their 95% limits."""
    numbers = np.full((len(inputs), 3), np.nan)
    complete = np.flatnonzero(~np.isnan(inputs).any(axis=1))
    for start in range(0, len(complete), _ROWS):
        rows = complete[start : start + _ROWS]
        numbers[rows, 0], draws = effects(inputs[rows])
        if draws is not None:
            numbers[rows, 1:] = np.quantile(np.sort(draws), [ALPHA / 2, 1 - ALPHA / 2], axis=1).T
    return numbers


def daily_effects(surface: StoredSurface, days: Days, beyond: Beyond) -> dict[str, Array]:
    """On the link scale, (days, 3): each day's estimate and limits.

    "backward" is the sum over lags l of f(x[t - l], l), which needs a surface. "forward" is the
    cumulative effect of the day's own value, F(x[t]).
    """
    curve = surface.summed()
    distinct, places = np.unique(days.values, return_inverse=True)
    forward = _with_limits(distinct[:, None], lambda x: curve.effects_of(x, beyond))[places]
    backward = np.full_like(forward, np.nan)
    if surface.estimate.shape[1] == days.history.shape[1]:
        backward = _with_limits(days.history, lambda rows: surface.effects_of(rows, beyond))
    return {"backward": backward, "forward": forward}


def attributable(
    surface: StoredSurface, days: Days, ranges: Ranges, beyond: Beyond
) -> Attributable:
    """Sums over the days of weight x (1 - exp(-effect)), for each way that has any weight."""
    lags, onward = days.history.shape[1], np.c_[days.values, days.onward]
    onward = onward[~np.isnan(onward).any(axis=1)]
    complete = ~np.isnan(np.c_[days.history, days.outcome]).any(axis=1)
    complete &= surface.estimate.shape[1] == lags and days.outcome[complete].any()
    history, outcome = days.history[complete], days.outcome[complete]
    counts = {"backward": float(outcome.sum()), "forward": float(onward[:, 1].sum())}
    values = np.r_[history.ravel(), onward[:, 0], surface.fitted_range]

    def at(most: int, is_backward: bool) -> Attribution:
        nodes, rows = published.nodes(values, surface.reference, most), len(history) * is_backward
        return Attribution(history[:rows], outcome[:rows], onward, nodes, surface.reference)

    exact, rough = at(_EXACT_NODES, True), at(_DRAW_NODES, len(surface.by_lag) == lags)
    return Attributable.of(
        (exact, surface.at(exact.nodes, beyond)),
        (rough, [surface.draws_at(rough.nodes, beyond)]),
        ranges,
        counts,
    )
