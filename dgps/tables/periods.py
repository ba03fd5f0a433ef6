"""A column's times as a `Reading`, and those of weeks, months and quarters from their labels."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import date, datetime
from functools import cached_property

import numpy as np
import pandas as pd
from epiweeks import Year

from dgps.families import Array
from dgps.settings import InputError
from dgps.tables.table import complain, key
from dgps.tables.trimming import TOTAL
from dgps.tables.values import Values

DAY = 86_400
YEAR = r"(?P<year>(?:1[6-9]|2[0-2])\d\d)"
UNKNOWN_WEEK = 99
"""Eurostat's, for the deaths whose week is not known."""

_LONGEST, _SAMPLE = 60, 50
_WEEK, _NUMBER = r"(?:epi|iso)?\W?(?:w|wk|week|ew|se|sem|semana|kw|cw|s|v)", r"(?P<number>\d\d?)"
_QUARTER = r"(?:q|qtr|quarter|t)"
_LABELS = {
    rf"{YEAR}[\W_]*{_WEEK}[\W_]*{_NUMBER}(?:-(?P<weekday>[1-7]))?": "week",
    rf"{_WEEK}[\W_]*{_NUMBER}(?:[\W_]+| of ){YEAR}": "week",
    rf"{YEAR}[\W_]*{_QUARTER}[\W_]*{_NUMBER}": "quarter",
    rf"{_QUARTER}[\W_]*(?P<number>\d)[\W_]*{YEAR}": "quarter",
    rf"{_NUMBER}{_QUARTER}[\W_]*{YEAR}": "quarter",
    rf"{YEAR}[\W_]*m{_NUMBER}": "month",
    rf"{YEAR}(?:[-/._ ]|(?=\d\d$)){_NUMBER}": "",
    rf"{_NUMBER}[-/._ ]{YEAR}": "",
    rf"{YEAR}-?(?P<number>[0-2]\d\d|3[0-6]\d)": "day",
    rf"{YEAR}{_NUMBER}": "short",
    rf"(?P<number>0?[1-9]|1[0-2]){YEAR}": "month first",
}
"""Where the kind is not written, the column's name or its numbers tell it."""
_IN_ISO = {
    r"^(\d{4}) ?[年년] ?(\d\d?) ?[月월] ?(\d\d?) ?[日일]": r"\1-\2-\3",
    r"^(\d{4}) ?[年년] ?(\d\d?) ?[月월]$": r"\1-\2",
    r"^(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d$": r"\1",
    r"^(-?\d+)\.0+$": r"\1",
    "[\t\n\r \u00a0\u202f]{2,}|[\t\n\r\u00a0\u202f]": " ",
}
"""Chinese, Japanese and Korean dates; an interval, as its first day; whole numbers; and spaces."""

_ISO, _EPI = "ISO weeks, from Monday", "epidemiological weeks, from Sunday"
_CALENDARS: dict[str, Callable[[int], date]] = {
    _ISO: lambda year: Year(year, "iso").startdate(),
    _EPI: lambda year: Year(year, "cdc").startdate(),
    "weeks from the first Monday": lambda year: datetime.strptime(f"{year} 1 1", "%Y %W %w"),
    "weeks from the first Sunday": lambda year: datetime.strptime(f"{year} 1 0", "%Y %U %w"),
}
"""The first day of a year's week 1. The last two have a week 0."""


@dataclass(frozen=True, eq=False)
class Reading:
    """Each row's time, as `ticks`, which are NaN where it is missing.

    With calendar `days`, ticks are seconds since 1970, in UTC if `zoned`. Without, they are the
    column's own numbers. `column` is for messages. The clock that was written is `ahead` of the
    ticks by so many seconds. The rows that are `cut_short` hold only a part of their week.
    """

    column: pd.Series
    ticks: Array
    days: Array | None
    zoned: bool = False
    notes: tuple[str, ...] = ()
    ahead: Array | float = 0.0
    cut_short: np.ndarray | None = None

    @classmethod
    def of_days(cls, column: pd.Series, days: Array, *notes: str) -> "Reading":
        return cls(column, days * DAY, days, notes=notes)

    @cached_property
    def has_clock(self) -> bool:
        """Whether any date has a time of day."""
        return self.days is not None and bool((np.abs(self.ticks - self.days * DAY) > 0).any())

    @property
    def has_offsets(self) -> bool:
        """Whether it has offsets from UTC, so that its days are surely local."""
        return bool(np.any(np.abs(self.ahead) > 0))

    def noting(self, note: str) -> "Reading":
        return replace(self, notes=(*self.notes, note))


