"""A table with a row for each time and part, such as a sex and an age, summed over those parts."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dgps.families import Array, Family
from dgps.settings import InputError, first_few
from dgps.tables.exposures import ExposureColumns
from dgps.tables.groups import UNKNOWN_PART, group_columns, with_crossed_groups
from dgps.tables.layout import Layout
from dgps.tables.look import look
from dgps.tables.low_counts import unrecorded
from dgps.tables.model import TableModel
from dgps.tables.outcomes import as_stated, read_outcomes
from dgps.tables.table import Table, check_shape, complain
from dgps.tables.timeline import Rows
from dgps.tables.values import Values

_SMALL_SHARE = 0.05
"""A part with less of the events, such as those of unknown age, has a row only when it has any."""


def in_parts(table: Table, model: TableModel) -> tuple[Table, TableModel]:
    """With a group for each part that is to be summed. A blank label makes a part too."""
    values, parts = Values(table, model), table.listed(model.sum_over, "sum-over")
    finer = table.listed([*group_columns(table, model), *parts], "sum-over or --group")
    for name in parts:
        if (labels := values.labels(name)).isna().any():
            table = table.with_column(name, labels.astype(object).fillna(UNKNOWN_PART))
    model = model.model_copy(update={"group": ",".join(finer)})
    return with_crossed_groups(table, model), model


def _lacking(counts: Array, has_row: np.ndarray, are_zeros: bool) -> np.ndarray:
    """Which of the (times, parts) were not recorded. Any other without a row had no events."""
    filled, lacking = np.nan_to_num(counts), np.zeros(counts.shape, dtype=bool)
    totals = filled.sum(axis=1)
    for part, (own, is_given) in enumerate(zip(filled.T, has_row.T, strict=True)):
        if own.sum() >= _SMALL_SHARE * totals[is_given].sum():
            lacking[:, part] = unrecorded(own) | (~is_given & (not are_zeros))
    return lacking


def _group_sums(
    layout: Layout, rows: Rows, outcome: pd.Series, size: pd.Series | None
) -> tuple[Array, Array, set[int]]:
    """For each of one group's rows, its time's total outcome and size. And any parts that lack."""
    times = pd.factorize(layout.steps[rows], sort=True)[0]
    parts, names = pd.factorize(layout.groups[rows])
    check_shape(times.max() + 1, len(names))
    counts, sizes = np.zeros((2, times.max() + 1, len(names)))
    has_row, given = np.zeros(counts.shape, dtype=bool), outcome.to_numpy()[rows]
    has_row[times, parts] = is_own = (layout.index[rows] > 0) | ~np.isnan(given)
    counts[times, parts] = np.where(is_own, given, 0)
    lacking = _lacking(counts, has_row, layout.model.zeros in ("absent", "both"))
    # Where a part changes its label, one label or the other is lacking at every time.
    is_short = lacking.sum(axis=1) > lacking.sum(axis=1).min()
    totals = np.where(is_short | ~has_row.any(axis=1), np.nan, counts.sum(axis=1))
    if size is not None:
        sizes[times, parts] = size.to_numpy()[rows]
        nearest = pd.DataFrame(sizes).where(has_row).ffill().bfill().to_numpy()
        sizes = np.where(has_row, sizes, np.where(lacking, 0, nearest))
    return totals[times], sizes.sum(axis=1)[times], set(names[lacking[is_short].any(axis=0)])


def summed(table: Table, parts: TableModel, group: str | None) -> tuple[Table, TableModel]:
    """One row for each time in each `group`, from a table that is `in_parts`.

    Outcomes and a `log_offset` are added up, and the other columns must agree. The parts are looked
    at before they are lost.
    """
    if Family(parts.family).contrast != "rr" or parts.offset:
        raise InputError("--sum-over is for counts, with any sizes as --log-offset.")
    model = parts.model_copy(update={"group": group, "sum_over": None, "running_total": None})
    values = Values(table := with_crossed_groups(table, model), parts)
    outcomes, exposures = read_outcomes(values, parts), ExposureColumns(values, parts)
    layout = Layout(values, parts, lagging=True, needs_dates=True)
    if layout.times is None:
        raise InputError("--sum-over needs a column of time; name it with --date.")
    notes = [f"{count:,} rows with {why} are not summed." for why, count in layout.dropped.items()]
    said = len(layout.notes)
    look(layout, exposures, outcomes := as_stated(outcomes, layout))

    rows, cautions = np.sort(layout.timeline.rows), list(table.cautions)
    groups = values.labels(group).cat.codes.to_numpy()[rows] if group else np.zeros_like(rows)
    keys = pd.factorize(groups * (np.nanmax(layout.steps) + 1) + layout.steps[rows])[0]
    first = np.unique(keys, return_index=True)[1]
    result = table.take(rows[first])
    size = values.numbers(parts.log_offset) if parts.log_offset else None
    for name, outcome in outcomes.items():
        (totals, sizes), lacking = np.empty((2, len(rows))), set[int]()
        for own in pd.Series(groups).groupby(groups).indices.values():
            totals[own], sizes[own], more = _group_sums(layout, rows[own], outcome, size)
            lacking |= more
        result = result.with_column(name, pd.Series(totals[first]))
        if parts.log_offset:
            result = result.with_column(parts.log_offset, pd.Series(sizes[first]))
        if lacking:
            advice = "" if parts.zeros else " If it had no events then, give --zeros absent."
            cautions.append(
                f"{name!r} was not recorded at some times for "
                f"{first_few([repr(layout.group_names[k]) for k in sorted(lacking)])}, so "
                f"{np.isnan(totals[first]).sum():,} sums are left out.{advice}"
            )
    added = [*outcomes, parts.log_offset]
    labels = [name for name in parts.label_columns() if table.has(name)]
    numbers = [name for name in parts.number_columns() if table.has(name) and name not in added]
    numbers += [str(x.name) for columns in exposures.columns.values() for x in columns]
    for name in dict.fromkeys([*labels, *numbers]):
        column = (values.numbers(name) if name in numbers else values.labels(name)).iloc[rows]
        by_key = column.groupby(keys)
        differs = by_key.transform("nunique").to_numpy() > 1
        complain(column, differs, "differs between the rows that --sum-over adds up; use --group")
        result = result.with_column(name, by_key.first())
    notes = [*table.notes, *values.notes, *layout.notes[said:], *notes]
    notes.append(f"{len(rows):,} rows are summed into {len(first):,}.")
    by_date = {k: x for k, x in (model.where or {}).items() if not table.has(k)}
    model = model.model_copy(update={"zeros": None, "where": by_date})
    return replace(result, notes=notes, cautions=cautions), model
