"""The folder that `predict` writes: two tables, and a record of how they came about."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from analysis.render.formats import frame_to_csv
from harness.spec import markers
from harness.storage import guard, records
from harness.storage.files import replace_together

RECORD = markers.PREDICTION
FILES = ("predictions.csv", "summaries.csv")


def write_folder(
    folder: Path,
    record: Mapping[str, Any],
    tables: Sequence[pd.DataFrame],
    mode: int,
    replace: bool,
) -> None:
    """The `tables` are those of the `FILES`. They come of the table's rows, so have this `mode`."""
    pairs = zip(FILES, tables, strict=True)
    files = {folder / name: frame_to_csv(table).encode() for name, table in pairs}
    with guard.claimed(folder, guard.PREDICTION, print):
        if not replace and any(x.exists() and x.read_bytes() != files[x] for x in files):
            raise guard.WouldReplace(folder, ["a prediction from another fit, table or options"])
        contents = {folder / RECORD: records.encoded({"format": records.FORMAT, **record}), **files}
        replace_together(contents, modes=dict.fromkeys(files, mode))