@dataclass(frozen=True, eq=False)
class Cells:
    """A column's distinct `texts`, which are read once each and then `spread` over its rows."""

    column: pd.Series
    places: np.ndarray
    texts: pd.Series

    @classmethod
    def of(cls, column: pd.Series, values: Values) -> "Cells":
        places, texts = values.distinct(column)
        cells = cls(column, places, texts := texts.str.lower())
        is_word = ~cells.matching(r"(?s).*\d.*")
        values.table.refuse_second_header(column[cells.spread(is_word) == 1])
        if is_word.any():
            cells = cells.rewritten(texts.mask(is_word & cells.matching(TOTAL.pattern)))[1]
        if cells.texts.empty:
            raise InputError(f"column {column.name!r} has no dates.")
        if not cells.matching(r"\d{4}-\d\d-\d\d( ?t?[\d:+z-]*)").all():
            for pattern, plain in _IN_ISO.items():
                cells = replace(cells, texts=cells.texts.str.replace(pattern, plain, regex=True))
        is_plain = cells.matching(f"[ -~]{{1,{_LONGEST}}}")
        cells.complain(~is_plain, "is not a date, such as 2001-12-31")
        return cells

    def rewritten(self, texts: pd.Series) -> tuple[np.ndarray, "Cells"]:
        """With other `texts` in place of its own, and where each of those now is."""
        places, distinct = pd.factorize(texts)
        return places, Cells(self.column, np.r_[places, -1][self.places], pd.Series(distinct))

    def spread(self, numbers: object) -> Array:
        return np.append(np.asarray(numbers, dtype=np.float64), np.nan)[self.places]

    def complain(self, bad: np.ndarray | pd.Series, problem: str) -> None:
        if bad.any():
            complain(self.column, self.spread(bad) == 1, problem)

    def matching(self, pattern: str) -> np.ndarray:
        return np.asarray(self.texts.str.fullmatch(f"(?:{pattern})").to_numpy(dtype=bool))


def first_days(years: Array, months: Array) -> Array:
    """Each month's first day, in days since 1970."""
    count = 12 * (years - 1970) + months - 1
    days = np.nan_to_num(count).astype(np.int64).astype("M8[M]").astype("M8[D]").astype(np.float64)
    return np.where(np.isnan(count), np.nan, days)


def _week_starts(calendar: str, years: Array, weeks: Array) -> Array:
    places, distinct = pd.factorize(years)
    firsts = np.array([_CALENDARS[calendar](int(year)) for year in distinct], "M8[D]")
    return np.asarray(np.r_[firsts.astype(np.float64), np.nan][places] + 7 * (weeks - 1))


def _split_weeks(column: pd.Series, years: Array, weeks: Array) -> Reading | None:
    """Weeks that the new year splits in two rows. The longer part stands for the week."""
    new_year, next_year = (first_days(years + k, np.ones(1)) for k in (0, 1))
    for calendar in _CALENDARS:
        starts = _week_starts(calendar, years, weeks)
        lengths = np.minimum(starts + 7, next_year) - np.maximum(starts, new_year)
        parts = pd.DataFrame({"start": starts, "year": years, "days": lengths}).dropna()
        whole = parts.drop_duplicates().groupby("start").days.sum()
        if (parts.days > 0).all() and (whole.iloc[1:-1] == 7).all():
            note = f"{column.name!r} is read as {calendar}, which are split at the new year."
            reading = Reading.of_days(column, np.where(lengths > 3, starts, np.nan), note)
            return replace(reading, cut_short=(lengths > 3) & (lengths < 7))
    return None


