"""`lagbench fit`: the estimators on a user's table, by the steps that a study uses."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from analysis.fit_report.estimates import PERCENTILES
from analysis.fit_report.report import rows_used, terminal, write_fit_report
from cluster import connection
from dgps import Dataset, InputError
from dgps.dataset import used_values
from dgps.tables.building import Prepared, prepare
from estimators.rbridge.probe import r_status
from harness.execution.session import Resources, Session
from harness.execution.table_run import TableRun
from harness.execution.tabulating import Tabulating
from harness.spec.chicago import chicago_series
from harness.spec.components import Component
from harness.spec.engines import choose_engines, refusal_as_asked, require_r
from harness.spec.model import FitModel, load_model
from harness.spec.points import covariate_points, exposure_points, model_cautions
from harness.spec.study import components
from harness.storage.fit_folder import check_folder
from harness.storage.lock import locked
from harness.storage.manifest import versions

DEFAULT_ESTIMATORS = ("dlnam", "dlnm-qaic", "dlnm-qbic", "pdlnm", "tdlnm")
_MODEL_OPTIONS = {*FitModel.model_fields, "lags", "reference", "grid"}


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
    summaries: pd.DataFrame = field(default_factory=pd.DataFrame)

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
    percentiles: Sequence[float] | None = None,
    cpus: int | None = None,
    gpus: int | None = None,
    address: str | None = None,
    wait_for_nodes: float = 120.0,
    timeout: float | None = None,
    gpu_fraction: float | None = None,
    report: bool = True,
    quiet: bool = False,
) -> FitResult:
    """Fit."""
    options = {key: value for key, value in locals().items() if key in _MODEL_OPTIONS}
    resources = Resources(cpus=cpus, gpus=gpus, address=address, wait_for_nodes=wait_for_nodes)
    session = Session(resources, quiet, use_ray=bool(address or gpus))
    built_in = isinstance(table, str) and table == "chicago" and not Path(table).is_file()
    spec, home = load_model("chicago" if built_in and model is None else model, options)
    chosen = components("estimator", spec.estimators or DEFAULT_ESTIMATORS, spec.estimator, home)
    if out is not None:
        out = Path(out).expanduser()
        if address:
            connection.check_lasting(out)
        check_folder(out, table)
    title = Path(table).name if isinstance(table, str | Path) else "a DataFrame"
    if built_in:
        table, source = chicago_series()
        title = f"the Chicago series, from {source}"

    prepared = prepare(table, spec)
    data = prepared.data
    exposures, cautions = exposure_points(data, spec)
    at_minimum = tuple(name for name in exposures if spec.exposure[name].reference == "minimum")
    question = Tabulating(
        exposures, covariate_points(data), tuple(spec.percentiles), at_minimum, prepared.onward
    )
    able, refusals = _able(chosen, data, spec.engine, asked=spec.estimators is not None)
    cautions = [*prepared.cautions, *cautions, *refusals, *model_cautions(data, spec)]
    with session:
        if address:
            session.connect()
        able, line = choose_engines(able, spec.engine, {}, session.machines)
        if not address:
            require_r(able, r_status)
        record = _record(title, spec, prepared, question, cautions) | {
            "estimators": {item.name: item.describe() for item in able},
            "versions": versions([item.build().needs() for item in able], session.machines),
        }
        folder = out or Path(session.enter_context(TemporaryDirectory(prefix="lagbench-")))
        session.enter_context(locked(folder))
        session.say(*prepared.notes, rows_used(record), *filter(None, [line]))
        session.say(*(f"warning: {caution}" for caution in cautions))
        table_run = TableRun(folder, record, session, publishes=out is not None)
        found = table_run.run(data, question, able, spec)
        if out and found.estimators:
            written = [f"Effects: {out / 'effects.csv'}", f"Summaries: {out / 'summaries.csv'}"]
            if report or (out / "report").exists():
                written.append(f"Report: {write_fit_report(found, out / 'report')}")
            if not quiet:
                print("\n".join(["", terminal(found), *written]))
    described = found.record["estimators"]
    return FitResult(
        found.effects(),
        found.covariates(),
        found.minimum(),
        data.n,
        prepared.dropped,
        cautions,
        {name: item["diagnostics"] for name, item in described.items()},
        {name: item["error"] for name, item in described.items() if item["error"]},
        found.summaries(),
    )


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
    title: str, spec: FitModel, prepared: Prepared, question: Tabulating, cautions: list[str]
) -> dict[str, Any]:
    exposures = {
        name: {
            "reference": "minimum" if name in question.at_minimum else points.reference,
            "lags": [points.lags[0], points.lags[-1]],
            "percentiles": np.percentile(
                used_values(prepared.data.exposures[name]), PERCENTILES
            ).tolist(),
        }
        for name, points in question.exposures.items()
    }
    return {
        "table": title,
        "model": spec.model_dump(mode="json", exclude_none=True),
        "rows_read": prepared.rows_read,
        "rows": prepared.data.n,
        "dropped": prepared.dropped,
        "notes": prepared.notes,
        "cautions": cautions,
        "exposures": exposures,
        "covariates": {name: {"reference": p.reference} for name, p in question.covariates.items()},
    }
