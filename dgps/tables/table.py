"""A table's cells as they were saved, and finding its header and its columns by name."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from dgps.settings import InputError, unknown

HEADER_ROWS = 100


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

    `cells` has a column for each of `names`; its index is the row number that the user sees.
    """

    names: list[str]
    cells: pd.DataFrame
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)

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


def complain(column: pd.Series, bad: Any, problem: str) -> None:
    """Raise for the first cell where `bad` holds, if there is one."""
    if bad.any():
        first, more = column[bad].iloc[0], int(bad.sum()) - 1
        shown = f"{first:.10g}" if isinstance(first, float) else repr(str(first)[:60])
        others = f" So it is in {more:,} more {'rows' if more > 1 else 'row'}." if more else ""
        row = column.index[bad][0]
        raise InputError(f"column {column.name!r}, row {row}: {shown} {problem}.{others}")
