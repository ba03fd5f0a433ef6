"""Finding the columns that hold a table's time, or refusing rows that are out of order.

What a column may hold is judged by its name and its first rows, so that few are read whole.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd

from dgps.families import Array
from dgps.settings import InputError
from dgps.tables import date_parts
from dgps.tables.clocks import in_zone, without_drift
from dgps.tables.dates import COUNTER, are_serials, looks_like_dates, read_column
from dgps.tables.groups import advice_on_series
from dgps.tables.model import TableModel, between_commas
from dgps.tables.periods import DAY, Reading
from dgps.tables.table import TIME_NAME, key
from dgps.tables.timeline import Rows, repeated
from dgps.tables.values import Values

_ROWS_IN = {7: (7,), 31: (4, 5, 30, 31), 92: (3, 13, 90, 91, 92)}
"""By a period's most days, the numbers of rows in it if each is a step of one series."""
_MOST_COLUMNS = 200
"""Beyond so many, only a column with a name like "date" is looked at."""
_CYCLE_ENDS = (6, 7, 12, 23, 24, 30, 31, 52, 53, 365, 366)
_YEAR = r"(?:1[6-9]|20)\d\d"
_DATE_NAME = re.compile(r".*(date|datum|fecha|time).*|dt.*|day|dia|data|jour|tag|week.*|month")
_OVERRIDE = 'Name the time\'s columns with --date; or if the rows are consecutive, give --date "".'


def _are_stamps(numbers: Array) -> bool:
    """Whether they are whole minutes in seconds or less, as Unix, SAS and Stata count."""
    stamps = numbers[(np.abs(numbers) > 1e7) & (numbers % 60 == 0)]
    return len(stamps) > 0.9 * len(numbers)


def _are_years(numbers: Array) -> bool:
    """Whether they fill successive years. Unlike counts near 2,000, they do so evenly."""
    years, rows = np.unique(np.floor(numbers[~np.isnan(numbers)]), return_counts=True)
    inner = rows[1:-1] if len(rows) > 2 else rows[:1]
    return bool((np.diff(years) == 1).all() and 2 * inner.min() > inner.max())


