"""What `fit` and `plasmode` start from: a table, its model, and the estimators that can fit it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dgps import Dataset, InputError
from dgps.dataset import used_values
from dgps.tables.building import Prepared, prepare
from dgps.tables.model import title_of
from estimators.composition.groups_and_outcomes import Divided
from estimators.regression.df_selection import CRITERIA, candidate_df, choose_df
from harness.spec.chicago import chicago_series
from harness.spec.choices import stated_settings, with_setting
from harness.spec.components import Component
from harness.spec.engines import refusal_as_asked
from harness.spec.model import EXPOSURE_OPTIONS, FitModel, load_model
from harness.spec.study import components
from harness.spec.table_noise import with_noise

MODEL_OPTIONS = {*FitModel.model_fields, *EXPOSURE_OPTIONS}
FOR_A_MODIFIER = ("dlnm",)
"""The default with a modifier. A penalty shrinks the ratios, whose limits then cover too little."""
_ON_ITS_OWN_SCALE = {"value_knots", "value_basis", "fit_transform"}
"""An estimator's settings by which the user says how the curve is to depend on the exposure."""


class TableAndModel(NamedTuple):
    """`spec` has its defaults filled in, and its paths are relative to `home`.

    `auto_df` has each df that was worked out. `objects` are the estimators that were given as such.
    """

    title: str
    spec: FitModel
    home: Path
    estimators: tuple[Component, ...]
    prepared: Prepared
    auto_df: dict[str, int]
    objects: Mapping[str, Component]


def read_table_and_model(
    table: str | Path | pd.DataFrame,
    model: str | Path | Mapping[str, Any] | None,
    options: Mapping[str, Any],
    defaults: Sequence[str],
) -> TableAndModel:
    """`options` override the model's keys, and `defaults` are the estimators if none are named."""
    is_chicago = isinstance(table, str) and table == "chicago" and not Path(table).is_file()
    spec, home, objects = load_model("chicago" if is_chicago and model is None else model, options)
    defaults = FOR_A_MODIFIER if spec.modifier else defaults
    chosen = components(
        "estimator", spec.estimators or defaults, spec.estimator, home, objects=objects
    )
    title = title_of(table)
    if is_chicago:
        table, source = chicago_series()
        title = f"the Chicago series, from {source}"
    spec = _on_stated_scales(_with_group_variables(spec, chosen), chosen)
    prepared, auto_df = _with_df_chosen(prepare(table, spec))
    spec = _with_defaults(spec, prepared)
    by_years = (name for name, term in spec.covariate.items() if term.df_a_year)
    terms = prepared.data.covariates
    auto_df |= {name: terms[name].fixed_df for name in by_years if name in terms}
    chosen = under_model(chosen, spec, prepared.data)
    return TableAndModel(title, spec, home, chosen, prepared, auto_df, objects)


def _on_stated_scales(spec: FitModel, estimators: Sequence[Component]) -> FitModel:
    """No exposure is transformed unasked if an estimator's settings are about its scale."""
    if not any(_ON_ITS_OWN_SCALE & method.settings.keys() for method in estimators):
        return spec
    tables = {k: x.replace(transform=x.transform or "none") for k, x in spec.exposure.items()}
    return spec.model_copy(update={"exposure": tables})


def _with_defaults(spec: FitModel, prepared: Prepared) -> FitModel:
    """The model with its family, covariates, scales and references stated.

    A reference is by default the minimum; or of an indicator, its lower value. Rows with neither
    times nor lags are in no known order, so their noise is independent.
    """
    exposures = dict(prepared.exposure)
    for name, table in exposures.items():
        if table.reference is None:
            values = used_values(prepared.data.exposures[name])
            is_indicator = np.isin(values, [values.min(), values.max()]).all()
            reference = float(values.min()) if is_indicator else "minimum"
            exposures[name] = table.replace(reference=reference)
    is_unordered = spec.noise == "auto" and not (prepared.step or spec.last_lag)
    noise = "independent" if is_unordered else spec.noise
    stated = {"exposure": exposures, "covariate": prepared.covariate, "noise": noise}
    return spec.model_copy(update=stated | {"family": prepared.data.family.value})


def under_model(
    estimators: Sequence[Component], model: FitModel, data: Dataset
) -> tuple[Component, ...]:
    """The estimators, with their settings for tables, and the model's scales and its noise."""
    methods = (_with_settings_for_tables(method, model, data) for method in estimators)
    return tuple(with_noise(_with_transforms(method, model), model, data) for method in methods)


def _with_settings_for_tables(component: Component, model: FitModel, data: Dataset) -> Component:
    method = Divided.of(component.build()).method
    for key, value in method.settings_for_tables().items():
        if key not in stated_settings(component) and getattr(method, key) != value:
            better = with_setting(component, key, value, component.name)
            component = component if refusal_as_asked(better, model.engine, data) else better
    return component


def _with_group_variables(spec: FitModel, estimators: Sequence[Component]) -> FitModel:
    """The model, with the group variables that its estimators need among its own."""
    supports = [method.build().supported_data() for method in estimators if spec.group]
    if not (needed := [name for support in supports for name in support.group_variables]):
        return spec
    names = list(dict.fromkeys([*(spec.group_variables or ()), *needed]))
    return spec.model_copy(update={"group_variables": names})


def _with_df_chosen(prepared: Prepared) -> tuple[Prepared, dict[str, int]]:
    """Replace each df = "auto" by the chosen number, with a note. Also returns those numbers."""
    data, auto_df, notes = choose_df(prepared.data), {}, list(prepared.notes)
    for name, covariate in prepared.data.covariates.items():
        if covariate.df == "auto":
            auto_df[name] = df = data.covariates[name].fixed_df
            criterion = CRITERIA[covariate.kind]
            at_limit = ", the most that is tried," if df == candidate_df(covariate)[-1] else ""
            notes.append(f"{criterion} chose {df} df{at_limit} for {name!r}, for all estimators.")
    return replace(prepared, data=data, notes=notes), auto_df


def _with_transforms(component: Component, model: FitModel) -> Component:
    """Give an estimator the exposures' `transform`, unless its own settings have one."""
    transforms = {name: spec.scale for name, spec in model.exposure.items() if spec.scale}
    if not transforms:
        return component
    return replace(component, settings={"fit_transform": transforms} | component.settings)


def able_to_fit(
    chosen: Sequence[Component], data: Dataset, engine: str, asked: bool
) -> tuple[list[Component], list[str]]:
    """The estimators that can fit the data, and a caution about those that cannot.

    An estimator that was `asked` for by name must fit; a default one may be left out.
    """
    reasons = {c.name: refusal_as_asked(c, engine, data) for c in chosen}
    refusals = [
        f"{', '.join(repr(name) for name in reasons if reasons[name] == why)} cannot fit these "
        f"data: {why}."
        for why in dict.fromkeys(filter(None, reasons.values()))
    ]
    if refusals and (asked or all(reasons.values())):
        raise InputError("\n".join(refusals))
    able = [c for c in chosen if not reasons[c.name]]
    return able, [f"Left out: {text}" for text in refusals]
