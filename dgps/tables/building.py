"""From a table and its model to a `Dataset`, with an account of the rows left out."""

from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import cast, get_args

import numpy as np
import pandas as pd

from dgps.dataset import Covariate, Dataset, Exposure, check_size, used_values
from dgps.families import Array, Family
from dgps.ranges import parse_lags
from dgps.settings import InputError, unknown
from dgps.subsets import Subset
from dgps.tables.dates import Times, looks_like_dates, read_times
from dgps.tables.groups import alike_groups, group_variable, lost_groups
from dgps.tables.model import MAX_OUTCOMES, CalendarPart, CovariateModel, TableModel, between_commas
from dgps.tables.sources import read_table
from dgps.tables.table import Table, complain
from dgps.tables.timeline import Rows, Timeline
from dgps.tables.values import Values, in_order, label

MIN_ROWS = 10

_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


@dataclass(frozen=True, eq=False)
class Prepared:
    """A table as a `Dataset`, with an account of what was done to it.

    `dropped` counts rows by the first reason that applies to each.

    `onward` serves forward attributable fractions. For each exposure that is a series, it has the
    rows (exposure, mean outcome over the lags that follow), for every time where both are known,
    even if that time's row was dropped. It has them for each outcome, overall and in each group.

    `row_numbers` and `dates` say where each of the data's rows is in the table, and on which day.
    `step` is the length of a lag, such as "7 days", if the table has times.
    """

    data: Dataset
    rows_read: int
    dropped: dict[str, int]
    notes: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    onward: dict[tuple[str, Subset], Array] = field(default_factory=dict)
    row_numbers: Rows = field(kw_only=True)
    dates: np.ndarray | None = field(kw_only=True)
    step: str | None = field(kw_only=True)


def prepare(source: str | Path | pd.DataFrame, model: TableModel) -> Prepared:
    return _Builder(read_table(source, model), model).build()


def _lag_columns(table: Table, model: TableModel, name: str) -> list[str] | None:
    """An exposure's column for each lag, or None if it is a series that has to be lagged.

    They are those that the model lists, or else a full set named like x_lag1, x_l1 or x1.
    """
    exposure = model.exposure[name]
    if exposure.columns or exposure.column:
        return exposure.columns
    lags, plain = parse_lags(exposure.lags), table.find(name) is not None
    for word in ("lag",) if plain else ("lag", "l", ""):
        names = [f"{name} {word}{lag}" for lag in lags]
        if plain and lags[0] == 0 and len(lags) > 1 and table.find(names[0]) is None:
            names[0] = name
        if all(table.find(column) is not None for column in names):
            return names
    return None


def _listed(table: Table, names: str | list[str] | None, what: str) -> list[str]:
    """The columns that an option names. Text is split at commas only if its parts match better."""
    parts = between_commas(names)
    if isinstance(names, str) and table.find(names) is not None:
        whole = names in table.names or any(table.find(part) is None for part in parts)
        parts = [names] if whole or len(parts) == 1 else parts
    places = [name if (place := table.find(name)) is None else place for name in parts]
    if len(set(places)) < len(places):
        raise InputError(f"--{what} lists a column twice: {', '.join(parts)}.")
    return parts


@dataclass(frozen=True, eq=False)
class _Layout:
    """Each table row's group (or -1) and time step. Without dates, steps count a group's rows."""

    groups: Rows
    group_names: list[str]
    times: Times | None
    steps: Array
    timeline: Timeline


_Windows = dict[str, tuple[Array, Rows]]
"""`Timeline.windows` of each exposure that is a series."""


