"""One column's cells as times: dates, a spreadsheet's numbers of days, or a counter."""

import re
from contextlib import suppress
from datetime import date
from typing import get_args

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dgps.families import Array
from dgps.settings import InputError
from dgps.tables.model import DateOrder
from dgps.tables.periods import DAY, YEAR, Cells, Reading, as_periods
from dgps.tables.table import TEXT, key
from dgps.tables.values import Values, in_arrow

COUNTER = re.compile(r"t|(time|period|step|day|week|month|quarter|year|hour)(id|index|num|no)?")
SERIALS = (10_000, 25_569, 73_415)
"""A spreadsheet counts days from 1899-12-30. A column is taken for those if it starts after 1927
and ends between 1970 and 2100, which the days that SAS, Stata and R count do not reach."""

_CLOCK = (
    r"[ t:,]+(?P<clock>\d\d?:\d\d(?::\d\d(?:\.\d)?)?)\d* ?(?P<half>[ap]m)? ?"
    r"(?P<zone>z|utc|gmt|[-+]\d\d(?::?\d\d)?)?$"
)
_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_COMPACT = rf"{YEAR}(0[1-9]|1[0-2])([0-3]\d)(?:([0-2]\d)([0-5]\d)?([0-5]\d)?)?"
_SAMPLE = 50


def _parsed(texts: pd.Series, order: str) -> Array:
    """Days since 1970, or NaN. pandas takes an order as a hint, so what it gives is checked."""
    numbers = texts.str.extract(r"^\D*(\d+)(?:.*\D(\d+))?").astype(np.float64)
    first, last, is_named = numbers[0], numbers[1], texts.str.contains(_MONTH)
    fields, dates = texts.str.count(r"\d+") + is_named, pd.Series(pd.NaT, texts.index, "M8[s]")
    is_year_first = first > 999
    for rows, hint in ((is_year_first, "ymd"), (~is_year_first, order)):
        parsed = pd.to_datetime(
            texts[rows & fields.isin([2, 3]) & ~texts.str.contains("q")].astype(object),
            format="mixed",
            errors="coerce",
            utc=True,
            dayfirst=hint == "dmy",
            yearfirst=hint == "ymd",
        )
        dates = dates.fillna(parsed.dt.tz_localize(None).astype("M8[s]"))
    year, last = dates.dt.year, last.fillna(first)
    if order == "ymd":
        in_order = (first == year % 100) & (last == dates.dt.day)
    else:
        leads = is_named | (first == (dates.dt.day if order == "dmy" else dates.dt.month))
        in_order = leads & ((last == year) | (last == year % 100))
    is_month = (fields == 2) & (last == year)
    is_month_first = (fields == 2) | (last == dates.dt.day)
    is_right = np.where(is_year_first, is_month_first, is_month | (in_order & (fields == 3)))
    days = dates.to_numpy().astype("M8[D]").astype(np.float64)
    # A month among whole dates is a date without its day.
    is_right &= (fields == fields.median()) & (dates == dates.dt.normalize())
    return np.where(is_right, days, np.nan)


def _in_their_century(days: Array) -> Array:
    """Years of two digits run on from their widest gap, and do not start in the future."""
    dates = pd.DatetimeIndex(days.astype("M8[D]").astype("M8[s]"))
    years = np.unique(dates.year % 100)
    start = years[np.argmax(np.diff(years, prepend=years[-1] - 100))]
    first = date.today().year - (date.today().year - start) % 100
    parts = {"year": first + (dates.year - start) % 100, "month": dates.month, "day": dates.day}
    moved = pd.to_datetime(pd.DataFrame(parts), errors="coerce").to_numpy().astype("M8[D]")
    return np.where(np.isnat(moved), np.nan, moved.astype(np.float64))


def _breaks(days: Array) -> int:
    gaps = np.diff(np.unique(days))
    return int(np.sum(gaps > 1.5 * np.median(gaps))) if len(gaps) else 0


