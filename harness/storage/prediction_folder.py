"""The folder that `predict` writes: two tables, and a record of how they came about."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from analysis.render.formats import frame_to_csv
from dgps import InputError
from harness.spec import markers
from harness.storage import fit_folder, manifest
from harness.storage.files import replace_together
from harness.storage.lock import locked

RECORD = markers.PREDICTION
FILES = ("predictions.csv", "summaries.csv")


def check_folder(folder: Path, table: object) -> None:
    """Refuse a folder where anything but an earlier prediction would be overwritten."""
    fit_folder.check_kind(folder, RECORD)
    source = Path(table).resolve() if isinstance(table, str | Path) else None
    for path in (folder / name for name in FILES):
        if path.exists() and (path.resolve() == source or not (folder / RECORD).exists()):
            raise InputError(f"{path} exists and would be overwritten; choose another --out.")


def write_folder(folder: Path, record: Mapping[str, Any], *tables: pd.DataFrame) -> None:
    """Replace any earlier prediction whole. The `tables` are those of the `FILES`."""
    text = json.dumps({"format": manifest.FORMAT, **record}, indent=1, ensure_ascii=False)
    contents = {folder / RECORD: f"{text}\n".encode()}
    for name, table in zip(FILES, tables, strict=True):
        contents[folder / name] = frame_to_csv(table).encode()
    with locked(folder, print):
        replace_together(contents)
