"""Delimited text: its encoding, its delimiter and its rows."""

import codecs
import csv
import io
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice

from dgps.settings import InputError
from dgps.tables.table import HEADER_ROWS, find_header

_DELIMITERS = (",", ";", "\t", "|", " ")


def _marked_encoding(raw: bytes) -> str | None:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # Digits and delimiters in UTF-16 have a zero in every other byte.
    even, odd = raw[:4096:2].count(0), raw[1:4096:2].count(0)
    if max(even, odd) > len(raw[:4096]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def decode(raw: bytes, encoding: str | None) -> tuple[str, list[str]]:
    """The text, and a note if its encoding had to be assumed."""
    notes, chosen = [], encoding or _marked_encoding(raw)
    try:
        text = raw.decode(chosen or "utf-8")
    except LookupError:
        raise InputError(f"unknown --encoding {encoding!r}; try cp1252 or utf-16.") from None
    except UnicodeError as error:
        if chosen:
            raise InputError(f"the file is not text in {chosen}; set --encoding.") from None
        # Text in a code page has few byte sequences that happen to be valid UTF-8.
        lenient = raw.decode("utf-8", errors="replace")
        if len(lenient) - len(lenient.encode("ascii", "ignore")) > 2 * lenient.count("\ufffd"):
            line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise InputError(
                f"row {line} has a byte that is not UTF-8, though most of the file is; mend it, "
                "or set --encoding."
            ) from None
        text = raw.decode("cp1252", errors="backslashreplace")
        notes.append(
            "The file is not UTF-8, and was read as Windows-1252; --encoding changes that."
        )
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"the file is not text: row {line} has a zero byte. Save the table as CSV, Parquet or "
            "Excel (.xlsx)."
        )
    return text, notes


def rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each record, with the number of its first line."""
    lines = io.StringIO(text, newline=None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            if reader.line_num > line and any(cell.count(delimiter) >= len(row) for cell in row):
                raise csv.Error("a quotation mark is not closed")
            yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"row {line} cannot be read: {error}.") from None


def find_delimiter(text: str, wanted: Sequence[str]) -> str:
    """The delimiter that gives the best header.

    Names may have spaces, so a space loses ties, and must part the rows below into as many cells.
    """

    def merit(delimiter: str) -> tuple[int, bool, int]:
        first: list[list[str]] = []
        with suppress(InputError):
            for _, row in islice(rows(text[:1_000_000], delimiter), HEADER_ROWS):
                first.append(row)
        matches, width, position = find_header(first, wanted)
        below = sorted(len(row) for row in first[position + 1 :] if row)
        if delimiter == " " and below and below[len(below) // 2] < width:
            return 0, False, 0
        return matches, delimiter != " " and width > 1, width

    return max(_DELIMITERS, key=merit)
