"""`lagbench sensitivity`: one table, refitted over trends, last lags, noises and estimators."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

from analysis.fit_report.terminal import rows_used
from analysis.measures.spline_df import chooses_df
from analysis.sensitivity_report.report import fit_name, terminal, write_sensitivity_report
from estimators.rbridge.probe import r_status
from harness.commands.fit import check_arguments, checked_folder
from harness.commands.fit_setup import FitSetup, set_up_fit
from harness.commands.variations import (
    Axes,
    choose_axes,
    choose_methods,
    on_common_rows,
    percentile_values,
    variations,
)
from harness.runs.sensitivity_run import Method, Refit, SensitivityRun, Variation
from harness.scheduling.session import Resources, Session
from harness.spec.engines import refusal_as_asked, require_r
from harness.spec.stated_model import model_file, model_line
from harness.spec.table_input import MODEL_OPTIONS, read_table_and_model
from harness.storage import guard
from harness.storage.manifest import versions

DEFAULT_ESTIMATORS = ("stacked", "dlnm")

_RESOURCES: dict[str, Any] = {"cpus": None, "gpus": None, "address": None, "wait_for_nodes": 120.0}


@dataclass(frozen=True, eq=False)
class SensitivityResult:
    """What a call of `sensitivity` found.

    Attributes
    ----------
    summaries : DataFrame
        The rows of sensitivity.csv: each fit's quantities, with 95% limits. The columns
        `trend_df`, `last_lag`, `noise` and `estimator` tell the fits apart.
    effects : DataFrame
        The rows of effects.csv: each fit's cumulative curve, on the link scale.
    rows : int
        The number of rows, which all the fits share.
    computed : int
        The number of fits that this call did, and did not find stored.
    cautions : list of str
        What a reader should know about the data and the models, and what was left out.
    failed : dict of str to str
        The cause, for each fit that has no results.
    exit_status : int
        1 if a fit has no results, and otherwise 0.

    Examples
    --------
    >>> import harness, numpy as np, pandas as pd
    >>> rng = np.random.default_rng(1)
    >>> table = pd.DataFrame({"temp": rng.uniform(0, 30, 500)})
    >>> table["deaths"] = rng.poisson(500 * np.exp(0.002 * (table.temp - 18) ** 2))
    >>> model = {"outcome": "deaths", "exposure": "temp", "lags": "0:4", "estimators": "dlnm"}
    >>> small = {"last_lags": [6], "noises": [], "report": False, "quiet": True}
    >>> result = harness.sensitivity(table, "results/sensitivity", **model, **small)
    >>> result.rows, result.failed
    (494, {})
    """

    summaries: pd.DataFrame
    effects: pd.DataFrame
    rows: int
    computed: int
    cautions: list[str]
    failed: dict[str, str]

    @property
    def exit_status(self) -> int:
        return int(bool(self.failed))


def sensitivity(
    table: str | Path | pd.DataFrame,
    out: str | Path,
    *,
    trend_df: int | Sequence[int] | None = None,
    last_lags: int | Sequence[int] | None = None,
    noises: str | Sequence[str] | None = None,
    model: str | Path | Mapping[str, Any] | None = None,
    replace: bool = False,
    report: bool = True,
    quiet: bool = False,
    **options: Any,
) -> SensitivityResult:
    """Refit a table under other models, and show how far its main summaries move.

    The trend's df and the last lag change one at a time. Every estimator fits each of those models
    under each noise. All fits share their rows, and any reference but the minimum. The model's own
    values are always among those that are tried.

    Parameters
    ----------
    table : str, Path or DataFrame
        As in `fit`.
    out : str or Path
        A folder for the results. Fits that it holds for the same data and model are not repeated.
        Those of another table or model are refused.
    trend_df : int or sequence of int, optional
        Up to 12 df for the model's largest trend, over the table's whole span. By default 0.5,
        1.5, 2 and 3 times its own.
    last_lags : int or sequence of int, optional
        Up to 12 last lags for the first exposure. By default its lags are cut and extended by a
        third.
    noises : str or sequence of {"independent", "serial"}, optional
        By default both. An estimator is left out of one that it cannot fit, with a caution.
    model, replace, report, quiet
        As in `fit`.
    **options
        Any other arguments of `fit`. The `estimators` are by default stacked and dlnm, and the
        `engine` is "native" unless it is "r".

    Returns
    -------
    SensitivityResult
        The tables. Fits that failed are named there, and not raised.

    Raises
    ------
    InputError, ClusterError
        For bad input, before anything is fitted or written.
    KeyboardInterrupt
        On Ctrl-C or SIGTERM, once the fits that have finished are saved.

    Examples
    --------
    >>> import harness, numpy as np, pandas as pd
    >>> rng = np.random.default_rng(1)
    >>> table = pd.DataFrame({"temp": rng.uniform(0, 30, 500)})
    >>> table["deaths"] = rng.poisson(500 * np.exp(0.002 * (table.temp - 18) ** 2))
    >>> model = {"outcome": "deaths", "exposure": "temp", "lags": "0:4", "estimators": "dlnm"}
    >>> small = {"last_lags": [6], "noises": [], "report": False, "quiet": True}
    >>> result = harness.sensitivity(table, "results/sensitivity", **model, **small)
    >>> minima = result.summaries.query("quantity == 'minimum'")
    >>> minima.last_lag.tolist(), minima.estimate.round().tolist()
    ([4, 6], [18.0, 18.0])
    """
    check_arguments(sensitivity, options)
    resources = Resources(**{key: options.pop(key, unset) for key, unset in _RESOURCES.items()})
    session = Session(resources, quiet, use_ray=bool(resources.address or resources.gpus))
    folder = checked_folder(out, "sensitivity", resources.address)
    guard.check(folder, guard.SENSITIVITY, [table, options.get("join")])
    options = dict.fromkeys(MODEL_OPTIONS) | options
    inputs = read_table_and_model(table, model, options, DEFAULT_ESTIMATORS)
    # Only the native engine has every noise, and a change of engine must not pass for a finding.
    if inputs.spec.engine == "auto":
        inputs = inputs._replace(spec=inputs.spec.replace(engine="native"))
    axes = choose_axes(table, inputs, trend_df, last_lags)
    setup = set_up_fit(on_common_rows(inputs, axes))
    methods, left_out = choose_methods(setup, noises)
    refits, refusals = _possible_refits(variations(setup, axes), methods)
    cautions = [*setup.cautions, *axes.cautions, *left_out, *refusals]
    with session:
        record = _describe(setup, axes, inputs.prepared.data.n, cautions, methods, session)
        session.enter_context(guard.claimed(folder, guard.SENSITIVITY, session.say))
        run = SensitivityRun(folder, record, refits, inputs.spec, replace)
        session.say(*record["notes"], *(f"warning: {text}" for text in record["cautions"]))
        results, effects, computed, published = run.run(session, model_file(inputs, folder))
        written = []
        if published and results.record["summaries"]:
            written.append(f"Summaries: {folder / 'sensitivity.csv'}")
            if report or (folder / "report").exists():
                written.append(f"Report: {write_sensitivity_report(results, folder / 'report')}")
    if not quiet:
        print("\n".join(["", terminal(results), *written]))
    failed = {fit_name(refit): refit["error"] for refit in results.record["fits"] if refit["error"]}
    return SensitivityResult(
        results.summaries, effects, record["rows"], computed, record["cautions"], failed
    )


def _possible_refits(
    models: Sequence[Variation], methods: Sequence[Method]
) -> tuple[list[Refit], list[str]]:
    """Each method on each variation that it can fit, and a caution about the others."""
    refits, refused = [], dict[tuple[str, str], list[str]]()
    for variation, method in product(models, methods):
        estimator = method.estimator
        if reason := refusal_as_asked(estimator, str(estimator.engine), variation.data):
            refused.setdefault((variation.name, reason), []).append(estimator.name)
        else:
            refits.append(Refit(variation, method))
    return refits, [
        f"Left out: {', '.join(dict.fromkeys(names))} cannot fit the model with {model}: {reason}."
        for (model, reason), names in refused.items()
    ]


def _describe(
    setup: FitSetup,
    axes: Axes,
    rows_as_given: int,
    cautions: Sequence[str],
    methods: Sequence[Method],
    session: Session,
) -> dict[str, Any]:
    """The part of sensitivity.json that describes the table, the model and the methods."""
    inputs, prepared, question = setup.inputs, setup.inputs.prepared, setup.question
    estimators = [method.estimator for method in methods]
    if not session.resources.address:
        require_r(estimators, r_status)
    described = {method.name: method.estimator.describe() for method in methods}
    rows = {"rows_read": prepared.rows_read, "rows": prepared.data.n, "dropped": prepared.dropped}
    notes = [*prepared.notes, rows_used(rows), model_line(inputs, setup.estimators)]
    cautions = list(cautions)
    if lost := rows_as_given - prepared.data.n:
        notes.append(
            f"Every fit uses these rows, which have lags up to {max(axes.by_last_lag)}. They are "
            f"{lost:,} fewer than `fit` uses, so the baseline differs somewhat from its results."
        )
    adapting = [
        method.estimator.name
        for method in methods
        if chooses_df(described[method.name], "trend")
        or described[method.name]["settings"].get("trend") == "network"
    ]
    if adapting and len(axes.trend_df) > 1:
        cautions.append(
            f"In {', '.join(dict.fromkeys(adapting))} the trend does not keep the df that it is "
            'given. Set trend = "spline" there to see what they change.'
        )
    places = percentile_values(setup)
    exposures = {
        name: {
            "reference": "minimum" if name in question.at_minimum else points.reference,
            "percentiles": places[name],
        }
        for name, points in question.exposures.items()
    }
    return {
        "table": inputs.title,
        "model": inputs.spec.model_dump(mode="json", exclude_none=True),
        **rows,
        "notes": notes,
        "cautions": cautions,
        "exposures": exposures,
        "trend": axes.trend,
        "lagged": axes.lagged,
        "estimators": described,
        "versions": versions([method.build().needs() for method in estimators], session.machines),
    }
