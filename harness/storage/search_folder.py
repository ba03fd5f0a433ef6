"""The folder of `tune` or `power`: a record, a table and a report, beside studies' folders."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from analysis.render.document import document_files
from analysis.render.formats import frame_to_csv
from dgps import InputError
from harness.spec import markers, stated_model
from harness.storage import fit_folder, manifest
from harness.storage.files import replace_together
from harness.storage.lock import confirm_held

TABLES = {markers.TUNING: "candidates", markers.POWER: "points"}
"""By the record's name, the key of its rows. They are written as a CSV file of that name too."""


def check_folder(folder: Path, marker: str) -> None:
    fit_folder.check_kind(folder, marker)
    fit_folder.check_model_file(folder)
    for name in ("report", f"{TABLES[marker]}.csv") if not (folder / marker).exists() else ():
        if (folder / name).exists():
            raise InputError(
                f"{folder / name} exists and would be overwritten; choose another --out."
            )


def write_folder(
    folder: Path, marker: str, record: Mapping[str, Any], model_file: bytes | None = None
) -> None:
    """Replace any earlier result whole, and remove its report."""
    text = json.dumps({"format": manifest.FORMAT, **record}, indent=1, ensure_ascii=False)
    table = frame_to_csv(pd.DataFrame(record[TABLES[marker]]))
    contents = {
        folder / marker: f"{text}\n".encode(),
        folder / f"{TABLES[marker]}.csv": table.encode(),
    }
    stated = folder / stated_model.FILE
    contents |= {stated: model_file} if model_file else {}
    confirm_held(folder)
    replace_together(contents, [*document_files(folder / "report"), *{stated} - contents.keys()])


def read_record(folder: Path, marker: str) -> dict[str, Any]:
    try:
        record: dict[str, Any] = json.loads((folder / marker).read_text(encoding="utf-8"))
        newer, _ = record["format"] > manifest.FORMAT, record[TABLES[marker]]
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{folder / marker} is damaged, or not lagbench's: {error!r}.") from None
    if newer:
        raise InputError(f"{folder} was written by a later lagbench. Upgrade lagbench.")
    return record
