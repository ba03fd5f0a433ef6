"""Fitting a table."""

import json
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import Field

from analysis.fit_report.estimates import PERCENTILES, TableFit
from analysis.fit_report.report import rows_used, terminal, write_fit_report
from dgps import Dataset
from dgps.dataset import used_values
from dgps.settings import InputError, Settings
from dgps.tables.building import Prepared, prepare
from estimators.rbridge.probe import r_status
from harness.execution import progress
from harness.execution.fitting import Outcome
from harness.execution.projection import available_cores
from harness.execution.workers import Job, run_jobs
from harness.spec.chicago import chicago_series
from harness.spec.components import Component
from harness.spec.engines import choose_engines, refusal_as_asked, require_r
from harness.spec.model import FitModel, load_model
from harness.spec.points import covariate_points, exposure_points, model_cautions
from harness.spec.study import components
from harness.storage import fit_folder as folders
from harness.storage.manifest import versions

DEFAULT_ESTIMATORS = ("dlnam", "dlnm-qaic", "dlnm-qbic", "pdlnm", "tdlnm")


class _Options(Settings):
    cpus: int | None = Field(ge=1, le=4096)

    @classmethod
    def owner(cls) -> str:
        return "fit"


@dataclass(frozen=True, eq=False)
class FitResult:
    """The tables are on the link scale. `dropped` counts rows by reason; `failed` gives causes."""

    effects: pd.DataFrame
    covariates: pd.DataFrame
    minimum: pd.DataFrame
    rows: int
    dropped: dict[str, int]
    cautions: list[str]
    diagnostics: dict[str, dict[str, Any]]
    failed: dict[str, str]

    @property
    def exit_status(self) -> int:
        return int(bool(self.failed))


def fit(
    table: str | Path | pd.DataFrame,
    out: str | Path | None = None,
    *,
    model: str | Path | Mapping[str, Any] | None = None,
    outcome: str | None = None,
    exposure: str | Sequence[str] | None = None,
    lags: Any = None,
    reference: Any = None,
    grid: Any = None,
    estimators: str | Sequence[str] | None = None,
    family: str | None = None,
    engine: str | None = None,
    seed: int | None = None,
    offset: str | None = None,
    log_offset: str | None = None,
    date: str | None = None,
    group: str | None = None,
    step: str | None = None,
    gaps: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    missing: Sequence[str] | None = None,
    cpus: int | None = None,
    report: bool = True,
    quiet: bool = False,
) -> FitResult:
    """Fit a table, or "chicago", and write the effects and their report to `out` if it is given.

    `model` is a TOML file, a built-in's name or a dict of the same keys; other arguments override
    it. `lags`, `reference` and `grid` each take one value, or one for each exposure. Bad input
    raises `InputError` before anything is fitted or written.
    """
    options = {key: value for key, value in locals().items() if key in _MODEL_OPTIONS}
    cores = _Options(cpus=cpus).cpus or available_cores()
    say = (lambda *lines: None) if quiet else progress.say
    built_in = isinstance(table, str) and table == "chicago" and not Path(table).is_file()
    spec, home = load_model("chicago" if built_in and model is None else model, options)
    chosen = components("estimator", spec.estimators or DEFAULT_ESTIMATORS, spec.estimator, home)
    folder = None if out is None else Path(out).expanduser()
    if folder:
        folders.check_folder(folder, table)
    title = Path(table).name if isinstance(table, str | Path) else "a DataFrame"
    if built_in:
        table, source = chicago_series()
        title = f"the Chicago series, from {source}"

    prepared = prepare(table, spec)
    data = prepared.data
    exposures, cautions = exposure_points(data, spec)
    able, refusals = _able(chosen, data, spec.engine, asked=spec.estimators is not None)
    able, line = choose_engines(able, spec.engine, {}, lambda: [r_status()])
    require_r(able, r_status)
    job = Job(data, exposures, covariate_points(data), spec.seed)
    cautions = [*prepared.cautions, *cautions, *refusals, *model_cautions(data, spec)]
    record = _record(title, spec, prepared, job, cautions)
    say(*prepared.notes, rows_used(record), *filter(None, [line]))
    say(*(f"warning: {caution}" for caution in record["cautions"]))

    outcomes = {}
    with closing(run_jobs(job, able, cores)) as finished:
        for name, result in finished:
            outcomes[name] = result
            ending = f"failed: {result.error}" if result.error else f"took {result.seconds:.1f} s."
            say(f"{name} {ending}", *(f"warning: {name}: {text}" for text in result.warnings))
    outcomes = {item.name: outcomes[item.name] for item in able}
    record["estimators"] = {item.name: _describe(item, outcomes[item.name]) for item in able}
    if any(item.engine == "r" for item in able):
        record["versions"]["R"] = r_status().packages["base"]
    applied = TableFit(record, folders.tabulate(job, outcomes))

    # With nothing to show, an earlier fit in the folder is worth more than this one.
    if folder and applied.estimators:
        folders.write_folder(folder, applied)
        written = [f"Effects: {folder / 'effects.csv'}"]
        if report or (folder / "report").exists():
            written.append(f"Report: {write_fit_report(applied, folder / 'report')}")
        if not quiet:
            print("\n".join(["", terminal(applied), *written]))
    elif folder and (folder / folders.RECORD).exists():
        say(f"No estimator succeeded, so {folder} still holds the earlier fit.")
    return FitResult(
        applied.effects(),
        applied.covariates(),
        applied.minimum(),
        data.n,
        prepared.dropped,
        record["cautions"],
        {name: item["diagnostics"] for name, item in record["estimators"].items()},
        {name: result.error for name, result in outcomes.items() if result.error},
    )


_MODEL_OPTIONS = {*FitModel.model_fields, "lags", "reference", "grid"}


def _able(
    chosen: Sequence[Component], data: Dataset, engine: str, asked: bool
) -> tuple[list[Component], list[str]]:
    """An estimator that was `asked` for by name must fit; a default one may stand down."""
    reasons = {item.name: refusal_as_asked(item, engine, data) for item in chosen}
    refusals = [
        f"{', '.join(repr(name) for name in reasons if reasons[name] == why)} cannot fit these "
        f"data: {why}."
        for why in dict.fromkeys(filter(None, reasons.values()))
    ]
    if refusals and (asked or all(reasons.values())):
        raise InputError("\n".join(refusals))
    able = [item for item in chosen if not reasons[item.name]]
    return able, [f"Left out: {text}" for text in refusals]


def _record(
    title: str, spec: FitModel, prepared: Prepared, job: Job, cautions: list[str]
) -> dict[str, Any]:
    exposures = {
        name: {
            "reference": points.reference,
            "lags": [points.lags[0], points.lags[-1]],
            "percentiles": np.percentile(
                used_values(job.data.exposures[name]), PERCENTILES
            ).tolist(),
        }
        for name, points in job.exposures.items()
    }
    return {
        "table": title,
        "model": spec.model_dump(mode="json", exclude_none=True),
        "rows_read": prepared.rows_read,
        "rows": job.data.n,
        "dropped": prepared.dropped,
        "notes": prepared.notes,
        "cautions": cautions,
        "exposures": exposures,
        "covariates": {name: {"reference": p.reference} for name, p in job.covariates.items()},
        "versions": versions(),
    }


def _describe(component: Component, outcome: Outcome) -> dict[str, Any]:
    return component.describe() | {
        "status": outcome.status.value,
        "seconds": outcome.seconds,
        "warnings": outcome.warnings,
        "error": outcome.error,
        "traceback": outcome.traceback,
        "diagnostics": json.loads(outcome.diagnostics or "{}"),
    }
