"""Where a table's rows stand: which are wanted, their groups and times, and which are dropped."""

from typing import Any, get_args

import numpy as np
import pandas as pd

from dgps.families import Array
from dgps.settings import InputError, first_few
from dgps.tables.model import CalendarPart, TableModel
from dgps.tables.steps import Times, count_steps
from dgps.tables.table import Table
from dgps.tables.time_columns import TimeFinder, advice_on_series
from dgps.tables.timeline import Rows, Timeline
from dgps.tables.values import Values, in_order, label

WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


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


class Layout:
    """Each table row's group (or -1) and time step. Without dates, steps count a group's rows.

    The `timeline` has the rows that are wanted and have both. `keep` is narrowed down by `drop`,
    and `dropped` counts the rows by the first reason that applies to each.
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
        self.index, self.notes = values.table.cells.index, list(values.table.notes)
        self.cautions = list(values.table.cautions)
        self.keep, self.dropped = np.ones(len(self.index), dtype=bool), dict[str, int]()
        where = {k: x if isinstance(x, list) else [x] for k, x in (model.where or {}).items()}
        by_date = [name for name in where if is_calendar_part(values.table, name)]
        for name in (name for name in where if name not in by_date):
            self._select(name, where[name])
        self.groups, self.group_names = self._groups()
        self.times = self._times(needs_dates or bool(by_date), may_be_series)
        self.drop(
            self.groups < 0, f"no {values.table.column(model.group).name!r}" if model.group else ""
        )
        counted = pd.Series(self.groups).groupby(self.groups).cumcount()
        self.steps: Array = self.times.steps if self.times else counted.to_numpy(np.float64)
        self.first_month = self._first_month(where.get("month", []))
        for name in by_date:
            self._select(name, where[name])
        self._renumber_groups()
        self.timeline = Timeline.of(np.flatnonzero(self.keep), self.groups, self.steps)
        if self.times is not None and lagging:
            cases = "; for cases, see --line-list" if model.is_to_fit else ""
            apart = f"(for several series, {advice_on_series(model)}{cases})"
            advice = "in one group" if model.group else apart
            self.timeline.refuse_repeats(self.times.column, advice)

    def drop(self, bad: np.ndarray | pd.Series, reason: str) -> None:
        if count := int(np.sum(self.keep & bad)):
            self.dropped[reason] = self.dropped.get(reason, 0) + count
        self.keep &= ~np.asarray(bad)

    def drop_missing(self, columns: list[pd.Series]) -> None:
        for column in columns:
            self.drop(column.isna().to_numpy(), f"a missing {column.name!r}")

    def kept_rows(self) -> Rows:
        """The rows that are not dropped, in order of group and time."""
        return self.timeline.rows[self.keep[self.timeline.rows]]

    def known_by_group(self, column: pd.Series) -> list[Rows]:
        """Each group's rows in which the column has a value, in order of time, if it has any."""
        rows = self.timeline.rows[column.notna().to_numpy()[self.timeline.rows]]
        return np.split(rows, np.flatnonzero(np.diff(self.groups[rows])) + 1) if len(rows) else []

    def place(self, row: int) -> str:
        """Where a row is, for a message: its date, or else its number, and its group."""
        dates = self.times.dates if self.times else None
        when = f"in row {self.index[row]}"
        if dates is not None:
            number = (
                f" (row {self.index[row]})" if self.index[row] and self.model.join is None else ""
            )
            when = f"on {str(dates.iloc[row])[:10]}{number}"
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
        return numbers.map({x: names.get(x) or label(x) for x in numbers.dropna().unique()})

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
        if np.isnan(reading.ticks).all():
            raise InputError(f"column {reading.column.name!r} has no dates.")
        times = count_steps(reading, self.model.step)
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
        codes, names = pd.factorize(labels, sort=True)
        return np.asarray(codes), list(names)

    def _renumber_groups(self) -> None:
        """A group that `where` leaves out is no group, and so is not reported as lost."""
        if self.model.where and self.group_names:
            wanted = np.unique(self.groups[self.keep])
            self.group_names = [self.group_names[code] for code in wanted]
            self.groups = np.where(self.keep, np.searchsorted(wanted, self.groups), -1)
