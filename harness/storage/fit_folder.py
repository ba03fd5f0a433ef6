"""The folder of a fit to a table.

`fits/` and `estimates/` are its store, as `fits/` and `errors/` are a study's. The other files are
published from them, all together, whenever an estimator finishes. The residuals and the exports,
which may be large, wait for the last one.
"""

import json
import zlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from analysis.fit_report.estimates import ARRAYS, MAIN, TableFit, Target
from analysis.fit_report.wording import with_sides_named
from analysis.render.document import document_files
from analysis.render.formats import frame_to_csv, inert
from analysis.results import ESTIMATES, RESIDUALS, upgraded
from dgps import Family, InputError
from dgps.families import Array
from harness.spec import markers, stated_model
from harness.storage import fit_exports, records, schemas
from harness.storage.files import replace_together
from harness.storage.lock import confirm_held
from harness.storage.migration import upgrade_estimators
from harness.storage.parts import TABLE, UNREADABLE, Part, encode, is_store_failure, read_parquet

RECORD = markers.FIT
MAX_CSV_RESIDUALS = 5_000_000

_RESIDUALS, _RESIDUALS_CSV = "residuals.parquet", "residuals.csv"
_ESTIMATES = "estimates.parquet"
_WRITTEN = (_ESTIMATES, "effects.csv", "covariates.csv", "intervals.csv")
_TABLES = {
    "lag_curves.csv": TableFit.lag_curves,
    "modification.csv": TableFit.modification,
    "tests.csv": TableFit.tests,
}
FURTHER_FILES = (*_TABLES, *fit_exports.FILES, stated_model.FILE)
"""These are written only if they have rows, and the record lists those that were as its `files`."""
FILES = (*_WRITTEN, *FURTHER_FILES, "summaries.csv", _RESIDUALS, _RESIDUALS_CSV)
_WITH_ROWS = (_RESIDUALS, _RESIDUALS_CSV, fit_exports.DRAWS_FILE)
"""The draws come with the mean outcome on each day of the year, which may be of one row."""
_FIT_COLUMNS = (
    "status",
    "seconds",
    "cpu_seconds",
    "warnings",
    "error",
    "traceback",
    "attempts",
    "device",
    "node",
    "output",
)
_NOT_FITTED: dict[str, Any] = dict.fromkeys(_FIT_COLUMNS) | {
    "status": "missing",
    "warnings": [],
    "error": "it has not finished; the same command goes on from here",
    "diagnostics": None,
}


class Output(NamedTuple):
    """A fit's `model_file`, and the `mode` of the files that hold the table's rows."""

    model_file: bytes
    mode: int


def record_if_any(folder: Path) -> dict[str, Any]:
    return read_record(folder) if (folder / RECORD).exists() else {}


def unwritten(folder: Path) -> list[str]:
    """Those of `FILES` that the folder's fit has not written."""
    record = record_if_any(folder)
    written = {*(_WRITTEN if record else ()), *record.get("files", ())}
    if "summaries" in record:
        written.add("summaries.csv")
    if record.get("residual_checks") is not None:
        written |= {_RESIDUALS, _RESIDUALS_CSV}
    return [name for name in FILES if name not in written]


def is_finished(record: Mapping[str, Any]) -> bool:
    statuses = (estimator.get("status") for estimator in record["estimators"].values())
    return record.get("residual_checks", ()) is not None and "missing" not in statuses


def close_store(folder: Path, mode: int) -> None:
    """The store has each row's fitted value, so only those who may read the rows may enter it."""
    path, readers = folder / TABLE.name, mode & 0o066
    allowed = 0o7700 | readers | (readers & 0o044) >> 2
    with suppress(PermissionError):
        path.chmod(path.stat().st_mode & allowed)


def stored_in_r(folder: Path) -> set[str]:
    """The estimators that succeeded on the R engine in the fit that is published in the folder."""
    estimators = record_if_any(folder).get("estimators", {})
    return {name for name, fit in estimators.items() if fit["engine"] == "r" and not fit["error"]}


