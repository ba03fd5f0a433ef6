"""A column's cells as numbers or as labels."""

import re
import shlex
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dgps.families import Array
from dgps.tables.model import TableModel
from dgps.tables.table import TEXT, Table, complain

MISSING = ("NA", "N/A", "#N/A", "<NA>", "NaN", "NaT", "null", "None", ".")

CENSORED = re.compile(
    r"([<>\u2264\u2265]=?|(less|fewer|more) than|under|below|over) ?[0-9.,]+"
    r"|\d+ ?(-|\u2013|to) ?\d+|\d+\+"
    r"|suppressed|censored|masked|redacted|confidential|\[c\]"
)
HIDDEN_COUNTS = (
    "Leaving such rows out biases every effect towards none. Ask for the true counts, or for sums "
    "over longer periods or larger areas, in which none is hidden"
)

_OTHER_NEGATIVE = "\\([0-9][0-9.,]*\\)|\\([.,][0-9]+\\)|[.,]?[0-9][0-9.,]* ?[-\u2212]"
_TRUTH = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
_SPACES = " '\u00a0\u2009\u202f\u2019"


def _pattern(decimal: str) -> str:
    """A number with this decimal mark. The other mark, or a space, may group its thousands."""
    mark, group = re.escape(decimal), f"[{',.'.replace(decimal, '')}{_SPACES}]"
    whole = f"([0-9]+|[1-9][0-9]{{0,2}}({group}[0-9]{{3}})+)"
    return f"[-+]?(({whole}({mark}[0-9]*)?|{mark}[0-9]+)(e[-+]?[0-9]+)?|inf|infinity)"


def _parse(texts: pd.Series, decimal: str) -> Array:
    """Texts as numbers, with NaN for any that is not one."""
    texts = texts.str.lower().str.replace("^[\u2010-\u2014\u2212]", "-", regex=True)
    texts = texts.str.replace("\u2212", "-")
    valid = texts.str.fullmatch(_pattern(decimal)).to_numpy(dtype=bool, na_value=False)
    plain = texts[valid].str.replace(f"[{',.'.replace(decimal, '')}{_SPACES}]", "", regex=True)
    numbers = np.full(len(texts), np.nan)
    numbers[valid] = pc.cast(in_arrow(plain.str.replace(",", ".")), pa.float64()).to_numpy()
    return numbers


def in_arrow(texts: pd.Series) -> pa.ChunkedArray:
    array = pa.array(texts.astype(TEXT), pa.large_string())
    return array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array])


def _is_number(cell: object) -> bool:
    return isinstance(cell, int | float | np.integer | np.floating | np.bool_)


def label(cell: object) -> str:
    """A cell as the name of a level.

    3, 3.0 and "3" are one level, and so are the two spellings of an accented letter.
    """
    text = unicodedata.normalize("NFC", str(cell).strip())
    return re.sub(r"(?<=\d)\.0+$", "", text) if re.fullmatch(r"-?\d+\.0+", text) else text


def _what_is_wrong(text: str, is_outcome: bool) -> str:
    """Why a cell is no number, with advice that does not lose rows for their values."""
    if is_outcome and CENSORED.fullmatch(text):
        return f"is a hidden count. {HIDDEN_COUNTS}"
    if CENSORED.fullmatch(text):
        return "is a bound, not a number. Put a number in its place, such as half a detection limit"
    if re.search(r"\d", text) and not text.startswith("#"):
        return "is not a plain number. Remove any unit or flag, and write a negative one as -0.2"
    if text in ("t", "tr", "trace"):
        return "marks a trace, not a number. Put 0 in its place"
    unless = ", and not a hidden small count," if is_outcome else ","
    return f"is not a number; if it marks a missing value{unless} list it with --missing"


