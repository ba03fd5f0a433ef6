"""`lagbench fit`: the estimators on a user's table.

`fit` composes `read_table_and_model`, `set_up_fit`, `run_estimators`, `publish` and `fit_result`.
To fit several models to one table, repeat those steps in one session, with a folder for each model.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from inspect import signature
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from analysis.fit_report.cautions import result_cautions, unchecked_notes
from analysis.fit_report.estimates import TableFit
from analysis.fit_report.terminal import rows_used, terminal
from cluster import connection
from dgps.settings import InputError, unknown
from estimators.rbridge.probe import r_status
from harness.commands.fit_setup import FitSetup, describe, set_up_fit
from harness.runs.table_run import TableRun
from harness.scheduling.session import Resources, Session
from harness.spec import stated_model
from harness.spec.engines import choose_engines, refused_by_r, require_r
from harness.spec.table_input import MODEL_OPTIONS, read_table_and_model
from harness.storage import guard
from harness.storage.files import mode_for_rows
from harness.storage.fit_folder import Output, stored_in_r
from harness.storage.location import on_disk
from harness.storage.manifest import versions

DEFAULT_ESTIMATORS = ("stacked", "dlnam", "dlnm")
"""The first gives the result, and the others are checks on it."""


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
        What a reader should know about the data and the model; then what the results show, such as
        serial correlation or an outbreak, and whose residuals could not be checked.
    diagnostics : dict of str to dict
        Each estimator's own numbers, such as its dispersion.
    failed : dict of str to str
        The cause, for each estimator that has no results.
    summaries : DataFrame
        The rows of summaries.csv: the minimum-risk exposure, effects against it, and
        attributable fractions and numbers.
    residuals : DataFrame
        The rows of residuals.csv: each estimator's observed and fitted values, and its Pearson
        residuals.
    lag_curves : DataFrame
        The rows of lag_curves.csv: the effect at each lag of a few chosen values.
    modification : DataFrame
        The rows of modification.csv: curves at a modifier's or a predictor's levels, and their
        ratios.
    tests : DataFrame
        The rows of tests.csv: tests of effect modification, and of heterogeneity between groups.
    exit_status : int
        1 if an estimator failed, and otherwise 0.

    Examples
    --------
    >>> import harness, numpy as np, pandas as pd
    >>> rng = np.random.default_rng(1)
    >>> table = pd.DataFrame({"temp": rng.uniform(0, 30, 2000)})
    >>> table["deaths"] = rng.poisson(500 * np.exp(0.002 * (table.temp - 18) ** 2))
    >>> model = {"outcome": "deaths", "exposure": "temp", "lags": "0:3", "engine": "native"}
    >>> result = harness.fit(table, **model, estimators="dlnm", quiet=True)
    >>> result.rows, result.dropped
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
    residuals: pd.DataFrame = field(default_factory=pd.DataFrame)
    lag_curves: pd.DataFrame = field(default_factory=pd.DataFrame)
    modification: pd.DataFrame = field(default_factory=pd.DataFrame)
    tests: pd.DataFrame = field(default_factory=pd.DataFrame)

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
    increment: Any = None,
    transform: Any = None,
    estimators: Any = None,
    family: str | None = None,
    noise: str | None = None,
    engine: str | None = None,
    seed: int | None = None,
    offset: str | None = None,
    log_offset: str | None = None,
    date: str | Sequence[str] | None = None,
    group: str | Sequence[str] | None = None,
    sum_over: str | Sequence[str] | None = None,
    strata: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    exclude: str | Sequence[str] | None = None,
    modifier: str | Mapping[str, Any] | None = None,
    places: str | Sequence[str] | None = None,
    join: str | Path | pd.DataFrame | None = None,
    join_date: str | None = None,
    join_shift: int | None = None,
    line_list: bool | None = None,
    zeros: str | None = None,
    running_total: bool | None = None,
    step: str | None = None,
    gaps: str | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    missing: Sequence[str] | None = None,
    as_is: str | Sequence[str] | None = None,
    percentiles: Sequence[float] | None = None,
    cpus: int | None = None,
    gpus: int | None = None,
    address: str | None = None,
    wait_for_nodes: float = 120.0,
    timeout: float | None = None,
    gpu_fraction: float | None = None,
    replace: bool = False,
    report: bool = True,
    quiet: bool = False,
) -> FitResult:
    """Fit the estimators to a table of your own, and give their effects and summaries.

    Parameters
    ----------
    table : str, Path or DataFrame
        A CSV, Parquet, Excel, Stata, SAS, SPSS or R file, which may be compressed; a DataFrame; or
        "chicago".
    out : str or Path, optional
        A folder for the results. Estimators that it holds for the same data and model stay, and are
        not fitted again. A fit of other data, or with another model or settings, is refused.
    model : str, Path or mapping, optional
        A TOML file, a dict of the same keys, or a ready-made one: "multi-country", "summer",
        "time-stratified" or "chicago". Covariates and estimators' settings go here. The arguments
        from `outcome` to `percentiles` override its keys. Unless it has the key "covariate", a
        dated series is adjusted for its season, a slow drift, and its weekday and hour.
    outcome : str or sequence of str, optional
        The outcome's column; or several, in a list or between commas.
    exposure : str or sequence of str, optional
        The exposures' columns.
    lags : str or range, optional
        Such as "0:21", with both ends included. This and the next four take one value for all
        exposures, a sequence with one for each, or a mapping from their names.
    reference : float or "minimum", optional
        The value that effects are against; by default the minimum, or an indicator's lower value.
    grid : str, optional
        Where effects are given, such as "0:40:0.5"; by default the data's range.
    increment : float, optional
        The increase that a linear effect is given for; by default a power of ten.
    transform : {"log", "log1p", "sqrt", "none"}, optional
        The scale on which an exposure is fitted; by default, a very skewed one is transformed.
        Effects are given at its original values.
    estimators : str, list or dict, optional
        Names, paths of plug-ins or objects, as in `run`.
        By default `stacked`, with `dlnam` and `dlnm` as checks; with a modifier, `dlnm`.
    family : str, optional
        "quasipoisson" (the default), "poisson", "negative-binomial", "bernoulli", "gaussian", or
        "conditional-logistic" for matched sets, which are the `strata`.
    noise : {"auto", "independent", "serial"}, optional
        "serial" adds a latent autoregression to the model of every estimator. "auto", the default,
        does so where the rows are a series, for each estimator that can take it.
    engine : {"auto", "r", "native"}, optional
        The implementation of the estimators that have two. "auto", the default, is native, but for
        estimators that `out` already holds from R.
    seed : int, optional
        The source of all randomness, 1 by default.
    offset, log_offset : str, optional
        A column on the link scale; or one of sizes, such as populations, whose log is the offset.
    date : str or sequence of str, optional
        The dates' column, or several such as "year,month,day". By default they are found, and ""
        says that there are none.
    group : str or sequence of str, optional
        The column, or several, that tell series apart, so that lags never cross them. Each has its
        own level. Estimators that give effects for each group report those too.
    sum_over : str or sequence of str, optional
        Columns such as "sex,age". The rows that differ only in these are added up.
    strata : str or sequence of str, optional
        Columns, or parts of the date such as "year,month,weekday". Rows are compared only within
        each combination of these and the group.
    where : mapping, optional
        The values to keep of columns or parts of the date, such as {"month": [6, 7, 8]}.
    exclude : str or sequence of str, optional
        Dates whose outcomes are left out, such as "2020-03-01:2020-06-30", "2020-03:" or "2020".
    modifier : str or mapping, optional
        A column, or "time", with which the effects vary; or the keys of a model's [modifier].
    places : str or sequence of str, optional
        Those of a wide table to stack as the `group`; by default all that have an outcome column.
    join : str, Path or DataFrame, optional
        A second table, such as the weather, which is joined by date and group.
    join_date : str, optional
        Its dates' column, if that is not found.
    join_shift : int, optional
        Days to add to its dates, as where it dates its weeks by another day.
    line_list : bool, optional
        Each row is one case. They are counted in the steps of `join`, as the `outcome`.
    zeros : {"absent", "blank", "both"}, optional
        Count as 0 the dates that only `join` has, the blank cells of the outcome, or both.
    running_total : bool, optional
        The outcome is cumulative, and its differences are fitted.
    step : {"hour", "day", "week", "month", "year"}, optional
        The length of a lag; by default the dates' usual spacing.
    gaps : {"calendar", "close"}, optional
        Lag by the calendar (the default), or drop incomplete rows and lag what is left.
    date_order : {"dmy", "mdy", "ymd"}, optional
        How to read dates such as 01/02/03.
    timezone : str, optional
        The place's zone, such as "Europe/Madrid", for times in UTC or for local hours.
    delimiter, decimal : str, optional
        A text file's delimiter, and its decimal mark, where it leaves them in doubt.
    encoding, sheet : str, optional
        A text file's encoding; a workbook's sheet, an R file's data frame or an archive's file.
    missing : sequence of str, optional
        The marks of a missing value, in place of the usual ones. "temp=-999" adds one for that
        column alone.
    as_is : str or sequence of str, optional
        Columns whose values are right, though they would be refused or left out.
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
        The share of a GPU that a task takes, 1 by default; 0 keeps all fits on CPUs.
    replace : bool, default False
        Replace what would be refused in `out`, once every estimator has its new fit.
    report : bool, default True
        Write `report/` in `out`.
    quiet : bool, default False
        Print nothing.

    Returns
    -------
    FitResult
        The tables of the estimators that were asked for. Any that failed are named, and not raised.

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
    >>> result = harness.fit(table, **model, estimators="dlnm", quiet=True)
    >>> round(result.summaries.query("quantity == 'minimum'").estimate.item())
    18
    """
    options = {key: value for key, value in locals().items() if key in MODEL_OPTIONS}
    resources = Resources(cpus=cpus, gpus=gpus, address=address, wait_for_nodes=wait_for_nodes)
    session = Session(resources, quiet, use_ray=bool(address or gpus))
    folder = None if out is None else checked_folder(out, "fit", address)
    if folder:
        guard.check(folder, guard.FIT, [table, join])
    inputs = read_table_and_model(table, model, options, DEFAULT_ESTIMATORS)
    setup = set_up_fit(inputs, exports=folder is not None)
    with session:
        table_fit, whole = run_estimators(setup, table, session, folder, replace)
        written = publish(whole, folder, report) if folder and whole and whole.estimators else []
        if not quiet:
            print("\n".join(["", terminal(table_fit), *written]))
    return fit_result(setup, table_fit)


def checked_folder(out: str | Path, command: str, address: str | None) -> Path:
    """Return `out` as a path, or refuse it as no lasting folder on a disk. Writes nothing."""
    folder = on_disk(out, command)
    if address:
        connection.check_outlasts_job(folder)
    return folder


def check_arguments(command: Callable[..., Any], options: Mapping[str, Any]) -> None:
    """Refuse any of a `command`'s further `options` that `fit` does not take."""
    names = (key for f in (fit, command) for key in signature(f).parameters)
    known = [key for key in names if key not in ("options", "replace")]
    for key in options.keys() - set(known):
        raise InputError(f"{command.__name__}: " + unknown("argument", key, known))


