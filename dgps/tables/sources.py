"""Reading a DataFrame or a file into a `Table`. A file's content says what kind it is."""

import io
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dgps.settings import InputError, unknown
from dgps.tables import compression, packages, text
from dgps.tables.model import TableModel
from dgps.tables.table import HEADER_ROWS, MAX_BYTES, Table, check_bytes, check_shape, find_header

Rows = Iterator[tuple[int, Sequence[Any]]]


def read_table(source: str | Path | pd.DataFrame, model: TableModel) -> Table:
    if isinstance(source, pd.DataFrame):
        return _from_frame(source)
    if not isinstance(source, str | Path):
        raise InputError(f"the table must be a path or a DataFrame; got {type(source).__name__}.")
    path = Path(source).expanduser()
    try:
        with path.open("rb") as file:
            check_bytes(path.stat().st_size)
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None
    check_bytes(len(raw))
    raw = compression.unpacked(raw, model.sheet)
    if raw.startswith(b"PAR1") and b"\0" in raw[:4096]:
        return _from_parquet(raw)
    if raw.startswith(b"PK\3\4"):
        return _from_excel(raw, path, model)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or locked Excel file. Save it as .xlsx or CSV.")
    if saved := packages.read(raw, model):
        return replace(_from_frame(saved.frame), notes=saved.notes, level_names=saved.level_names)
    content, notes = text.decode(raw, model.encoding)
    delimiter = text.find_delimiter(content, model.names())
    return _from_rows(text.rows(content, delimiter), model, delimiter, notes)


def _from_frame(frame: pd.DataFrame) -> Table:
    """A DataFrame as a `Table`.

    An index of dates, or one with a name, counts as a column. Rows count from 1.
    """
    check_shape(*frame.shape)
    dated = isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex)
    if (dated or any(frame.index.names)) and frame.columns.intersection(frame.index.names).empty:
        frame = frame.reset_index()
    return Table(list(map(str, frame.columns)), frame.set_axis(np.arange(1, len(frame) + 1)))


def _from_parquet(raw: bytes) -> Table:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(raw))
        check_shape(file.metadata.num_rows, file.metadata.num_columns)
        return _from_frame(file.read().to_pandas())
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"the Parquet file is damaged: {error}") from None


def _from_excel(raw: bytes, path: Path, model: TableModel) -> Table:
    """An Excel sheet as a `Table`.

    Without `sheet`, the sheet that has most of the model's columns.
    """
    import openpyxl

    def rows(name: str) -> Rows:
        # Some programs record a sheet's extent wrongly.
        book[name].reset_dimensions()
        return enumerate(book[name].iter_rows(values_only=True), start=1)

    try:
        with io.BytesIO(raw) as file, warnings.catch_warnings(action="ignore"):
            check_bytes(sum(member.file_size for member in zipfile.ZipFile(file).infolist()))
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            names = [sheet.title for sheet in book.worksheets]
            if model.sheet not in (None, *names):
                raise InputError(unknown("sheet", model.sheet, names))
            matches = {
                name: find_header([r for _, r in islice(rows(name), HEADER_ROWS)], model.names())[0]
                for name in ([model.sheet] if model.sheet else names)
            }
            best = [name for name, count in matches.items() if count == max(matches.values())]
            if len(best) > 1 and matches[best[0]]:
                raise InputError(f"sheets {best} all have those columns; choose one with --sheet.")
            notes = [f"The sheet {best[0]!r} was read."] if len(names) > 1 else []
            return _from_rows(rows(best[0]), model, None, notes)
    except InputError:
        raise
    except (zipfile.BadZipFile, OSError, KeyError, ValueError, SyntaxError) as error:
        raise InputError(f"{path} is not a readable .xlsx workbook: {error}") from None


def _blank(cells: Iterable[Any]) -> bool:
    return all(cell is None or (isinstance(cell, str) and not cell.strip()) for cell in cells)


def _from_rows(rows: Rows, model: TableModel, delimiter: str | None, notes: list[str]) -> Table:
    first = list(islice(rows, HEADER_ROWS))
    if all(_blank(row) for _, row in first):
        raise InputError("the table is empty.")
    position = find_header([row for _, row in first], model.names())[2]
    names = ["" if cell is None else str(cell) for cell in first[position][1]]
    sample = [row for _, row in first[position + 1 :] if not _blank(row)]
    # R's write.table leaves the column of row names out of the header.
    one_longer = delimiter and sample and all(len(row) == len(names) + 1 for row in sample)
    if one_longer and len({row[0] for row in sample}) == len(sample):
        names = names if _blank(row[-1] for row in sample) else ["", *names]

    width, numbers, blanks, inner_blanks = len(names), [], 0, 0
    kept: list[Sequence[Any]] = []
    for number, row in chain(first[position + 1 :], rows):
        if _blank(row):
            blanks += bool(kept)
            continue
        if delimiter and not _blank(row[width:]):
            raise InputError(f"row {number} has {len(row)} cells, but the header has {width}.")
        inner_blanks = blanks
        numbers.append(number)
        kept.append(row if len(row) == width else (*row, *[None] * width)[:width])
        check_shape(len(kept), width)
    if not kept:
        raise InputError("the table has a header, but no rows.")
    if inner_blanks:
        notes.append(
            f"Blank rows, {inner_blanks:,} in all, were skipped; they make no gap in time."
        )
    return Table(names, pd.DataFrame(kept, index=numbers, dtype=object), delimiter, notes)
