"""The files of statistical packages: Stata, SAS, SPSS and R."""

import re
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dgps.settings import InputError, unknown
from dgps.tables.model import TableModel
from dgps.tables.table import check_shape, key


class Saved(NamedTuple):
    frame: pd.DataFrame
    level_names: Mapping[str, Mapping[Any, str]]
    notes: list[str]


def _by_readstat(function: str) -> Callable[[bytes, TableModel], Saved]:
    """A reader by one of pyreadstat's functions. Codes that the file declares missing are so."""

    def read(raw: bytes, model: TableModel) -> Saved:
        import pyreadstat

        reader = getattr(pyreadstat, function)
        with TemporaryDirectory(prefix="lagbench-") as folder:
            (path := Path(folder, "table")).write_bytes(raw)
            about = reader(path, metadataonly=True, encoding=model.encoding)[1]
            check_shape(about.number_rows or 0, about.number_columns)
            frame, about = reader(path, encoding=model.encoding)
        for name, display in about.original_variable_types.items():
            if period := re.match(r"%-?t([wmqh])", display or ""):
                frame[name] = _stata_periods(frame[name], period[1])
        return Saved(frame, about.variable_value_labels, [])

    return read


def _stata_periods(counts: pd.Series, period: str) -> pd.Series:
    """Stata counts them from 1960. Each of its years has 52 weeks, which start on 1 January."""
    years, within = np.divmod(counts.astype(float), {"w": 52, "m": 12, "q": 4, "h": 2}[period])
    months = 1 + within * {"w": 0, "m": 1, "q": 3, "h": 6}[period]
    starts = pd.to_datetime({"year": 1960 + years, "month": months, "day": 1}, errors="coerce")
    return starts + pd.to_timedelta(within * 7 * (period == "w"), unit="D")


def _r_dates(days: Any, _: Any) -> Any:
    return pd.to_datetime(np.ma.filled(np.ma.asarray(days, float), np.nan), unit="D").to_numpy()


def _r_times(seconds: Any, attributes: Mapping[str, Any]) -> Any:
    """As text in the column's own time zone, so that each keeps its day."""
    times = pd.to_datetime(np.ma.filled(np.ma.asarray(seconds, float), np.nan), unit="s", utc=True)
    zone = str(np.ravel(attributes.get("tzone", ""))[0]) or "UTC"
    return times.tz_convert(zone).strftime("%Y-%m-%d %H:%M:%S%z").fillna("").to_numpy(dtype=str)


def _from_r(raw: bytes, model: TableModel) -> Saved:
    """The file is only parsed: none of its code is run."""
    import rdata

    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": _r_dates, "POSIXct": _r_times}
    is_workspace = raw.startswith(b"RD")
    parsed = rdata.parser.parse_data(raw, extension=".rda" if is_workspace else ".rds")
    saved = rdata.conversion.convert(parsed, classes, default_encoding=model.encoding or "utf-8")
    objects = saved if isinstance(saved, dict) else {"": saved}
    frames = {str(k): x for k, x in objects.items() if isinstance(x, pd.DataFrame)}
    if not frames:
        raise InputError("the R file holds no data frame.")
    if len(frames) == 1:
        return Saved(next(iter(frames.values())), {}, [])
    if model.sheet not in (None, *frames):
        raise InputError(unknown("data frame", model.sheet, frames))
    wanted = set(map(key, model.names()))
    matches = {name: len(wanted & set(map(key, frame))) for name, frame in frames.items()}
    best = (
        [model.sheet] if model.sheet else [k for k in frames if matches[k] == max(matches.values())]
    )
    if len(best) > 1:
        raise InputError(f"the R file has the data frames {best[:50]}; choose one with --sheet.")
    return Saved(frames[best[0]], {}, [f"The data frame {best[0]!r} was read."])


_KINDS = (
    ("Stata", rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01", _by_readstat("read_dta")),
    ("SPSS", rb"\$FL[23]@\(#\)", _by_readstat("read_sav")),
    ("SAS", rb"\0{12}\xc2\xea\x81\x60", _by_readstat("read_sas7bdat")),
    ("SAS", rb"HEADER RECORD\*{7}LIB", _by_readstat("read_xport")),
    ("R", rb"RD[XA][23]\n[XA]\n|X\n\0\0\0[\x02\x03]|A\n[23]\n\d{6}\n", _from_r),
)


def read(raw: bytes, model: TableModel) -> Saved | None:
    """None unless the content is that of a statistical package's file."""
    for package, start, reader in _KINDS:
        if re.match(start, raw):
            try:
                with warnings.catch_warnings(action="ignore"):
                    return reader(raw, model)
            except InputError:
                raise
            # Damage may trip these libraries anywhere.
            except Exception as error:
                cause = " ".join(str(error).split())[:200] or "it is damaged"
                raise InputError(
                    f"the {package} file cannot be read ({cause}). If its text is the cause, set "
                    "--encoding; otherwise save it again, or as CSV."
                ) from None
    return None