def stored_rows(parts: Sequence[Part], estimators: Sequence[str]) -> pa.Table:
    """The rows of `estimates/`, in the order of these estimators."""
    stored = pa.concat_tables([TABLE.schema.empty_table(), *(part.results() for part in parts)])
    return stored.take(pc.sort_indices(pc.index_in(stored["estimator"], pa.array(estimators))))


def _of_target(stored: pa.Table, target: Target) -> pa.Table:
    return stored.filter(pc.field("target") == target.value)


def _tests(stored: pa.Table) -> list[dict[str, Any]]:
    tests = []
    for row in _of_target(stored, Target.TEST).to_pylist():
        statistic, df, p_value, i_squared = row["numbers"]
        labels = {"estimator": row["estimator"], "exposure": row["term"], "test": row["level"]}
        numbers = {"statistic": statistic, "df": int(df), "p_value": p_value}
        share = None if np.isnan(i_squared) else i_squared
        tests.append(labels | numbers | {"i_squared": share, "outcome": row["outcome"]})
    return tests


def assemble(record: Mapping[str, Any], parts: Sequence[Part], stored: pa.Table) -> TableFit:
    """The fit as it stands in `parts` and their `stored_rows`. Its residuals are not yet checked.

    `record` describes the data and each estimator.
    """
    rows = {row["estimator"]: row for part in parts for row in part.fits().to_pylist()}
    estimators = {}
    for name, description in record["estimators"].items():
        row = rows.get(name, _NOT_FITTED)
        diagnostics = json.loads(row["diagnostics"] or "{}")
        if record["model"]["family"] == Family.CONDITIONAL_LOGISTIC:
            diagnostics.pop("dispersion", None)
        columns = {key: row[key] for key in _FIT_COLUMNS}
        estimators[name] = description | columns | {"diagnostics": diagnostics}
    summaries = _of_target(stored, Target.SUMMARY).select(
        ["estimator", "term", "level", "estimate", "lower", "upper", "group", "outcome"]
    )
    listed = summaries.rename_columns({"term": "exposure", "level": "quantity"}).to_pylist()
    results = {
        "summaries": list(with_sides_named(listed, record["model"])),
        "tests": _tests(stored),
    }
    apart = pc.field("target").isin([target.value for target in (*ARRAYS, Target.SUMMARY)])
    full_record = {**record, "estimators": estimators, **results, "residual_checks": None}
    return TableFit(full_record, stored.filter(~apart).select(ESTIMATES.names))


def stored_predictors(stored: pa.Table) -> dict[tuple[str, str | None], Array | None]:
    """The linear predictors by estimator and outcome. Fits of formats 1 and 2 have no entry."""
    rows = _of_target(stored, Target.PREDICTOR)
    keys = zip(rows["estimator"].to_pylist(), rows["outcome"].to_pylist(), strict=True)
    arrays = (array.values.to_numpy() if array.is_valid else None for array in rows["numbers"])
    return dict(zip(keys, arrays, strict=True))


def _residuals_csv(residuals: pa.Table) -> memoryview:
    """Arrow writes it, since `frame_to_csv` would take minutes over millions of rows."""
    sink = pa.BufferOutputStream()
    sink.write(f"{','.join(RESIDUALS.names)}\n".encode())
    for batch in residuals.to_batches():
        columns = dict(zip(RESIDUALS.names, batch.columns, strict=True))
        for name in ("estimator", "group", "outcome"):
            labels = pa.array(map(inert, columns[name].dictionary.to_pylist()), pa.string())
            columns[name] = pa.DictionaryArray.from_arrays(columns[name].indices, labels)
        pa.csv.write_csv(pa.table(columns), sink, pa.csv.WriteOptions(include_header=False))
    return memoryview(sink.getvalue())


