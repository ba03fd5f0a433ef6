"""The files of Stata, SPSS and SAS, by pyreadstat; and those of R, by rdata."""

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dgps.dataset import MAX_ROWS
from dgps.settings import InputError, unknown
from dgps.tables.model import TableModel
from dgps.tables.table import (
    HEAD_ROWS,
    MAX_BYTES,
    Table,
    best_sheet,
    check_bytes,
    check_shape,
)

_TIMES = {
    "Stata": {"ms": r"%-?t[cC].*", "D": r"%-?t?d.*"},
    "SAS": {
        "s": r"(DATE(TIME|AMPM)|[BE]8601D[NTZ]|IS8601D[NTZ]|NLDATM|MDYAMPM|EURDFDT|DT).*",
        "D": r"(DATE|DAY|DDMMYY|MMDDYY|MMYY|YY|MON|WEEK|WORDDAT|JULIAN|QTR|YEAR|NLDATE|EURDF).*"
        r"|([BE]|IS)8601DA.*",
    },
    "SPSS": {"s": r"([AEJS]?DATE|MOYR|QYR|WKYR|YMDHMS).*"},
}
"""The display formats of dates, by the unit in which their numbers count."""
_ORIGINS = {"Stata": "1960-01-01", "SAS": "1960-01-01", "SPSS": "1582-10-14"}
_SECONDS = {"ms": 0.001, "s": 1, "D": 86_400}
_STATA_PERIODS = {"w": 52, "m": 12, "q": 4, "h": 2}
_RECORD = 80
MAX_R_BYTES, MAX_R_TEXTS = 1 << 28, 1_000_000
"""An R file is parsed whole, and each text in it takes about 600 bytes."""


