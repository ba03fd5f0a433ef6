"""Giving each row the exposure history of the same time of year in another year."""

from dataclasses import replace

import numpy as np

from dgps.dataset import YEAR, Dataset, Exposure
from dgps.families import Array
from dgps.subsets import Rows


def timeline(data: Dataset) -> Array:
    """The rows' times on one rising axis, on which no shift or lag leads into another group."""
    times = data.times
    assert times is not None
    return times + (data.groups.values * (3 * times.max() + 1000) if data.groups else 0)


def other_years(data: Dataset, step_days: float) -> Rows:
    """For each row, those of its group that are 1, 2, ... years earlier, as (shifts, rows).

    Before the first year comes the last. It is -1 where that year has no such row.
    """
    times, axis = data.times, timeline(data)
    assert times is not None
    years = int(np.ceil((times.max() + 0.5) * step_days / YEAR))
    days = YEAR * np.arange(years + 1)
    # Whole days keep the hour of the day.
    steps = np.round((np.round(days) if step_days < 1 else days) / step_days)
    donors = np.empty((years - 1, data.n), np.intp)
    for shift in range(1, years):
        wanted = axis + np.where(times >= steps[shift], -steps[shift], steps[years - shift])
        nearest = np.searchsorted(axis, wanted).clip(max=data.n - 1)
        donors[shift - 1] = np.where(axis[nearest] == wanted, nearest, -1)
    return donors


def borrowed(exposure: Exposure, donors: Rows) -> Exposure:
    """The `donors`' histories as a new series, in which consecutive ones overlap as they did."""
    old_ends = exposure.ends[donors]
    lengths = np.where(np.diff(old_ends, prepend=-2) == 1, 1, len(exposure.lags))
    ends = np.cumsum(lengths) - 1
    positions = np.repeat(old_ends - ends, lengths) + np.arange(ends[-1] + 1)
    return Exposure(exposure.series[positions], ends, exposure.lags)


def shifted(data: Dataset, step_days: float, shift: int) -> tuple[Dataset, Rows]:
    """The data with all the exposures of `shift` years before, and the rows that have another year.

    The i-th shift that a row lacks is replaced by the i-th largest that it has. So it takes no year
    twice while it has others. A row that has none keeps its own exposures.
    """
    candidates, rows = other_years(data, step_days), np.arange(data.n)
    exists = candidates >= 0
    counts, lacked = exists.sum(axis=0), (~exists[: shift - 1]).sum(axis=0)
    from_largest = np.argmax(exists[::-1].cumsum(axis=0) > lacked % np.maximum(counts, 1), axis=0)
    substitutes = np.where(counts, candidates[::-1][from_largest, rows], rows)
    donors = np.where(exists[shift - 1], candidates[shift - 1], substitutes)
    exposures = {name: borrowed(exposure, donors) for name, exposure in data.exposures.items()}
    return replace(data, exposures=exposures, time=data.times), rows[counts > 0]
