"""A table's cells as they were saved, and finding its header and its columns by name."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from dgps.dataset import MAX_ROWS
from dgps.settings import InputError, unknown
from dgps.tables.model import between_commas

HEADER_ROWS = 100
MAX_BYTES = 1 << 30
MAX_CELLS = 100_000_000


def check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(f"the table is larger than the limit of {MAX_BYTES >> 30} GiB.")


def check_shape(rows: int, columns: int) -> None:
    if rows > MAX_ROWS or rows * columns > MAX_CELLS:
        raise InputError(
            f"the table is beyond the limits of {MAX_ROWS:,} rows and {MAX_CELLS:,} cells."
        )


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
        cells = [key(cell) for cell in row if isinstance(cell, str) and cell.strip()]
        candidate = (len(keys.intersection(cells)), len(cells), position)
        best = candidate if candidate[:2] > best[:2] else best
    return best


@dataclass(frozen=True, eq=False)
class Table:
    """A user's table, before its cells are interpreted.

    `cells` has a column for each of `names`; its index is the row number that the user sees,
    or 0 for a row that a joined table added. `level_names` has any labels of a column's codes.
    """

    names: list[str]
    cells: pd.DataFrame
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    level_names: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)

    def find(self, name: str) -> int | None:
        """Look a column up by its name.

        An exact name comes first, then one in another case, then one in other punctuation.
        """
        for form in (str, lambda text: text.strip().casefold(), key):
            matches = [k for k, title in enumerate(self.names) if form(title) == form(name)]
            if len(matches) > 1:
                both = " and ".join(f"{self.names[k]!r} (column {k + 1})" for k in matches[:2])
                raise InputError(f"{name!r} could mean {both}; rename one of them.")
            if matches:
                return matches[0]
        return None

    def column(self, name: str) -> pd.Series:
        if (position := self.find(name)) is None:
            shown = [title[:40] for title in self.names if title.strip()]
            raise InputError(unknown("column", name, shown[:80]))
        return self.cells.iloc[:, position].rename(self.names[position].strip())

    def has(self, name: str) -> bool:
        return self.find(name) is not None

    def refuse_second_header(self, unread: pd.Series) -> None:
        """Raise if the first of these cells is in a row that is mostly names of columns."""
        names = set(map(key, self.names)) - {""}
        for row in unread.index[:1]:
            cells = self.cells.loc[[row]].iloc[0]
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
        first, more = column[bad].iloc[0], int(bad.sum()) - 1
        shown = f"{first:.10g}" if isinstance(first, float) else repr(str(first)[:60])
        others = f" So it is in {more:,} more {'rows' if more > 1 else 'row'}." if more else ""
        row = column.index[bad][0]
        raise InputError(f"column {column.name!r}, row {row}: {shown} {problem}.{others}")
