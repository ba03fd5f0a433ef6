"""A table's cells as they were saved, its limits, and finding its header and columns by name."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dgps.dataset import MAX_ROWS
from dgps.settings import InputError, first_few, unknown
from dgps.tables.model import TableModel, between_commas

HEADER_ROWS, HEAD_ROWS = 100, 200
"""The header is sought in so many rows, and what a column holds is judged by so many."""
MAX_BYTES, MAX_COLUMNS, MAX_CELLS = 1 << 30, 20_000, 100_000_000
TEXT = "string[pyarrow]"

TIME_NAME = re.compile(
    r".*(date|datum|fecha|week|month|year|quarter|period|time).*|t|day|data|step|y+m+d*|y+w+|se"
)
Reader = Callable[[list[int]], list[pd.Series]]


def check_bytes(size: int, what: str = "the table", most: int = MAX_BYTES) -> None:
    if size > most:
        limit = f"{most >> 30} GiB" if most >> 30 else f"{most >> 20} MiB"
        raise InputError(f"{what} is larger than the limit of {limit}.")


def check_shape(rows: int, columns_in_use: int, columns: int = 0) -> None:
    for count, most, what in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (rows * columns_in_use, MAX_CELLS, "cells in use"),
    ):
        if count > most:
            raise InputError(f"the table is beyond the limit of {most:,} {what}.")


def key(name: object) -> str:
    """A name without its letter case, spaces and punctuation."""
    text = unicodedata.normalize("NFKC", str(name)).casefold()
    return "".join(filter(str.isalnum, text)) or text.strip()


def find_header(rows: Sequence[Sequence[Any]], wanted: Sequence[str]) -> tuple[int, int, int]:
    """Find the row that holds the columns' names.

    Of the first rows, it is the one with most of the wanted names, or else the first of the widest.
    Return (wanted names in it, its width, its position), so that a better header compares greater.
    """
    keys, best = set(map(key, wanted)), (0, 0, 0)
    for position, row in enumerate(rows[:HEADER_ROWS]):
        cells = [key(cell) for cell in row[:MAX_COLUMNS] if isinstance(cell, str) and cell.strip()]
        candidate = (len(keys.intersection(cells)), len(cells), position)
        best = candidate if candidate[:2] > best[:2] else best
    return best


def best_sheet(headers: Mapping[str, Sequence[Sequence[Any]]], model: TableModel) -> str:
    """Of several sheets or data frames, by their first rows, that with most of the columns."""
    matches = {name: find_header(rows, model.names())[0] for name, rows in headers.items()}
    best = [name for name, count in matches.items() if count == max(matches.values())]
    if len(best) > 1 and matches[best[0]]:
        listed = first_few(list(map(repr, best)))
        raise InputError(f"{listed} all have those columns; choose one with --sheet.")
    return best[0]


def is_blank(cells: Iterable[Any]) -> bool:
    return all(cell is None or (isinstance(cell, str) and not cell.strip()) for cell in cells)


def below_header(
    rows: Sequence[Sequence[Any]], model: TableModel
) -> tuple[int, list[str], list[Sequence[Any]]]:
    """From a sheet's first rows: the header's position, its names, and the filled rows below."""
    if all(map(is_blank, rows)):
        raise InputError("the table is empty.")
    position = find_header(rows, model.names())[2]
    if not (below := [row for row in rows[position + 1 :] if not is_blank(row)]):
        raise InputError("the table has a header, but no rows.")
    return position, ["" if x is None else str(x).strip() for x in rows[position]], below


def head_of(rows: Sequence[Sequence[Any]], width: int) -> pd.DataFrame:
    cells = pd.DataFrame([[*row, *[""] * width][:width] for row in rows[:HEAD_ROWS]], dtype=object)
    return cells.mask(cells == "")


def blank_rows_note(numbers: np.ndarray) -> list[str]:
    count = numbers[-1] - numbers[0] + 1 - len(numbers)
    note = f"Blank rows, {count:,} in all, were skipped; they make no gap in time."
    return [note] if count else []


def likely_columns(names: Sequence[str], head: pd.DataFrame, model: TableModel) -> list[int]:
    """Those that are worth reading at once: the model's, any of time, and the rows' labels.

    A name also stands for its columns by lag or by place, such as temp_lag1 or north_temp.
    """
    wanted = {*map(key, [*model.names(), *model.label_columns()])}
    stems = tuple(wanted - set(map(key, names))) + tuple(f"{stem}lag" for stem in wanted)
    return [
        k
        for k, name in enumerate(map(key, names))
        if name in wanted
        or (name.startswith(stems) or name.endswith(stems))
        or ((k < 2 or TIME_NAME.fullmatch(name)) and head[k].notna().any())
    ]


@dataclass(frozen=True, eq=False)
class Table:
    """A user's table, before its cells are interpreted. A column is read when it is first used.

    `index` has the row numbers that the user sees, or 0 for a row that a joined table added. `read`
    gives whole columns by their positions among `names`, and `head` has the first rows of each.
    `level_names` has any labels of a column's codes.
    """

    names: list[str]
    index: pd.Index
    head: pd.DataFrame
    read: Reader
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    level_names: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)
    loaded: dict[int, pd.Series] = field(default_factory=dict)

    @classmethod
    def of(cls, frame: pd.DataFrame, index: Any = None, **others: Any) -> "Table":
        """By default its rows count from 1."""
        check_shape(len(frame), 0, frame.shape[1])
        return cls(
            list(map(str, frame.columns)),
            pd.RangeIndex(1, len(frame) + 1) if index is None else pd.Index(index),
            frame.head(HEAD_ROWS).set_axis(range(frame.shape[1]), axis=1),
            lambda positions: [frame.iloc[:, k] for k in positions],
            **others,
        )

    def at(self, positions: Sequence[int]) -> list[pd.Series]:
        if lacking := sorted(set(positions) - self.loaded.keys()):
            check_shape(len(self.index), len(self.loaded) + len(lacking))
            self.loaded.update(zip(lacking, self.read(lacking), strict=True))
        return [
            pd.Series(self.loaded[k].array, self.index, self.loaded[k].dtype, self.title(k), False)
            for k in positions
        ]

    def forget(self) -> None:
        """Free the cells that have been read. They would be read again."""
        self.loaded.clear()
        pa.default_memory_pool().release_unused()

    def title(self, position: int) -> str:
        return self.names[position].strip()

    def take(self, rows: slice | np.ndarray) -> "Table":
        """The table of these rows. Its head loses those that are cut from the start."""
        start = rows.start if isinstance(rows, slice) else 0
        return replace(
            self,
            index=self.index[rows],
            head=self.head.iloc[start:],
            read=lambda positions: [column.iloc[rows] for column in self.at(positions)],
            loaded={},
        )

    def with_column(self, name: str, column: pd.Series) -> "Table":
        """In place of any that has this name."""
        names, head = list(self.names), self.head.copy()
        if (position := self.find(name)) is None:
            position, head[len(names)] = len(names), None
            names.append(name)

        def read(positions: list[int]) -> list[pd.Series]:
            others = iter(self.at([k for k in positions if k != position]))
            return [column if k == position else next(others) for k in positions]

        return replace(self, names=names, head=head, read=read, loaded={})

    def find(self, name: str) -> int | None:
        """Look a column up by its name.

        An exact name comes first, then one in another case, then one in other punctuation.
        """
        for form in (str, lambda text: text.strip().casefold(), key):
            wanted = form(name)
            matches = [k for k, title in enumerate(self.names) if form(title) == wanted]
            if len(matches) > 1:
                both = " and ".join(f"{self.names[k]!r} (column {k + 1})" for k in matches[:2])
                raise InputError(f"{name!r} could mean {both}; rename one of them.")
            if matches:
                return matches[0]
        return None

    def column(self, name: str) -> pd.Series:
        if (position := self.find(name)) is None:
            shown = [title[:40] for title in self.names if title.strip()]
            advice = " If they are not told apart, set --delimiter."
            is_unsplit = self.delimiter and (self.delimiter == " " or len(shown) <= 2)
            raise InputError(unknown("column", name, shown[:80]) + (advice if is_unsplit else ""))
        return self.at([position])[0]

    def others(self, taken: Iterable[str | None]) -> list[int]:
        """The positions of the columns that are not `taken`, less those that start blank."""
        keys = {key(name) for name in taken if name}
        filled = self.head.notna().any().to_numpy()
        names = enumerate(map(key, self.names))
        return [k for k, x in names if x not in keys and (filled[k] or TIME_NAME.fullmatch(x))]

    def has(self, name: str) -> bool:
        return self.find(name) is not None

    def refuse_second_header(self, unread: pd.Series) -> None:
        """Raise if the first of these cells is in a row that is mostly names of columns."""
        names = set(map(key, self.names)) - {""}
        for row in unread.index[:1]:
            place = np.argmax(self.index == row)
            cells = [column.iloc[place] for column in self.at(self.others([])[:10])]
            if 2 * sum(key(cell) in names for cell in cells) > len(cells):
                raise InputError(
                    f"row {row} has the columns' names, like a second header. Remove it, and check "
                    "that the columns below it are in the same order as above."
                )

    def listed(self, names: str | list[str] | None, what: str) -> list[str]:
        """The columns that an option names. Text is split at commas if its parts match better."""
        parts = between_commas(names)
        if isinstance(names, str) and self.has(names):
            whole = names in self.names or not all(map(self.has, parts))
            parts = [names] if whole or len(parts) == 1 else parts
        places = [name if (place := self.find(name)) is None else place for name in parts]
        if len(set(places)) < len(places):
            raise InputError(f"--{what} lists a column twice: {', '.join(parts)}.")
        return parts


def complain(column: pd.Series, bad: Any, problem: str) -> None:
    """Raise for the first cell where `bad` holds, if there is one."""
    if bad.any():
        place, more = int(np.argmax(bad)), int(bad.sum()) - 1
        first, row = column.iloc[place], column.index[place]
        shown = f"{first:.10g}" if isinstance(first, float) else repr(str(first)[:60])
        others = f" So it is in {more:,} more {'rows' if more > 1 else 'row'}." if more else ""
        raise InputError(f"column {column.name!r}, row {row}: {shown} {problem}.{others}")
