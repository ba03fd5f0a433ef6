"""Time that is split over columns, such as a year, a month and a day."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dgps.families import Array
from dgps.settings import InputError
from dgps.tables.dates import read_column
from dgps.tables.model import DateOrder
from dgps.tables.periods import Reading, first_days, of_periods
from dgps.tables.table import TEXT, complain, key
from dgps.tables.trimming import TOTAL
from dgps.tables.values import Values, in_arrow, label

_SYSTEM = "(iso|epi|mmwr|cdc|e|calendar|epidemiological|report|reporting)?"
_SUFFIX = r"(ofyear|num|number|no|name|epi\w*)?"
_ROLES = {
    "year": rf"{_SYSTEM}(year|yr|yyyy|yy|ano|a\xf1o|anio|anno|ann[e\xe9]e|jahr|jaar|年份?|년)",
    "quarter": r"quarter|qtr|trimestre|quartal",
    "month": rf"(month|mon|mo|mth|mm|m[e\xea]s|mese|mois|monat|maand|月份?|월){_SUFFIX}",
    "week": rf"{_SYSTEM}(week|wk|semana|semaine|settimana|woche|kw){_SUFFIX}|epiwk",
    "day of the year": r"doy|yday|dayofyear|julian|julianday|jday",
    "day": r"day|dd|dy|dom|mday|dayofmonth|d[i\xed]a|giorno|jour|tag|dag|日|일",
    "hour": r"hour|hr|hh|hora|ora|heure|stunde|hourofday|timeofday|time",
    "minute": r"minute|minutes",
}
"""From the longest to the shortest, with the names of such columns in their `key` form."""
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CALENDARS = (("month", "day"), ("day of the year",), ("week",), ("month",), ("quarter",))
"""What may go with a year, the finest first."""

Parts = Mapping[str, pd.Series]


def role_of(name: object) -> str | None:
    return next((role for role, names in _ROLES.items() if re.fullmatch(names, key(name))), None)


def by_role(columns: Sequence[pd.Series]) -> dict[str, pd.Series]:
    """The first column of each role, by its name. A week's own year comes before the calendar's."""
    roles = {role: column for column in columns[::-1] if (role := role_of(column.name))}
    if "week" in roles and not {"month", "day"} <= roles.keys():
        own = (c for c in columns if re.fullmatch(rf"{_SYSTEM[:-1]}(year|yr)", key(c.name)))
        roles |= dict(zip(["year"], own, strict=False))
    return {role: roles[role] for role in _ROLES if role in roles}


def _number(text: str, role: str) -> float:
    if role == "month" and text[:3] in _MONTHS:
        return _MONTHS.index(text[:3]) + 1
    clock = re.fullmatch(r"([0-9]{1,2})(?::([0-5][0-9]))?(?::00)? ?([ap]m)?", text)
    if role == "hour" and clock:
        hour = int(clock[1]) % 12 + 12 * (clock[3] == "pm") if clock[3] else int(clock[1])
        return hour + int(clock[2] or 0) / 60
    if role == "hour" and re.fullmatch(r"[0-9]{0,2}\.[0-9]+", text):
        return float(text)
    match = re.fullmatch(r"(?:[wqmh]|wk|week|quarter)? ?([0-9]{1,9})", text)
    return float(match[1]) if match else np.inf


def part_numbers(column: pd.Series, role: str, values: Values) -> Array:
    """NaN where a cell is missing or is the label of a total."""
    places, texts = values.distinct(column)
    texts = texts.str.lower().str[:60]
    distinct = [np.nan if TOTAL.fullmatch(x) else _number(label(x), role) for x in texts]
    numbers = np.append(distinct, np.nan)[places]
    complain(
        column, np.isinf(numbers), f"is not the number of {'an' if role == 'hour' else 'a'} {role}"
    )
    return numbers


def _shown(columns: Sequence[pd.Series]) -> pd.Series:
    """The columns side by side, for messages."""
    texts = [in_arrow(column).fill_null("") for column in columns]
    joined = pc.binary_join_element_wise(*texts, pa.scalar(" ", pa.large_string()))
    name = ",".join(str(column.name) for column in columns)
    return pd.Series(pd.array(joined, TEXT), columns[0].index, name=name)


def with_clock(reading: Reading, parts: Parts, values: Values) -> Reading:
    """Add the time of day, which may be written as 13, 13:00, 1 pm, 1300 or 0.5417."""
    hours = part_numbers(parts["hour"], "hour", values)
    if np.nanmax(hours, initial=0) >= 100:
        hours = hours // 100 + hours % 100 / 60
    elif 0 < np.nanmax(hours, initial=0) < 1:
        hours = 24 * hours
    complain(parts["hour"], hours > 24, "is no hour of a day; give each row's time with its offset")
    if "minute" in parts:
        hours = hours + part_numbers(parts["minute"], "minute", values) / 60
    column = _shown([reading.column, *(parts[k] for k in ("hour", "minute") if k in parts)])
    return replace(reading, column=column, ticks=reading.ticks + np.round(3600 * hours))


def calendars(parts: Parts) -> list[Parts]:
    """Each set of these columns that makes a date, the finest first."""
    sets = (("year", *others) for others in _CALENDARS)
    return [{role: parts[role] for role in roles} for roles in sets if parts.keys() >= set(roles)]


def read_calendar(parts: Parts, values: Values) -> Reading:
    """From one of the `calendars`."""
    years, numbers, *days = (part_numbers(column, role, values) for role, column in parts.items())
    complain(parts["year"], (years < 1600) | (years > 2299), "is no year of four digits")
    column, kind = _shown(list(parts.values())), list(parts)[1]
    reading = of_periods(column, kind.partition(" ")[0], years, numbers)
    if not days:
        return reading
    start, end = (first_days(years, numbers + k) for k in (0, 1))
    complain(column, (days[0] < 1) | (days[0] > end - start), "is not a date")
    return Reading.of_days(column, start + days[0] - 1)


def read_named(columns: Sequence[pd.Series], values: Values, order: DateOrder | None) -> Reading:
    """The columns that the user listed. Unless their names tell, they are the longest first."""
    parts = by_role(columns)
    if len(columns) == 2 and not calendars(parts):
        first, second = columns[::-1] if role_of(columns[0].name) == "hour" else columns
        if (reading := read_column(first, values, order)).days is not None:
            if role_of(second.name) == "day":
                days = reading.days + part_numbers(second, "day", values) - 1
                return Reading.of_days(_shown([first, second]), days)
            return with_clock(reading, {"hour": second}, values)
        most = np.nanmax(part_numbers(second, "month", values), initial=0)
        kinds = {"quarter": 4, "month": 12, "week": 53, "day of the year": np.inf}
        parts = {"year": first, next(k for k in kinds if most <= kinds[k]): second}
    elif len(parts) < len(columns):
        parts = dict(zip(("year", "month", "day", "hour", "minute"), columns, strict=False))
    for calendar in calendars(parts)[:1]:
        if len(calendar) + ("hour" in parts) + ("minute" in parts and "hour" in parts) == len(
            columns
        ):
            reading = read_calendar(calendar, values)
            return with_clock(reading, parts, values) if "hour" in parts else reading
    raise InputError(
        "--date takes one column; a date and an hour; or a year with a month and a day, a week, a "
        f"month, a quarter or a day of the year. Got {', '.join(str(c.name) for c in columns)}."
    )
