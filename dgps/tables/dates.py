"""A column's cells as times, counted in the series' own steps."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dgps.families import Array
from dgps.settings import InputError
from dgps.tables.model import DateOrder, Step
from dgps.tables.table import complain
from dgps.tables.values import Values, label

_CLOCK = r"[ t]+(\d{1,2}:\d\d(?::\d\d)?)(?:\.\d+)? ?([ap]m)? ?(z|utc|gmt|[-+]\d\d:?\d\d)?$"
_WEEKDAY = r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+"
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"

# Spellings after `_tidy`. One with a two-digit year first is read only on request.
_PLAIN = ("%Y %m %d", "%Y %b %d", "%d %b %Y", "%b %d %Y", "%d %b %y", "%b %d %y", "%Y %m", "%b %Y")
_ORDERED = {
    "dmy": ("%d %m %Y", "%d %m %y"),
    "mdy": ("%m %d %Y", "%m %d %y"),
    "ymd": ("%y %m %d",),
}
_SECONDS = {"hour": 3600, "day": 86_400, "week": 604_800}


@dataclass(frozen=True, eq=False)
class Times:
    """A table's dates, as whole steps of time.

    `steps` counts from the earliest row, and is NaN where the date is missing.
    """

    column: pd.Series
    steps: Array
    unit: str
    dates: pd.Series | None


def _tidy(text: str) -> str:
    """A date as fields between single spaces, without its weekday or an ordinal's ending."""
    text = re.sub(_MONTH, r" \1 ", re.sub(_WEEKDAY, "", text))
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)?$", r"\1 \2 \3", re.sub(r"(?<=\d)(st|nd|rd|th)", "", text))
    return " ".join(re.split(r"[-/.,\s]+", text)).strip()


def _readings(texts: pd.Series, order: DateOrder | None) -> list[pd.Series]:
    """The days as read with the day first and with the month first, or in the given order."""
    days = texts.str.replace(_CLOCK, "", regex=True)
    distinct = pd.Series(days.dropna().unique(), dtype=object)
    tidy, readings = distinct.map(_tidy).astype(object), []
    for chosen in [order] if order else ["dmy", "mdy"]:
        dates = pd.Series(pd.NaT, distinct.index, dtype="datetime64[s]")
        for spelling in (*_PLAIN, *_ORDERED[chosen], "%m %Y"):
            parsed = pd.to_datetime(tidy[dates.isna()], format=spelling, errors="coerce")
            dates = dates.fillna(parsed.astype("datetime64[s]"))
        by_cell = dates.set_axis(distinct).reindex(days.astype(object))
        readings.append(by_cell.set_axis(days.index))
    return readings


def looks_like_dates(column: pd.Series, values: Values) -> bool:
    texts = values.texts(column.head(50)).dropna().str.lower()
    spelt = len(texts) > 0 and texts.str.contains(r"\w[-/. ]+\w+[-/., ]+\w|\d[a-z]{3}\d").all()
    return bool(spelt and any(days.notna().all() for days in _readings(texts, None)))


def _days(column: pd.Series, texts: pd.Series, order: DateOrder | None) -> pd.Series:
    readings = sorted(_readings(texts, order), key=lambda days: days.isna().sum())
    unread = [(days.isna() & texts.notna()).to_numpy() for days in readings]
    problem = f" in the order {order}" if order else ", such as 2001-12-31"
    complain(column, unread[0], f"is not a date{problem}")
    if len(readings) == 2 and not unread[1].any():
        problem = "may have the day or the month first; set --date-order to dmy or mdy"
        complain(column, ((readings[0] != readings[1]) & texts.notna()).to_numpy(), problem)
    return readings[0]


def _clock(column: pd.Series, texts: pd.Series) -> pd.Series:
    """The time since midnight, net of the time zone's offset where one is written."""
    parts = texts.str.extract(_CLOCK)
    fields = parts[0].fillna("0:0").str.split(":", expand=True).fillna("0").astype(int)
    complain(column, ((fields[0] > 24) | (fields[1] > 59)).to_numpy(), "has no such time of day")
    hours = np.where(parts[1].isna(), fields[0], fields[0] % 12 + 12 * parts[1].isin(["pm"]))
    zone = parts[2].str.replace(r"[a-z:]", "", regex=True).replace("", "0").fillna("0").astype(int)
    offset = np.sign(zone) * (zone.abs() // 100 * 60 + zone.abs() % 100)
    return pd.to_timedelta(3600 * hours + 60 * (fields[1] - offset) + fields.get(2, 0), unit="s")


def _count_steps(column: pd.Series, ticks: Array, size: int | None) -> tuple[Array, int]:
    """Whole steps of `size` ticks; by default, of the commonest distance between neighbours."""
    ticks = ticks - np.nanmin(ticks)
    distances = pd.Series(np.diff(np.unique(ticks[np.isfinite(ticks)])))
    if size is None:
        size = int(distances.mode().iloc[0]) if len(distances) else 1
        size = 1 if (distances == 1).any() else size
    problem = "is not a whole number of steps after the first date; set --step"
    complain(column, np.nan_to_num(ticks) % size != 0, problem)
    return ticks / size, size


def read_times(name: str, values: Values, order: DateOrder | None, step: Step | None) -> Times:
    column = values.table.column(name)
    texts = values.texts(column).str.lower()
    if texts.isna().all():
        raise InputError(f"column {column.name!r} has no dates.")
    whole = texts.dropna().map(label)
    if whole.str.fullmatch(r"-?[0-9]{1,15}").all():
        texts = whole.reindex(texts.index).astype("string")
        if not whole.str.fullmatch(r"(1[89]|2[01])\d\d(0[1-9]|1[0-2])(\d\d)?").all():
            ticks = texts.astype("Float64").to_numpy(float, na_value=np.nan)
            steps, size = _count_steps(column, ticks, None)
            return Times(column, steps, f"{size} in {column.name!r}", None)
    days = _days(column, texts, order)
    instants = days + _clock(column, texts)
    known = days.dropna()
    if step is None and instants.nunique() <= 1.5 * days.nunique():
        monthly = (known.dt.day == known.dt.day.iloc[0]).all() or known.dt.is_month_end.all()
        step = "month" if monthly and known.nunique() > 1 else None
    elif step in (None, "hour"):
        seconds = (instants - instants.min()).dt.total_seconds().to_numpy()
        steps, size = _count_steps(column, seconds, step and _SECONDS[step])
        return Times(column, steps, _unit(size / 3600, "hour"), days)
    if step in ("month", "year"):
        periods = days.dt.year if step == "year" else 12 * days.dt.year + days.dt.month
        ticks = periods.to_numpy(dtype=np.float64)
        steps, size = _count_steps(column, ticks, 1 if step == "year" else None)
        return Times(column, steps, _unit(size, step), days)
    ticks = (days - known.min()).dt.days.to_numpy(dtype=np.float64)
    steps, size = _count_steps(column, ticks, step and _SECONDS[step] // _SECONDS["day"])
    return Times(column, steps, _unit(size, "day"), days)


def _unit(count: float, name: str) -> str:
    return f"{count:g} {name}{'' if count == 1 else 's'}"
