"""From a user's files to one long table: read, trimmed, stacked if wide, and joined."""

from pathlib import Path

import pandas as pd

from dgps.settings import InputError
from dgps.tables.joining import Side, joined, naming
from dgps.tables.model import TableModel, between_commas
from dgps.tables.sources import read_table
from dgps.tables.table import Table
from dgps.tables.trimming import trimmed
from dgps.tables.wide import stacked


def assemble(source: str | Path | pd.DataFrame, model: TableModel) -> tuple[Table, TableModel]:
    """The table, and the model with what has been done to it taken out."""
    table, outcomes = trimmed(read_table(source, model), model), between_commas(model.outcome)
    exposures = [spec.column or name for name, spec in model.exposure.items()]
    if model.line_list:
        if len(outcomes) != 1 or table.has(outcomes[0]):
            raise InputError("with --line-list, --outcome is one new name for the count of rows.")
    else:
        table = stacked(
            table, model, outcomes if model.join is not None else [*outcomes, *exposures]
        )
    if model.join is None:
        return table, model
    main = Side(table, model)
    with naming(model.join):
        changes: dict[str, object] = {
            "sheet": None,
            "line_list": None,
            "places": None,
            "outcome": [],
        }
        other = model.model_copy(update=changes | {"date": model.join_date})
        second = trimmed(read_table(model.join, other), other)
        if (
            model.join_date is None
            and model.date
            and all(map(second.has, between_commas(model.date)))
        ):
            other = other.model_copy(update={"date": model.date})
        places = main.groups if main.is_grouped else []
        side = Side(stacked(second, other, exposures, places), other)
    return joined(main, side)
