"""A table with a row for each time and part, such as a sex and an age, summed over those parts."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dgps.families import Family
from dgps.settings import InputError
from dgps.tables.exposures import ExposureColumns
from dgps.tables.groups import with_crossed_groups
from dgps.tables.layout import Layout
from dgps.tables.look import look
from dgps.tables.model import TableModel
from dgps.tables.outcomes import as_stated, read_outcomes
from dgps.tables.table import Table, complain
from dgps.tables.values import Values


def summed(table: Table, parts: TableModel, group: str | None) -> tuple[Table, TableModel]:
    """One row for each time in each `group`. The groups of `parts` are the finer ones.

    Outcomes and a `log_offset` are added up, and the other columns must agree. A sum that lacks a
    part is missing, unless `zeros` makes that part 0. The parts are looked at before they are lost.
    """
    if Family(parts.family).contrast != "rr" or parts.offset:
        raise InputError("--sum-over is for counts, with any sizes as --log-offset.")
    model = parts.model_copy(update={"group": group, "sum_over": None, "running_total": None})
    values = Values(table := with_crossed_groups(table, model), parts)
    outcomes, exposures = read_outcomes(values, parts), ExposureColumns(values, parts)
    layout = Layout(values, parts, lagging=True, needs_dates=True)
    if layout.times is None:
        raise InputError("--sum-over needs a column of time; name it with --date.")
    outcomes = as_stated(outcomes, layout)
    look(layout, exposures, outcomes)

    rows = np.sort(layout.timeline.rows)
    groups = values.labels(group).cat.codes.to_numpy()[rows] if group else np.zeros_like(rows)
    keys = pd.factorize(groups * (np.nanmax(layout.steps) + 1) + layout.steps[rows])[0]
    first = np.unique(keys, return_index=True)[1]
    expected = pd.Series(layout.groups[rows]).groupby(groups).transform("nunique").to_numpy()[first]
    is_whole = np.bincount(keys) == expected
    result = table.take(rows[first])
    sizes = {parts.log_offset: values.numbers(parts.log_offset)} if parts.log_offset else {}
    for name, column in (outcomes | sizes).items():
        are_zeros = name in outcomes and parts.zeros in ("absent", "both")
        sums = np.bincount(keys, column.to_numpy()[rows])
        result = result.with_column(name, pd.Series(np.where(is_whole | are_zeros, sums, np.nan)))
    labels = [name for name in parts.label_columns() if table.has(name)]
    numbers = [k for k in parts.number_columns() if table.has(k) and k not in outcomes | sizes]
    numbers += [str(x.name) for columns in exposures.columns.values() for x in columns]
    for name in dict.fromkeys([*labels, *numbers]):
        column = (values.numbers(name) if name in numbers else values.labels(name)).iloc[rows]
        by_key = column.groupby(keys)
        differs = by_key.transform("nunique").to_numpy() > 1
        complain(column, differs, "differs between the rows that --sum-over adds up; use --group")
        result = result.with_column(name, by_key.first())
    by_date = {k: x for k, x in (model.where or {}).items() if not table.has(k)}
    notes = [*table.notes, *values.notes, f"{len(rows):,} rows are summed into {len(first):,}."]
    if not is_whole.all() and parts.zeros not in ("absent", "both"):
        notes.append(
            f"{np.sum(~is_whole):,} sums lack a part, and so are missing. If those parts had no "
            "events, give --zeros absent."
        )
    return replace(result, notes=notes), model.model_copy(update={"zeros": None, "where": by_date})
