"""Writing files so that a reader, or a crash, finds either the old one or the whole new one."""

import os
from pathlib import Path

TEMPORARY = ".writing-"
"""Parquet readers pass over names that begin with a dot."""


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