def run_estimators(
    setup: FitSetup, table: object, session: Session, out: Path | None, replace: bool
) -> tuple[TableFit, TableFit | None]:
    """Choose the engines, fit the estimators that `out` lacks, and write its tables.

    The `session` must be open, and the folder stays locked until it closes. Without `out`, the fits
    are stored in a temporary folder. The results are those of `TableRun.run`.
    """
    spec, prepared = setup.inputs.spec, setup.inputs.prepared
    if session.resources.address:
        session.connect()
    # `auto` is native here, but for the fits that the folder has from R.
    stored = stored_in_r(out) if out else set()
    may_use_r = stored - refused_by_r(setup.estimators, prepared.data) if stored else stored
    native = {method.name: "native" for method in setup.estimators if method.name not in may_use_r}
    estimators, engines_note = choose_engines(
        setup.estimators, spec.engine, native, session.coming_machines
    )
    if not session.resources.address:
        require_r(estimators, r_status)
    record = describe(setup) | {
        "estimators": {method.name: method.describe() for method in estimators},
        "versions": versions([method.build().needs() for method in estimators], session.machines),
    }
    folder = out or Path(session.enter_context(TemporaryDirectory(prefix="lagbench-")))
    session.enter_context(guard.claimed(folder, guard.FIT, session.say))
    table_run = TableRun(folder, record, prepared, setup.question, spec, replace)
    session.say(*prepared.notes, rows_used(record))
    session.say(*(text for method in estimators if session.use_ray for text in method.notes()))
    if engines_note and any(method.engine == "r" for method in estimators):
        session.say(engines_note)
    session.say(*(f"warning: {caution}" for caution in setup.cautions))
    names = [method.name for method in estimators]
    mode = mode_for_rows([table, spec.join], folder)
    output = Output(stated_model.model_file(setup.inputs, out, names), mode) if out else None
    return table_run.run(estimators, session, output)


def publish(table_fit: TableFit, out: Path, report: bool) -> list[str]:
    """Write the report, if it is asked for or `out` has an older one. Returns lines to print."""
    written = [f"Tables, and the model as {stated_model.FILE}: {out}"]
    if report or (out / "report").exists():
        from analysis.fit_report.report import write_fit_report

        written.append(f"Report: {write_fit_report(table_fit, out / 'report')}")
    return written


def fit_result(setup: FitSetup, table_fit: TableFit) -> FitResult:
    prepared, records = setup.inputs.prepared, table_fit.record["estimators"]
    return FitResult(
        effects=table_fit.effects(),
        covariates=table_fit.covariates(),
        minimum=table_fit.minimum(),
        rows=prepared.data.n,
        dropped=prepared.dropped,
        cautions=[*setup.cautions, *result_cautions(table_fit), *unchecked_notes(table_fit)],
        diagnostics={name: record["diagnostics"] for name, record in records.items()},
        failed={name: record["error"] for name, record in records.items() if record["error"]},
        summaries=table_fit.summaries(),
        residuals=table_fit.residuals.to_pandas(date_as_object=False),
        lag_curves=table_fit.lag_curves(),
        modification=table_fit.modification(),
        tests=table_fit.tests(),
    )
