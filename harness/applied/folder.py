"""The folder that `fit` writes."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from analysis.applied import ESTIMATES, MAIN, Applied
from analysis.formats import frame_to_csv
from dgps import InputError
from estimators import Estimate
from estimators.base import Z95
from harness import manifest
from harness.applied.workers import Job
from harness.files import check_writable, write_atomically
from harness.fitting import Outcome
from harness.parts import encode
from harness.scenarios import Points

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
            frames += _rows(estimate, job.covariates[term], level=levels, **labels)
    tables = (pa.Table.from_pandas(f, ESTIMATES, preserve_index=False) for f in frames)
    return pa.concat_tables([ESTIMATES.empty_table(), *(t.cast(ESTIMATES) for t in tables)])


def write_folder(folder: Path, applied: Applied) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    # The record goes first, as it marks the other files as a fit's own.
    text = json.dumps({"format": FORMAT, **applied.record}, indent=1, ensure_ascii=False)
    write_atomically(folder / RECORD, f"{text}\n".encode())
    write_atomically(folder / _ESTIMATES, encode(applied.table))
    views = {
        "effects.csv": applied.effects(),
        "covariates.csv": applied.covariates(),
        "intervals.csv": applied.intervals(),
    }
    for name, frame in views.items():
        write_atomically(folder / name, frame_to_csv(frame).encode())


def _read_record(folder: Path) -> dict[str, Any]:
    try:
        record: dict[str, Any] = json.loads((folder / RECORD).read_text(encoding="utf-8"))
        newer, _ = record["format"] > FORMAT, record["estimators"]
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{folder / RECORD} is damaged, or not lagbench's: {error!r}.") from None
    if newer:
        raise InputError(f"{folder} was written by a later lagbench. Upgrade lagbench.")
    return record


def read_folder(folder: Path) -> Applied:
    record = _read_record(folder)
    try:
        return Applied(record, pq.read_table(folder / _ESTIMATES).cast(ESTIMATES))
    except (OSError, ValueError, pa.ArrowException):
        raise InputError(f"{folder / _ESTIMATES} is damaged or missing; fit again.") from None
