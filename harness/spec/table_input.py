"""What `fit` and `plasmode` start from: a table, its model, and the estimators that can fit it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from dgps import Dataset, InputError
from dgps.tables.building import Prepared, prepare
from dgps.tables.model import title_of
from estimators.composition.groups_and_outcomes import Divided, has_noise
from estimators.regression.df_selection import CRITERIA, candidate_df, choose_df
from estimators.regression.noise import Noise
from harness.spec.chicago import chicago_series
from harness.spec.components import Component
from harness.spec.engines import refusal_as_asked
from harness.spec.model import EXPOSURE_OPTIONS, FitModel, load_model
from harness.spec.study import components

MODEL_OPTIONS = {*FitModel.model_fields, *EXPOSURE_OPTIONS}


class TableAndModel(NamedTuple):
    """The model's paths are relative to `home`. `auto_df` has each df that was worked out."""

    title: str
    spec: FitModel
    home: Path
    estimators: tuple[Component, ...]
    prepared: Prepared
    auto_df: dict[str, int]


def read_table_and_model(
    table: str | Path | pd.DataFrame,
    model: str | Path | Mapping[str, Any] | None,
    options: Mapping[str, Any],
    defaults: Sequence[str],
) -> TableAndModel:
    """`options` override the model's keys, and `defaults` are the estimators if none are named."""
    is_chicago = isinstance(table, str) and table == "chicago" and not Path(table).is_file()
    spec, home, objects = load_model("chicago" if is_chicago and model is None else model, options)
    chosen = components(
        "estimator", spec.estimators or defaults, spec.estimator, home, objects=objects
    )
    chosen = tuple(with_noise(component, spec.noise) for component in chosen)
    chosen = tuple(with_transforms(component, spec) for component in chosen)
    title = title_of(table)
    if is_chicago:
        table, source = chicago_series()
        title = f"the Chicago series, from {source}"
    spec = _with_group_variables(spec, chosen)
    prepared, auto_df = _with_df_chosen(prepare(table, spec))
    by_years = (name for name, term in spec.covariate.items() if term.df_a_year)
    terms = prepared.data.covariates
    auto_df |= {name: terms[name].fixed_df for name in by_years if name in terms}
    chosen = tuple(map(with_groups_merged, chosen)) if prepared.data.groups else chosen
    return TableAndModel(title, spec, home, chosen, prepared, auto_df)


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


def with_noise(component: Component, noise: Noise | None) -> Component:
    """Give an estimator the model's `noise`, unless its own settings have one."""
    if noise is None or "noise" in component.settings:
        return component
    can_be_set = not component.packed and has_noise(built := component.build())
    if noise == "independent" and not (
        can_be_set and dict(Divided.of(built).method)["noise"] == "auto"
    ):
        return component
    if not can_be_set:
        raise InputError(
            f"serial noise cannot be given to {component.name!r}, which is not a built-in or a "
            "plug-in file with the setting 'noise'. Leave it out, or set noise for each estimator."
        )
    return replace(component, settings=component.settings | {"noise": noise})


def with_transforms(component: Component, model: FitModel) -> Component:
    """Give an estimator the exposures' `transform`, unless its own settings have one."""
    transforms = {name: spec.transform for name, spec in model.exposure.items() if spec.transform}
    if not transforms:
        return component
    return replace(component, settings={"fit_transform": transforms} | component.settings)


def with_groups_merged(component: Component) -> Component:
    """Set fit_groups = "merged" where it is "auto" and the estimator does not model groups.

    A table's model says whether groups have intercepts, so none are added unless asked for.
    """
    estimator = Divided.of(component.build())
    if estimator.takes("groups") or estimator.fit_groups != "auto":
        return component
    return replace(component, settings=component.settings | {"fit_groups": "merged"})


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
