"""Where a table's rows stand: which are wanted, their groups and times, and which are dropped."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, get_args

import numpy as np
import pandas as pd

from dgps.families import Array
from dgps.settings import InputError, first_few
from dgps.tables.clocks import IF_CLOCKS_WENT_BACK, SUMMER_TIME_ENDS
from dgps.tables.flaws import Flaw, settled
from dgps.tables.groups import advice_on_repeats
from dgps.tables.model import CalendarPart, TableModel
from dgps.tables.steps import Times, count_steps
from dgps.tables.table import Table
from dgps.tables.time_columns import TimeFinder
from dgps.tables.timeline import Rows, Timeline, group_slices
from dgps.tables.values import Values, in_order, label

WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_MOST_BLANK = 0.3
CUT_SHORT = "(cut short)"
"""The column in which a joined table keeps `Reading.cut_short`."""


def is_calendar_part(table: Table, name: str) -> bool:
    """Whether the name means a part of the date. A column of that name comes first."""
    return name in get_args(CalendarPart) and table.find(name) is None


def is_wanted(labels: pd.Series, name: str, wanted: Any, needs_all: bool = True) -> np.ndarray:
    """Which rows have one of the `wanted` labels. Each, or at least one, must be in some row."""
    wanted = [label(value) for value in (wanted if isinstance(wanted, list) else [wanted])]
    present = set(labels.dropna().unique())
    absent = [value for value in wanted if value not in present]
    if absent and (needs_all or absent == wanted):
        raise InputError(
            f"'where': no row has {absent[0]!r} as its {name!r}. They have "
            f"{first_few(in_order(present), most=12) or 'none'}."
        )
    return np.asarray(labels.isin(wanted))


def merged_cells(is_blank: np.ndarray, name: object) -> Iterator[Flaw]:
    """Whether a column of dates or groups is blank in many rows, below filled ones."""
    runs = np.sum(is_blank[1:] > is_blank[:-1])
    if (runs > 10 and is_blank.mean() > _MOST_BLANK) or (is_blank.mean() > 0.9 and not is_blank[0]):
        yield Flaw(
            name,
            f"{name!r} is blank in {is_blank.sum():,} rows, as below merged cells. Those rows "
            "would be lost: fill it down.",
        )


class Layout:
    """Each table row's group (or -1) and time step. Without dates, steps count a group's rows.

    The `timeline` has the rows that are wanted and have both. `keep` is narrowed down by `drop`,
    and `dropped` counts the rows by the first reason that applies to each. The rows that are
    `cut_short` hold only a part of their week.
    """

    def __init__(
        self,
        values: Values,
        model: TableModel,
        lagging: bool,
        needs_dates: bool,
        may_be_series: bool = False,
    ) -> None:
        self.values, self.model, self.lagging = values, model, lagging
        self.index, self.notes = values.table.index, list(values.table.notes)
        self.cautions = list(values.table.cautions)
        self.keep, self.dropped = np.ones(len(self.index), dtype=bool), dict[str, int]()
        self.cut_short, self.left_out = np.zeros_like(self.keep), np.zeros_like(self.keep)
        if CUT_SHORT in values.table.names:
            self.cut_short = values.table.column(CUT_SHORT).to_numpy() == 1
        where = {k: x if isinstance(x, list) else [x] for k, x in (model.where or {}).items()}
        by_date = [name for name in where if is_calendar_part(values.table, name)]
        for name in (name for name in where if name not in by_date):
            self._select(name, where[name])
        is_wanted_row = self.keep.copy()
        self.groups, self.group_names = self._groups()
        self.times = self._times(needs_dates or bool(by_date), may_be_series)
        self.drop(
            self.groups < 0, f"no {values.table.column(model.group).name!r}" if model.group else ""
        )
        by_group = pd.Series(self.groups).groupby(self.groups)
        self.steps: Array = self.times.steps if self.times else by_group.cumcount().to_numpy(float)
        self.cautions += settled(
            merged_cells(is_wanted_row & (self.groups < 0), model.group), model
        )
        if self.times:
            undated = is_wanted_row & np.isnan(self.steps)
            self.cautions += settled(merged_cells(undated, self.times.column.name), model)
        self.first_month = self._first_month(where.get("month", []))
        for name in by_date:
            self._select(name, where[name])
        self._renumber_groups()
        self.timeline = Timeline.of(np.flatnonzero(self.keep), self.groups, self.steps)
        if self.times is not None and lagging:
            self.timeline.refuse_repeats(self.times.column, self._advice_on_repeats)
        if self.times is not None:
            self.times = replace(self.times, column=self.times.column.iloc[:0].copy())

    def _advice_on_repeats(self) -> str:
        rows, ticks = self.timeline.rows, self.timeline.ticks
        if self.times and self.times.hours is not None and not self.model.timezone:
            again = self.times.hours[rows[1:][np.diff(ticks) == 0]]
            if len(again) < 0.01 * len(rows) and np.isin(again, SUMMER_TIME_ENDS).all():
                return IF_CLOCKS_WENT_BACK
        return advice_on_repeats(self.values, self.model, rows, ticks)

    def drop(self, bad: np.ndarray | pd.Series, reason: str) -> None:
        if count := int(np.sum(self.keep & bad)):
            self.dropped[reason] = self.dropped.get(reason, 0) + count
        self.keep &= ~np.asarray(bad)

    @property
    def is_series(self) -> bool:
        """Whether the rows are lagged in an order of time. At lag 0 alone, they may be in any."""
        return self.lagging and bool(self.times or self.model.last_lag)

    def leave_out(self, rows: np.ndarray, reason: str) -> None:
        """Drop rows whose outcomes are known, but are not to be used."""
        self.left_out |= rows
        self.drop(rows, reason)

    def drop_missing(self, columns: list[pd.Series]) -> None:
        for column in columns:
            self.drop(column.isna().to_numpy(), f"a missing {column.name!r}")

    def kept_rows(self) -> Rows:
        """The rows that are not dropped, in order of group and time."""
        return self.timeline.rows[self.keep[self.timeline.rows]]

    @cached_property
    def group_slices(self) -> list[slice]:
        """Each group's part of the timeline, before any gaps are closed."""
        return group_slices(self.groups[self.timeline.rows])

    def known_by_group(self, column: pd.Series) -> list[Rows]:
        """Each group's rows in which the column has a value, in order of time, if it has any."""
        known, parts = column.notna().to_numpy(), (self.timeline.rows[x] for x in self.group_slices)
        return [own for rows in parts if len(own := rows[known[rows]])]

    def place(self, row: int, last: int | None = None) -> str:
        """Where a row is, or a run of rows, for a message: by date or else by number, and group."""
        dates, is_run = self.times.dates if self.times else None, last not in (None, row)
        if dates is None:
            when = (
                f"in rows {self.index[row]} to {self.index[last]}"
                if is_run
                else f"in row {self.index[row]}"
            )
        elif is_run:
            when = f"from {str(dates.iloc[row])[:10]} to {str(dates.iloc[last])[:10]}"
        else:
            is_numbered = last is None and self.index[row] and self.model.join is None
            when = f"on {str(dates.iloc[row])[:10]}" + (
                f" (row {self.index[row]})" if is_numbered else ""
            )
        return when + (f" in {self.group_names[self.groups[row]]!r}" if self.group_names else "")

    def close_gaps(self) -> None:
        """Make each group's kept rows consecutive on the timeline."""
        self.notes.append("Incomplete rows were dropped before lagging, so lags may span gaps.")
        ranks = np.argsort(np.lexsort((self.steps, self.groups, ~self.keep)))
        self.timeline = Timeline.of(self.kept_rows(), self.groups, ranks)

    def dates(self, needed_by: str) -> pd.Series:
        if self.times is None or self.times.dates is None:
            raise InputError(f"{needed_by} needs a column of calendar dates; set --date.")
        return self.times.dates

    def calendar(self, part: str, needed_by: str) -> pd.Series:
        """A part of each row's date, as a number. Years begin with the `first_month`."""
        if part == "time":
            return pd.Series(self.steps, self.index)
        dates = self.dates(needed_by)
        if part == "hour":
            if self.times is None or self.times.hours is None:
                raise InputError(f"{needed_by} needs dates with a time of day.")
            return pd.Series(self.times.hours, self.index)
        if part in ("year", "day-of-year") and self.first_month > 1:
            years = dates.dt.year - (dates.dt.month < self.first_month)
            starts = pd.to_datetime({"year": years, "month": self.first_month, "day": 1})
            return (years if part == "year" else (dates - starts).dt.days + 1).astype(np.float64)
        attribute = part.replace("weekday", "day-of-week").replace("-", "_")
        return getattr(dates.dt, attribute).astype(np.float64)

    def calendar_labels(self, part: str, needed_by: str) -> pd.Series:
        names: dict[Any, str] = dict(enumerate(WEEKDAYS)) if part == "weekday" else {}
        numbers = self.calendar(part, needed_by)
        numbers = numbers.astype("category")
        return numbers.cat.rename_categories(lambda x: names.get(x) or label(x))

    def labels(self, name: str) -> pd.Series:
        """Each row's label in a column, or in a part of the date."""
        if is_calendar_part(self.values.table, name):
            return self.calendar_labels(name, repr(name)).rename(name)
        return self.values.labels(name)

    def _select(self, name: str, wanted: list[Any]) -> None:
        kept = is_wanted(self.labels(name), name, wanted, needs_all=self.model.is_to_fit)
        self.drop(~kept, f"another {name!r}")

    def _first_month(self, wanted: list[Any]) -> int:
        """January, unless the months that are `wanted` are one season that spans the new year."""
        months = {int(text) for text in map(label, wanted) if text.isdecimal()}
        starts = [month for month in months if (month - 2) % 12 + 1 not in months]
        if not ({12, 1} <= months and len(starts) == 1):
            return 1
        self.notes.append(f"The season spans the new year, so years begin in month {starts[0]}.")
        return starts[0]

    def _times(self, needed: bool, may_be_series: bool) -> Times | None:
        """Times that are not `needed` or named are taken only if they make the rows a series."""
        is_optional = self.model.date is None and not needed
        if is_optional and not may_be_series:
            return None
        series = np.where(self.keep, self.groups, -1)
        finder = TimeFinder(
            self.values, self.model, series, self.lagging and self.model.last_lag > 0
        )
        reading = finder.find()
        if is_optional and (reading is None or reading.days is None or finder.repeats(reading)):
            return None
        self.cautions += finder.cautions
        if reading is None:
            if self.model.date is None and self.lagging:
                self.notes.append("No dates were found, so the rows are taken as consecutive.")
            return None
        times = count_steps(reading, self.model.step)
        self.cut_short = self.cut_short if reading.cut_short is None else reading.cut_short
        self.drop(np.isnan(times.steps), "no date")
        self.notes += times.notes
        if self.lagging:
            self.notes.append(f"Lags follow {times.column.name!r}, in steps of {times.unit}.")
        return times

    def _groups(self) -> tuple[Rows, list[str]]:
        """Each row's group, or -1, and the groups' names."""
        if not self.model.group:
            return np.zeros(len(self.keep), dtype=np.intp), []
        labels = self.values.labels(self.model.group)
        return labels.cat.codes.to_numpy(np.intp), list(labels.cat.categories)

    def _renumber_groups(self) -> None:
        """A group that `where` leaves out is no group, and so is not reported as lost."""
        if self.model.where and self.group_names:
            wanted = np.unique(self.groups[self.keep])
            self.group_names = [self.group_names[code] for code in wanted]
            self.groups = np.where(self.keep, np.searchsorted(wanted, self.groups), -1)
