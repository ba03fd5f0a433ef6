"""The folder of a sensitivity analysis.

`fits/` and `estimates/` are its store, as in a fit's folder; their column `dgp` names the
variation. The other files are published from them.
"""

from pathlib import Path

import pandas as pd

from analysis.render.document import document_files
from analysis.render.formats import frame_to_csv
from analysis.sensitivity_report.refits import Refits
from harness.spec import markers, stated_model
from harness.storage import records, schemas
from harness.storage.files import replace_together
from harness.storage.lock import confirm_held

RECORD = markers.SENSITIVITY


def write_folder(folder: Path, refits: Refits, effects: pd.DataFrame, model_file: bytes) -> None:
    """Replace any earlier analysis whole, and remove its report; or fail, and leave it whole."""
    contents = {
        folder / RECORD: records.encoded({"format": records.FORMAT, **refits.record}),
        folder / "sensitivity.csv": frame_to_csv(refits.summaries).encode(),
        folder / "effects.csv": frame_to_csv(effects).encode(),
        folder / stated_model.FILE: model_file,
    }
    confirm_held(folder)
    replace_together(contents, document_files(folder / "report"))


def read_folder(folder: Path) -> Refits:
    return Refits(records.read(folder / RECORD, schemas.Sensitivity))
