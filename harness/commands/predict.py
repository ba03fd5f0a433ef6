"""`lagbench predict`: a stored fit, applied to another series of its exposures."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, product
from pathlib import Path
from typing import Any, cast, get_args

import numpy as np
import pandas as pd

from analysis.fit_report.prediction import tables
from analysis.fit_report.wording import with_sides_named
from analysis.measures.prediction import Days
from analysis.measures.steps import step_days
from analysis.measures.stored_surface import Beyond
from dgps import Family
from dgps.settings import InputError, first_few, unknown
from dgps.subsets import Subset
from dgps.tables.model import title_of
from dgps.tables.series import AppliedModel, Series, read_series
from harness.commands.predict_notes import cautions_about, notes_about
from harness.commands.predict_units import in_fitted_units
from harness.questions.predicting import Prediction, usual_outcome
from harness.spec.model import listed, wanted_values
from harness.storage import fit_folder, guard, prediction_folder
from harness.storage.files import mode_for_rows
from harness.storage.fit_exports import DRAWS, DRAWS_FILE, StoredDraws, stored_draws
from harness.storage.location import on_disk

MAX_PREDICTIONS, MAX_SUMS = 3_000_000, 20_000


@dataclass(frozen=True, eq=False)
class PredictResult:
    """What a call of `predict` found.

    Attributes
    ----------
    predictions : DataFrame
        The rows of predictions.csv: each day's relative risk, backward and forward, with limits.
    summaries : DataFrame
        The rows of summaries.csv: attributable fractions and numbers, and the shares of the
        exposure beyond the fitted range. `period` and `group` are null for totals.
    notes : list of str
        How the table was read, which outcome was used, and how the curve was extended.
    cautions : list of str
        What makes the figures less sure than their limits say, and what was left out.

    Examples
    --------
    >>> import harness, numpy as np, pandas as pd
    >>> rng = np.random.default_rng(1)
    >>> table = pd.DataFrame({"temp": rng.uniform(0, 30, 500)})
    >>> table["deaths"] = rng.poisson(500 * np.exp(0.002 * (table.temp - 18) ** 2))
    >>> model = {"outcome": "deaths", "exposure": "temp", "lags": "0:3", "estimators": "dlnm"}
    >>> fitted = harness.fit(table, "results/a", **model, report=False, quiet=True)
    >>> result = harness.predict("results/a", pd.DataFrame({"temp": [25, 32]}), quiet=True)
    >>> result.predictions.extrapolated.tolist()
    [False, True]
    """

    predictions: pd.DataFrame
    summaries: pd.DataFrame
    notes: list[str]
    cautions: list[str]


def predict(
    fit: str | Path,
    table: str | Path | pd.DataFrame,
    out: str | Path | None = None,
    *,
    period: str | None = None,
    beyond: str = "linear",
    estimators: str | Sequence[str] | None = None,
    exposure: str | Sequence[str] | None = None,
    column: str | Sequence[str] | None = None,
    date: str | None = None,
    where: Mapping[str, Any] | None = None,
    convert: str | Sequence[str] | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    missing: Sequence[str] | None = None,
    as_is: str | Sequence[str] | None = None,
    replace: bool = False,
    quiet: bool = False,
) -> PredictResult:
    """Apply a stored fit to other exposures, such as a heatwave or a climate scenario.

    Attributable figures use the table's outcome if it has one, and otherwise the fitted table's
    mean for each day of the year.

    Parameters
    ----------
    fit : str or Path
        A folder that `fit` wrote.
    table : str, Path or DataFrame
        The exposures, in the fit's steps of time. It may have the fit's outcome and group too.
    out : str or Path, optional
        A folder for the results. One that holds another prediction is refused.
    period : str, optional
        Also sum by "year", "decade" or "month", or by the labels in a column.
    beyond : {"linear", "constant"}, default "linear"
        Beyond the fitted range, the effect goes on with its last slope, or keeps its last value.
    estimators, exposure : str or sequence of str, optional
        Use only these of the fit's. By default all that have draws are used.
    column : str or sequence of str, optional
        Each exposure's column, if it is not named as in the fit.
    date : str, optional
        The dates' column; by default the fit's, or else it is found.
    where : mapping, optional
        The values to keep, as in `fit`. The fit's own apply too, but for its years.
    convert : str or sequence of str, optional
        Such as "temp=K:C": a temperature's unit in this table, and then in the fit, of C, F and K.
    date_order, timezone, delimiter, decimal, encoding, sheet, missing, as_is : optional
        How this table is written, as in `fit`. `missing` and `timezone` are by default the fit's.
    replace : bool, default False
        Replace that prediction.
    quiet : bool, default False
        Print nothing.

    Returns
    -------
    PredictResult

    Raises
    ------
    InputError
        For bad input, before anything is written.

    Examples
    --------
    >>> import harness, numpy as np, pandas as pd
    >>> rng = np.random.default_rng(1)
    >>> table = pd.DataFrame({"temp": rng.uniform(0, 30, 2000)})
    >>> table["deaths"] = rng.poisson(500 * np.exp(0.002 * (table.temp - 18) ** 2))
    >>> model = {"outcome": "deaths", "exposure": "temp", "lags": "0:3", "estimators": "dlnm"}
    >>> fitted = harness.fit(table, "results/b", **model, reference=18, report=False, quiet=True)
    >>> result = harness.predict("results/b", pd.DataFrame({"temp": [18, 28]}), quiet=True)
    >>> result.predictions.rr_forward.round(1).tolist()
    [1.0, 1.2]
    """
    if beyond not in get_args(Beyond):
        raise InputError("--beyond: " + unknown("way", beyond, get_args(Beyond)))
    folder = None if out is None else on_disk(out, "predict")
    if folder:
        guard.check(folder, guard.PREDICTION, [table])
    record, draws = _read_fit(fitted := on_disk(fit, "predict"))
    names, left_out = _estimators(record, draws, estimators)
    marks = record["model"].get("missing") if missing is None else listed(missing)
    reading = {"date_order": date_order, "decimal": decimal, "encoding": encoding, "sheet": sheet}
    reading |= {"timezone": timezone or record["model"].get("timezone"), "delimiter": delimiter}
    vouched = as_is if isinstance(as_is, str) else listed(as_is)
    model = _table_model(record, exposure, column, reading | {"missing": marks, "as_is": vouched})
    columns = record["outcomes"] or listed(record["model"]["outcome"])
    series = read_series(table, model, columns, date, wanted_values(where or {}), period)
    _check_series(series, record, len(names) * len(columns))
    series = in_fitted_units(series, listed(convert), record["exposures"], model)

    outcomes = dict(zip(record["outcomes"] or [None], columns, strict=True))
    contrast = Family(model.family).contrast
    parts = [
        Prediction(draws, name, term, key, series.labels, days, cast(Beyond, beyond), contrast)
        for (key, title), term in product(outcomes.items(), model.exposure)
        for days in [_days(series, draws, term, key, title)]
        for name in names
        if (name, term, Subset(None, key)) in draws.models
    ]
    rows = with_sides_named(chain(*(part.summaries() for part in parts)), record["model"])
    labels = dict.fromkeys(("group", "outcome", "period"), "string")
    result = PredictResult(
        pd.concat([part.daily() for part in parts], ignore_index=True).astype(labels),
        pd.DataFrame(rows).astype(labels | dict.fromkeys(("lower", "upper"), np.float64)),
        [*series.notes, *notes_about(parts, series, record, outcomes)],
        [*series.cautions, *left_out, *cautions_about(parts, series, record)],
    )
    if folder:
        about = {"fitted_to": record["table"], "model": record["model"], "table": title_of(table)}
        about |= {"period": period, "beyond": beyond, "estimators": names}
        about |= {"notes": result.notes, "cautions": result.cautions}
        frames = result.predictions, result.summaries
        mode = mode_for_rows([table, fitted / DRAWS_FILE], folder)
        prediction_folder.write_folder(folder, about, frames, mode, replace)
    if not quiet:
        print("\n".join(_printed(result, record["model"], folder)))
    return result


def _read_fit(folder: Path) -> tuple[dict[str, Any], StoredDraws]:
    if not (folder / fit_folder.RECORD).is_file():
        raise InputError(f"{folder} is not a folder that `fit` wrote.")
    record = fit_folder.read_record(folder)
    if DRAWS_FILE in record.get("files", ()):
        return record, stored_draws(fit_folder.read_table(folder, record, DRAWS_FILE, DRAWS))
    if record.get("residual_checks", ()) is None:
        raise InputError(f"the fit in {folder} was stopped early; run its command again first.")
    raise InputError(
        f"{folder} has no draws: its estimators give none, or their models are no sums over lags, "
        "or an earlier lagbench fitted them. In that case, fit again into a new folder."
    )


def _estimators(
    record: Mapping[str, Any], draws: StoredDraws, asked: str | Sequence[str] | None
) -> tuple[list[str], list[str]]:
    """Those to use, and a caution about any that have no draws."""
    able, names = {key[0] for key in draws.models}, listed(asked) or list(record["estimators"])
    for name in set(names) - record["estimators"].keys():
        raise InputError(unknown("estimator of this fit", name, record["estimators"]))
    lacking = (
        f"the fit has no draws of {first_few([k for k in names if k not in able])}, as for an "
        "estimator that gives none, or whose model is no sum over lags."
    )
    if asked and not able.issuperset(names):
        raise InputError(lacking)
    left_out = [] if able.issuperset(names) else [f"Left out: {lacking}"]
    return [name for name in dict.fromkeys(names) if name in able], left_out


def _table_model(
    record: Mapping[str, Any], exposure: Any, column: Any, reading: Mapping[str, Any]
) -> AppliedModel:
    model, names = record["model"], listed(exposure) or list(record["exposures"])
    for name in set(names) - record["exposures"].keys():
        raise InputError(unknown("exposure of this fit", name, record["exposures"]))
    specs = {name: model["exposure"][name] | {"transform": None} for name in names}
    if columns := listed(column):
        if len(columns) != len(specs):
            raise InputError(f"--column needs a name for each of {', '.join(specs)}.")
        specs = {
            name: {"lags": spec["lags"], "column": title}
            for (name, spec), title in zip(specs.items(), columns, strict=True)
        }
    keys = (
        "outcome",
        "family",
        "strata",
        "where",
        "date",
        "group",
        "step",
        "sum_over",
        "running_total",
    )
    kept = {key: model[key] for key in keys if key in model}
    return AppliedModel(**kept, **reading, exposure=specs)


def _check_series(series: Series, record: Mapping[str, Any], models: int) -> None:
    """Refuse another step than the fit's, an exposure without values, and too much work."""
    steps = series.step, record.get("step")
    dated = series.values and series.labels.date.nunique() > 1
    if dated and step_days(steps[1]) and step_days(steps[0]) != step_days(steps[1]):
        raise InputError(f"the table's steps are of {steps[0]}, but the fit's of {steps[1]}.")
    for name, history in series.histories.items():
        if np.isnan(series.values.get(name, history)).all():
            raise InputError(f"the exposure {name!r} is missing in every row that is used.")
    models *= len(series.histories)
    sums = len(series.labels.drop_duplicates(["group", "period"]))
    for count, what, most in (
        (len(series.labels), "rows", MAX_PREDICTIONS),
        (sums, "combinations of group and period", MAX_SUMS),
    ):
        if count * models > most:
            raise InputError(
                f"{count:,} {what}, for {models} stored curves, are beyond the limit of {most:,} "
                "in all. Choose some with --where or --estimators."
            )


def _days(
    series: Series, draws: StoredDraws, exposure: str, outcome: str | None, column: str
) -> Days:
    unknown_values = np.full(len(series.labels), np.nan)
    values, history = series.values.get(exposure, unknown_values), series.histories[exposure]
    if column in series.outcomes:
        onward = series.onward.get((exposure, column), unknown_values)
        return Days(values, history, series.outcomes[column], onward)
    usual = usual_outcome(series, draws.usual, outcome)
    return Days(values, history, usual, usual)


def _printed(result: PredictResult, model: Mapping[str, Any], out: Path | None) -> Iterator[str]:
    yield from result.notes
    yield from (f"\n{table.text()}" for table in tables(result.summaries, model))
    yield ""
    yield from (f"warning: {caution}" for caution in result.cautions)
    for name in prediction_folder.FILES if out else ():
        yield f"{Path(name).stem.capitalize()}: {cast(Path, out) / name}"
