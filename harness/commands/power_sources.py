"""What `power` simulates from: a DGP, or a user's table with a truth that is fitted to it."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from analysis.measures.steps import step_days
from dgps import InputError
from dgps.registry import BUILT_IN
from dgps.scenarios.resized import Resized
from dgps.scenarios.year_shifts import other_years
from harness.commands.fit import FitResult, fit
from harness.commands.plasmode import check_table
from harness.commands.plasmode_shifts import plan_shifts, why_drawn
from harness.commands.plasmode_truths import drawn_noise, fitted_surfaces, truth
from harness.spec.components import plug_in_file
from harness.spec.points import exposure_points
from harness.spec.stated_model import model_line
from harness.spec.study import Study, load_study
from harness.spec.table_input import MODEL_OPTIONS, TableAndModel, read_table_and_model

RECOMMENDED = "stacked"


class Source(NamedTuple):
    """A `study` of one DGP and one estimator. Beyond its `real_sizes`, real noise is repeated.

    A table comes with its `inputs`.
    """

    study: Study
    notes: list[str]
    cautions: list[str]
    real_sizes: Mapping[str, int] | None = None
    inputs: TableAndModel | None = None

    def cautions_at(self, vary: str, size: float) -> list[str]:
        if not size > (own := (self.real_sizes or {}).get(vary, math.inf)):
            return self.cautions
        return [
            *self.cautions,
            f"The answer is beyond the table's own {vary}, {own:,}, so its outcomes are used more "
            "than once. Their noise then averages out less than new data's would: take the answer, "
            "and any false alarms, as rough.",
        ]


def _single(study: Study) -> Study:
    for what, flag, found in (
        ("scenarios", "--dgp", study.dgps),
        ("estimators", "--estimator", study.estimators),
    ):
        if len(found) > 1:
            names = ", ".join(component.name for component in found[:8])
            raise InputError(f"there are {len(found)} {what}; choose one with {flag}: {names}.")
    return study


def of_dgp(
    source: Any,
    dgp: str | None,
    estimator: Any,
    settings: Mapping[str, Any],
    options: Mapping[str, Any],
) -> Source:
    """From a study with one scenario, or from a DGP's name, file or object."""
    for key in options.keys() - {"seed", "engine", "timeout"}:
        raise InputError(f"{key!r} is for a table, which needs its --outcome or a --model.")
    is_text = isinstance(source, str | Path)
    if is_text and Path(source).is_file() and Path(source).suffix not in (".toml", ".py"):
        raise InputError(f"if {source} is a table, name its --outcome, --exposure and --lags.")
    overrides = {
        "estimators": None if estimator is None else [estimator],
        "replicates": 1,
        **options,
    }
    if isinstance(source, Mapping) or (
        is_text and source not in BUILT_IN and not plug_in_file(str(source))
    ):
        if settings:
            raise InputError(
                "--set is for a DGP that is given alone; a study has its own settings."
            )
        return Source(_single(load_study(source, dgps=dgp and [dgp], **overrides)), [], [])
    study = {"name": "power", "dgps": [source], "estimators": [RECOMMENDED], "data": dict(settings)}
    return Source(_single(load_study(study | {"engine": "native"}, **overrides)), [], [])


def _has_surface(fitted: FitResult) -> bool:
    return "surface" in set(fitted.effects.target)


def of_table(
    table: Any, model: Any, estimator: Any, source: str | None, options: Mapping[str, Any]
) -> Source:
    """The truth is the fit of the estimator `source`, by default the one to be tested;
    or the recommended one, if that has no surface.
    """
    given = dict.fromkeys(MODEL_OPTIONS) | dict(options) | {"estimators": estimator and [estimator]}
    inputs = read_table_and_model(table, model, given, [RECOMMENDED])
    spec, data, notes = inputs.spec, inputs.prepared.data, list(inputs.prepared.notes)
    check_table(data, "power")
    keys = spec.model_dump(include={"seed", "timeout", "gpu_fraction"})
    keys |= {"name": "power", "replicates": 1, "engine": spec.engine.replace("auto", "native")}
    tested = {"estimators": {method.name: method for method in inputs.estimators}}
    (method,) = _single(load_study(keys | tested, dgps=["dgp1"])).estimators

    notes.append(model_line(inputs, inputs.estimators))
    joint = spec.model_dump(exclude_none=True, exclude={"adjust", "estimators"})
    joint["exposure"] = {name: term | {"grid": None} for name, term in joint["exposure"].items()}
    fit_of = partial(fit, table, model=joint, engine="native", quiet=True)
    fitted = fit_of(estimators=[source or method])
    if not (source or fitted.failed or _has_surface(fitted)):
        fitted = fit_of(estimators=[RECOMMENDED])
    name = next(iter(fitted.diagnostics))
    if fitted.failed:
        raise InputError(f"{name} gave no truth: {fitted.failed[name]}")
    if not _has_surface(fitted):
        raise InputError(f"{name} gives no surface to be the truth; try --truth pdlnm.")
    points = exposure_points(data, spec)[0]
    minima = fitted.summaries.query("quantity == 'minimum' and group.isna()")
    for exposure, value in zip(minima.exposure, minima.estimate, strict=True):
        if spec.exposure[exposure].reference == "minimum" and exposure in points:
            points[exposure] = replace(points[exposure], reference=float(value))
    surfaces = fitted_surfaces(fitted.effects[fitted.effects.group.isna()], name, data, points)
    notes.append(
        f"The truth is the surface that {name} fitted to the table, the same in every place. Any "
        "noise in that fit counts as signal, so the answer for a weak effect may be too hopeful."
    )
    cautions, days = (
        [f"In the table's own fit: {x}" for x in fitted.cautions],
        step_days(inputs.prepared.step) or 1.0,
    )
    model_dgp = truth(name, data, surfaces)
    try:
        plan_shifts(inputs.prepared)
        donors = other_years(data, days)
        notes.append("The outcomes are the table's own, with the exposures of other years.")
    except InputError as error:
        donors = np.empty((0, data.n), np.intp)
        notes.append(f"{why_drawn(error)} Outcomes are drawn {drawn_noise(model_dgp)}.")
    dgp = Resized.of(model_dgp, data, surfaces, donors, days)
    sizes = {"n": dgp.n, "groups": dgp.groups} if dgp.real_noise else None
    return Source(load_study(keys | tested, dgps={"table": dgp}), notes, cautions, sizes, inputs)
