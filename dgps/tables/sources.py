"""Opening a DataFrame or a file as a `Table`. A file's content says what kind it is."""

import io
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO

import pandas as pd
from xopen import xopen

from dgps.settings import InputError, first_few, unknown
from dgps.tables import packages, parquet, text, workbooks
from dgps.tables.model import TableModel
from dgps.tables.table import Table, check_bytes

_READERS: dict[bytes, Callable[[Path, TableModel], Table]] = {
    rb"PAR1\x15": parquet.read,
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": workbooks.read,
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01": partial(packages.read, "Stata", "read_dta"),
    rb"\$FL[23]@\(#\)": partial(packages.read, "SPSS", "read_sav"),
    rb"\0{12}\xc2\xea\x81\x60": partial(packages.read, "SAS", "read_sas7bdat"),
    rb"HEADER RECORD\*{7}LIB": packages.read_transport,
    rb"RD[XA][23]\n[XA]\n|X\n\0\0\0[\x02\x03]|A\n[23]\n\d{6}\n": packages.read_r,
}
"""By the bytes that each kind of file starts with. Any other is text."""


@contextmanager
def opened(source: str | Path | pd.DataFrame, model: TableModel) -> Iterator[Table]:
    """Its columns are read as they are needed. Any unpacked copy is in a private folder."""
    if isinstance(source, pd.DataFrame):
        yield Table.of(_with_index(source))
        return
    if not isinstance(source, str | Path):
        raise InputError(f"the table must be a path or a DataFrame; got {type(source).__name__}.")
    path = Path(source).expanduser()
    with TemporaryDirectory(prefix="lagbench-") as folder, ExitStack() as files:
        file, content = _streams(path, model.sheet, files)
        first = next(chunks := _chunks(content), b"")
        reader = next((f for start, f in _READERS.items() if re.match(start, first)), None)
        try:
            if content is not file or not path.is_file():
                whole = chain([first], chunks)
                with (path := Path(folder, "table")).open("wb") as copy:
                    copy.writelines(whole if reader else text.within_limits(whole))
            table = reader(path, model) if reader else text.read(path, model, Path(folder))
        except OSError as error:
            raise InputError(f"cannot unpack the table in {folder}: {error}. Set TMPDIR.") from None
        yield table


def _with_index(frame: pd.DataFrame) -> pd.DataFrame:
    """An index of dates, or one with a name, counts as a column."""
    dated = isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex)
    if (dated or any(frame.index.names)) and frame.columns.intersection(frame.index.names).empty:
        return frame.reset_index()
    return frame


@contextmanager
def _undamaged() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # Each codec has errors of its own.
        raise InputError(f"the compressed file is damaged or locked: {error}.") from None


def _streams(path: Path, member: str | None, files: ExitStack) -> tuple[IO[bytes], IO[bytes]]:
    """The file, and its content. They are one unless it is compressed."""
    try:
        check_bytes(path.stat().st_size)
        number = files.enter_context(path.open("rb")).fileno()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None
    # Under its number it has no suffix for xopen to go by.
    file = files.enter_context(open(number, "rb", closefd=False))  # noqa: SIM115
    with _undamaged():
        packed = _member(file, member) if file.peek().startswith(b"PK\3\4") else file
        return file, files.enter_context(xopen(packed, "rb", threads=0))


def _chunks(content: IO[bytes]) -> Iterator[bytes]:
    """They stop at the limit on its size."""
    size = 0
    with _undamaged():
        while chunk := content.read(text.CHUNK):
            check_bytes(size := size + len(chunk))
            yield chunk


def _member(file: io.BufferedReader, wanted: str | None) -> IO[bytes]:
    """The one file of a ZIP archive, or the `wanted` one. A workbook is no archive."""
    archive = zipfile.ZipFile(file)
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        file.seek(0)
        return file
    names = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX|(^|/)\.", name)]
    if len(names) == 1:
        return archive.open(names[0])
    if wanted is None:
        raise InputError(f"the archive holds {first_few(names) or 'no file'}; choose with --sheet.")
    if wanted not in names:
        raise InputError(unknown("file of the archive", wanted, names[:50]))
    return archive.open(wanted)
