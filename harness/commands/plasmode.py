"""`lagbench plasmode`: which method suits these data? A fit, and then a study built on it."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dgps import Dataset, InputError
from dgps.scenarios.plasmode import Plasmode, Tabulated
from dgps.settings import unknown
from estimators.adjustment.design import Adjustment
from estimators.adjustment.solver import fit_covariates
from harness.commands.fit import fit
from harness.commands.run import RunResult, run
from harness.execution import progress
from harness.spec.components import plug_in_file
from harness.spec.model import FitModel
from harness.spec.points import exposure_points
from harness.spec.scenarios import Points
from harness.spec.study import components, load_study
from harness.spec.table_input import MODEL_OPTIONS, able_to_fit, read_table_and_model
from harness.storage.location import on_disk
from harness.storage.study_folder import check_usable

SOURCES = ("dlnm", "pdlnm-rich", "tdlnm", "dlnam")
"""The estimators whose fits are the truths: each is of another kind."""
DEFAULT_ESTIMATORS = ("dlnam", "dlnm", "dlnm-qaic", "pdlnm", "pdlnm-rich", "tdlnm")

_RESOURCES = ("cpus", "gpus", "address", "wait_for_nodes")
_MOST_VALUES = 2_500_000
"""Rows times the columns that are read. The table travels to the workers inside each DGP."""


def _surfaces(
    effects: pd.DataFrame, source: str, data: Dataset, scoring: Mapping[str, Points]
) -> dict[str, Tabulated]:
    """Each exposure's surface as `source` fitted it, or as zero if that is ""."""
    found, rows = {}, effects[(effects.estimator == source) & (effects.target == "surface")]
    for name, item in data.exposures.items():
        points = scoring.get(name, Points(np.zeros(1), 0.0, item.lags))
        values, table = np.zeros(1), np.zeros((1, len(item.lags)))
        if source:
            wide = rows[rows.exposure == name].pivot(
                index="value", columns="lag", values="estimate"
            )
            values, table = wide.index.to_numpy(), wide.to_numpy()
        found[name] = Tabulated(values, table, points.grid, points.reference)
    return found


def truth(source: str, data: Dataset, surfaces: Mapping[str, Tabulated]) -> Plasmode:
    """The DGP with these surfaces, and with the baseline and the dispersion that best fit them."""
    effects = Plasmode.of(source, data, surfaces)
    adjustment = Adjustment(data, random_clusters=True)
    solver, rest = fit_covariates(
        adjustment, data.outcome, data.offsets + effects.predictor, data.family
    )
    return effects.completed((rest + solver.values)[0], float(solver.dispersion(rest)))


def _tables(spec: FitModel, home: Path) -> dict[str, Any]:
    """The model's tables of settings, with the paths of their plug-ins made absolute."""
    return {
        name: table | ({"use": str((home / use).absolute())} if plug_in_file(use) else {})
        for name, table in spec.estimator.items()
        for use in [str(table.get("use", ""))]
    }


def _check_size(data: Dataset) -> None:
    if data.outcomes:
        raise InputError("plasmode takes one outcome at a time.")
    size = sum(len(x.series) for x in data.exposures.values())
    size += data.n * (4 + len(data.covariates) + len(data.exposures))
    if size > _MOST_VALUES:
        raise InputError(
            f"the model's data have {size:,} values, more than plasmode's limit of "
            f"{_MOST_VALUES:,}; use a part of the table."
        )


def plasmode(
    table: str | Path | pd.DataFrame,
    out: str | Path,
    *,
    replicates: int = 20,
    model: str | Path | Mapping[str, Any] | None = None,
    report: bool = True,
    quiet: bool = False,
    **options: Any,
) -> RunResult:
    """Test the estimators on your own exposures and covariates, with outcomes of known truth.

    The truths are the surfaces that four different estimators fit to the table, and no effect.

    Parameters
    ----------
    table : str, Path or DataFrame
        As in `fit`.
    out : str or Path
        The study's results folder. The fits that give the truths go in its `truths/`.
    replicates : int, default 20
        Outcomes to draw about each truth.
    model : str, Path or mapping, optional
        As in `fit`.
    report, quiet
        As in `run`.
    **options
        Any other arguments of `fit`. `estimators` are those to test: by default dlnam, dlnm,
        dlnm-qaic, pdlnm, pdlnm-rich and tdlnm, less any that cannot fit the data.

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
    known = [*inspect.signature(fit).parameters, "replicates"]
    for key in options.keys() - set(known):
        raise InputError("plasmode: " + unknown("argument", key, known))
    folder = on_disk(out, "plasmode")
    resources = {key: options.pop(key) for key in _RESOURCES if key in options}
    read = read_table_and_model(
        table, model, dict.fromkeys(MODEL_OPTIONS) | options, DEFAULT_ESTIMATORS
    )
    spec, data = read.spec, replace(read.prepared.data, groups=None)
    _check_size(data)
    # `auto` would take R where it fits the same model, and hundreds of R's fits take hours.
    engine = "native" if spec.engine == "auto" else spec.engine
    scoring = exposure_points(data, spec)[0]
    tested, cautions = able_to_fit(read.estimators, data, engine, asked=spec.estimators is not None)
    given = {
        name: spec.estimator[name]
        for name in SOURCES
        if "use" not in spec.estimator.get(name, {"use": 0})
    }
    sources = components("estimator", SOURCES, given, read.home)
    sources = tuple(able_to_fit(sources, replace(data, adjust={}), "native", asked=False)[0])
    study = {
        "name": f"Plasmode study of {read.title}",
        "aims": f"To find which methods are accurate and calibrated on data like {read.title}.",
        "replicates": replicates,
        "applied": True,
        "estimators": {item.name: item.build() if item.packed else item.name for item in tested},
        "estimator": _tables(spec, read.home),
        "engine": engine,
        **spec.model_dump(include={"seed", "timeout", "gpu_fraction"}),
    }
    study["name"] = "".join(filter(str.isprintable, study["name"]))[:100]
    load_study(study, dgps=["no-effect"])
    check_usable(folder)
    if not quiet:
        progress.say(*(f"warning: {text}" for text in cautions))

    # A truth is one model of all the exposures, over the whole range of each.
    joint = spec.model_dump(exclude_none=True, exclude={"adjust", "estimators"})
    joint["exposure"] = {k: own | {"grid": None} for k, own in joint["exposure"].items()}
    joint |= {"engine": "native", "estimator": given, "estimators": [item.name for item in sources]}
    fitted = fit(table, folder / "truths", model=joint, report=False, quiet=quiet, **resources)
    if len(fitted.failed) == len(sources):
        raise InputError(f"no estimator gave a truth: {next(iter(fitted.failed.values()))}")
    for name in scoring:
        if spec.exposure[name].reference == "minimum":
            minima = fitted.summaries.query("quantity == 'minimum' and exposure == @name").estimate
            scoring[name] = replace(scoring[name], reference=float(minima.quantile(0.5, "lower")))
    names = {f"{item.name} truth": item.name for item in sources if item.name not in fitted.failed}
    truths = {
        label: truth(source, data, _surfaces(fitted.effects, source, data, scoring))
        for label, source in (names | {"no effect": ""}).items()
    }
    return run(study, folder, dgps=truths, report=report, quiet=quiet, **resources)
