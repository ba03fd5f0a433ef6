"""Parquet files. Their metadata tell how large a column is before it is read."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from dgps.settings import InputError
from dgps.tables.model import TableModel
from dgps.tables.table import HEAD_ROWS, Table, check_bytes, check_shape
from dgps.tables.text import CHUNK

_BYTES_FOR_A_CELL, _BYTES_FOR_A_COLUMN, _MOST_BYTES_OF_TEXT = 64, 1 << 16, 1 << 28
"""A column beyond the first two is too bulky to be looked at unasked."""


@contextmanager
def _undamaged() -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"the Parquet file is damaged: {error}") from None


def _series(cells: Any) -> pd.Series:
    """Of a table of one column, which pandas' metadata may make the index."""
    frame = cells.to_pandas(date_as_object=False)
    return frame.iloc[:, 0] if frame.shape[1] else frame.index.to_series()


def _is_plain(field: pa.Field) -> bool:
    """Whether a cell holds one number, date or text, and the column is not pandas' row labels."""
    is_label = field.name.startswith("__index_level_") and pa.types.is_integer(field.type)
    is_bytes = pa.types.is_fixed_size_binary(field.type)
    return not (is_label or is_bytes or field.type.num_fields)


def read(path: Path, model: TableModel) -> Table:
    import pyarrow.parquet as pq

    with _undamaged():
        about = pq.read_metadata(path)
        check_shape(about.num_rows, 0, about.num_columns)
        names = [field.name for field in about.schema.to_arrow_schema() if _is_plain(field)]
        sizes, repeated = dict.fromkeys(names, 0), set()
        for group in map(about.row_group, range(about.num_row_groups)):
            for chunk in map(group.column, range(group.num_columns)):
                if (name := chunk.path_in_schema) in sizes:
                    sizes[name] += chunk.total_uncompressed_size
                    repeated |= {name} if chunk.has_dictionary_page else set()
        # A text that many rows share stays one text.
        file = pq.ParquetFile(path, metadata=about, read_dictionary=list(repeated))
        usual = _BYTES_FOR_A_COLUMN + _BYTES_FOR_A_CELL * about.num_rows
        head = pd.DataFrame(None, range(min(about.num_rows, HEAD_ROWS)), range(len(names)))
        for k, name in enumerate(names):
            if about.num_rows and sizes[name] <= usual:
                batch = next(file.iter_batches(HEAD_ROWS, columns=[name], use_threads=False))
                head[k] = _series(batch).reset_index(drop=True)

    def columns(positions: list[int]) -> list[pd.Series]:
        wanted = [names[k] for k in positions]
        for name in wanted:
            check_bytes(sizes[name], f"the column {name!r}", max(usual, _MOST_BYTES_OF_TEXT))
        check_bytes(sum(sizes[name] for name in wanted))
        with _undamaged():
            batches = (file.iter_batches(columns=[name], use_threads=False) for name in wanted)
            read = [_series(pa.Table.from_batches(each)) for each in batches]
        for name, column in zip(wanted, read, strict=True):
            if column.dtype == "category" and sizes[name] > CHUNK:
                longest = column.cat.categories.astype(str).str.len().max()
                check_bytes(longest, f"a cell of {name!r}", CHUNK)
        return read

    return Table(names, pd.RangeIndex(1, about.num_rows + 1), head, columns)