@contextmanager
def _readable(package: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:  # Damage may trip these libraries anywhere.
        cause = " ".join(str(error).split())[:200] or "it is damaged"
        raise InputError(
            f"the {package} file cannot be read ({cause}). If its text is the cause, set "
            "--encoding; otherwise save it again, or as CSV."
        ) from None


def _since(origin: str, seconds: Any) -> Any:
    whole = np.round(np.ma.filled(np.ma.asarray(seconds, np.float64), np.nan))
    return np.datetime64(origin, "s") + whole.astype("m8[s]")


def _stata_periods(counts: pd.Series, period: str) -> pd.Series:
    """Stata counts them from 1960. Each of its years has 52 weeks, which start on 1 January."""
    years, within = np.divmod(counts.astype(float), _STATA_PERIODS[period])
    months = 1 + within * (12 // _STATA_PERIODS[period])
    starts = pd.to_datetime({"year": 1960 + years, "month": months, "day": 1}, errors="coerce")
    return starts + pd.to_timedelta(within * 7 * (period == "w"), unit="D")


def _as_displayed(column: pd.Series, package: str, display: str) -> pd.Series:
    """Numbers as the dates or the times of day that their format shows."""
    if column.dtype.kind not in "iuf" and pd.api.types.is_string_dtype(column.dropna()):
        return column
    if period := re.match(r"%-?t([wmqh])", display):
        return _stata_periods(column, period[1])
    if re.match(r"(TIME|HHMM|TOD|[BE]8601TM|%-?tc[hH])", display):
        unit = "ms" if package == "Stata" else "s"
        return pd.to_datetime(column.astype(float), unit=unit).dt.round("s").dt.strftime("%H:%M:%S")
    for unit, formats in _TIMES[package].items():
        if re.fullmatch(formats, display):
            return pd.Series(_since(_ORIGINS[package], column.astype(float) * _SECONDS[unit]))
    return column


def read(package: str, function: str, path: Path, model: TableModel, rows: int = 0) -> Table:
    """By one of pyreadstat's functions. Codes that the file declares missing are so."""
    import pyreadstat

    reader = partial(
        getattr(pyreadstat, function),
        path,
        encoding=model.encoding,
        disable_datetime_conversion=True,
    )

    def cells(names: list[str], most_rows: int) -> list[pd.Series]:
        with _readable(package):
            frame = reader(usecols=names, row_limit=most_rows)[0]
            displays = about.original_variable_types
            return [_as_displayed(frame[k], package, displays.get(k) or "") for k in names]

    def columns(positions: list[int]) -> list[pd.Series]:
        wanted = [names[k] for k in positions]
        # Their widths bound the texts, however well the file has packed them.
        check_bytes(rows * sum(about.variable_storage_width[k] for k in wanted), most=MAX_BYTES)
        return cells(wanted, rows)

    with _readable(package):
        about = reader(metadataonly=True)[1]
    names = list(about.column_names)
    check_shape(rows := rows or about.number_rows or 0, 0, len(names))
    rows = rows or len(cells(names[:1], MAX_ROWS + 1)[0])
    check_shape(rows, 0)
    head = pd.DataFrame(dict(enumerate(cells(names, HEAD_ROWS))))
    index = pd.RangeIndex(1, rows + 1)
    return Table(names, index, head, columns, level_names=about.variable_value_labels)


def read_transport(path: Path, model: TableModel) -> Table:
    """SAS's transport file has records of 80 bytes, and blanks fill up the last one.

    pyreadstat does not say if it stops short of that, or of the rows that version 8 declares.
    """
    import pyreadstat

    with _readable("SAS"), path.open("rb") as file:
        about = pyreadstat.read_xport(path, metadataonly=True, encoding=model.encoding)[1]
        records = iter(partial(file.read, _RECORD), b"")
        header = next(x for x in records if x.startswith(b"HEADER RECORD*******OBS"))
        size, declared = path.stat().st_size - file.tell(), int(header[48:63].strip() or 0)
        rows, rest = divmod(size, sum(about.variable_storage_width.values()))
        file.seek(-rest, 2)
        if size % _RECORD or file.read().strip(b" \0") or rows < declared:
            raise InputError(f"the SAS transport file is cut short, after {rows:,} rows.")
    check_shape(rows - _RECORD, 0)
    return read("SAS", "read_xport", path, model, declared)


def _r_times(seconds: Any, attributes: Mapping[str, Any]) -> Any:
    """In the column's own time zone, so that each keeps its day."""
    zone = str(np.ravel(attributes.get("tzone", ""))[0]) or "UTC"
    return pd.to_datetime(_since("1970-01-01", seconds), utc=True).tz_convert(zone)


def _r_integers(bits: Any, _: Any) -> Any:
    """bit64 keeps them in the bits of doubles, and its least number is NA."""
    numbers = np.ascontiguousarray(bits, np.float64).view(np.int64)
    return pd.arrays.IntegerArray(numbers, numbers == np.iinfo(np.int64).min)


def _r_frame(columns: Mapping[str, Any], _: Any) -> pd.DataFrame:
    """Without the columns that hold several values in a row, as lists and matrices do."""
    plain = {}
    for name, cells in columns.items():
        if isinstance(cells, pd.Index | pd.api.extensions.ExtensionArray):
            plain[name] = cells
        elif (
            hasattr(cells, "shape")
            and not isinstance(cells, pd.DataFrame)
            and cells.size == len(cells)
        ):
            plain[name] = np.ravel(cells if isinstance(cells, np.ndarray) else np.asarray(cells))
    return pd.DataFrame(plain, copy=False)


def _r_sequence(expand: Any, state: Any) -> Any:
    """R keeps one such as 1:1e9 as its length, its start and its step."""
    check_shape(int(state.value[0]), 0)
    return expand(state)


def read_r(path: Path, model: TableModel) -> Table:
    """The file is only parsed: none of its code is run."""
    import rdata

    check_bytes(path.stat().st_size, "the R file", MAX_R_BYTES)
    raw = path.read_bytes()
    # Each text starts with a word of flags: its encoding, and its type, which is 9.
    starts = (b"\0\x04\0\x09", b"\0\0\x80\x09", b"\0\0\x40\x09", b"\n262153\n")
    if sum(map(raw.count, starts)) > MAX_R_TEXTS:
        raise InputError(
            f"the R file is beyond the limit of {MAX_R_TEXTS:,} cells of text. Make those columns "
            "factors, or save it as CSV or Parquet."
        )
    compact = dict(rdata.parser.DEFAULT_ALTREP_MAP)
    compact |= {k: partial(_r_sequence, f) for k, f in compact.items() if k.startswith(b"compact")}
    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "data.frame": _r_frame,
        "Date": lambda days, _: _since("1970-01-01", _SECONDS["D"] * np.floor(days)),
        "POSIXct": _r_times,
        "integer64": _r_integers,
    }
    with _readable("R"):
        extension = ".rda" if raw.startswith(b"RD") else ".rds"
        parsed = rdata.parser.parse_data(raw, altrep_constructor_dict=compact, extension=extension)
        # rdata warns of text that it cannot decode, and would go on with its bytes.
        warnings.filterwarnings("error", "Exception while decoding")
        saved = rdata.conversion.convert(
            parsed, classes, default_encoding=model.encoding or parsed.extra.encoding or "utf-8"
        )
    objects = saved if isinstance(saved, dict) else {"": saved}
    frames = {str(k): x for k, x in objects.items() if isinstance(x, pd.DataFrame)}
    if not frames:
        raise InputError("the R file holds no data frame.")
    if len(frames) == 1:
        return Table.of(next(iter(frames.values())))
    if model.sheet not in (None, *frames):
        raise InputError(unknown("data frame", model.sheet, frames))
    name = model.sheet or best_sheet({k: [list(map(str, x))] for k, x in frames.items()}, model)
    return Table.of(frames[name], notes=[f"The data frame {name!r} was read."])
