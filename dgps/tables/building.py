"""From a table and its model to a `Dataset`, with an account of the rows left out."""

from dataclasses import dataclass, field, replace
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

    For each exposure that is a series, `onward` has the rows (value, mean outcome over its lags),
    for every time where both are known, even if the time's own row was dropped. It has them for
    each outcome, in all the groups together and in each.
    """

    data: Dataset
    rows_read: int
    dropped: dict[str, int]
    notes: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    onward: dict[tuple[str, Subset], Array] = field(default_factory=dict)


def prepare(source: str | Path | pd.DataFrame, model: TableModel) -> Prepared:
    return _Builder(read_table(source, model), model).build()


def _lag_columns(table: Table, model: TableModel, name: str) -> list[str] | None:
    """Those that the model lists, or else a full set named like x_lag1, x_l1 or x1."""
    exposure = model.exposure[name]
    if exposure.columns or exposure.column:
        return exposure.columns
    lags, plain = parse_lags(exposure.lags), table.find(name) is not None
    for word in ("lag",) if plain else ("lag", "l", ""):
        names = [f"{name} {word}{lag}" for lag in lags]
        if plain and lags[0] == 0 and len(lags) > 1 and table.find(names[0]) is None:
            names[0] = name
        if all(table.find(each) is not None for each in names):
            return names
    return None


def _listed(table: Table, names: str | list[str] | None, what: str) -> list[str]:
    """Text is one column's name, commas and all, unless its parts are a better match."""
    parts = between_commas(names)
    if isinstance(names, str) and table.find(names) is not None:
        whole = names in table.names or any(table.find(part) is None for part in parts)
        parts = [names] if whole or len(parts) == 1 else parts
    places = [name if (place := table.find(name)) is None else place for name in parts]
    if len(set(places)) < len(places):
        raise InputError(f"--{what} lists a column twice: {', '.join(parts)}.")
    return parts