def write_folder(
    folder: Path, fit: TableFit, exports: Mapping[str, bytes | memoryview], mode: int
) -> None:
    """Replace any earlier fit whole, and remove its report; or fail, and leave it whole.

    The files that hold rows of the table have at most this `mode`.
    """
    frames = {name: table(fit) for name, table in _TABLES.items()}
    further = {**{k: frame_to_csv(x).encode() for k, x in frames.items() if len(x)}, **exports}
    contents: dict[Path, bytes | memoryview] = {
        folder / _ESTIMATES: encode(fit.table),
        folder / "effects.csv": frame_to_csv(fit.effects()).encode(),
        folder / "covariates.csv": frame_to_csv(fit.covariates()).encode(),
        folder / "intervals.csv": frame_to_csv(fit.intervals()).encode(),
        folder / "summaries.csv": frame_to_csv(fit.summaries()).encode(),
        **{folder / name: content for name, content in further.items()},
    }
    if fit.record.get("residual_checks") is not None:
        contents[folder / _RESIDUALS] = encode(fit.residuals)
        if len(fit.residuals) <= MAX_CSV_RESIDUALS:
            contents[folder / _RESIDUALS_CSV] = _residuals_csv(fit.residuals)
    checksums = {x.name: zlib.crc32(contents[x]) for x in contents if x.suffix == ".parquet"}
    record = {
        "format": records.FORMAT,
        **fit.record,
        "files": list(further),
        "checksums": checksums,
    }
    # The record comes first, as it marks the other files as a fit's own.
    contents = {folder / RECORD: records.encoded(record), **contents}
    obsolete = {folder / k for k in (_RESIDUALS, _RESIDUALS_CSV, *FURTHER_FILES)} - contents.keys()
    confirm_held(folder)
    modes = {folder / name: mode for name in _WITH_ROWS}
    replace_together(contents, [*document_files(folder / "report"), *obsolete], modes)


def read_record(folder: Path) -> dict[str, Any]:
    record: dict[str, Any] = records.read(folder / RECORD, schemas.Fit)
    upgrade_estimators(record["estimators"])
    return record


def read_table(folder: Path, record: Mapping[str, Any], name: str, schema: pa.Schema) -> pa.Table:
    """One of a fit's Parquet files. Before format 4, only their pages have checksums."""
    try:
        checksum = zlib.crc32(content := (folder / name).read_bytes())
        if record.get("checksums", {}).get(name, checksum) != checksum:
            raise ValueError
        return upgraded(read_parquet(content), schema).cast(schema)
    except UNREADABLE as error:
        if is_store_failure(error):
            raise
        raise InputError(f"{folder / name} is damaged or missing; fit again.") from None


def _with_linearised_as_main(table: pa.Table, record: Mapping[str, Any]) -> pa.Table:
    """Migrate the estimates of a DLNAM version 1 fit that has a linearised interval.

    Version 1 of DLNAM stored its last-layer interval as the main one, and showed the linearised.
    """
    for name, estimator in record["estimators"].items():
        if (estimator["class"], estimator["version"], estimator["source"]) == ("DLNAM", 1, None):
            rows = table.to_pandas()
            effects = (rows.estimator == name) & (rows.target != "covariate")
            main, linearised = (effects & (rows.interval == k) for k in (MAIN, "linearised"))
            if linearised.any():
                last_layer = rows[main].assign(interval="last_layer")
                numbers = ["se", "lower", "upper"]
                rows.loc[main, numbers] = rows.loc[linearised, numbers].to_numpy()
                table = pa.Table.from_pandas(pd.concat([rows, last_layer]), ESTIMATES, False)
    return table


def read_folder(folder: Path) -> TableFit:
    record = read_record(folder)
    table = _with_linearised_as_main(read_table(folder, record, _ESTIMATES, ESTIMATES), record)
    if not record.get("residual_checks"):
        return TableFit(record, table)
    return TableFit(record, table, read_table(folder, record, _RESIDUALS, RESIDUALS))