class _Builder:
    """Builds a `Prepared`. Its steps narrow down `keep`, and add to the notes and cautions."""

    def __init__(self, table: Table, model: TableModel) -> None:
        self.table, self.model, self.values = table, model, Values(table, model)
        self.notes, self.cautions = list(table.notes), list[str]()
        self.dropped: dict[str, int] = {}
        self.keep = np.ones(len(table.cells), dtype=bool)
        self.lags = {name: parse_lags(spec.lags) for name, spec in model.exposure.items()}
        self.wide = {name: _lag_columns(table, model, name) for name in model.exposure}
        covariates = model.covariate.values()
        self.strata = {
            name: CovariateModel(kind="categorical", calendar=cast(CalendarPart, name))
            if name in get_args(CalendarPart) and table.find(name) is None
            else CovariateModel(kind="categorical", column=name)
            for name in _listed(table, model.strata, "strata")
        }
        self.lagging = not all(self.wide.values()) or any(c.lags != "0:0" for c in covariates)
        uses_calendar = any(c.calendar for c in (*covariates, *self.strata.values()))
        self.needs_dates = self.lagging or uses_calendar

    def build(self) -> Prepared:
        """Read the columns, drop the incomplete rows, and make a `Dataset` of the rest."""
        model = self.model
        outcomes = self._outcomes()
        offsets = self._offsets()
        exposures = {name: self._exposure_columns(name) for name in model.exposure}
        layout = self._layout()
        covariates = {k: self._covariate(k, spec, layout) for k, spec in model.covariate.items()}
        strata = [self._covariate(name, spec, layout) for name, spec in self.strata.items()]

        required = [_any_of(list(outcomes.values())), *offsets, *covariates.values(), *strata]
        if model.gaps == "close":
            self._drop_missing([*required, *chain(*exposures.values())])
            layout = self._close_gaps(layout)
        windows = self._drop_incomplete_histories(exposures, layout.timeline)
        self._drop_missing(required)
        rows = self._kept_rows(layout)
        self._check_rows_left(len(rows), layout)

        data = Dataset(
            exposures=self._exposures(exposures, windows, rows),
            outcome=self._outcome_values(outcomes, rows),
            family=Family(model.family),
            covariates=self._varying_terms(covariates, rows),
            offset=np.sum(offsets, axis=0)[rows] if offsets else None,
            adjust={target: tuple(others) for target, others in model.adjust.items()},
            groups=_group_factor(layout, rows),
            strata=self._strata(strata, layout.groups, rows),
            outcomes=tuple(outcomes) if len(outcomes) > 1 else None,
            group_variables={
                name: group_variable(self.values, name, rows, layout.groups, layout.group_names)
                for name in model.group_variables or ()
            },
        )
        if layout.times is not None or self.lagging:
            data = _with_times(data, layout.steps[rows] - layout.steps[rows].min())
        onward = {
            (name, Subset(group, key if data.outcomes else None)): pairs
            for name in windows
            for key, outcome in outcomes.items()
            for group, pairs in _onward(layout, exposures[name][0], outcome, self.lags[name])
        }
        dates = None if layout.times is None else layout.times.dates
        return Prepared(
            data,
            len(self.keep),
            self.dropped,
            self.notes,
            self.cautions,
            onward,
            row_numbers=self.table.cells.index.to_numpy()[rows],
            dates=None if dates is None else dates.to_numpy()[rows].astype("datetime64[D]"),
            step=layout.times.unit if layout.times else None,
        )

    def _drop(self, bad: np.ndarray | pd.Series, reason: str) -> None:
        if count := int(np.sum(self.keep & bad)):
            self.dropped[reason] = self.dropped.get(reason, 0) + count
        self.keep &= ~np.asarray(bad)

    def _times(self) -> Times | None:
        name, table = self.model.date, self.table
        if name is None and self.needs_dates:
            candidates = [title for title in table.names if title.strip().casefold() == "date"] or [
                title
                for k, title in enumerate(table.names)
                if looks_like_dates(table.cells.iloc[:, k], self.values)
            ]
            if len(candidates) > 1:
                raise InputError(f"columns {candidates} all hold dates; choose one with --date.")
            name = candidates[0] if candidates else None
            if name is None and self.lagging:
                self.notes.append("No dates were found, so the rows are taken as consecutive.")
        if name is None or name == self.model.date == "":
            return None
        times = read_times(name, self.values, self.model.date_order, self.model.step)
        self._drop(np.isnan(times.steps), "no date")
        if self.lagging:
            self.notes.append(f"Lags follow {times.column.name!r}, in steps of {times.unit}.")
        return times

    def _groups(self) -> tuple[Rows, list[str]]:
        """Each row's group, or -1, and the groups' names."""
        if not self.model.group:
            return np.zeros(len(self.keep), dtype=np.intp), []
        labels = self.values.labels(self.model.group)
        self._drop(labels.isna(), f"no {labels.name!r}")
        codes, names = pd.factorize(labels, sort=True)
        return np.asarray(codes), list(names)

    def _layout(self) -> _Layout:
        """Order the rows by group and time. Drop those with no date or group; refuse repeats."""
        times = self._times()
        groups, group_names = self._groups()
        in_group = pd.Series(groups).groupby(groups).cumcount().to_numpy(dtype=np.float64)
        steps = in_group if times is None else times.steps
        timeline = Timeline.of(np.flatnonzero(self.keep), groups, steps)
        if times is not None and self.lagging:
            timeline.refuse_repeats(times.column, bool(self.model.group))
        return _Layout(groups, group_names, times, steps, timeline)

    def _outcomes(self) -> dict[str, pd.Series]:
        names = _listed(self.table, self.model.outcome, "outcome")
        if not 1 <= len(names) <= MAX_OUTCOMES:
            raise InputError(f"--outcome must name 1 to {MAX_OUTCOMES} columns; got {len(names)}.")
        return {name: self._outcome(name, len(names) > 1) for name in names}

    def _outcome(self, name: str, among_several: bool) -> pd.Series:
        outcome, family = self.values.numbers(name), Family(self.model.family)
        bad, required = family.violations(outcome.fillna(0).to_numpy())
        problem = f"cannot be a {family} outcome, which must be {required}; see --family"
        complain(outcome, np.isin(np.arange(len(outcome)), bad), problem)
        if family.counts and outcome.max() == 1:
            whose = f"The outcome {name!r}" if among_several else "The outcome"
            self.notes.append(f"{whose} is all 0 or 1: --family bernoulli may be what is meant.")
        return outcome

    def _outcome_values(self, outcomes: dict[str, pd.Series], rows: Rows) -> Array:
        """The outcome on the rows that are used. One of several outcomes may have gaps there."""
        matrix = np.column_stack([column.to_numpy()[rows] for column in outcomes.values()])
        for column, values in zip(outcomes.values(), matrix.T, strict=True):
            if len(known := values[~np.isnan(values)]) < MIN_ROWS:
                raise InputError(
                    f"too few rows: the outcome {column.name!r} is known in {len(known)} of those "
                    f"that are used, and at least {MIN_ROWS} are needed."
                )
            _must_vary(known, f"the outcome {column.name!r}")
            if gaps := len(values) - len(known):
                self.notes.append(
                    f"{column.name!r} is missing in {gaps:,} of the rows that are used, which "
                    "count for the other outcomes only."
                )
        return matrix if len(outcomes) > 1 else matrix[:, 0]

    def _strata(self, parts: list[pd.Series], groups: Rows, rows: Rows) -> Covariate | None:
        """A factor with a level for each combination of the `parts` within a group."""
        if not parts:
            return None
        codes = groups[rows]
        for part in parts:
            part_codes, levels = pd.factorize(part.iloc[rows])
            codes = np.unique(codes * len(levels) + part_codes, return_inverse=True)[1]
        by = " by ".join(filter(None, [self.model.group, *self.strata]))
        self.notes.append(f"Rows are compared within {codes.max() + 1:,} strata, of {by}.")
        return Covariate(codes.astype(np.float64), "categorical")

    def _offsets(self) -> list[pd.Series]:
        parts = [self.values.numbers(self.model.offset)] if self.model.offset else []
        if self.model.log_offset:
            size = self.values.numbers(self.model.log_offset)
            complain(size, (size <= 0).to_numpy(), "has no logarithm")
            parts.append(np.log(size))
        for part in parts if self.model.family != "gaussian" else []:
            problem = "is too large for an offset on the link scale; use 'log_offset'"
            complain(part, (part.abs() > 50).to_numpy(), problem)
        return parts

    def _covariate(self, name: str, spec: CovariateModel, layout: _Layout) -> pd.Series:
        """A covariate on all the table's rows: a column, its mean over lags, or a calendar part."""
        if spec.kind == "season":
            if layout.times is None or (dates := layout.times.dates) is None:
                raise InputError(
                    f"the season {name!r} needs a column of calendar dates; set --date."
                )
            first_year = pd.Timestamp(year=dates.min().year, month=1, day=1, tz=dates.dt.tz)
            return ((dates - first_year) / pd.Timedelta(days=1)).rename(name)
        if spec.calendar is None and spec.discrete:
            return self.values.labels(spec.column or name)
        if spec.calendar is None:
            numbers = self.values.numbers(spec.column or name)
            if spec.lags != "0:0":
                numbers[:] = layout.timeline.mean(numbers.to_numpy(), parse_lags(spec.lags))
            return numbers
        if spec.calendar == "time":
            part = pd.Series(layout.steps, self.table.cells.index)
        elif layout.times is None or layout.times.dates is None:
            raise InputError(f"covariate {name!r} needs a column of calendar dates; set --date.")
        else:
            attribute = spec.calendar.replace("weekday", "day-of-week").replace("-", "_")
            part = getattr(layout.times.dates.dt, attribute).astype(np.float64)
        if spec.discrete:
            names = dict(enumerate(_WEEKDAYS)) if spec.calendar == "weekday" else {}
            part = part.map(lambda value: names.get(value) or label(value), na_action="ignore")
        return part.rename(name)

    def _exposure_columns(self, name: str) -> list[pd.Series]:
        """The exposure's column for each lag, or the one column of a series."""
        titles = self.wide[name] or [self.model.exposure[name].column or name]
        return [self.values.numbers(title) for title in titles]

    def _drop_missing(self, columns: list[pd.Series]) -> None:
        for column in columns:
            self._drop(column.isna().to_numpy(), f"a missing {column.name!r}")

    def _kept_rows(self, layout: _Layout) -> Rows:
        """The rows that are not dropped, in order of group and time."""
        return layout.timeline.rows[self.keep[layout.timeline.rows]]

    def _close_gaps(self, layout: _Layout) -> _Layout:
        """The layout with a timeline on which each group's kept rows are consecutive."""
        self.notes.append("Incomplete rows were dropped before lagging, so lags may span gaps.")
        ranks = np.argsort(np.lexsort((layout.steps, layout.groups, ~self.keep)))
        return replace(layout, timeline=Timeline.of(self._kept_rows(layout), layout.groups, ranks))

    def _drop_incomplete_histories(
        self, exposures: dict[str, list[pd.Series]], timeline: Timeline
    ) -> _Windows:
        """Drop the rows that lack any lag of an exposure, and return the series' windows."""
        windows = {}
        for name, columns in exposures.items():
            if self.wide[name]:
                span = f"{columns[0].name!r} to {columns[-1].name!r}"
                self.notes.append(f"The lags of {name!r} are the columns {span}.")
                lacking = np.any([column.isna() for column in columns], axis=0)
            else:
                windows[name] = timeline.windows(columns[0].to_numpy(), self.lags[name])
                lacking = windows[name][1] < 0
            self._drop(lacking, f"an incomplete history of {name!r}")
        return windows

    def _check_rows_left(self, count: int, layout: _Layout) -> None:
        """Refuse too few or too many rows, and caution about lost groups and similar names."""
        last_lag = max(lags[-1] for lags in self.lags.values())
        if count < MIN_ROWS:
            reasons = "".join(f"; {n:,} have {why}" for why, n in self.dropped.items())
            raise InputError(
                f"too few rows: of {len(self.keep):,}, {count} are left with lags up to "
                f"{last_lag}, and at least {MIN_ROWS} are needed{reasons}."
            )
        need = f"lags up to {last_lag} need {last_lag + 1} complete rows in a row"
        why = need if self.lagging else "all have missing values"
        names = layout.group_names
        self.cautions += lost_groups(str(self.model.group), layout.groups, names, self.keep, why)
        self.cautions += alike_groups(names)
        check_size(count, sum(map(len, self.lags.values())))

    def _exposures(
        self, columns: dict[str, list[pd.Series]], windows: _Windows, rows: Rows
    ) -> dict[str, Exposure]:
        exposures = {}
        for name, lags in self.lags.items():
            if name in windows:
                series, ends = windows[name]
                exposures[name] = Exposure(series, ends[rows], lags)
            else:
                history = np.column_stack([column.to_numpy()[rows] for column in columns[name]])
                exposures[name] = Exposure.from_history(history, lags)
            _must_vary(used_values(exposures[name]), f"the exposure {name!r}")
        return exposures

    def _varying_terms(self, columns: dict[str, pd.Series], rows: Rows) -> dict[str, Covariate]:
        """The covariates on these rows. One that is constant there is dropped, with a caution."""
        terms = {}
        for name, column in columns.items():
            if (used := column.iloc[rows]).nunique() > 1:
                terms[name] = _term(name, self.model.covariate[name], used)
            else:
                self.cautions.append(
                    f"The covariate {name!r} is dropped: it is {used.iloc[0]} in every row that "
                    "is used."
                )
        return terms


