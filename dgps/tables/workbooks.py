"""Excel workbooks, by python-calamine. It holds a sheet whole, so its extent is checked first."""

import re
import zipfile
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from dgps.settings import InputError, unknown
from dgps.tables.model import TableModel
from dgps.tables.table import (
    HEAD_ROWS,
    HEADER_ROWS,
    Table,
    below_header,
    best_sheet,
    blank_rows_note,
    check_bytes,
    check_shape,
    head_of,
    is_blank,
)

MAX_SHEET_CELLS = 15_000_000
_FILLED_CELL = re.compile(rb'[<:]c (?:[^>]* )??r="([A-Z]+)(\d+)"[^>/]*>\s*<[^/]')


def _check_extent(sheet: IO[bytes]) -> None:
    """From A1 to the last row and the last column that hold a value. Formats do not count."""
    column, row, count, rest = b"A", 0, 0, b""
    for chunk in iter(partial(sheet.read, 1 << 22), b""):
        if cells := _FILLED_CELL.findall(rest + chunk):
            columns, rows = map(set, zip(*cells, strict=True))
            column = max(column, *columns, key=lambda letters: (len(letters), letters))
            row = max(row, *map(int, rows))
        width = sum((letter - 64) * 26**k for k, letter in enumerate(column[::-1]))
        count, rest = count + chunk.count(b"c>"), chunk[-500:]
        if max(width * row, count // 2) > MAX_SHEET_CELLS:
            raise InputError(
                f"a sheet's values reach column {column.decode()} and row {row:,}, which is beyond "
                f"the limit of {MAX_SHEET_CELLS:,} cells. Clear any stray cell, or save it as CSV."
            )


def _check_size(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        if not any(name.endswith("workbook.xml") for name in archive.namelist()):
            raise zipfile.BadZipFile("it is of another kind")
        check_bytes(sum(member.file_size for member in archive.infolist()))
        for member in archive.infolist():
            if member.filename.endswith(".xml"):
                with archive.open(member) as part:
                    _check_extent(part)


def _rows(sheet: Any) -> Any:
    """From the sheet's first row."""
    return sheet.iter_rows(preserve_errors=True) if sheet.height else iter(())


def _first_rows(sheet: Any) -> list[list[Any]]:
    return [list(map(_value, row)) for row in islice(_rows(sheet), HEADER_ROWS + HEAD_ROWS)]


def _value(cell: Any) -> Any:
    """An error as its text, such as #DIV/0!, and 2015.0 as 2015."""
    if isinstance(cell, float):
        return int(cell) if cell.is_integer() and abs(cell) < 1e15 else cell
    return getattr(cell, "value", cell)


def read(path: Path, model: TableModel) -> Table:
    from python_calamine import CalamineWorkbook

    try:
        _check_size(path)
        with (
            path.open("rb") as file,
            CalamineWorkbook.from_filelike(file) as book,
        ):
            titles, load = (
                book.sheet_names,
                partial(book.get_sheet_by_name, load_merged_cells=False),
            )
            if model.sheet not in (None, *titles):
                raise InputError(unknown("sheet", model.sheet, titles))
            if not (title := model.sheet or (len(titles) == 1 and titles[0])):
                title = best_sheet({k: _first_rows(load(k)) for k in titles}, model)
            sheet = load(title)
    except InputError:
        raise
    except Exception as error:  # Damage may trip these libraries anywhere.
        raise InputError(
            f"the file is not a readable .xlsx workbook ({error}). If it is an old or a locked "
            "one, or of OpenDocument, save it as .xlsx or CSV."
        ) from None
    position, names, sample = below_header(_first_rows(sheet), model)
    filled = np.array([not is_blank(row) for row in _rows(sheet)])
    filled[: position + 1] = False
    check_shape(len(numbers := np.flatnonzero(filled) + 1), 0)

    def columns(positions: list[int]) -> list[pd.Series]:
        rows = (row for row, is_kept in zip(_rows(sheet), filled, strict=True) if is_kept)
        cells = pd.DataFrame(([_value(row[k]) for k in positions] for row in rows), dtype=object)
        return [cells[k] for k in cells]

    notes = [f"The sheet {title!r} was read."] if len(titles) > 1 else []
    notes += blank_rows_note(numbers)
    return Table(names, pd.Index(numbers), head_of(sample, len(names)), columns, notes=notes)