class TimeFinder:
    """`series` has each row's group, or -1 for a row that does not count.

    If `order_matters`, a table is refused where it seems to hold time and that cannot be read.
    `cautions` has one if the rows' order had to stand in for their times.
    """

    def __init__(
        self, values: Values, model: TableModel, series: Rows, order_matters: bool
    ) -> None:
        self.values, self.model, self.series = values, model, series
        self.table, self.order_matters, self.cautions = values.table, order_matters, list[str]()
        self.exposures = [spec.column or name for name, spec in model.exposure.items()]
        taken = [*between_commas(model.outcome), model.group, model.offset, model.log_offset]
        others = self.table.others([*taken, *self.exposures])
        named = (k for k in others[_MOST_COLUMNS:] if TIME_NAME.fullmatch(key(self.table.names[k])))
        self.positions = [*others[:_MOST_COLUMNS], *islice(named, _MOST_COLUMNS)]
        self.parts = date_parts.by_role(self._columns(lambda head: date_parts.role_of(head.name)))
        dated = self._columns(lambda head: str(head.name).casefold() == "date")
        if len(dated) == 1 and self.parts.keys() >= {"year", "month"} and self._is_day(dated[0]):
            self.parts, dated = dict(self.parts, day=dated[0]), []
        self.dated = dated

    def _columns(self, is_wanted: Callable[[pd.Series], object]) -> list[pd.Series]:
        """The other columns whose first rows pass this test."""
        table = self.table
        return table.at(
            [k for k in self.positions if is_wanted(table.head[k].rename(table.title(k)))]
        )

    def _numbers_in(self, column: pd.Series) -> Array:
        """NaN for any other cell."""
        places, texts = self.values.distinct(column)
        numbers = np.asarray(pd.to_numeric(texts, errors="coerce").astype(np.float64))
        return np.r_[np.where(np.isfinite(numbers), numbers, np.nan), np.nan][places]

    def _is_day(self, column: pd.Series) -> bool:
        return bool(self.values.texts(column.head(50)).dropna().str.fullmatch(r"\d\d?(\.0)?").all())

    def _read(self, column: pd.Series) -> Reading:
        return read_column(column, self.values, self.model.date_order)

    def repeats(self, reading: Reading) -> bool:
        return bool(repeated(reading.ticks, self.series).any())

    def _with_hours(self, reading: Reading) -> Reading:
        """Where times repeat, a column of hours or a change of the clocks may tell them apart."""
        if "hour" in self.parts and not reading.has_clock and self.repeats(reading):
            daily = (
                reading if reading.days is not None else replace(reading, ticks=reading.ticks * DAY)
            )
            with suppress(InputError):
                timed = date_parts.with_clock(daily, self.parts, self.values)
                before, after = (repeated(x.ticks, self.series).sum() for x in (reading, timed))
                reading = timed if 2 * after < before else reading
        are_events = bool(self.model.line_list)
        reading = reading if are_events else without_drift(reading)
        return in_zone(reading, self.model.timezone, self.series, are_events)

    def find(self) -> Reading | None:
        """The times in the model's `date`, or else in the columns that plainly hold them."""
        if self.model.date == "":
            return None
        if self.model.date is not None:
            columns = [self.table.column(k) for k in self.table.listed(self.model.date, "date")]
            if len(columns) != 1:
                named = date_parts.read_named(columns, self.values, self.model.date_order)
                return self._with_hours(named)
            return self._with_hours(self._read(columns[0]))
        if dated := self.dated or self._columns(lambda head: looks_like_dates(head, self.values)):
            varying = dated if self.dated else [column for column in dated if column.nunique() > 1]
            if varying or len(dated) > 1:
                return self._with_hours(self._one_of(varying or dated))
        try:
            return self._from_other_columns()
        except InputError as error:
            if self.order_matters:
                has_flag = re.search("--(date-order|timezone|group|where)", str(error))
                raise InputError(str(error) if has_flag else f"{error} {_OVERRIDE}") from None
            return None

    def _one_of(self, columns: list[pd.Series]) -> Reading:
        """Several columns of dates do no harm if they keep step, as a week's start and end do."""
        if len(columns) == 1:
            return self._read(columns[0])
        with suppress(InputError):
            first, *others = map(self._read, columns)
            if all(pd.Series(other.ticks - first.ticks).nunique() == 1 for other in others):
                return first
        names = [column.name for column in columns]
        raise InputError(f"columns {names} all hold dates; choose one with --date.")

    def _is_spelt_time(self, head: pd.Series) -> bool:
        """Whether it is text with digits, and has years or a time's name."""
        texts = self.values.texts(head).dropna().str[:60]
        if not len(texts) or texts.str.fullmatch(r"[-+]?[\d.,]+(e[-+]?\d+)?").mean() > 0.5:
            return False
        pattern = r"\d" if TIME_NAME.fullmatch(key(head.name)) else rf"(?:^|\D){_YEAR}(?:\D|$)"
        return bool(texts.str.contains(pattern).mean() > 0.9)

    def _is_numbered_time(self, head: pd.Series) -> bool:
        """Whether its numbers start or end with a year, or may be like 311215 or 42369."""
        if not len(texts := self.values.texts(head).dropna()):
            return False
        if texts.str.fullmatch(rf"({_YEAR}\.?\d{{1,10}}|\d{{1,4}}{_YEAR})(\.0)?").all():
            return True
        if _DATE_NAME.fullmatch(key(head.name)) and are_serials(self._numbers_in(texts)):
            return True
        return bool(texts.str.fullmatch(r"\d?\d[0-3]\d{3}").all() and texts.str.len().max() == 6)

    def _calendar_readings(self) -> Iterator[Reading]:
        """Each set of columns that gives dates, the finest first."""
        sets = date_parts.calendars(self.parts) if self._has_calendar_years() else []
        daily = [parts for parts in sets if len(parts) == 3 or "day of the year" in parts]
        yield from (date_parts.read_calendar(parts, self.values) for parts in daily)
        yield from (self._read(x) for x in self._columns(self._is_spelt_time) if x.nunique() >= 10)
        for column in (x for x in self._columns(self._is_numbered_time) if x.nunique() >= 10):
            is_unnamed = not _DATE_NAME.fullmatch(key(column.name))
            if is_unnamed and are_serials(self._numbers_in(column.dropna())):
                continue
            try:
                if (reading := self._read(column)).days is not None:
                    yield reading
            except InputError as error:
                if "--date-order" in str(error):
                    raise
        yield from (date_parts.read_calendar(parts, self.values) for parts in sets[len(daily) :])

    def _has_calendar_years(self) -> bool:
        years = self._numbers("year") if "year" in self.parts else None
        return years is not None and bool(np.nanmedian(years) > 1000)

    def _numbers(self, role: str) -> Array | None:
        with suppress(InputError):
            numbers = date_parts.part_numbers(self.parts[role], role, self.values)
            return numbers if np.isfinite(numbers).any() else None
        return None

    def _from_other_columns(self) -> Reading | None:
        coarse = None
        for reading in self._calendar_readings():
            if not self.repeats(reading := self._with_hours(reading)):
                return reading
            coarse = coarse or reading
        if coarse and self.model.line_list:
            return coarse
        if coarse and not self._has_usual_rows(coarse):
            return coarse if self.order_matters else None
        if counter := next(self._counters(), None) or next(self._time_stamps(), None):
            return counter
        self._check_order(coarse)
        return None

    def _has_usual_rows(self, reading: Reading) -> bool:
        """Whether a period has a row for each of its days, weeks or months, with its exposure."""
        counted = (self.series >= 0) & ~np.isnan(reading.ticks)
        periods = [self.series[counted], reading.ticks[counted]]
        sizes = pd.Series(1, np.flatnonzero(counted)).groupby(periods).size()
        gaps = np.diff(np.unique(periods[1])) / DAY
        length = next((k for k in _ROWS_IN if len(gaps) and k - 3 <= np.median(gaps) <= k), 0)
        is_uniform_few = length == 31 and sizes.iloc[1:-1].nunique() == 1
        if sizes.quantile(0.5, "higher") not in _ROWS_IN.get(length, ()) or is_uniform_few:
            return False
        exposures = map(self.table.column, filter(self.table.has, self.exposures[:1]))
        return all(x[counted].groupby(periods).nunique().median() > 1 for x in exposures)

    def _changes(self, numbers: Array) -> Array:
        """The changes, other than 0, between each series' neighbouring rows."""
        rows = (self.series >= 0) & ~np.isnan(numbers)
        changes = pd.Series(numbers[rows]).groupby(self.series[rows]).diff().dropna()
        return np.asarray(changes[changes != 0])

    def _counters(self) -> Iterator[Reading]:
        """Columns that number the steps. One that wraps round, as a day of the year, does not."""
        for column in self._columns(lambda head: COUNTER.fullmatch(key(head.name))):
            with suppress(InputError):
                if not self.repeats(reading := self._read(column)) and reading.days is None:
                    changes = self._changes(reading.ticks)
                    falling = np.mean(changes < 0) if len(changes) else 0
                    if falling in (0, 1) or 0.2 < falling < 0.8:
                        yield reading

    def _time_stamps(self) -> Iterator[Reading]:
        """Their unit and origin are unknown, so they are read only where the rows' order fails."""
        if not self.order_matters:
            return
        for column in self._columns(lambda head: _are_stamps(self._numbers_in(head))):
            changes = self._changes(stamps := self._numbers_in(column))
            # Steps differ as much as the lengths of months, or of local days.
            is_even = not len(changes) or 0 < changes.max() < 1.15 * changes.min()
            if column.nunique() >= 10 and (not is_even or repeated(stamps, self.series).any()):
                yield self._read(column)

    def _unnamed_clues(self) -> Iterator[tuple[str, tuple[Array, bool]]]:
        """Years, and days or cycles that run back. Another countdown may be an ID: a caution."""

        def may_be_years(head: pd.Series) -> bool:
            return bool(pd.Series(self._numbers_in(head)).between(1600, 2299).mean() >= 0.9)

        def may_count_down(head: pd.Series) -> bool:
            return bool(2 * np.isin(np.diff(self._numbers_in(head)), (0, -1)).sum() >= len(head))

        for column in self._columns(lambda head: may_be_years(head) or may_count_down(head)):
            changes = self._changes(numbers := self._numbers_in(column))
            if may_be_years(column) and _are_years(numbers):
                yield str(column.name), (numbers, False)
            elif len(changes) < 10 or np.mean(changes == -1) < 0.8:
                continue
            elif are_serials(numbers[~np.isnan(numbers)]) or (
                np.nanmin(numbers) in (0, 1) and np.nanmax(numbers) in _CYCLE_ENDS
            ):
                yield str(column.name), (numbers, True)
            else:
                self.cautions.append(
                    f"{column.name!r} counts down, and the rows are taken with the oldest first. "
                    f"If the newest is first, lags are leads. {_OVERRIDE}"
                )

    def _check_order(self, coarse: Reading | None) -> None:
        """The rows will be taken as consecutive, so what they show of time must not run back."""
        known = {k: x for k in self.parts if k != "minute" and (x := self._numbers(k)) is not None}
        clues = {str(self.parts[k].name): (numbers, k != "year") for k, numbers in known.items()}
        clues = dict(list(clues.items())[:1]) if "year" not in known else clues
        for column in self._columns(lambda head: COUNTER.fullmatch(key(head.name))):
            if column.name not in clues and date_parts.role_of(column.name) not in known:
                with suppress(InputError):
                    clues[str(column.name)] = self.values.numbers(column.name).to_numpy(), True
        if coarse:
            clues = {str(coarse.column.name): (coarse.ticks, False)} | clues
        elif self.order_matters:
            clues |= {name: clue for name, clue in self._unnamed_clues() if name not in clues}
        advice = f"If they are several series, {advice_on_series(self.model)}."
        for name, (numbers, is_cyclic) in clues.items():
            falling = self._changes(numbers) < 0
            if falling.sum() > (max(0.4 * len(falling), 2) if is_cyclic else 0):
                raise InputError(
                    f"the rows have no whole dates, and by {name!r} they are not in order of time. "
                    f"{advice} {_OVERRIDE}"
                )
        if coarse:
            self.cautions.append(
                f"{coarse.column.name!r} has several rows in each period, which are taken as "
                f"consecutive. {advice}"
            )
