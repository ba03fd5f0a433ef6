"""Columns of numbers that show time by their values, whatever their names."""

import numpy as np
import pandas as pd

from dgps.families import Array
from dgps.tables.values import Values

_SAMPLE = 200
_CYCLE_ENDS = (6, 7, 12, 23, 24, 30, 31, 52, 53, 365, 366)


def _numbers(column: pd.Series, values: Values) -> Array:
    """NaN for any other cell."""
    numbers = np.asarray(pd.to_numeric(values.texts(column), errors="coerce").astype(np.float64))
    return np.where(np.isfinite(numbers), numbers, np.nan)


def _sample(column: pd.Series, values: Values) -> Array:
    return _numbers(column.iloc[:: len(column) // _SAMPLE + 1], values)


def time_stamps_in(column: pd.Series, values: Values) -> Array | None:
    """Its numbers, if they are whole minutes in seconds or less, as Unix, SAS and Stata count."""
    sample = _sample(column, values)
    stamps = sample[(np.abs(sample) > 1e7) & (sample % 60 == 0)]
    are_stamps = len(stamps) > 0.9 * len(sample) and len(np.unique(stamps)) >= 10
    return _numbers(column, values) if are_stamps else None


def years_in(column: pd.Series, values: Values) -> Array | None:
    """Its numbers, if they fill successive years. Unlike counts near 2,000, they do so evenly."""
    sample = _sample(column, values)
    if np.mean((sample >= 1600) & (sample < 2300)) < 0.9:
        return None
    numbers = _numbers(column, values)
    years, rows = np.unique(np.floor(numbers[~np.isnan(numbers)]), return_counts=True)
    inner = rows[1:-1] if len(rows) > 2 else rows[:1]
    return numbers if (np.diff(years) == 1).all() and 2 * inner.min() > inner.max() else None


def countdown_in(column: pd.Series, values: Values) -> Array | None:
    """Its numbers, if those of its first rows mostly stay or fall by 1."""
    changes = np.diff(_numbers(column.head(_SAMPLE), values))
    is_countdown = 2 * np.isin(changes, (0, -1)).sum() > len(changes)
    return _numbers(column, values) if is_countdown else None


def are_single_steps(changes: Array) -> bool:
    """Whether all are forward and alike, as the lengths of months or of local days are."""
    return not len(changes) or bool(0 < changes.max() < 1.15 * changes.min())


def is_calendar_cycle(numbers: Array) -> bool:
    """Whether they span a week, a day, a month or a year."""
    return np.nanmin(numbers) in (0, 1) and np.nanmax(numbers) in _CYCLE_ENDS
