"""A column's cells as numbers or as labels."""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property

import numpy as np
import pandas as pd

from dgps.families import Array
from dgps.tables.model import TableModel
from dgps.tables.table import Table, complain

MISSING = ("NA", "N/A", "#N/A", "<NA>", "NaN", "NaT", "null", "None", ".")

_TRUTH = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
_SPACES = " '\u00a0\u2009\u202f\u2019"


def _pattern(decimal: str) -> str:
    """A number with this decimal mark. The other mark, or a space, may group its thousands."""
    mark, group = re.escape(decimal), f"[{',.'.replace(decimal, '')}{_SPACES}]"
    whole = f"([0-9]+|[1-9][0-9]{{0,2}}({group}[0-9]{{3}})+)"
    return f"[-+]?(({whole}({mark}[0-9]*)?|{mark}[0-9]+)(e[-+]?[0-9]+)?|inf|infinity)"


def _parse(texts: pd.Series, decimal: str) -> Array:
    """Texts as numbers, with NaN for any that is not one."""
    texts = texts.str.lower().str.replace("\u2212", "-")
    valid = texts.str.fullmatch(_pattern(decimal)).to_numpy(dtype=bool, na_value=False)
    plain = texts[valid].str.replace(f"[{',.'.replace(decimal, '')}{_SPACES}]", "", regex=True)
    numbers = np.full(len(texts), np.nan)
    numbers[valid] = plain.str.replace(",", ".").to_numpy(dtype=object).astype(np.float64)
    return numbers


def _is_number(cell: object) -> bool:
    return isinstance(cell, int | float | np.integer | np.floating | np.bool_)


def label(cell: object) -> str:
    """A cell as the name of a level.

    3, 3.0 and "3" are one level, and so are the two spellings of an accented letter.
    """
    text = unicodedata.normalize("NFC", str(cell).strip())
    return re.sub(r"(?<=\d)\.0+$", "", text) if re.fullmatch(r"-?\d+\.0+", text) else text


class Values:
    """Reads a table's columns, with the model's marks for missing values and for decimals."""

    def __init__(self, table: Table, model: TableModel) -> None:
        self.table, self.decimal = table, model.decimal
        marks = MISSING if model.missing is None else model.missing
        self.marks = {"", *(mark.strip().lower() for mark in marks)}
        self.codes = _parse(pd.Series(sorted(self.marks), dtype="string"), ".")

    def texts(self, column: pd.Series) -> pd.Series:
        """Trimmed text, which is missing where the cell is."""
        texts = column.astype("string").str.strip()
        return texts.mask(texts.str.lower().isin(self.marks))

    def labels(self, name: str) -> pd.Series:
        texts = self.texts(self.table.column(name))
        return texts.map({text: label(text) for text in texts.dropna().unique()})

    def numbers(self, name: str) -> pd.Series:
        """Finite numbers, or NaN where a cell is missing."""
        column = self.table.column(name)
        if column.dtype.kind in "biuf":
            numbers = column.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
        else:
            typed = np.zeros(len(column), dtype=bool)
            if self.table.delimiter is None:
                typed = np.array([_is_number(cell) for cell in column], dtype=bool)
            numbers = np.empty(len(column))
            numbers[typed] = column[typed].to_numpy(dtype=np.float64)
            numbers[~typed] = self._from_text(column[~typed])
        complain(column, np.isinf(numbers), "is infinite")
        numbers[np.isin(numbers, self.codes)] = np.nan
        return pd.Series(numbers, column.index, name=column.name)

    def _from_text(self, column: pd.Series) -> Array:
        where, distinct = pd.factorize(self.texts(column))
        texts = pd.Series(distinct, dtype="string")

        def spread(values: np.ndarray, absent: float) -> np.ndarray:
            return np.append(values, absent)[where]

        if texts.str.lower().isin(_TRUTH).all():
            return spread(np.array([_TRUTH[text.lower()] for text in texts]), np.nan)
        readings = {mark: _parse(texts, mark) for mark in self.decimal or ".,"}
        failures = {mark: int(np.isnan(numbers).sum()) for mark, numbers in readings.items()}
        marks = [mark for mark, count in failures.items() if count == min(failures.values())]
        if (
            len(marks) == 2
            and not failures["."]
            and (differ := readings["."] != readings[","]).any()
        ):
            usual = self.table.delimiter != ";" and not texts.str.contains(",").any()
            marks = ["."] if usual and self._evidence != {","} else list(self._evidence)
            if len(marks) != 1:
                problem = "has either decimals or thousands; set --decimal to . or ,"
                complain(column, spread(differ, False), problem)
        problem = "is not a number; if it marks a missing value, list it with --missing"
        complain(column, spread(np.isnan(readings[marks[0]]), False), problem)
        return spread(readings[marks[0]], np.nan)

    @cached_property
    def _evidence(self) -> set[str]:
        """The decimal marks that the table's other numbers prove it to use."""
        cells = self.table.cells.head(2000).to_numpy().ravel()
        texts = pd.Series([cell.strip() for cell in cells if isinstance(cell, str)], dtype="string")
        point, comma = (np.isfinite(_parse(texts, mark)) for mark in ".,")
        return {mark for mark, only in ((".", point > comma), (",", comma > point)) if only.any()}


def in_order(labels: Iterable[str]) -> list[str]:
    """Sort levels: by number if all are numbers, and otherwise by the alphabet."""
    levels = sorted(labels)
    with suppress(ValueError):
        levels = sorted(levels, key=float)
    return levels
