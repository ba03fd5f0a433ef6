"""One column's cells as times: dates in their many spellings, labels of periods, or numbers."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dgps.families import Array
from dgps.settings import InputError
from dgps.tables.model import DateOrder
from dgps.tables.table import complain, key
from dgps.tables.trimming import TOTAL
from dgps.tables.values import Values, label
from dgps.tables.weeks import week_starts

DAY = 86_400

_CLOCK = r"[ t]+(\d{1,2}:\d\d(?::\d\d)?)(?:\.\d+)? ?([ap]m)? ?(z|utc|gmt|[-+]\d\d:?\d\d)?$"
_WEEKDAY = r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+"
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"

# Spellings after `_tidy`. One with a two-digit year first is read only on request.
_PLAIN = (
    "%Y %m %d",
    "%Y %b %d",
    "%d %b %Y",
    "%b %d %Y",
    "%d %b %y",
    "%b %d %y",
    "%Y %m",
    "%b %Y",
    "%Y %b",
)
_ORDERED = {
    "dmy": ("%d %m %Y", "%d %m %y"),
    "mdy": ("%m %d %Y", "%m %d %y"),
    "ymd": ("%y %m %d",),
}

_LONGEST = 60
_YEAR = r"(?P<year>(?:1[6-9]|2[0-2])\d\d)"
_WEEK, _NUMBER = r"(?:epi|iso)?\W?(?:w|wk|week|ew|se|sem|semana|kw|cw|s|v)", r"(?P<number>\d\d?)"
_QUARTER = r"(?:q|qtr|quarter|t)"
_LABELS = {
    rf"{_YEAR}[\W_]*{_WEEK}[\W_]*{_NUMBER}(?:-(?P<weekday>[1-7]))?": "week",
    rf"{_WEEK}[\W_]*{_NUMBER}(?:[\W_]+| of ){_YEAR}": "week",
    rf"{_YEAR}[\W_]*{_QUARTER}[\W_]*{_NUMBER}": "quarter",
    rf"{_QUARTER}[\W_]*(?P<number>\d)[\W_]*{_YEAR}": "quarter",
    rf"{_NUMBER}{_QUARTER}[\W_]*{_YEAR}": "quarter",
    rf"{_YEAR}[\W_]*m{_NUMBER}": "month",
    rf"{_YEAR}(?:[-/._ ]|(?=\d\d$)){_NUMBER}": "",
    rf"{_NUMBER}[-/._ ]{_YEAR}": "",
}
"""Labels of periods. Where the kind is not written, the column's name or its numbers tell it."""
_COMPACT = re.compile(rf"{_YEAR}(0[1-9]|1[0-2])([0-3]\d)(?:([0-2]\d)([0-5]\d)?([0-5]\d)?)?")
_EAST_ASIAN = re.compile(r"(\d{4}) ?[年년] ?(\d\d?) ?[月월](?: ?(\d\d?) ?[日일])?")
_INTERVAL = re.compile(r"(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d")
_ORDINAL = re.compile(rf"{_YEAR}-?([0-2]\d\d|3[0-6]\d)")


@dataclass(frozen=True, eq=False)
class Reading:
    """Each row's time, as `ticks`, which are NaN where it is missing.

    With calendar `days`, ticks are seconds since 1970, in UTC if `zoned`. Without, they are the
    column's own numbers. `column` is for messages. The days are surely local if the column
    `has_offsets` from UTC. The clock that was written is `ahead` of the ticks by so many seconds.
    """

    column: pd.Series
    ticks: Array
    days: Array | None
    zoned: bool = False
    has_offsets: bool = False
    notes: tuple[str, ...] = ()
    ahead: Array | float = 0.0

    @classmethod
    def of_days(cls, column: pd.Series, days: Array, *notes: str) -> "Reading":
        return cls(column, days * DAY, days, notes=notes)


def first_days(years: Array, months: Array) -> Array:
    """Each month's first day, in days since 1970."""
    count = 12 * (years - 1970) + months - 1
    days = np.nan_to_num(count).astype(np.int64).astype("M8[M]").astype("M8[D]").astype(np.float64)
    return np.where(np.isnan(count), np.nan, days)