def _days(cells: Cells, given: DateOrder | None) -> tuple[Array, list[str]]:
    """In the one order that reads all the cells. With a note if their years have two digits."""
    texts, has_century = cells.texts, cells.matching(r".*\d{4}.*")
    orders = [given] if given else list(get_args(DateOrder))[: 2 if has_century.all() else 3]
    if cells.matching(r"\D*\d{4}.*").all():
        orders = orders[:1]
    elif len(orders) > 1:
        sample = texts.iloc[:: len(texts) // _SAMPLE + 1]
        failures = {order: np.isnan(_parsed(sample, order)).sum() for order in orders}
        orders = [order for order in orders if failures[order] == min(failures.values())]
    readings = {order: _parsed(texts, order) for order in orders}
    best = min(readings.values(), key=lambda days: np.isnan(days).sum())
    problem = (
        f"is not a date in the order {given}" if given else "is not a date, such as 2001-12-31"
    )
    cells.complain(np.isnan(best), problem)
    readings = {order: days for order, days in readings.items() if not np.isnan(days).any()}
    if not has_century.any():
        readings = {order: _in_their_century(days) for order, days in readings.items()}
    if "ymd" in readings and len(readings) > 1:
        # 31.12.15 may have its year first, but is then seldom a series without gaps.
        ahead = _breaks(readings["ymd"]) - min(_breaks(readings[k]) for k in list(readings)[:-1])
        readings = {k: x for k, x in readings.items() if not ahead or (k == "ymd") == (ahead < 0)}
    days, *others = readings.values()
    cells.complain(np.isnan(days), problem)
    for other in others:
        choices = " or ".join(readings)
        cells.complain(days != other, f"may be read in several ways; set --date-order to {choices}")
    _refuse_swapped(cells, days)
    first, last = (np.datetime64(int(day), "D") for day in (days.min(), days.max()))
    note = f"{cells.column.name!r} has years of two digits, and is read as {first} to {last}."
    return days, [] if has_century.any() else [note]


def _refuse_swapped(cells: Cells, days: Array) -> None:
    """A spreadsheet that expects the other order converts the days up to 12 alone, and wrongly."""
    dates = pd.DatetimeIndex(days.astype("M8[D]").astype("M8[s]"))
    is_converted, is_early = cells.matching(r"\d{4}-.*"), dates.day <= 12
    if 10 <= is_early.sum() <= len(days) - 10 and (is_converted == is_early).all():
        cells.complain(
            is_converted & (dates.day != dates.month),
            "has its day and month swapped, it seems: a spreadsheet has made dates of the days up "
            "to 12 and left the others as text. Import the source again, with that column as text",
        )


def _seconds(clocks: pa.Array) -> Array:
    """Since midnight in UTC. A clock that is blank gives 0."""
    distinct = pc.dictionary_encode(clocks)
    texts = pd.Series(distinct.dictionary, dtype=TEXT)
    written = "1970-01-01 " + texts.str.replace("^24:00", "00:00", regex=True)
    times = pd.to_datetime(written.astype(object), format="mixed", errors="coerce", utc=True)
    seconds = (times - pd.Timestamp(0, tz="UTC")).dt.total_seconds().round().to_numpy()
    return np.asarray(seconds + DAY * texts.str.startswith("24:00").to_numpy(bool))[
        distinct.indices
    ]


def _as_dates(cells: Cells, order: DateOrder | None) -> Reading:
    if not cells.texts.str.contains(":", regex=False).any():
        days, notes = _days(cells, order)
        return Reading.of_days(cells.column, cells.spread(days), *notes)
    texts = in_arrow(cells.texts).combine_chunks()
    parts = pc.extract_regex(texts, f"^(?P<day>.*?){_CLOCK}")
    day, clock, half, zone = (pc.struct_field(parts, k) for k in range(4))
    written, days_only = cells.rewritten(pd.Series(pc.coalesce(day, texts), dtype=TEXT))
    days, notes = _days(days_only, order)
    nothing = pa.scalar("", texts.type)
    local = _seconds(pc.binary_join_element_wise(clock, half, nothing).fill_null(nothing))
    is_zoned = pc.greater(pc.binary_length(zone), 0).fill_null(False)
    at_midnight = pc.binary_join_element_wise(pa.scalar("00:00", texts.type), zone, nothing)
    offsets = -_seconds(pc.utf8_upper(at_midnight).fill_null(nothing))
    cells.complain(np.isnan(local + offsets), "has no such time of day")
    # 23:59:59.997 is the next midnight, but 24:00 closes its own day.
    is_rounded_up = (local == DAY) & ~pc.starts_with(clock, "24").fill_null(False).to_numpy(False)
    return Reading(
        cells.column,
        cells.spread(days[written] * DAY + local - offsets),
        cells.spread(days[written] + is_rounded_up),
        pc.any(is_zoned).as_py(),
        tuple(notes),
        cells.spread(offsets) if offsets.any() else 0.0,
    )


def _of_timestamps(column: pd.Series, times: pd.Series) -> Reading:
    def seconds(times: pd.Series) -> Array:
        return np.asarray(
            np.round((times.to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "s"))
        )

    local = seconds(times.dt.tz_localize(None) if times.dt.tz else times)
    if not times.dt.tz:
        return Reading(column, local, np.floor(local / DAY))
    ticks = seconds(times.dt.tz_convert(None))
    return Reading(column, ticks, np.floor(local / DAY), zoned=True, ahead=local - ticks)


def are_serials(numbers: Array) -> bool:
    return bool(
        len(numbers) and numbers.min() > SERIALS[0] and SERIALS[1] < numbers.max() < SERIALS[2]
    )


def _with_separators(cells: Cells, order: DateOrder | None) -> pd.Series | None:
    """Whole numbers such as 20151231, 31122015 and 311215, if they are dates.

    One slip among such dates must not make them all a counter, with a gap after each month.
    """
    texts = cells.texts
    if cells.matching(_COMPACT).mean() > 0.9:
        spelt = texts.str.replace(r"^(\d{4})(\d\d)(\d\d)", r"\1-\2-\3 ", regex=True)
        spelt = spelt.str.replace(r" (\d\d)$", r" \1:00", regex=True).str.strip()
        spelt = spelt.str.replace(r" (\d\d)(\d\d)(\d\d)$", r" \1:\2:\3", regex=True)
        return spelt.str.replace(r" (\d\d)(\d\d)$", r" \1:\2", regex=True)
    if cells.matching(rf"[0-3]?\d[0-3]\d{YEAR}").mean() > 0.9:
        return texts.str.replace(r"^(\d\d?)(\d\d)(\d{4})$", r"\1/\2/\3", regex=True)
    if cells.matching(r"\d{3,6}").all() and cells.matching(r"\d{6}").any():
        spelt = texts.str.zfill(6).str.replace(r"(\d\d)(\d\d)(\d\d)", r"\1/\2/\3", regex=True)
        if np.ptp(texts.astype(np.int64)) < 1.5 * len(texts) and not order:
            return None
        sample = spelt.iloc[:: len(texts) // _SAMPLE + 1]
        if order or any(np.isnan(_parsed(sample, k)).mean() < 0.1 for k in get_args(DateOrder)):
            return spelt
    return None


def read_column(column: pd.Series, values: Values, order: DateOrder | None) -> Reading:
    """A label such as "Total" counts as no date."""
    if column.dtype.kind == "M" and isinstance(column.dtype, np.dtype | pd.DatetimeTZDtype):
        return _of_timestamps(column, column)
    if isinstance(column.dtype, pd.StringDtype) and not values.given:
        # The quick form of what follows, for a column that is all like 2001-12-31 13:00.
        with suppress(pa.ArrowInvalid):
            return _of_timestamps(column, pc.cast(in_arrow(column), pa.timestamp("s")).to_pandas())
    cells = Cells.of(column, values)
    if reading := as_periods(cells):
        return reading
    if cells.matching(rf"({_MONTH})[a-z]*[- ]'?\d\d").all():
        # A spreadsheet shows months so. Days without their year would fill a month.
        numbers, names = cells.texts.str[-2:].astype(int), cells.texts.str[:3]
        may_be_days = numbers.between(1, 31).all() and (
            numbers.nunique() > 27 or names.nunique() < 3
        )
        cells.complain(np.full(len(names), may_be_days), "may be a month or a day; write its year")
        days, notes = _days(cells.rewritten("1 " + cells.texts.str.replace("'", ""))[1], "dmy")
        return Reading.of_days(column, cells.spread(days), *notes)
    is_number = cells.matching(r"-?\d{1,15}([.,]\d+)?")
    numbers = cells.texts[is_number].str.replace(",", ".").astype(np.float64).to_numpy()
    is_counter = is_number.all() and not (numbers % 1).any()
    if are_serials(numbers) and not (is_counter and COUNTER.fullmatch(key(column.name))):
        seconds = np.round(numbers * DAY).astype("m8[s]")
        texts = cells.texts.copy()
        texts[is_number] = np.char.lower((np.datetime64("1899-12-30") + seconds).astype(str))
        reading = _as_dates(cells.rewritten(texts)[1], order)
        first = np.datetime64(int(np.nanmin(reading.ticks) // DAY), "D")
        return reading.noting(f"{column.name!r} has a spreadsheet's numbers of days, from {first}.")
    if not is_counter:
        return _as_dates(cells, order)
    if (texts := _with_separators(cells, order)) is not None:
        return _as_dates(cells.rewritten(texts)[1], order)
    return Reading(column, cells.spread(numbers), None)


def looks_like_dates(head: pd.Series, values: Values) -> bool:
    """Whether a column's first cells are whole dates, written with separators or a month's name."""
    if head.dtype.kind in "biufM":
        return head.dtype.kind == "M"
    texts = values.texts(head.head(_SAMPLE)).dropna().str.lower()
    if len(texts) and texts.str.contains(r"\w[-/. ]+\w+[-/., ]+\w|\d[a-z]{3}\d").all():
        for order in ("mdy", "dmy"):
            with suppress(InputError):
                return _as_dates(Cells.of(texts, values), order) is not None
    return False
