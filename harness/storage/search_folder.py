"""The folder of `tune` or `power`: a record, a table and a report, beside studies' folders."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from analysis.render.document import document_files
from analysis.render.formats import frame_to_csv
from harness.spec import markers, stated_model
from harness.storage import records, schemas
from harness.storage.files import replace_together
from harness.storage.guard import WouldReplace
from harness.storage.lock import confirm_held

TABLES = {markers.TUNING: "candidates", markers.POWER: "points"}
"""By the record's name, the key of its rows. They are written as a CSV file of that name too."""
_SCHEMAS: dict[str, type[schemas.Record]] = {
    markers.TUNING: schemas.Tuning,
    markers.POWER: schemas.Power,
}


def check_question(folder: Path, marker: str, asked: Mapping[str, Any]) -> None:
    """Refuse to replace the answer to another question. Format 3 does not say what was `asked`."""
    stored = (
        read_record(folder, marker).get("asked", asked) if (folder / marker).exists() else asked
    )
    if changed := [key for key in asked if stored.get(key) != asked[key]]:
        raise WouldReplace(folder, [f"the answer for another {', '.join(changed)}"])


def write_folder(
    folder: Path, marker: str, record: Mapping[str, Any], model_file: bytes | None = None
) -> None:
    """Replace any earlier result whole, and remove its report."""
    table = frame_to_csv(pd.DataFrame(record[TABLES[marker]]))
    contents = {
        folder / marker: records.encoded({"format": records.FORMAT, **record}),
        folder / f"{TABLES[marker]}.csv": table.encode(),
    }
    stated = folder / stated_model.FILE
    contents |= {stated: model_file} if model_file else {}
    confirm_held(folder)
    replace_together(contents, [*document_files(folder / "report"), *{stated} - contents.keys()])


def read_record(folder: Path, marker: str) -> dict[str, Any]:
    return dict(records.read(folder / marker, _SCHEMAS[marker]))