def of_periods(column: pd.Series, kind: str, years: Array, numbers: Array) -> Reading:
    """From the number of each row's "week", "month", "quarter" or "day" within its year."""
    if np.isnan(years + numbers).all():
        raise InputError(f"column {column.name!r} has no dates.")
    if kind == "week":
        is_epi = bool(re.search("epi|mmwr|cdc", key(column.name)))
        days, calendar = week_starts(column, years, numbers, is_epi)
        return Reading.of_days(column, days, f"{column.name!r} is read as {calendar}.")
    new_year, next_year = (first_days(years + k, np.ones(1)) for k in (0, 1))
    most: Any = {"month": 12, "quarter": 4, "day": next_year - new_year}[kind]
    complain(column, (numbers < 1) | (numbers > most), f"is no {kind} of a year")
    if kind == "day":
        return Reading.of_days(column, new_year + numbers - 1)
    months = numbers if kind == "month" else 3 * numbers - 2
    return Reading.of_days(column, first_days(years, months))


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
    texts = values.texts(column.head(50)).dropna().str.lower().str[:_LONGEST]
    spelt = len(texts) > 0 and texts.str.contains(r"\w[-/. ]+\w+[-/., ]+\w|\d[a-z]{3}\d").all()
    return bool(spelt and any(days.notna().all() for days in _readings(texts, None)))


def _in_iso(text: str) -> str:
    """A Chinese, Japanese or Korean date with hyphens, and an ISO interval as its first day."""
    match = _EAST_ASIAN.fullmatch(text) or _INTERVAL.fullmatch(text)
    return "-".join(filter(None, match.groups())) if match else text


class _Cells:
    """A column's distinct `texts`, which are read once each and then `spread` over its rows."""

    def __init__(self, column: pd.Series, values: Values) -> None:
        places, distinct = pd.factorize(values.texts(column).str.lower())
        texts = pd.Series([_in_iso(label(text)) for text in distinct], dtype=object)
        is_total = np.array([bool(TOTAL.fullmatch(text[:_LONGEST])) for text in texts], bool)
        self.places = np.append(np.where(is_total, -1, np.cumsum(~is_total) - 1), -1)[places]
        self.column, self.texts = column, texts[~is_total].reset_index(drop=True)
        is_word = [not any(map(str.isdecimal, text)) for text in self.texts]
        values.table.refuse_second_header(column[self.spread(is_word) == 1])
        if self.texts.empty:
            raise InputError(f"column {column.name!r} has no dates.")
        is_plain = [
            len(text) <= _LONGEST and " ".join(text.split()).isascii() for text in self.texts
        ]
        self.complain(~np.array(is_plain), "is not a date, such as 2001-12-31")
        self.texts = self.texts.map(lambda text: " ".join(text.split()))

    def spread(self, numbers: object) -> Array:
        return np.append(np.asarray(numbers, dtype=np.float64), np.nan)[self.places]

    def complain(self, bad: object, problem: str) -> None:
        complain(self.column, self.spread(bad) == 1, problem)

    def matching(self, pattern: str | re.Pattern[str]) -> np.ndarray:
        return np.array([bool(re.fullmatch(pattern, text)) for text in self.texts])


def _as_periods(cells: _Cells) -> Reading | None:
    name, sample = key(cells.column.name), cells.texts[:50]
    named = [kind for kind in ("week", "quarter") if kind in name]
    for pattern, kind in (_LABELS | {_YEAR + _NUMBER: "short"}).items():
        if 2 * sum(bool(re.fullmatch(pattern, text)) for text in sample) <= len(sample):
            continue
        fields = cells.texts.str.extract(f"^{pattern}$")
        parts, matches = fields.astype(np.float64), fields.year.notna().to_numpy()
        if cells.matching(r"\d+").all() and parts.number.between(1, 53).mean() < 0.9:
            continue
        if kind == "short" and not (named or (parts.number.max() == 4 and len(parts) > 4)):
            continue
        cells.complain(~matches, f"is not written like {cells.texts[matches].iloc[0]!r}")
        if cells.matching(r"\d{4}\.0\d").any():
            # Stored as a number, 2015.10 has lost its last digit.
            parts.number *= np.where(fields.number.str.len() == 1, 10, 1)
        usual = "quarter" if kind == "short" else "week" if parts.number.max() > 12 else "month"
        if kind in ("", "short") and not named and usual == "week":
            is_stray = parts.number > 12
            if is_stray.mean() < 0.2 and parts.year.nunique() > 1 and parts.number.nunique() < 20:
                usual = "month"
        kind = [*named, usual][0] if kind in ("", "short") else kind
        reading = of_periods(cells.column, kind, *map(cells.spread, (parts.year, parts.number)))
        if "weekday" in parts and parts.weekday.notna().all():
            days = reading.ticks / DAY + cells.spread(parts.weekday - 1)
            return Reading.of_days(cells.column, days)
        return reading
    return None