def _of_weeks(column: pd.Series, years: Array, weeks: Array) -> Reading:
    """The calendars differ in which years have a week 53.

    Of those that have all these weeks, it is the one that leaves fewest gaps.
    """
    if (weeks == 0).any() and (reading := _split_weeks(column, years, weeks)):
        return reading
    complain(column, (weeks < 1) | (weeks > 53), "is no week from 1 to 53; give each week's date")
    fitting = {}
    for calendar in [_EPI, _ISO] if re.search("epi|mmwr|cdc", key(column.name)) else [_ISO, _EPI]:
        starts = _week_starts(calendar, years, weeks)
        if not (starts >= _week_starts(calendar, years + 1, np.ones(1))).any():
            fitting[calendar] = starts
    if fitting:
        calendar = min(fitting, key=lambda k: np.nanmax(fitting[k]) - np.nanmin(fitting[k]))
        return Reading.of_days(column, fitting[calendar], f"{column.name!r} is read as {calendar}.")
    if set(years[years < np.nanmax(years)]) - set(years[weeks == 53]):
        problem = (
            "is a week 53, in years that fit neither the ISO nor the epidemiological calendar. "
            "The year must be the week's own, not that of its first day; or give each week's date"
        )
        complain(column, weeks == 53, problem)
    note = f"{column.name!r} is read as weeks that start again each 1 January."
    reading = Reading.of_days(column, first_days(years, np.ones(1)) + 7 * (weeks - 1), note)
    return replace(reading, cut_short=weeks == 53)


def of_periods(column: pd.Series, kind: str, years: Array, numbers: Array) -> Reading:
    """From the number of each row's "week", "month", "quarter" or "day" within its year."""
    unknown = (numbers == UNKNOWN_WEEK) & (kind == "week")
    years = np.where(unknown | np.isnan(numbers), np.nan, years)
    if np.isnan(years).all():
        raise InputError(f"column {column.name!r} has no dates.")
    if kind == "week":
        reading = _of_weeks(column, years, np.where(np.isnan(years), np.nan, numbers))
        note = f"{unknown.sum():,} rows are of week {UNKNOWN_WEEK}, and so have no date."
        return reading.noting(note) if unknown.any() else reading
    new_year, next_year = (first_days(years + k, np.ones(1)) for k in (0, 1))
    most = {"month": 12, "quarter": 4, "day": next_year - new_year}[kind]
    complain(column, (numbers < 1) | (numbers > np.asarray(most)), f"is no {kind} of a year")
    if kind == "day":
        return Reading.of_days(column, new_year + numbers - 1)
    return Reading.of_days(
        column, first_days(years, numbers if kind == "month" else 3 * numbers - 2)
    )


def _kind(written: str, parts: pd.DataFrame, cells: Cells) -> str | None:
    """The kind of period, or None if these are plain numbers after all."""
    named = [kind for kind in ("week", "quarter") if kind in key(cells.column.name)]
    numbers = parts.number[parts.number != UNKNOWN_WEEK]
    if written == "day":
        return written if parts.number.min() > 0 and parts.year.notna().all() else None
    if cells.matching(r"\d+").all() and not numbers.between(1, 53).mean() >= 0.9:
        return None
    if written == "month first":
        return "month" if numbers.nunique() > 3 and parts.year.notna().all() else None
    if written == "short":
        return next(iter(named), "quarter" if numbers.max() == 4 and len(parts) > 4 else None)
    is_stray = (numbers > 12).mean() < 0.2 and parts.year.nunique() > 1 and numbers.nunique() < 20
    return written or next(iter(named), "month" if numbers.max() <= 12 or is_stray else "week")


def as_periods(cells: Cells) -> Reading | None:
    sample = list(cells.texts[:_SAMPLE])
    for pattern, written in _LABELS.items():
        if 2 * sum(bool(re.fullmatch(pattern, text)) for text in sample) <= len(sample):
            continue
        fields = cells.texts.astype(object).str.extract(f"^{pattern}$")
        parts, matches = fields.astype(np.float64), fields.year.notna().to_numpy()
        if cells.matching(r"\d{4}\.0\d").any():
            # Stored as a number, 2015.10 has lost its last digit.
            parts.number *= np.where(fields.number.str.len() == 1, 10, 1)
        if not (kind := _kind(written, parts, cells)):
            continue
        cells.complain(~matches, f"is not written like {cells.texts[matches].iloc[0]!r}")
        reading = of_periods(cells.column, kind, *map(cells.spread, (parts.year, parts.number)))
        if "weekday" in parts and parts.weekday.notna().all():
            days = reading.ticks / DAY + cells.spread(parts.weekday - 1)
            return Reading.of_days(cells.column, days)
        return reading
    return None
