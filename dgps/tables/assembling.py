"""From a user's files to one long table: read, trimmed, stacked if wide, joined, and summed."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pandas as pd

from dgps.settings import InputError
from dgps.tables.groups import group_columns, with_crossed_groups
from dgps.tables.joining import Side, joined, naming
from dgps.tables.model import TableModel, between_commas
from dgps.tables.sources import opened
from dgps.tables.summing import in_parts, summed
from dgps.tables.table import Table
from dgps.tables.trimming import trimmed
from dgps.tables.wide import stacked


@contextmanager
def assembled(
    source: str | Path | pd.DataFrame, model: TableModel
) -> Iterator[tuple[Table, TableModel]]:
    """The table, and the model with what has been done to it taken out."""
    with ExitStack() as files:
        table, group = trimmed(files.enter_context(opened(source, model)), model), model.group
        if model.sum_over:
            table, model = in_parts(table, model)
        else:
            table = with_crossed_groups(table, model)
        outcomes = between_commas(model.outcome)
        exposures = [spec.column or name for name, spec in model.exposure.items()]
        if not model.line_list:
            table = stacked(table, model, [*outcomes, *(exposures if model.join is None else ())])
        elif len(outcomes) != 1 or table.has(outcomes[0]):
            raise InputError("with --line-list, --outcome is one new name for the count of rows.")
        if model.join is not None:
            main = Side(table, model)
            with naming(model.join):
                second = _second_side(main, exposures, files)
            table, model = joined(main, second)
        yield summed(table, model, group) if model.sum_over else (table, model)


def _second_side(main: Side, exposures: list[str], files: ExitStack) -> Side:
    """It is read by the same model, as far as it has the same columns."""
    own: dict[str, object] = dict.fromkeys(("sheet", "line_list", "places"))
    model = main.model.model_copy(update=own | {"outcome": [], "date": main.model.join_date})
    table = trimmed(files.enter_context(opened(model.join, model)), model)
    date, groups = main.model.date, group_columns(main.table, main.model)
    if model.date is None and date and all(map(table.has, between_commas(date))):
        model = model.model_copy(update={"date": date})
    if shared := list(filter(table.has, groups)):
        model = model.model_copy(
            update={"group": model.group if shared == groups else ",".join(shared)}
        )
    places = main.groups if main.is_grouped else []
    return Side(stacked(with_crossed_groups(table, model), model, exposures, places), model)