class _Builder:
    def __init__(self, table: Table, model: TableModel) -> None:
        self.table, self.model, self.values = table, model, Values(table, model)
        self.notes, self.dropped = list(table.notes), dict[str, int]()
        self.keep = np.ones(len(table.cells), dtype=bool)
        self.wide = {name: _lag_columns(table, model, name) for name in model.exposure}
        covariates = model.covariate.values()
        self.strata = {
            name: CovariateModel(kind="categorical", calendar=cast(CalendarPart, name))
            if name in get_args(CalendarPart) and table.find(name) is None
            else CovariateModel(kind="categorical", column=name)
            for name in _listed(table, model.strata, "strata")
        }
        self.lagging = not all(self.wide.values()) or any(c.lags != "0:0" for c in covariates)
        self.needs_dates = self.lagging or any(
            c.calendar for c in (*covariates, *self.strata.values())
        )

    def _drop(self, bad: np.ndarray | pd.Series, reason: str) -> None:
        if count := int(np.sum(self.keep & bad)):
            self.dropped[reason] = self.dropped.get(reason, 0) + count
        self.keep &= ~np.asarray(bad)

    def _times(self) -> Times | None:
        name, table = self.model.date, self.table
        if name is None and self.needs_dates:
            found = [own for own in table.names if own.strip().casefold() == "date"] or [
                own
                for k, own in enumerate(table.names)
                if looks_like_dates(table.cells.iloc[:, k], self.values)
            ]
            if len(found) > 1:
                raise InputError(f"columns {found} all hold dates; choose one with --date.")
            name = found[0] if found else None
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
        """On the rows that are used. One of several outcomes may have gaps there."""
        found = np.column_stack([column.to_numpy()[rows] for column in outcomes.values()])
        for column, values in zip(outcomes.values(), found.T, strict=True):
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
        return found if len(outcomes) > 1 else found[:, 0]

    def _strata(self, parts: list[pd.Series], groups: Rows, rows: Rows) -> Covariate | None:
        """Each combination of the `parts` within a group."""
        if not parts:
            return None
        codes = groups[rows]
        for part in parts:
            own, levels = pd.factorize(part.iloc[rows])
            codes = np.unique(codes * len(levels) + own, return_inverse=True)[1]
        by = " by ".join(filter(None, [self.model.group, *self.strata]))
        self.notes.append(f"Rows are compared within {codes.max() + 1:,} strata, of {by}.")
        return Covariate(codes.astype(np.float64), "categorical")

    def _offset(self) -> list[pd.Series]:
        parts = [self.values.numbers(self.model.offset)] if self.model.offset else []
        if self.model.log_offset:
            size = self.values.numbers(self.model.log_offset)
            complain(size, (size <= 0).to_numpy(), "has no logarithm")
            parts.append(np.log(size))
        for part in parts if self.model.family != "gaussian" else []:
            problem = "is too large for an offset on the link scale; use 'log_offset'"
            complain(part, (part.abs() > 50).to_numpy(), problem)
        return parts

    def _covariate(
        self, name: str, spec: CovariateModel, times: Times | None, steps: Array, line: Timeline
    ) -> pd.Series:
        if spec.calendar is None and spec.discrete:
            return self.values.labels(spec.column or name)
        if spec.calendar is None:
            numbers = self.values.numbers(spec.column or name)
            if spec.lags != "0:0":
                numbers[:] = line.mean(numbers.to_numpy(), parse_lags(spec.lags))
            return numbers
        if spec.calendar == "time":
            part = pd.Series(steps, self.table.cells.index)
        elif times is None or times.dates is None:
            raise InputError(f"covariate {name!r} needs a column of calendar dates; set --date.")
        else:
            attribute = spec.calendar.replace("weekday", "day-of-week").replace("-", "_")
            part = getattr(times.dates.dt, attribute).astype(np.float64)
        if spec.discrete:
            names = dict(enumerate(_WEEKDAYS)) if spec.calendar == "weekday" else {}
            part = part.map(lambda value: names.get(value) or label(value), na_action="ignore")
        return part.rename(name)

    def build(self) -> Prepared:
        model, values = self.model, self.values
        outcomes, offsets = self._outcomes(), self._offset()
        columns = {
            name: [values.numbers(each) for each in wide or [model.exposure[name].column or name]]
            for name, wide in self.wide.items()
        }
        times, (groups, group_names) = self._times(), self._groups()
        in_group = pd.Series(groups).groupby(groups).cumcount().to_numpy(dtype=np.float64)
        steps = in_group if times is None else times.steps
        line = Timeline.of(np.flatnonzero(self.keep), groups, steps)
        if times is not None and self.lagging:
            line.refuse_repeats(times.column, bool(model.group))
        covariates = {
            name: self._covariate(name, spec, times, steps, line)
            for name, spec in model.covariate.items()
        }
        strata = [self._covariate(k, spec, times, steps, line) for k, spec in self.strata.items()]

        own = [_any_of(list(outcomes.values())), *offsets, *covariates.values(), *strata]
        if model.gaps == "close":
            self._drop_missing([*own, *(each for found in columns.values() for each in found)])
            rows = line.rows[self.keep[line.rows]]
            line = Timeline.of(rows, groups, np.argsort(np.lexsort((steps, groups, ~self.keep))))
            self.notes.append("Incomplete rows were dropped before lagging, so lags may span gaps.")
        lags = {name: parse_lags(spec.lags) for name, spec in model.exposure.items()}
        windows = {}
        for name, found in columns.items():
            if self.wide[name]:
                span = f"{found[0].name!r} to {found[-1].name!r}"
                self.notes.append(f"The lags of {name!r} are the columns {span}.")
                lacking = np.any([each.isna() for each in found], axis=0)
            else:
                windows[name] = line.windows(found[0].to_numpy(), lags[name])
                lacking = windows[name][1] < 0
            self._drop(lacking, f"an incomplete history of {name!r}")
        self._drop_missing(own)

        rows = line.rows[self.keep[line.rows]]
        last_lag = max(each[-1] for each in lags.values())
        self._check_count(len(rows), last_lag)
        need = f"lags up to {last_lag} need {last_lag + 1} complete rows in a row"
        why = need if self.lagging else "all have missing values"
        cautions = lost_groups(str(model.group), groups, group_names, self.keep, why)
        cautions += alike_groups(group_names)
        check_size(len(rows), sum(map(len, lags.values())))
        exposures = {}
        for name, found in columns.items():
            if name in windows:
                exposures[name] = Exposure(windows[name][0], windows[name][1][rows], lags[name])
            else:
                history = np.column_stack([each.to_numpy()[rows] for each in found])
                exposures[name] = Exposure.from_history(history, lags[name])
            _must_vary(used_values(exposures[name]), f"the exposure {name!r}")
        outcome, terms = self._outcome_values(outcomes, rows), {}
        for name, column in covariates.items():
            if (used := column.iloc[rows]).nunique() > 1:
                terms[name] = _term(name, model.covariate[name], used)
            else:
                cautions.append(
                    f"The covariate {name!r} is dropped: it is {used.iloc[0]} in every row that "
                    "is used."
                )
        data = Dataset(
            outcome,
            exposures,
            Family(model.family),
            terms,
            np.sum(offsets, axis=0)[rows] if offsets else None,
            {target: tuple(others) for target, others in model.adjust.items()},
            Covariate(groups[rows].astype(np.float64), "categorical", levels=tuple(group_names))
            if group_names
            else None,
            self._strata(strata, groups, rows),
            tuple(outcomes) if len(outcomes) > 1 else None,
            group_variables={
                name: group_variable(values, name, rows, groups, group_names)
                for name in model.group_variables or ()
            },
        )
        if times is not None or self.lagging:
            data = _with_times(data, steps[rows] - steps[rows].min())
        onward = {
            (name, Subset(group, key if data.outcomes else None)): pairs
            for name in windows
            for key, column in outcomes.items()
            for group, pairs in _onward(
                line, columns[name][0], column, lags[name], groups, group_names
            ).items()
        }
        return Prepared(data, len(self.keep), self.dropped, self.notes, cautions, onward)

    def _drop_missing(self, columns: list[pd.Series]) -> None:
        for column in columns:
            self._drop(column.isna().to_numpy(), f"a missing {column.name!r}")

    def _check_count(self, count: int, last_lag: int) -> None:
        if count < MIN_ROWS:
            reasons = "".join(f"; {n:,} have {why}" for why, n in self.dropped.items())
            raise InputError(
                f"too few rows: of {len(self.keep):,}, {count} are left with lags up to "
                f"{last_lag}, and at least {MIN_ROWS} are needed{reasons}."
            )