class Values:
    """Reads a table's columns, with the model's marks for missing values and for decimals.

    A mark written COLUMN=MARK is for that column alone, and leaves the usual marks in force.
    """

    def __init__(self, table: Table, model: TableModel) -> None:
        self.table, self.decimal, self.notes = table, model.decimal, list[str]()
        self._numbers: dict[object, pd.Series] = {}
        self._labels: dict[str, pd.Series] = {}
        self.given, self.own_marks = model.missing or [], defaultdict[str, set[str]](set)
        general = []
        for mark in self.given:
            name, _, value = mark.partition("=")
            if value and any(map(str.isalpha, name)):
                title = name if (k := table.find(name)) is None else table.title(k)
                self.own_marks[title].add(value.strip().lower())
            else:
                general.append(mark)
        marks = MISSING if model.missing is None or (self.own_marks and not general) else general
        self.marks = {"", *(mark.strip().lower() for mark in marks)}

    def marks_of(self, column: pd.Series) -> set[str]:
        return self.marks | self.own_marks.get(column.name, set())

    def missing_flag(self, column: pd.Series, marks: Iterable[str]) -> str:
        """The flag that makes these marks missing in this column, and keeps those in force."""
        listed = ",".join([*self.given, *(f"{column.name}={mark}" for mark in marks)])
        return f"--missing {shlex.quote(listed)}"

    def texts(self, column: pd.Series) -> pd.Series:
        """Trimmed text, which is missing where the cell is."""
        texts = column.astype(TEXT).str.strip()
        return texts.mask(texts.str.lower().isin(self.marks_of(column)))

    def distinct(self, column: pd.Series) -> tuple[np.ndarray, pd.Series]:
        """The `texts` that the column has, and each row's place among them, or -1."""
        if column.dtype == object or isinstance(column.dtype, pd.StringDtype):
            codes = in_arrow(column).combine_chunks().dictionary_encode()
            places, cells = codes.indices.fill_null(-1).to_numpy(), pd.array(codes.dictionary, TEXT)
        elif column.dtype == "category":
            places, cells = column.array.codes.astype(np.int32), column.array.categories
        else:
            places, cells = pd.factorize(column)
        texts = self.texts(pd.Series(cells, name=column.name))
        kept = np.zeros(len(texts) + 1, dtype=bool)
        kept[places] = True
        kept = kept[:-1] & texts.notna().to_numpy()
        places = places if kept.all() else np.r_[np.where(kept, kept.cumsum() - 1, -1), -1][places]
        return places, texts[kept].reset_index(drop=True)

    def labels(self, name: str) -> pd.Series:
        """A column of categories, which are in the order of the alphabet."""
        if name not in self._labels:
            places, texts = self.distinct(column := self.table.column(name))
            names = {label(k): x for k, x in self.table.level_names.get(column.name, {}).items()}
            levels = pd.Categorical([label(names.get(label(x)) or x) for x in texts])
            labels = pd.Categorical.from_codes(np.r_[levels.codes, -1][places], dtype=levels.dtype)
            self._labels[name] = pd.Series(labels, column.index, name=column.name)
        return self._labels[name]

    def numbers(self, name: str, is_outcome: bool = False) -> pd.Series:
        """Finite numbers, or NaN where a cell is missing. They are shared: copy them to edit."""
        if (name, is_outcome) not in self._numbers:
            column = self.table.column(name)
            numbers = self._read_numbers(column, is_outcome)
            complain(column, np.isinf(numbers), "is infinite")
            codes = _parse(pd.Series(sorted(self.marks_of(column)), dtype=TEXT), ".")
            if len(codes := codes[~np.isnan(codes)]):
                # Stata and SAS may store a code such as -99.9 in single precision.
                single = codes.clip(-3e38, 3e38).astype(np.float32)
                numbers[np.isin(numbers, np.r_[codes, single])] = np.nan
            self._numbers[name, is_outcome] = pd.Series(
                numbers, column.index, None, column.name, False
            )
        return self._numbers[name, is_outcome]

    def _read_numbers(self, column: pd.Series, is_outcome: bool) -> Array:
        if column.dtype.kind in "biuf":
            return np.asarray(column.to_numpy(dtype=np.float64, na_value=np.nan, copy=True))
        if isinstance(column.dtype, pd.StringDtype) and self._has_decimal_points:
            # The quick form of `_from_text`, for a column of plain numbers.
            marks = self.marks_of(column)
            marks |= {mark for mark in MISSING if mark.lower() in marks}
            texts = in_arrow(column)
            blank = pc.is_in(texts, pa.array(marks, texts.type))
            with suppress(pa.ArrowInvalid):
                known = pc.if_else(blank, None, texts) if pc.any(blank).as_py() else texts
                if not pc.any(pc.is_nan(numbers := pc.cast(known, pa.float64()))).as_py():
                    return np.require(numbers.to_numpy(), requirements="W")
        if column.dtype != object:
            return self._from_text(column, is_outcome, False)
        typed, numbers = np.array(list(map(_is_number, column)), dtype=bool), np.empty(len(column))
        numbers[typed] = column[typed].to_numpy(dtype=np.float64)
        numbers[~typed] = self._from_text(column[~typed], is_outcome, (numbers[typed] < 0).any())
        return numbers

    @property
    def _has_decimal_points(self) -> bool:
        """Whether 1.234 is a fraction, in a column without commas."""
        if self.decimal:
            return self.decimal == "."
        return self._evidence == {"."} or (self.table.delimiter != ";" and self._evidence != {","})

    def _with_leading_minus(self, texts: pd.Series, name: object) -> pd.Series:
        """Negatives written (0.2) or 0.2- as -0.2. Beside a plain minus, those are flags."""
        other = texts.str.fullmatch(_OTHER_NEGATIVE)
        if not other.any() or texts.str.match("[-\u2212]").any():
            return texts
        self.notes.append(f"In {name!r}, numbers such as {texts[other].iloc[0]} are negative.")
        return texts.mask(other, "-" + texts.str.strip("()-\u2212 "))

    def _from_text(self, column: pd.Series, is_outcome: bool, is_signed: Any) -> Array:
        where, texts = self.distinct(column)
        texts = texts if is_outcome or is_signed else self._with_leading_minus(texts, column.name)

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
            usual = self._has_decimal_points and not texts.str.contains(",").any()
            marks = ["."] if usual else list(self._evidence)
            if len(marks) != 1:
                problem = "has either decimals or thousands; set --decimal to . or ,"
                complain(column, spread(differ, False), problem)
        if (unread := np.isnan(readings[marks[0]])).any():
            self.table.refuse_second_header(column[spread(unread, False)])
            # A cell with digits matters most, since it must not be listed as missing.
            with_digits = unread & texts.str.contains(r"\d").to_numpy(dtype=bool)
            unread = with_digits if with_digits.any() else unread
            problem = _what_is_wrong(texts[unread].iloc[0].lower(), is_outcome)
            complain(column, spread(unread, False), problem)
        return spread(readings[marks[0]], np.nan)

    @cached_property
    def _evidence(self) -> set[str]:
        """The decimal marks that the table's other numbers prove it to use."""
        cells = self.table.head.to_numpy(dtype=object).ravel()
        texts = pd.Series([x[:60].strip() for x in cells if isinstance(x, str)], dtype=TEXT)
        point, comma = (np.isfinite(_parse(texts, mark)) for mark in ".,")
        return {mark for mark, only in ((".", point > comma), (",", comma > point)) if only.any()}


def in_order(labels: Iterable[str]) -> list[str]:
    """Sort levels: by number if all are numbers, and otherwise by the alphabet."""
    levels = sorted(labels)
    with suppress(ValueError):
        levels = sorted(levels, key=float)
    return levels
