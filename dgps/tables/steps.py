"""A table's times, counted in the series' own steps."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dgps.families import Array
from dgps.settings import InputError
from dgps.tables.model import Step
from dgps.tables.periods import DAY, Reading
from dgps.tables.table import complain

_SECONDS = {"hour": 3600, "day": DAY, "week": 7 * DAY}


@dataclass(frozen=True, eq=False)
class Times:
    """`steps` counts from the earliest row, and is NaN where the date is missing.

    Steps of under a day have `hours`, as on the clock.
    """

    column: pd.Series
    steps: Array
    unit: str
    dates: pd.Series | None
    notes: tuple[str, ...] = ()
    hours: Array | None = None


def as_dates(days: Array) -> pd.Series:
    return pd.Series((days * DAY).astype("M8[s]"), copy=False)


def _distances(ticks: Array) -> pd.Series:
    return pd.Series(np.diff(np.unique(ticks[np.isfinite(ticks)])))


def _whole_steps(column: pd.Series, ticks: Array, size: int | None) -> tuple[Array, int]:
    """Whole steps of `size` ticks; by default, of the commonest distance between neighbours."""
    advice = "Give the table those steps, by sums of counts and means of exposures"
    ticks, distances = ticks - np.nanmin(ticks), _distances(ticks)
    if size is None:
        advice = "Mend it; or if the steps are shorter than they look, fit with --step"
        size = int(distances.mode().iloc[0]) if len(distances) else 1
        size = 1 if (distances == 1).any() else max(size, 1)
    if size == 1:
        return ticks, size
    # The odd rows are the few, even if the first is among them.
    if not (remainders := pd.Series(ticks % size)).any():
        return ticks / size, size
    odd = (remainders.notna() & (remainders != remainders.mode().iloc[0])).to_numpy()
    complain(column, odd, f"falls between the steps of the other rows. {advice}")
    return ticks / size, size


def _unit(count: float, name: str) -> str:
    return f"{count:g} {name}{'' if count == 1 else 's'}"


def _restarting(dates: pd.Series, days: Array) -> tuple[Array, str, str] | None:
    """Periods that start again each year or month, so that the last is of another length.

    Returns their counts, their usual length, and what they start again with.
    """
    distances = _distances(pd.unique(days))
    size = int(distances.mode().iloc[0]) if len(distances) else 1
    if not 5 <= size <= 16 or not (distances % size).any():
        return None
    known, years = dates.dropna(), dates.dt.year.to_numpy(np.float64)
    within_month = np.unique(np.where(known.dt.is_month_end, 31, known.dt.day))
    if len(within_month) == round(30 / size) <= 3:
        day = np.where(dates.dt.is_month_end, 31, dates.dt.day)
        months = 12 * years + dates.dt.month.to_numpy(np.float64)
        return (
            len(within_month) * months + np.searchsorted(within_month, day),
            _unit(size, "day"),
            "month",
        )
    period, offset = np.divmod(dates.dt.day_of_year.to_numpy(np.float64) - 1, size)
    usual = pd.Series(offset).mode().iloc[0]
    is_last_day = (offset != usual) & dates.dt.is_year_end.to_numpy()
    if (~np.isnan(offset) & (offset != usual) & ~is_last_day).any():
        return None
    period[is_last_day] = max(np.nanmax(period[~is_last_day]) + 1, 365 // size - 1)
    return years * max(np.nanmax(period) + 1, 365 // size) + period, _unit(size, "day"), "year"


def count_steps(reading: Reading, step: Step | None) -> Times:
    column, ticks, days, notes = reading.column, reading.ticks, reading.days, reading.notes
    if np.isnan(ticks).all():
        raise InputError(f"column {column.name!r} has no dates.")
    if days is None:
        steps, size = _whole_steps(column, ticks, None)
        return Times(column, steps, f"{size} in {column.name!r}", None, notes)
    days = (
        np.where(np.isnan(ticks), np.nan, days)
        if reading.has_clock or np.isnan(ticks).any()
        else days
    )
    dates = as_dates(days).set_axis(column.index)
    known = as_dates(pd.unique(days)).dropna()
    if step is None and not (reading.has_clock and len(_distances(ticks)) + 1 > 1.5 * len(known)):
        monthly = (known.dt.day == known.dt.day.iloc[0]).all() or known.dt.is_month_end.all()
        mid_month = known.dt.day.between(14, 16).all() and _distances(pd.unique(days)).min() >= 27
        step = "month" if (monthly or mid_month) and known.nunique() > 1 else None
    elif step in (None, "hour"):
        steps, size = _whole_steps(column, ticks, step and _SECONDS[step])
        hours = (ticks + reading.ahead) % DAY // 3600
        return Times(column, steps, _unit(size / 3600, "hour"), dates, notes, hours)
    if step in ("month", "year"):
        periods = dates.dt.year if step == "year" else 12 * dates.dt.year + dates.dt.month
        steps, size = _whole_steps(
            column, periods.to_numpy(np.float64), 1 if step == "year" else None
        )
        return Times(column, steps, _unit(size, step), dates, notes)
    if step != "day" and (restarting := _restarting(dates, days)):
        counts, unit, cycle = restarting
        note = f"The steps start again each {cycle}, so the last of a {cycle} has another length."
        return Times(column, counts - np.nanmin(counts), unit, dates, (*notes, note))
    steps, size = _whole_steps(column, days, step and _SECONDS[step] // DAY)
    return Times(column, steps, _unit(size, "day"), dates, notes)