def _with_times(data: Dataset, times: Array) -> Dataset:
    """Unbroken series that start together imply their times, and so are not told them."""
    implied = data.times
    return data if implied is not None and (implied == times).all() else replace(data, time=times)


def _any_of(columns: list[pd.Series]) -> pd.Series:
    """A column that is missing only where all of these are."""
    if len(columns) == 1:
        return columns[0]
    return pd.concat(columns, axis=1).max(axis=1).rename(",".join(str(c.name) for c in columns))


def _onward(
    line: Timeline,
    exposure: pd.Series,
    outcome: pd.Series,
    lags: range,
    groups: Rows,
    names: list[str],
) -> dict[str | None, Array]:
    """Each time's exposure beside the mean outcome over its lags, (times, 2): all, and by group.

    Both are looked up from the time of the last lag, by which the outcomes have all come.
    """
    earlier = line.mean(exposure.to_numpy(), range(lags[-1], lags[-1] + 1))
    pairs = np.c_[earlier, line.mean(outcome.to_numpy(), range(len(lags)))][line.rows]
    known = np.isfinite(pairs).all(axis=1)
    pairs, starts = (
        pairs[known],
        np.searchsorted(groups[line.rows][known], np.arange(1, len(names))),
    )
    return {None: pairs} | dict(zip(names, np.split(pairs, starts), strict=False))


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
            raise InputError(
                f"covariate {name!r}: " + unknown("level", spec.reference, levels[:50])
            )
        levels.sort(key=lambda level: level != spec.reference)
    codes = column.map({level: code for code, level in enumerate(levels)})
    return Covariate(codes.to_numpy(dtype=np.float64), spec.kind, levels=tuple(levels))
