"""The folder of a sensitivity analysis.

`fits/` and `estimates/` are its store, as in a fit's folder; their column `dgp` names the
variation. The other files are published from them. `fit` refuses the folder for its effects.csv,
and a study for its `fits/`.
"""

import json
from pathlib import Path

import pandas as pd

from analysis.render.document import document_files
from analysis.render.formats import frame_to_csv
from analysis.sensitivity_report.refits import Refits
from dgps import InputError
from harness.spec import markers, stated_model
from harness.storage import fit_folder, manifest
from harness.storage.files import listing, replace_together
from harness.storage.lock import confirm_held
from harness.storage.parts import TABLE, names_in

RECORD = markers.SENSITIVITY

_PUBLISHED = ("sensitivity.csv", "effects.csv")
_KEYS = {
    *("table", "model", "rows", "notes", "cautions", "exposures"),
    *("trend", "lagged", "versions", "fits", "summaries"),
}


def check_folder(folder: Path, table: object) -> None:
    """Refuse a folder where anything but an earlier sensitivity analysis would be overwritten."""
    fit_folder.check_kind(folder, RECORD)
    fit_folder.check_model_file(folder)
    if (folder / RECORD).exists():
        read_folder(folder)
        source = Path(table).resolve() if isinstance(table, str | Path) else None
        taken = [name for name in _PUBLISHED if (folder / name).resolve() == source]
    else:
        taken = [name for name in (*_PUBLISHED, "report") if name in listing(folder)]
        stores = (folder / "fits", folder / TABLE.name)
        taken += [store.name for store in stores if store.is_file() or names_in(store)]
    if taken:
        raise InputError(
            f"{folder / taken[0]} exists and would be overwritten; choose another --out."
        )


def write_folder(folder: Path, refits: Refits, effects: pd.DataFrame, model_file: bytes) -> None:
    """Replace any earlier analysis whole, and remove its report; or fail, and leave it whole."""
    text = json.dumps({"format": manifest.FORMAT, **refits.record}, indent=1, ensure_ascii=False)
    contents = {
        folder / RECORD: f"{text}\n".encode(),
        folder / "sensitivity.csv": frame_to_csv(refits.summaries).encode(),
        folder / "effects.csv": frame_to_csv(effects).encode(),
        folder / stated_model.FILE: model_file,
    }
    confirm_held(folder)
    replace_together(contents, document_files(folder / "report"))


def read_folder(folder: Path) -> Refits:
    try:
        record = json.loads((folder / RECORD).read_text(encoding="utf-8"))
        if not (newer := record["format"] > manifest.FORMAT) and (lacking := _KEYS - record.keys()):
            raise KeyError(*sorted(lacking))
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{folder / RECORD} is damaged, or not lagbench's: {error!r}.") from None
    if newer:
        raise InputError(f"{folder} was written by a later lagbench. Upgrade lagbench.")
    return Refits(record)
