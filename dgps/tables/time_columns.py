"""Finding the columns that hold a table's time, or refusing rows that are out of order."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from dgps.families import Array
from dgps.settings import InputError
from dgps.tables import date_parts, unnamed_time
from dgps.tables.clock_changes import in_standard_time, on_local_days
from dgps.tables.dates import DAY, Reading, looks_like_dates, read_column
from dgps.tables.model import TableModel, between_commas
from dgps.tables.table import key
from dgps.tables.timeline import Rows, repeated
from dgps.tables.values import Values

_TIME_NAME = re.compile(
    r".*(date|datum|fecha|week|month|year|quarter|period|time).*|t|day|data|step|y+m+d*|y+w+|se"
)
_COUNTER = re.compile(r"t|(time|period|step|day|week|month|quarter|year|hour)(id|index|num|no)?")
_ROWS_IN = {
    "year": (4, 12, 52, 53, 365, 366),
    "quarter": (3, 13, 90, 91, 92),
    "month": (4, 5, 30, 31),
    "week": (7,),
}
"""The numbers of rows in each period, if each is a step of one series."""
_YEAR = r"(?:1[6-9]|20)\d\d"
_OVERRIDE = 'Name the time\'s columns with --date; or if the rows are consecutive, give --date "".'


def advice_on_series(model: TableModel) -> str:
    return "name their --group column" if model.is_to_fit else "keep one with --where"


class TimeFinder:
    """`series` has each row's group, or -1 for a row that does not count.

    If `order_matters`, a table is refused where it seems to hold time and that cannot be read.
    `cautions` has one if the rows' order had to stand in for their times, or the days are unsure.
    """

    def __init__(
        self, values: Values, model: TableModel, series: Rows, order_matters: bool
    ) -> None:
        self.values, self.model, self.series, self.order_matters = (
            values,
            model,
            series,
            order_matters,
        )
        table, self.cautions = values.table, list[str]()
        taken = [*between_commas(model.outcome), model.group, model.offset, model.log_offset]
        taken += [spec.column or name for name, spec in model.exposure.items()]
        self.columns = [
            table.cells.iloc[:, k].rename(title.strip())
            for k, title in enumerate(table.names)
            if key(title) not in {key(name) for name in taken if name}
        ]
        self.parts = date_parts.by_role(self.columns)
        dated = [column for column in self.columns if str(column.name).casefold() == "date"]
        if len(dated) == 1 and self.parts.keys() >= {"year", "month"} and self._is_day(dated[0]):
            self.parts, dated = dict(self.parts, day=dated[0]), []
        self.dated = dated

    def _is_day(self, column: pd.Series) -> bool:
        return bool(self.values.texts(column.head(50)).dropna().str.fullmatch(r"\d\d?(\.0)?").all())

    def _read(self, column: pd.Series) -> Reading:
        return read_column(column, self.values, self.model.date_order)

    def repeats(self, reading: Reading) -> bool:
        return bool(repeated(reading.ticks, self.series).any())

    def _with_hours(self, reading: Reading) -> Reading:
        """Where times repeat, a column of hours or a change of the clocks may tell them apart."""
        if not self.repeats(reading):
            return reading
        daily = reading if reading.days is not None else replace(reading, ticks=reading.ticks * DAY)
        is_daily = (daily.ticks % DAY == 0)[~np.isnan(reading.ticks)].all()
        if is_daily and "hour" in self.parts:
            with suppress(InputError):
                timed = date_parts.with_clock(daily, self.parts, self.values)
                before, after = (repeated(x.ticks, self.series).sum() for x in (reading, timed))
                reading = timed if 2 * after < before else reading
        return in_standard_time(reading, self.series)

    def find(self) -> Reading | None:
        """The times in the model's `date`, or else in the columns that plainly hold them."""
        if (reading := self._as_written()) is not None:
            reading, cautions = on_local_days(reading)
            self.cautions += cautions
        return reading

    def _as_written(self) -> Reading | None:
        if self.model.date == "":
            return None
        if self.model.date is not None:
            table = self.values.table
            columns = [table.column(name) for name in table.listed(self.model.date, "date")]
            if len(columns) != 1:
                named = date_parts.read_named(columns, self.values, self.model.date_order)
                return self._with_hours(named)
            return self._with_hours(self._read(columns[0]))
        if dated := self.dated or [c for c in self.columns if looks_like_dates(c, self.values)]:
            varying = [column for column in dated if column.nunique() > 1] or dated
            if len(dated) > 1 or self.dated or dated[0].nunique() > 1:
                return self._with_hours(self._one_of(varying))
        try:
            return self._from_other_columns()
        except InputError as error:
            if self.order_matters:
                raise InputError(f"{error} {_OVERRIDE}") from None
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

    def _is_spelt_time(self, column: pd.Series) -> bool:
        """Whether it is text that changes often, has digits, and has years or a time's name."""
        texts = self.values.texts(column.iloc[:: len(column) // 200 + 1]).dropna().str[:60]
        is_number = texts.str.fullmatch(r"[-+]?[\d.,]+(e[-+]?\d+)?")
        if texts.nunique() < 10 or is_number.mean() > 0.5:
            return False
        pattern = r"\d" if _TIME_NAME.fullmatch(key(column.name)) else rf"(?:^|\D){_YEAR}(?:\D|$)"
        return bool(texts.str.contains(pattern).mean() > 0.9)

    def _calendar_readings(self) -> Iterator[tuple[str, Reading]]:
        """Each set of columns that gives dates, with the role of the shortest of its parts."""
        sets = date_parts.calendars(self.parts) if self._has_calendar_years() else []
        for parts in (parts for parts in sets if len(parts) == 3 or "day of the year" in parts):
            yield "day", date_parts.read_calendar(parts, self.values)
        for column in self.columns:
            head = self.values.texts(column.head(50)).dropna()
            is_compact = len(head) and head.str.fullmatch(_YEAR + r"\.?\d{1,10}(\.0)?").all()
            if self._is_spelt_time(column):
                yield "label", self._read(column)
            elif is_compact and column.nunique() >= 10:
                with suppress(InputError):
                    if (reading := self._read(column)).days is not None:
                        yield "label", reading
        for parts in (
            parts for parts in sets if len(parts) == 2 and "day of the year" not in parts
        ):
            yield list(parts)[1], date_parts.read_calendar(parts, self.values)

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
        for role, reading in self._calendar_readings():
            if not self.repeats(reading := self._with_hours(reading)):
                return reading
            coarse = coarse or (role, reading)
        if coarse and self.model.line_list:
            return coarse[1]
        if coarse and not self._has_usual_rows(*coarse):
            return coarse[1] if self.order_matters else None
        if counter := next(self._counters(), None) or next(self._time_stamps(), None):
            return counter
        self._check_order(coarse[1] if coarse else None)
        return None

    def _has_usual_rows(self, role: str, reading: Reading) -> bool:
        """Whether each period has as many rows as it has days, weeks or months."""
        counted = self.series >= 0
        sizes = (
            pd.Series(1, np.flatnonzero(counted))
            .groupby([self.series[counted], reading.ticks[counted]])
            .size()
        )
        usual = (
            [size for sizes in _ROWS_IN.values() for size in sizes]
            if role == "label"
            else _ROWS_IN.get(role, ())
        )
        inner = sizes.iloc[1:-1]
        is_uniform_few = role == "month" and inner.nunique() == 1
        return bool(sizes.quantile(0.5, "higher") in usual and not is_uniform_few)

    def _changes(self, numbers: Array) -> Array:
        """The changes, other than 0, between each series' neighbouring rows."""
        rows = (self.series >= 0) & ~np.isnan(numbers)
        changes = pd.Series(numbers[rows]).groupby(self.series[rows]).diff().dropna()
        return np.asarray(changes[changes != 0])

    def _counters(self) -> Iterator[Reading]:
        """Columns that number the steps. One that wraps round, as a day of the year, does not."""
        for column in (c for c in self.columns if _COUNTER.fullmatch(key(c.name))):
            with suppress(InputError):
                if not self.repeats(reading := self._read(column)) and reading.days is None:
                    falling = (
                        np.mean(changes < 0) if len(changes := self._changes(reading.ticks)) else 0
                    )
                    if falling in (0, 1) or 0.2 < falling < 0.8:
                        yield reading

    def _time_stamps(self) -> Iterator[Reading]:
        """Their unit and origin are unknown, so they are read only where the rows' order fails."""
        for column in self.columns if self.order_matters else ():
            if (stamps := unnamed_time.time_stamps_in(column, self.values)) is not None:
                is_even = unnamed_time.are_single_steps(self._changes(stamps))
                if not is_even or repeated(stamps, self.series).any():
                    yield self._read(column)

    def _unnamed_clues(self) -> Iterator[tuple[str, tuple[Array, bool]]]:
        """Years, and cycles that run back. Any other countdown may be an ID: it gets a caution."""
        for column in self.columns:
            if (years := unnamed_time.years_in(column, self.values)) is not None:
                yield str(column.name), (years, False)
                continue
            if (numbers := unnamed_time.countdown_in(column, self.values)) is None:
                continue
            if len(changes := self._changes(numbers)) < 10 or np.mean(changes == -1) < 0.8:
                continue
            if unnamed_time.is_calendar_cycle(numbers):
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
        for column in (c for c in self.columns if _COUNTER.fullmatch(key(c.name))):
            if column.name not in clues and date_parts.role_of(column.name) not in known:
                with suppress(InputError):
                    clues[str(column.name)] = self.values.numbers(column.name).to_numpy(), True
        if coarse:
            clues = {str(coarse.column.name): (coarse.ticks, False)} | clues
        elif self.order_matters:
            clues |= {name: clue for name, clue in self._unnamed_clues() if name not in clues}
        for name, (numbers, is_cyclic) in clues.items():
            falling = self._changes(numbers) < 0
            if falling.sum() > (max(0.4 * len(falling), 2) if is_cyclic else 0):
                raise InputError(
                    f"the rows have no whole dates, and by {name!r} they are not in order of time. "
                    f"If they are several series, {advice_on_series(self.model)}."
                )
        if coarse:
            self.cautions.append(
                f"{coarse.column.name!r} has several rows in each period, which are taken as "
                f"consecutive. If they are several series, {advice_on_series(self.model)}."
            )