def _refuse_swapped(cells: _Cells, texts: pd.Series, dates: pd.Series) -> None:
    """A spreadsheet that expects the other order converts the days up to 12 alone, and wrongly."""
    is_converted = texts.str.match(r"\d{4}-").to_numpy(bool)
    is_early = (dates.dt.day <= 12).to_numpy()
    if 10 <= is_early.sum() <= len(texts) - 10 and (is_converted == is_early).all():
        cells.complain(
            is_converted & (dates.dt.day != dates.dt.month).to_numpy(),
            "has its day and month swapped, it seems: a spreadsheet has made dates of the days up "
            "to 12 and left the others as text. Import the source again, with that column as text",
        )


def _days(cells: _Cells, texts: pd.Series, order: DateOrder | None) -> Array:
    readings = sorted(_readings(texts, order), key=lambda days: days.isna().sum())
    problem = f" in the order {order}" if order else ", such as 2001-12-31"
    cells.complain(readings[0].isna(), f"is not a date{problem}")
    _refuse_swapped(cells, texts, readings[0])
    if len(readings) == 2 and readings[1].notna().all():
        problem = "may have the day or the month first; set --date-order to dmy or mdy"
        cells.complain(readings[0] != readings[1], problem)
    return np.asarray(readings[0].to_numpy().astype("M8[D]").astype(np.float64))


def _clock(cells: _Cells, texts: pd.Series) -> tuple[Array, Array, bool]:
    """The seconds since midnight, net of any offset; that offset; and whether a zone is written."""
    parts = texts.str.extract(_CLOCK).astype("string")
    fields = parts[0].fillna("0:0").str.split(":", expand=True).fillna("0").astype(int)
    cells.complain((fields[0] > 24) | (fields[1] > 59), "has no such time of day")
    hours = np.where(parts[1].isna(), fields[0], fields[0] % 12 + 12 * parts[1].isin(["pm"]))
    zone = parts[2].str.replace(r"[a-z:]", "", regex=True).replace("", "0").fillna("0").astype(int)
    offset = np.sign(zone) * (zone.abs() // 100 * 60 + zone.abs() % 100)
    seconds = 3600 * hours + 60 * (fields[1] - offset) + fields.get(2, 0)
    zoned = bool(parts[2].notna().any())
    return np.asarray(seconds, np.float64), np.asarray(60 * offset, np.float64), zoned


def _spelt_out(compact: re.Match[str]) -> str:
    year, month, day, hour, minute, second = compact.groups("00")
    return f"{year}-{month}-{day} {hour}:{minute}:{second}"


def _as_dates(cells: _Cells, order: DateOrder | None) -> Reading:
    texts = cells.texts.map(lambda x: _spelt_out(m) if (m := _COMPACT.fullmatch(x)) else x)
    days, (seconds, offsets, zoned) = _days(cells, texts, order), _clock(cells, texts)
    ticks = cells.spread(days * DAY + seconds)
    ahead = cells.spread(offsets) if offsets.any() else 0.0
    return Reading(cells.column, ticks, cells.spread(days), zoned, bool(offsets.any()), ahead=ahead)


def read_column(column: pd.Series, values: Values, order: DateOrder | None) -> Reading:
    """A label such as "Total" counts as no date."""
    cells = _Cells(column, values)
    if reading := _as_periods(cells):
        return reading
    if cells.matching(_ORDINAL).all():
        years, days = (cells.spread(cells.texts.str[part]) for part in (slice(4), slice(-3, None)))
        if np.nanmin(days) > 0:
            return of_periods(column, "day", years, days)
    if not cells.matching(r"-?\d{1,15}").all():
        return _as_dates(cells, order)
    # One slip among such dates must not make them all plain numbers, with a gap after each month.
    if cells.matching(_COMPACT).mean() > 0.9:
        return _as_dates(cells, order)
    return Reading(column, cells.spread(cells.texts), None)
