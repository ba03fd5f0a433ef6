"""`lagbench plasmode`: which method suits these data? A fit, and then a study built on it."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from analysis.results import MEAN
from analysis.study_report.findings import SHARED_OUTCOMES
from dgps import DGP, Dataset, InputError
from dgps.scenarios.plasmode import Plasmode
from harness.commands.fit import check_arguments, checked_folder, fit
from harness.commands.fit_setup import usable_estimators
from harness.commands.home_truths import TRUTHS
from harness.commands.plasmode_shifts import plan_shifts, shifted_truths, why_drawn
from harness.commands.plasmode_truths import (
    GROUP_SOURCE,
    drawn_noise,
    fitted_surfaces,
    source_tables,
    true_surfaces,
    truth,
    truth_label,
)
from harness.commands.run import run_and_report
from harness.console import progress
from harness.runs.study_run import RunOptions, RunResult, StudyRun
from harness.runs.study_state import StudyState
from harness.scheduling.session import Session
from harness.spec.points import exposure_points
from harness.spec.scenarios import build_scenario
from harness.spec.study import components, load_study
from harness.spec.table_input import (
    MODEL_OPTIONS,
    able_to_fit,
    read_table_and_model,
    under_model,
)
from harness.storage import guard

DEFAULT_ESTIMATORS = ("dlnam", "dlnm", "dlnm-qaic", "pdlnm", "pdlnm-rich", "tdlnm", "stacked")

_RESOURCES = ("cpus", "gpus", "address", "wait_for_nodes")
_MAX_VALUES = 2_500_000
"""Rows times the columns that are read. The table travels to the workers inside each DGP."""


def check_table(data: Dataset, command: str) -> None:
    if data.outcomes:
        raise InputError(f"{command} takes one outcome at a time.")
    if data.modifier:
        raise InputError(f"{command}'s truths do not vary with a modifier; leave it out.")
    if data.groups and MEAN in data.groups.levels:
        raise InputError(f"a group cannot be named {MEAN!r}, which stands for their average.")
    size = sum(len(x.series) for x in data.exposures.values())
    size += data.n * (4 + len(data.covariates) + len(data.exposures))
    if size > _MAX_VALUES:
        raise InputError(
            f"the model's data have {size:,} values, more than plasmode's limit of "
            f"{_MAX_VALUES:,}; use a part of the table."
        )


def plasmode(
    table: str | Path | pd.DataFrame,
    out: str | Path,
    *,
    replicates: int = 20,
    shift_years: bool | None = None,
    model: str | Path | Mapping[str, Any] | None = None,
    report: bool = True,
    quiet: bool = False,
    **options: Any,
) -> RunResult:
    """Test the estimators on your own exposures and covariates, with outcomes of known truth.

    The truths are the surfaces that four different estimators fit to the table, and no effect.
    With a `group`, each group deviates from them as far as the hierarchical DLNAM finds it to.

    Parameters
    ----------
    table : str, Path or DataFrame
        As in `fit`.
    out : str or Path
        The study's results folder. The fits that give the truths go in its `truths/`.
    replicates : int, default 20
        Outcomes to draw about each truth; with `shift_years`, the most shifts to use.
    shift_years : bool, optional
        Keep the real outcomes, and so their real noise. Replicate k takes the exposures of k + 1
        years before, and its offset makes a known effect of those the truth. A further truth
        outlasts the lags. The table needs calendar dates over four years or more. By default
        this is done if it can be. Otherwise outcomes are drawn, with the fitted serial noise.
    model : str, Path or mapping, optional
        As in `fit`.
    report, quiet
        As in `run`.
    **options
        Any other arguments of `fit`. `estimators` are those to test: by default dlnam, dlnm,
        dlnm-qaic, pdlnm, pdlnm-rich, tdlnm and stacked, and two-stage if there are groups, less any
        that cannot fit the data.

    Returns
    -------
    RunResult

    Raises
    ------
    InputError, ClusterError
        For bad input, before anything is fitted or written.

    Examples
    --------
    >>> import harness, numpy as np, pandas as pd
    >>> rng = np.random.default_rng(1)
    >>> table = pd.DataFrame({"temp": rng.uniform(0, 30, 500)})
    >>> table["deaths"] = rng.poisson(50 * np.exp(0.001 * (table.temp - 18) ** 2))
    >>> model = {"outcome": "deaths", "exposure": "temp", "lags": "0:2", "engine": "native"}
    >>> small = {"estimators": ["dlnm", "pdlnm"], "replicates": 2, "report": False, "quiet": True}
    >>> harness.plasmode(table, "results/plasmode", **model, **small).computed
    20
    """
    check_arguments(plasmode, options)
    if not isinstance(shift_years, bool | None):
        raise InputError(f"plasmode: 'shift_years' must be True or False; got {shift_years!r}.")
    resources = {key: options.pop(key) for key in _RESOURCES if key in options}
    run_options = RunOptions.of(**resources)
    session, folder = (
        Session(run_options, quiet),
        checked_folder(out, "plasmode", run_options.address),
    )
    guard.check(folder, guard.PLASMODE)
    inputs = read_table_and_model(
        table, model, dict.fromkeys(MODEL_OPTIONS) | options, DEFAULT_ESTIMATORS
    )
    spec, data = inputs.spec, inputs.prepared.data
    check_table(data, "plasmode")
    if data.groups and spec.estimators is None:
        two_stage = components("estimator", ["two-stage"], spec.estimator, inputs.home)
        inputs = inputs._replace(estimators=inputs.estimators + under_model(two_stage, spec, data))
    # `auto` would take R where it fits the same model, and hundreds of R's fits take hours.
    engine = "native" if spec.engine == "auto" else spec.engine
    points = exposure_points(data, spec)[0]
    zero = fitted_surfaces(pd.DataFrame(), "", data, points)
    plan, cautions, notes = None, list[str](), []
    try:
        if shift_years is not False:
            plan, cautions = plan_shifts(inputs.prepared)
    except InputError as error:
        if shift_years:
            raise
        notes.append(why_drawn(error))
    null: DGP = Plasmode.of("", data, zero)
    if plan:
        null = plan.on(data, zero)
        # The estimators must take the data as they will get them: with an offset, and in pieces.
        shifted = null.dataset(0)
        shifted = replace(shifted, offset=np.ones(shifted.n))
        inputs = inputs._replace(prepared=replace(inputs.prepared, data=shifted))
    tested, refusals = usable_estimators(inputs, engine)
    source_settings = source_tables(spec, data)
    candidates = components("estimator", list(source_settings), source_settings, inputs.home)
    usable, _ = able_to_fit(candidates, replace(data, adjust={}), "native", asked=False)
    sources = [source.name for source in usable]
    study = {
        "name": f"{'Real-noise' if plan else 'Plasmode'} study of {inputs.title}",
        "aims": f"To find which methods are accurate and calibrated on data like {inputs.title}.",
        "replicates": replicates,
        "applied": True,
        "estimators": {method.name: method for method in tested},
        "engine": engine,
        **spec.model_dump(include={"seed", "timeout", "gpu_fraction"}),
    }
    study["name"] = "".join(filter(str.isprintable, study["name"]))[:100]
    checked = load_study(study, dgps={"no effect": null})
    build_scenario(checked.dgps[0], checked.file)
    if plan:
        study["replicates"] = used = min(replicates, plan.shifts)
        notes.append(
            f"The outcomes are the table's own. The replicates are {used} of the series' "
            f"{plan.shifts} shifts of years."
        )
        cautions += [] if report else [SHARED_OUTCOMES]
    if not quiet:
        progress.say(*notes, *(f"warning: {text}" for text in (*refusals, *cautions)))

    # A truth is one model of all the exposures, over the whole range of each.
    joint = spec.model_dump(exclude_none=True, exclude={"adjust", "estimators"})
    joint["exposure"] = {name: term | {"grid": None} for name, term in joint["exposure"].items()}
    joint |= {"engine": "native", "estimator": source_settings, "estimators": sources}
    with guard.claimed(folder, guard.PLASMODE, session.say):
        try:
            fitted = fit(
                table, folder / TRUTHS, model=joint, report=False, quiet=quiet, **resources
            )
        except guard.WouldReplace as error:
            raise InputError(f"{error.problem}\nChoose another --out.") from None
    pooled = GROUP_SOURCE not in set(fitted.effects.estimator)
    if data.groups and pooled and not quiet:
        progress.say(
            f"warning: {GROUP_SOURCE} gave no fit, so in every truth the groups share one "
            "surface. That favours the methods that pool them."
        )
    surfaces = true_surfaces(fitted, sources, spec, data, dict(points))
    truths: Mapping[str, DGP] = (
        shifted_truths(plan, data, surfaces)
        if plan
        else {truth_label(name): truth(name, data, surfaces[name]) for name in surfaces}
    )
    if not quiet and isinstance(null := truths[truth_label("")], Plasmode):
        progress.say(f"Outcomes are drawn {drawn_noise(null)}.")
    state = StudyState(load_study(study, dgps=truths), folder)
    return run_and_report(StudyRun(state, run_options, session, guard.PLASMODE), folder, report)
