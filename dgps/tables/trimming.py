"""Rows of a table that are no data: units under the header, and totals and notes at the end."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from dgps.settings import InputError
from dgps.tables.model import TableModel
from dgps.tables.table import Table, likely_columns
from dgps.tables.values import Values

TOTAL = re.compile(
    r"((grand|sub)\W?)?(tota(l|ls|le|al)|sum|summe|suma|gesamt|insgesamt)\b.*|all( \w+)?|overall"
    r"|mean|average|median|min(imum)?|max(imum)?"
)
_NUMBER = re.compile(r"[-+\u2212<(]? ?[.,]?\d[\d.,' ]*(e[-+]?\d+)?[)-]?")
_MOST_ABOVE, _MOST_BELOW, _SAMPLE = 3, 30, 60


def _texts(values: Values, columns: list[pd.Series], rows: slice) -> list[list[str]]:
    """These rows' cells in lower case, with "" for a missing one."""
    cells = np.array([column.iloc[rows].to_numpy(dtype=object) for column in columns], object).T
    texts = values.texts(pd.Series(cells.ravel(), dtype=object)).str.lower().str[:200].fillna("")
    return list(texts.to_numpy(dtype=object).reshape(cells.shape).tolist())


def _columns_of_numbers(rows: list[list[str]]) -> list[int]:
    """Those in which most known cells are numbers."""
    columns = ([cell for cell in column if cell] for column in zip(*rows, strict=True))
    return [
        k
        for k, cells in enumerate(columns)
        if 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) > len(cells)
    ]


def _is_words(row: list[str], numeric: list[int]) -> bool:
    """Whether it has text, but no number or date."""
    has_data = any(_NUMBER.fullmatch(row[k]) for k in numeric)
    is_dated = any(re.fullmatch(r"\d[-\d/.: tzw+]{5,}", cell) for cell in row)
    return not (has_data or is_dated) and any(row)


def _is_labelled_total(row: list[str], above: list[list[str]]) -> bool:
    """A label that the rows above have too, such as the sex "all", is a level."""
    return any(
        TOTAL.fullmatch(cell) and sum(other[k] == cell for other in above) < 2
        for k, cell in enumerate(row)
    )


def _numbers(cells: pd.Series) -> np.ndarray:
    numbers = pd.to_numeric(cells.astype(object), errors="coerce")
    return np.asarray(numbers.to_numpy(np.float64, na_value=np.nan).clip(-1e300, 1e300))


def _is_sum(cells: pd.Series) -> bool:
    """Whether the last is the sum of the others, and so at least that of the few before it."""
    if len(cells) > _SAMPLE and not _numbers(cells.iloc[-1:]) >= np.nansum(
        _numbers(cells.iloc[-4:-1])
    ):
        return False
    numbers = _numbers(cells)
    total = np.nansum(numbers[:-1])
    return bool(np.count_nonzero(numbers[:-1] > 0) > 10 and numbers[-1] == total)


def trimmed(table: Table, model: TableModel) -> Table:
    values, count = Values(table, model), len(table.index)
    if not count:
        raise InputError("the table has no rows.")
    if count < 8 or not (columns := table.at(likely_columns(table.names, table.head, model))):
        return table
    first, last = (_texts(values, columns, x) for x in (slice(_SAMPLE), slice(-_SAMPLE, None)))
    if not (numeric := _columns_of_numbers(first + last)):
        return table
    start = 0
    while start < _MOST_ABOVE and _is_words(first[start], numeric):
        if not any(first[start][k] for k in numeric):
            break
        start += 1
    end = count
    while count - end < min(_MOST_BELOW, count // 2):
        *last, row = last
        is_note = _is_words(row, numeric) and sum(map(bool, row)) <= 2 and len(" ".join(row)) > 12
        if not (is_note or _is_labelled_total(row, last)):
            break
        end -= 1
    outcomes = [name for name in table.listed(model.outcome, "outcome") if table.has(name)]
    if end == count and outcomes and _is_sum(table.column(outcomes[0]).iloc[start:]):
        end -= 1
    index, notes = table.index, list(table.notes)
    for rows, what in ((index[:start], "units or labels"), (index[end:], "totals or notes")):
        if len(rows):
            which = f"Row {rows[0]} is" if len(rows) == 1 else f"Rows {rows[0]} to {rows[-1]} are"
            notes.append(f"{which} skipped, as {what}.")
    return replace(table.take(slice(start, end)), notes=notes) if start or end < count else table
