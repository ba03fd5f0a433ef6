"""The folder that `fit` writes."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from analysis.fit_report.estimates import ESTIMATES, MAIN, TableFit
from analysis.render.document import document_files
from analysis.render.formats import frame_to_csv
from dgps import InputError
from estimators import Estimate
from estimators.base import Z95
from harness.execution.fitting import Outcome
from harness.execution.workers import Job
from harness.spec.scenarios import Points
from harness.storage import manifest
from harness.storage.files import check_writable, replace_together
from harness.storage.parts import encode

FORMAT = 1
RECORD = "fit.json"

_ESTIMATES = "estimates.parquet"
_WRITTEN = (_ESTIMATES, "effects.csv", "covariates.csv", "intervals.csv", "report")


def check_folder(folder: Path, table: object) -> None:
    """A fit may replace an earlier fit, and nothing else."""
    check_writable(folder)
    if (folder / manifest.NAME).exists():
        raise InputError(f"{folder} holds a study; choose another --out.")
    if (folder / RECORD).exists():
        _read_record(folder)
    for path in (folder / name for name in _WRITTEN):
        is_input = isinstance(table, str | Path) and Path(table).resolve() == path.resolve()
        if path.exists() and (is_input or not (folder / RECORD).exists()):
            raise InputError(f"{path} exists and would be overwritten; choose another --out.")


def _rows(estimate: Estimate, points: Points, **labels: Any) -> Iterator[pd.DataFrame]:
    by_lag = estimate.value.ndim == 2
    where = {
        "value": np.repeat(points.grid, len(points.lags)) if by_lag else points.grid,
        "lag": np.tile(points.lags, len(points.grid)) if by_lag else np.nan,
        "estimate": estimate.value.ravel(),
    }
    for name, limits in {MAIN: (estimate.lower, estimate.upper), **estimate.intervals}.items():
        lower, upper = (limit.ravel() for limit in limits)
        if name == MAIN:
            se = np.nan if estimate.se is None else estimate.se.ravel()
        else:
            symmetric = np.allclose((lower + upper) / 2, where["estimate"], rtol=0, atol=1e-9)
            se = (upper - lower) / (2 * Z95) if symmetric else np.nan
        yield pd.DataFrame(
            labels | where | {"interval": name, "se": se, "lower": lower, "upper": upper}
        )


def tabulate(job: Job, outcomes: Mapping[str, Outcome]) -> pa.Table:
    frames: list[pd.DataFrame] = []
    for estimator, outcome in outcomes.items():
        for term, effects in outcome.effects.items():
            labels = {"estimator": estimator, "term": term, "level": None}
            for target in ("cumulative", "surface"):
                estimate = getattr(effects, target)
                frames += _rows(estimate, job.exposures[term], target=target, **labels)
        for term, estimate in outcome.covariates.items():
            covariate = job.data.covariates[term]
            levels = list(covariate.levels) if covariate.discrete else None
            labels = {"estimator": estimator, "term": term, "target": "covariate"}
            points = job.covariates[term]
            # A column that was dropped as aliased has no estimate, which is not one of zero.
            known = (estimate.lower != 0) | (estimate.upper != 0)
            known |= known.any() & (points.grid == points.reference)
            frames += (rows[known] for rows in _rows(estimate, points, level=levels, **labels))
    tables = (pa.Table.from_pandas(f, ESTIMATES, preserve_index=False) for f in frames)
    return pa.concat_tables([ESTIMATES.empty_table(), *(t.cast(ESTIMATES) for t in tables)])


def write_folder(folder: Path, applied: TableFit) -> None:
    """Replace any earlier fit whole, and remove its report; or fail, and leave it whole."""
    folder.mkdir(parents=True, exist_ok=True)
    text = json.dumps({"format": FORMAT, **applied.record}, indent=1, ensure_ascii=False)
    # The record comes first, as it marks the other files as a fit's own.
    contents: dict[Path, bytes | memoryview] = {
        folder / RECORD: f"{text}\n".encode(),
        folder / _ESTIMATES: encode(applied.table),
        folder / "effects.csv": frame_to_csv(applied.effects()).encode(),
        folder / "covariates.csv": frame_to_csv(applied.covariates()).encode(),
        folder / "intervals.csv": frame_to_csv(applied.intervals()).encode(),
    }
    replace_together(contents, document_files(folder / "report"))


def _read_record(folder: Path) -> dict[str, Any]:
    try:
        record: dict[str, Any] = json.loads((folder / RECORD).read_text(encoding="utf-8"))
        newer, _ = record["format"] > FORMAT, record["estimators"]
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{folder / RECORD} is damaged, or not lagbench's: {error!r}.") from None
    if newer:
        raise InputError(f"{folder} was written by a later lagbench. Upgrade lagbench.")
    return record


def _with_linearised_as_main(table: pa.Table, record: Mapping[str, Any]) -> pa.Table:
    """Version 1 of DLNAM stored its last-layer interval as the main one, and showed the other."""
    for name, item in record["estimators"].items():
        if (item["class"], item["version"], item["source"]) == ("DLNAM", 1, None):
            rows = table.to_pandas()
            own = (rows.estimator == name) & (rows.target != "covariate")
            main, shown = (own & (rows.interval == k) for k in (MAIN, "linearised"))
            if shown.any():
                old, numbers = rows[main].assign(interval="last_layer"), ["se", "lower", "upper"]
                rows.loc[main, numbers] = rows.loc[shown, numbers].to_numpy()
                table = pa.Table.from_pandas(pd.concat([rows, old]), ESTIMATES, False)
    return table


def read_folder(folder: Path) -> TableFit:
    record = _read_record(folder)
    try:
        table = pq.read_table(folder / _ESTIMATES).cast(ESTIMATES)
        return TableFit(record, _with_linearised_as_main(table, record))
    except (OSError, ValueError, pa.ArrowException):
        raise InputError(f"{folder / _ESTIMATES} is damaged or missing; fit again.") from None
