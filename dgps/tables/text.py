"""Delimited text. Its first rows give the header, and Arrow reads the rest as text, in blocks."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from math import inf
from pathlib import Path
from statistics import mode
from typing import Any

import charset_normalizer
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from dgps.settings import InputError
from dgps.tables.model import TableModel
from dgps.tables.table import (
    HEAD_ROWS,
    HEADER_ROWS,
    Table,
    below_header,
    blank_rows_note,
    check_shape,
    find_header,
    head_of,
    is_blank,
    likely_columns,
)

CHUNK = 1 << 20
"""In bytes. It is also the longest line that is sure to be read."""
_FEW = 1000
"""Rows, below which it does not pay to hold a column's texts once each."""
_NARROW, _WIDE = ["utf_8", "cp1252"], ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
"""Encodings. A table has too few words to tell other code pages apart, or to be judged as prose."""
_DELIMITERS = "\t;|, "
"""Those that are least often a part of a name come first."""


def _line_ends(chunk: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord("\n"))) or chunk.count(b"\r")


def within_limits(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Refuse a long line, or more lines than the most rows with a header and notes."""
    lines = 0
    for chunk in chunks:
        if not (count := _line_ends(chunk)) and len(chunk) == CHUNK:
            raise InputError(f"row {lines + 1:,} is longer than the limit of {CHUNK >> 20} MiB.")
        check_shape((lines := lines + count) - 2 * HEADER_ROWS, 0)
        yield chunk


def _survey(path: Path) -> tuple[int, bytes, bool]:
    """The number of lines; the first chunk that is not ASCII; and if a quote follows a space."""
    lines, unusual, is_padded, chunk = 0, b"", False, b""
    with path.open("rb") as file:
        for chunk in within_limits(iter(partial(file.read, CHUNK), b"")):
            lines += _line_ends(chunk)
            is_padded = is_padded or (b'"' in chunk and b' "' in chunk)
            if not unusual and (not chunk.isascii() or b"\0" in chunk or chunk.endswith(b"\x1a")):
                unusual = chunk
                while unusual[-1] >= 0x80 and len(unusual) < CHUNK + 100 and (more := file.read(4)):
                    unusual += more  # So as not to end within a letter.
    return lines + (not chunk.endswith((b"\n", b"\r"))), unusual, is_padded


def _encoding(sample: bytes) -> str:
    tried = _WIDE if 8 * sample.count(0) > len(sample) else _NARROW
    matches = charset_normalizer.from_bytes(sample, cp_isolation=tried, threshold=inf)
    if names := [match.encoding for match in matches]:
        return "utf_8" if "utf_8" in names else names[0]
    raise InputError(
        "the file is not text in UTF-8, UTF-16 or Windows-1252. Set --encoding, or save the table "
        "as CSV, Parquet or Excel (.xlsx)."
    )


def _delimiter(lines: Sequence[str], model: TableModel) -> str:
    """That of the line which looks most like the header."""
    cells = [re.split(f"[{_DELIMITERS.strip(' ')}]", line) for line in lines]
    matches, width, position = find_header(cells, model.names())
    sniffer = csv.Sniffer()
    sniffer.preferred = list(_DELIMITERS)
    if (matches and width == 1) or not re.search(f"[{_DELIMITERS}]", lines[position][:2000]):
        return ","
    return sniffer.sniff(lines[position][:2000].rstrip("\n"), _DELIMITERS).delimiter


def _rows(lines: Iterable[str], delimiter: str, first: int = 1) -> Iterator[list[str]]:
    reader, line = csv.reader(lines, delimiter=delimiter), 0
    try:
        for row in reader:
            if reader.line_num > line + 1 and any(x.count(delimiter) >= len(row) for x in row):
                raise csv.Error("a quotation mark is not closed")
            yield row
            line = reader.line_num
    except csv.Error as error:
        raise InputError(f"row {first + line} cannot be read: {error}.") from None


def _unpadded(text: str, delimiter: str) -> str:
    """Whole lines, without the spaces that align their cells or hide a quotation mark."""
    if delimiter == " ":
        return re.sub("  +", " ", text).replace("\n ", "\n").replace(" \n", "\n").lstrip(" ")
    return re.sub(f'{re.escape(delimiter)} +"', f'{delimiter}"', text) if ' "' in text else text


@dataclass(frozen=True)
class _Body:
    """The rows of a file in UTF-8, from the line `first` of its `lines`.

    Most have `width` cells, of which the header has `named` some.
    """

    path: Path
    delimiter: str
    first: int
    lines: int
    named: int
    width: int

    def _batches(self) -> Iterator[tuple[pa.RecordBatch, list[int] | None]]:
        """Rows of another width come apart, padded, and with their places among all from 0."""
        names, ragged = list(map(str, range(self.width))), list[Any]()
        schema = pa.schema([(name, pa.large_string()) for name in names])

        def set_aside(row: Any) -> str:
            ragged.append((row.number - self.first, row.text))
            return "skip"

        def padded() -> tuple[pa.RecordBatch, list[int]]:
            taken = [ragged.pop() for _ in range(len(ragged))]
            rows = [
                next(_rows(io.StringIO(x, None), self.delimiter, self.first + k)) for k, x in taken
            ]
            for (place, _), row in zip(taken, rows, strict=True):
                self._refuse_longer(place, row)
            cells = [[row[k] if k < len(row) else "" for row in rows] for k in range(self.width)]
            return pa.record_batch(cells, schema), [place for place, _ in taken]

        for batch in pyarrow.csv.open_csv(
            pa.input_stream(self.path, compression=None),
            pyarrow.csv.ReadOptions(
                use_threads=False,
                block_size=2 * CHUNK,
                skip_rows=self.first - 1,
                column_names=names,
            ),
            pyarrow.csv.ParseOptions(
                delimiter=self.delimiter,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            pyarrow.csv.ConvertOptions(column_types=schema, check_utf8=False),
        ):
            yield batch, None
            yield padded()
        yield padded()

    def _refuse_longer(self, place: int, row: list[str]) -> None:
        if not is_blank(row[self.named :]):
            raise InputError(
                f"row {self.first + place} has {len(row)} cells, but the header has {self.named}."
            )

    def _check_each_row(self) -> None:
        """Slowly, so as to name the row that is at fault."""
        with self.path.open(encoding="utf-8", newline="") as file:
            for place, row in enumerate(
                _rows(islice(file, self.first - 1, None), self.delimiter, self.first)
            ):
                self._refuse_longer(place, row)

    def read(self, positions: list[int]) -> tuple[np.ndarray, list[pd.Series]]:
        """The numbers of the rows that are not blank, and their cells in these columns."""
        kept: dict[bool, list[tuple[list[pa.Array], np.ndarray]]] = {True: [], False: []}
        apart, rows, repeating = list[int](), 0, None
        try:
            for batch, places in self._batches():
                if _filled(batch.columns[self.named :], len(batch)).any():
                    self._check_each_row()
                filled = _filled(batch.columns, len(batch))
                check_shape(rows := rows + int(filled.sum()), len(positions))
                cells = batch.select(positions)
                cells = cells if filled.all() else cells.filter(filled)
                # Where a long column's cells repeat, as dates do, each text is held once.
                repeating = repeating or [
                    2 * len(x.unique()) + _FEW < len(x) for x in cells.columns
                ]
                columns = [
                    x.dictionary_encode() if k else x
                    for x, k in zip(cells.columns, repeating, strict=True)
                ]
                kept[places is None].append((columns, filled))
                apart += places or []
        except pa.ArrowInvalid as error:
            self._check_each_row()
            raise InputError(f"the file cannot be read: {str(error)[:200]}") from None
        batches, masks = zip(*kept[True], *kept[False], strict=True)
        filled, whole = np.concatenate(masks), map(pa.chunked_array, zip(*batches, strict=True))
        if len(filled) <= self.lines - self.first:
            self._check_each_row()
        series = [
            x.to_pandas(types_mapper={pa.large_string(): pd.StringDtype("pyarrow")}.get)
            for x in whole
        ]
        if not apart:
            return self.first + np.flatnonzero(filled), series
        numbers = np.r_[np.delete(np.arange(len(filled)), apart), apart][filled]
        return self.first + np.sort(numbers), [x.iloc[np.argsort(numbers)] for x in series]


def _filled(columns: Sequence[pa.Array], rows: int) -> np.ndarray:
    """Which rows have anything but spaces in any of these columns."""
    filled = np.zeros(rows, dtype=bool)
    for column in columns:
        if filled.all():
            break
        filled |= pc.binary_length(pc.utf8_trim_whitespace(column)).to_numpy() > 0
    return filled


def _rewrite(source: Path, target: Path, encoding: str, delimiter: str) -> int:
    """As Arrow needs it: in UTF-8, and without padding. Returns the number of lines."""
    lines = 0
    with source.open(encoding=encoding) as file, target.open("w", encoding="utf-8") as plain:
        while block := file.read(CHUNK) + file.readline():
            block = block if block.endswith("\n") else block.rstrip("\x1a\0") + "\n"
            if "\0" in block:
                row = lines + block.count("\n", 0, block.index("\0")) + 1
                raise InputError(
                    f"the file is not text: row {row} has a zero byte. Save the table as CSV, "
                    "Parquet or Excel (.xlsx)."
                )
            plain.write(_unpadded(block.lstrip("\ufeff"), delimiter))
            lines += block.count("\n")
    return lines


def _first_lines(path: Path, encoding: str) -> list[str]:
    with path.open(encoding=encoding) as file:
        return [line.lstrip("\ufeff") for line in islice(file, HEADER_ROWS + HEAD_ROWS)]


def _split(
    path: Path, delimiter: str, count: int, model: TableModel
) -> tuple[list[str], pd.DataFrame, _Body]:
    """The columns' names, their first rows, and the rest, of a file of `count` lines."""
    lines = _first_lines(path, "utf-8")
    position, names, sample = below_header(list(_rows(lines, delimiter)), model)
    # R's write.table leaves the column of row names out of the header.
    one_longer = all(len(row) == len(names) + 1 for row in sample)
    if one_longer and len({row[0] for row in sample}) == len(sample):
        names = names if is_blank(row[-1] for row in sample) else ["", *names]
    next(islice(_rows(below := iter(lines), delimiter), position, None))
    first = len(lines) - len(list(below)) + 1
    check_shape(0, 0, width := max(mode(map(len, sample)), len(names)))
    return (
        names,
        head_of(sample, len(names)),
        _Body(path, delimiter, first, count, len(names), width),
    )


def read(path: Path, model: TableModel, folder: Path) -> Table:
    """`folder` is for a copy of the file, unless it is plain ASCII."""
    count, unusual, is_padded = _survey(path)
    encoding, notes = model.encoding or _encoding(unusual), []
    try:
        delimiter = model.delimiter or _delimiter(
            _first_lines(path, encoding)[:HEADER_ROWS] or [""], model
        )
        if unusual or is_padded or delimiter == " ":
            count = _rewrite(path, path := folder / "plain", encoding, delimiter)
    except LookupError:
        raise InputError(f"unknown --encoding {encoding!r}; try cp1252 or utf-16.") from None
    except UnicodeError as error:
        raise InputError(f"the file is not all in {encoding} ({error}); set --encoding.") from None
    if encoding == "cp1252" and not model.encoding:
        notes.append(
            "The file is not UTF-8, and was read as Windows-1252; --encoding changes that."
        )
    names, head, body = _split(path, delimiter, count, model)
    numbers, columns = body.read(likely := likely_columns(names, head, model))
    blanks = blank_rows_note(numbers)
    return Table(
        names,
        pd.Index(numbers) if blanks else pd.RangeIndex(numbers[0], numbers[-1] + 1),
        head,
        lambda positions: body.read(positions)[1],
        body.delimiter,
        notes + blanks,
        loaded=dict(zip(likely, columns, strict=True)),
    )
