"""From years and week numbers to the weeks' first days."""

import numpy as np
import pandas as pd

from dgps.families import Array
from dgps.tables.table import complain

_FIRST_WEEKDAYS = {"ISO weeks, from Monday": 0, "epidemiological weeks, from Sunday": 6}


def _new_year(years: Array) -> Array:
    """In days since 1970."""
    return (years.astype(np.int64) - 1970).astype("M8[Y]").astype("M8[D]").astype(np.float64)


def _first_week(years: Array, first_weekday: int) -> Array:
    """The start of the week that holds 4 January, and so four days or more of the year."""
    fourth = _new_year(years) + 3
    return fourth - (fourth + 3 - first_weekday) % 7


def week_starts(column: pd.Series, years: Array, weeks: Array, is_epi: bool) -> tuple[Array, str]:
    """Each week's first day, in days since 1970, and the calendar that they were found to follow.

    The calendars differ in which years have a week 53. Of those that have all these weeks, it is
    the one that leaves fewest gaps. `is_epi` says that the column's name suggests the second.
    """
    known = ~np.isnan(years + weeks)
    years, weeks = np.where(known, years, 2000), np.where(known, weeks, 1)
    complain(column, (weeks < 1) | (weeks > 53), "is no week from 1 to 53; give each week's date")
    fitting = {}
    for name, weekday in list(_FIRST_WEEKDAYS.items())[:: -1 if is_epi else 1]:
        starts = _first_week(years, weekday) + 7 * (weeks - 1)
        if (starts < _first_week(years + 1, weekday)).all():
            fitting[name] = np.where(known, starts, np.nan)
    if fitting:
        name = min(fitting, key=lambda name: np.ptp(fitting[name][known]))
        return fitting[name], name
    if set(years[known & (years < years[known].max())]) - set(years[weeks == 53]):
        problem = (
            "is a week 53, in years that fit neither the ISO nor the epidemiological calendar. "
            "The year must be the week's own, not that of its first day; or give each week's date"
        )
        complain(column, weeks == 53, problem)
    starts = _new_year(years) + 7 * (weeks - 1)
    return np.where(known, starts, np.nan), "weeks that start again each 1 January"