def _group_factor(layout: _Layout, rows: Rows) -> Covariate | None:
    codes, names = layout.groups[rows].astype(np.float64), tuple(layout.group_names)
    return Covariate(codes, "categorical", levels=names) if names else None


def _with_times(data: Dataset, times: Array) -> Dataset:
    """Set the data's `time`, unless they imply it by being unbroken series that start together."""
    implied = data.times
    return data if implied is not None and (implied == times).all() else replace(data, time=times)


def _any_of(columns: list[pd.Series]) -> pd.Series:
    """A column that is missing only where all of these are."""
    if len(columns) == 1:
        return columns[0]
    return pd.concat(columns, axis=1).max(axis=1).rename(",".join(str(c.name) for c in columns))


def _onward(
    layout: _Layout, exposure: pd.Series, outcome: pd.Series, lags: range
) -> list[tuple[str | None, Array]]:
    """Each time's exposure, and the mean outcome over the lags that follow it, as (times, 2).

    They are given for all groups together, under None, and then for each group. Both are looked
    up backwards from the time of the last lag, when all those outcomes have been observed.
    """
    timeline, names = layout.timeline, layout.group_names
    earlier = timeline.mean(exposure.to_numpy(), range(lags[-1], lags[-1] + 1))
    pairs = np.c_[earlier, timeline.mean(outcome.to_numpy(), range(len(lags)))][timeline.rows]
    known = np.isfinite(pairs).all(axis=1)
    pairs = pairs[known]
    starts = np.searchsorted(layout.groups[timeline.rows][known], np.arange(1, len(names)))
    return [(None, pairs), *zip(names, np.split(pairs, starts), strict=False)]


def _must_vary(values: np.ndarray, what: str) -> None:
    if (values == values.flat[0]).all():
        raise InputError(f"{what} is constant: it is {values.flat[0]} in every row that is used.")


def _term(name: str, spec: CovariateModel, column: pd.Series) -> Covariate:
    if not spec.discrete:
        return Covariate(column.to_numpy(dtype=np.float64), spec.kind, spec.df)
    levels = in_order(column.unique())
    if set(levels) <= set(_WEEKDAYS):
        levels.sort(key=_WEEKDAYS.index)
    if spec.reference is not None:
        if spec.reference not in levels:
            problem = unknown("level", spec.reference, levels[:50])
            raise InputError(f"covariate {name!r}: {problem}")
        levels.sort(key=lambda level: level != spec.reference)
    codes = column.map({level: code for code, level in enumerate(levels)})
    return Covariate(codes.to_numpy(dtype=np.float64), spec.kind, levels=tuple(levels))
