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
from analysis.measures.spline_df import AUTO_DF
from cluster import connection
from dgps.dataset import used_values
from dgps.tables.building import Prepared
from estimators.rbridge.probe import r_status
from harness.questions.tabulating import Tabulating
from harness.runs.table_run import TableRun
from harness.scheduling.session import Resources, Session
from harness.spec.engines import beyond_r, choose_engines, require_r
from harness.spec.model import FitModel
from harness.spec.points import covariate_points, exposure_points, model_cautions, shared_out_df
from harness.spec.table_input import MODEL_OPTIONS, able_to_fit, read_table_and_model
from harness.storage.fit_folder import check_folder
from harness.storage.location import on_disk
from harness.storage.lock import locked
from harness.storage.manifest import versions

DEFAULT_ESTIMATORS = ("dlnam", "dlnm-qaic", "dlnm-qbic", "pdlnm", "tdlnm")


@dataclass(frozen=True, eq=False)
class FitResult:
    """What a call of `fit` found. All tables but `summaries` are on the link scale.

    Attributes
    ----------
    effects : DataFrame
        The rows of effects.csv: each estimator's cumulative curve and surface, with 95% limits. The
        column `group` is null for the overall effect, and `outcome` where there is only one.
    covariates : DataFrame
        The rows of covariates.csv.
    minimum : DataFrame
        The grid value with the lowest cumulative effect, and the effect there.
    rows : int
        The number of rows that were used.
    dropped : dict of str to int
        The number of rows that were left out, by reason.
    cautions : list of str
        What a reader should know about the data and the model.
    diagnostics : dict of str to dict
        Each estimator's own numbers, such as its dispersion.
    failed : dict of str to str
        The cause, for each estimator that has no results.
    summaries : DataFrame
        The rows of summaries.csv: the minimum-risk exposure, effects against it, and
        attributable fractions and numbers.
    exit_status : int
        1 if an estimator failed, and otherwise 0.

    Examples
    --------
    >>> import harness, numpy as np, pandas as pd
    >>> rng = np.random.default_rng(1)
    >>> table = pd.DataFrame({"temp": rng.uniform(0, 30, 2000)})
    >>> table["deaths"] = rng.poisson(500 * np.exp(0.002 * (table.temp - 18) ** 2))
    >>> model = {"outcome": "deaths", "exposure": "temp", "lags": "0:3", "engine": "native"}
    >>> found = harness.fit(table, **model, estimators="dlnm", quiet=True)
    >>> found.rows, found.dropped
    (1997, {"an incomplete history of 'temp'": 3})
    """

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
    outcome: str | Sequence[str] | None = None,
    exposure: str | Sequence[str] | None = None,
    lags: Any = None,
    reference: Any = None,
    grid: Any = None,
    estimators: Any = None,
    family: str | None = None,
    engine: str | None = None,
    seed: int | None = None,
    offset: str | None = None,
    log_offset: str | None = None,
    date: str | None = None,
    group: str | None = None,
    strata: str | Sequence[str] | None = None,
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
    """Fit the estimators to a table of your own, and give their effects and summaries.

    Parameters
    ----------
    table : str, Path or DataFrame
        A CSV, Parquet or Excel file, a DataFrame, or "chicago".
    out : str or Path, optional
        A folder for the results. Estimators that it holds for the same data and model are not
        fitted again; any other earlier fit is replaced.
    model : str, Path or mapping, optional
        A TOML file, "chicago", or a dict of the same keys. Covariates and estimators' settings go
        here. The arguments from `outcome` to `percentiles` override its keys.
    outcome : str or sequence of str, optional
        The outcome's column; or several, in a list or between commas.
    exposure : str or sequence of str, optional
        The exposures' columns.
    lags : str or range, optional
        Such as "0:21", with both ends included. This and the next two take one value for all
        exposures, a sequence with one for each, or a mapping from their names.
    reference : float or "minimum", optional
        The value that effects are against; by default the median.
    grid : str, optional
        Where effects are given, such as "0:40:0.5"; by default the data's range.
    estimators : str, list or dict, optional
        Names, paths of plug-ins or objects, as in `run`.
        By default the five main ones, less any that cannot fit the data.
    family : {"quasipoisson", "poisson", "bernoulli", "gaussian"}, optional
        The outcome's family; by default the first.
    engine : {"auto", "r", "native"}, optional
        The implementation of the estimators that have two.
    seed : int, optional
        The source of all randomness, 1 by default.
    offset, log_offset : str, optional
        A column on the link scale; or one of sizes, such as populations, whose log is the offset.
    date : str, optional
        The dates' column. By default it is found, and "" says that there is none.
    group : str, optional
        A column that tells several series apart, so that lags never cross them. Estimators that
        give effects for each group report those too.
    strata : str or sequence of str, optional
        Columns, or parts of the date such as "year,month,weekday". Rows are compared only within
        each combination of these and the group.
    step : {"hour", "day", "week", "month", "year"}, optional
        The length of a lag; by default the dates' usual spacing.
    gaps : {"calendar", "close"}, optional
        Lag by the calendar (the default), or drop incomplete rows and lag what is left.
    date_order : {"dmy", "mdy", "ymd"}, optional
        How to read dates such as 01/02/03.
    decimal : {".", ","}, optional
        The decimal mark, where the file leaves it in doubt.
    encoding, sheet : str, optional
        A text file's encoding; an Excel file's sheet.
    missing : sequence of str, optional
        The marks of a missing value, in place of the usual ones.
    percentiles : sequence of float, optional
        Where effects against the minimum are given; by default 1, 10, 90 and 99.
    cpus : int, optional
        Estimators to fit at a time; by default one for each core.
    gpus : int, optional
        GPUs to use, through a private Ray. Without this or `address`, Ray is not started.
    address : str, optional
        A Ray cluster to attach to: "auto" or "HOST:PORT".
    wait_for_nodes : float, default 120
        Seconds to wait on a cluster for a kind of node that some fits need.
    timeout : float, optional
        Seconds that one estimator may take; by default there is no limit.
    gpu_fraction : float, optional
        The share of a GPU that a task takes, 0.25 by default; 0 keeps all fits on CPUs.
    report : bool, default True
        Write `report/` in `out`.
    quiet : bool, default False
        Print nothing.

    Returns
    -------
    FitResult
        The tables. Estimators that failed are named there, and not raised.

    Raises
    ------
    InputError, ClusterError
        For bad input, before anything is fitted or written.
    KeyboardInterrupt
        On Ctrl-C or SIGTERM, once the estimators that have finished are saved.

    Examples
    --------
    >>> import harness, numpy as np, pandas as pd
    >>> rng = np.random.default_rng(1)
    >>> table = pd.DataFrame({"temp": rng.uniform(0, 30, 2000)})
    >>> table["deaths"] = rng.poisson(500 * np.exp(0.002 * (table.temp - 18) ** 2))
    >>> model = {"outcome": "deaths", "exposure": "temp", "lags": "0:3", "engine": "native"}
    >>> found = harness.fit(table, **model, estimators="dlnm", quiet=True)
    >>> round(found.summaries.query("quantity == 'minimum'").estimate.item())
    18
    """
    options = {key: value for key, value in locals().items() if key in MODEL_OPTIONS}
    resources = Resources(cpus=cpus, gpus=gpus, address=address, wait_for_nodes=wait_for_nodes)
    session = Session(resources, quiet, use_ray=bool(address or gpus))
    if out is not None:
        out = on_disk(out, "fit")
        if address:
            connection.check_lasting(out)
        check_folder(out, table)
    title, spec, _, chosen, prepared, auto_df = read_table_and_model(
        table, model, options, DEFAULT_ESTIMATORS
    )
    data = prepared.data
    exposures, cautions = exposure_points(data, spec)
    at_minimum = tuple(name for name in exposures if spec.exposure[name].reference == "minimum")
    question = Tabulating(
        exposures, covariate_points(data), tuple(spec.percentiles), at_minimum, prepared.onward
    )
    able, refusals = able_to_fit(chosen, data, spec.engine, asked=spec.estimators is not None)
    merged = [item.name for item in able if item.settings.get("fit_groups") == "merged"]
    cautions = [*prepared.cautions, *cautions, *refusals, *model_cautions(data, spec, merged)]
    cautions += shared_out_df(data) if len(merged) < len(able) else []
    cautions += [text for item in able for text in item.cautions()]
    with session:
        if address:
            session.connect()
        native = dict.fromkeys(beyond_r(able, data), "native")
        able, line = choose_engines(able, spec.engine, native, session.coming_machines)
        if not address:
            require_r(able, r_status)
        record = _record(title, spec, prepared, question, cautions) | {
            **({AUTO_DF: auto_df} if auto_df else {}),
            "estimators": {item.name: item.describe() for item in able},
            "versions": versions([item.build().needs() for item in able], session.machines),
        }
        folder = out or Path(session.enter_context(TemporaryDirectory(prefix="lagbench-")))
        session.enter_context(locked(folder, session.say))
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
        "outcomes": list(prepared.data.outcomes or ()),
        "covariates": {name: {"reference": p.reference} for name, p in question.covariates.items()},
    }
