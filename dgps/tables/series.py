"""A table of exposures to which a fitted model is applied. It needs no outcome or covariates."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np
import pandas as pd

from dgps.families import Array
from dgps.settings import InputError
from dgps.tables.assembling import assembled
from dgps.tables.count_checks import running_totals
from dgps.tables.exposures import ExposureColumns
from dgps.tables.layout import Layout
from dgps.tables.look import look
from dgps.tables.model import TableModel, between_commas
from dgps.tables.outcomes import as_stated, read_outcome
from dgps.tables.summing import in_parts, summed
from dgps.tables.table import Table
from dgps.tables.values import Values

_CYCLES = ("month", "weekday", "day-of-year")


@dataclass(frozen=True, eq=False)
class Series:
    """A table's rows in order of group and time, with NaN for whatever is unknown.

    `labels` has each one's `row` number, `date`, `group` and `period`. Each exposure has its
    `values`, unless the table gives only `histories`, which are (rows, lags). `onward` has the mean
    of each of the table's `outcomes` over the lags that follow a row, by exposure and outcome.
    """

    labels: pd.DataFrame
    values: dict[str, Array]
    histories: dict[str, Array]
    outcomes: dict[str, Array]
    onward: dict[tuple[str, str], Array]
    step: str | None
    notes: list[str]
    cautions: list[str]


class AppliedModel(TableModel):
    """How to read a table for a model that has been fitted to another.

    It need not have every value in `where`: a heatwave lacks most of a summer's months.
    """

    is_to_fit: ClassVar[bool] = False


def _for_table(model: TableModel, table: Table, date: str | None, where: dict) -> TableModel:
    """The fit's model, less what is about its own table alone, such as the years that it kept."""

    def present(name: str | None) -> str | None:
        return name if name and table.find(name) is not None else None

    kept = {
        name: wanted
        for name, wanted in (model.where or {}).items()
        if name in _CYCLES or (present(name) and name not in ("year", "time", model.date))
    }
    if date is None:
        date = model.date if all(map(table.has, between_commas(model.date))) else None
    changes = {"date": date, "group": present(model.group), "where": kept | where}
    return model.model_copy(update=changes)


def _periods(period: str, layout: Layout) -> pd.Series:
    if layout.values.table.find(period) is None:
        if period == "decade":
            years = layout.calendar("year", "--period decade")
            return (years // 10 * 10).map("{:.0f}s".format)
        if period == "month":
            return layout.dates("--period month").dt.strftime("%Y-%m")
    return layout.labels(period)


def read_series(
    source: str | Path | pd.DataFrame,
    applied: AppliedModel,
    outcomes: Sequence[str],
    date: str | None,
    where: dict,
    period: str | None,
) -> Series:
    """Read the model's exposures, and any of its group and its `outcomes` that the table has.

    The outcomes are summed and differenced as in the fit, if they are written as they were there.
    """
    with assembled(source, applied.model_copy(update={"sum_over": None})) as (table, model):
        model, parts = _for_table(model, table, date, where), between_commas(applied.sum_over)
        outcomes = list(filter(table.has, outcomes))
        if parts := list(filter(table.has, parts)):
            whole = model.model_copy(update={"sum_over": parts, "outcome": outcomes})
            table, model = summed(*in_parts(table, whole), model.group)
        return _series(table, model, outcomes, period)


def _series(table: Table, model: TableModel, outcomes: Sequence[str], period: str | None) -> Series:
    values = Values(table, model)
    exposures = ExposureColumns(values, model)
    layout = Layout(values, model, bool(exposures.series), bool(exposures.series or period))
    periods = _periods(period, layout) if period else None
    if periods is not None:
        layout.drop_missing([periods.rename(period)])
    if not len(rows := layout.kept_rows()):
        reasons = "; ".join(f"{count:,} have {why}" for why, count in layout.dropped.items())
        raise InputError(f"no row of the table is left: {reasons}.")
    dates = None if layout.times is None else layout.times.dates
    labels = {
        "row": table.index.to_numpy()[rows],
        "date": None if dates is None else dates.to_numpy()[rows].astype("datetime64[D]"),
        "group": np.array(layout.group_names)[layout.groups[rows]] if model.group else None,
        "period": None if periods is None else periods.to_numpy()[rows],
    }
    columns = {
        name: column
        for name in outcomes
        if (column := read_outcome(values, name, model)).notna().any()
    }
    if model.running_total and all(running_totals(x, layout) for x in columns.values()):
        columns = as_stated(columns, layout)
    dropped = [f"{count:,} rows with {why} are left out." for why, count in layout.dropped.items()]
    return Series(
        pd.DataFrame(labels),
        {name: column.to_numpy()[rows] for name, column in exposures.series.items()},
        {name: exposures.histories(name, layout)[rows] for name in model.exposure},
        {name: column.to_numpy()[rows] for name, column in columns.items()},
        {
            (name, outcome): layout.timeline.onward_mean(column.to_numpy(), exposures.lags[name])[
                rows
            ]
            for name in exposures.series
            for outcome, column in columns.items()
        },
        layout.times.unit if layout.times else None,
        [*layout.notes, *dict.fromkeys(values.notes), *dropped],
        [*layout.cautions, *look(layout, exposures, columns)],
    )
