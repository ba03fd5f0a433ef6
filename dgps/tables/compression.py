"""Compressed files, which are held to the size limit as they are unpacked."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from typing import Any

from dgps.settings import InputError, first_few, unknown
from dgps.tables import table

_CHUNK, _MOST_LAYERS = 1 << 20, 3


def _zstandard(file: io.BytesIO) -> Any:
    import pyarrow as pa

    return pa.CompressedInputStream(pa.PythonFile(file, "r"), "zstd")


_OPENERS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
    rb"\(\xb5/\xfd": _zstandard,
}


def _member(raw: bytes, wanted: str | None) -> Any:
    """The one file of a ZIP archive, opened; or None if the archive is, or was, a workbook."""
    if not zipfile.is_zipfile(io.BytesIO(raw)) and b"xl/worksheets/" in raw:
        return None
    archive = zipfile.ZipFile(io.BytesIO(raw))
    if "[Content_Types].xml" in archive.namelist():
        return None
    if "mimetype" in archive.namelist():
        raise InputError("the file is an OpenDocument workbook. Save it as .xlsx or CSV.")
    names = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX|(^|/)\.", name)]
    if len(names) == 1:
        return archive.open(names[0])
    if wanted is None:
        raise InputError(f"the archive holds {first_few(names) or 'no file'}; choose with --sheet.")
    if wanted not in names:
        raise InputError(unknown("file of the archive", wanted, names[:50]))
    return archive.open(wanted)


def _opened(raw: bytes, member: str | None) -> Any:
    if raw.startswith(b"PK\3\4"):
        return _member(raw, member)
    openers = (opener for start, opener in _OPENERS.items() if re.match(start, raw))
    return next((opener(io.BytesIO(raw)) for opener in openers), None)


def unpacked(raw: bytes, member: str | None) -> bytes:
    """The content of a gzip, bzip2, xz, Zstandard or ZIP file. Anything else is left as it is."""
    try:
        for _ in range(_MOST_LAYERS + 1):
            if (stream := _opened(raw, member)) is None:
                return raw
            content = io.BytesIO()
            while chunk := stream.read(_CHUNK):
                table.check_bytes(content.tell() + len(chunk))
                content.write(chunk)
            raw = content.getvalue()
    except InputError:
        raise
    except (
        OSError,
        EOFError,
        ValueError,
        RuntimeError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
    ) as error:
        raise InputError(f"the compressed file is damaged or locked: {error}.") from None
    raise InputError(f"the file is compressed more than {_MOST_LAYERS} times over.")
