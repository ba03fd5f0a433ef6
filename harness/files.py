"""Writing files so that a reader, or a crash, finds either the old one or the whole new one."""

import os
from pathlib import Path

from dgps import InputError

TEMPORARY = ".writing-"
"""Parquet readers pass over names that begin with a dot."""


def check_writable(folder: Path) -> None:
    """So that a mistaken --out is refused before the work, and not after it."""
    try:
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}.") from None
    if not nearest.is_dir():
        raise InputError(f"cannot write to {folder}: {nearest} is a file, not a folder.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"cannot write to {folder}: {nearest} is read-only.")


def write_atomically(path: Path, content: bytes | memoryview) -> None:
    temporary = path.with_name(TEMPORARY + path.name)
    try:
        with temporary.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)
