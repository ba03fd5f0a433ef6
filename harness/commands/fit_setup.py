"""What a fit is asked, which estimators answer, and how fit.json describes that."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from analysis.fit_report.estimates import PERCENTILES
from analysis.measures.spline_df import AUTO_DF
from dgps import InputError
from dgps.dataset import used_values
from dgps.families import Array
from harness.questions.tabulating import Tabulating
from harness.spec.cautions import model_cautions
from harness.spec.components import Component
from harness.spec.points import Wanted, covariate_points, exposure_points, reported_terms
from harness.spec.stated_model import model_line
from harness.spec.table_input import TableAndModel, able_to_fit
from harness.spec.table_noise import model_noise, noise_of

_MOST_BINS = 40


@dataclass(frozen=True, eq=False)
class FitSetup:
    """A table and its model, checked and ready to fit. `estimators` are those that can fit it."""

    inputs: TableAndModel
    question: Tabulating
    estimators: list[Component]
    cautions: list[str]


def usable_estimators(inputs: TableAndModel, engine: str) -> tuple[list[Component], list[str]]:
    """The estimators that can fit the data on `engine`, and a caution about those left out.

    Only default estimators are left out. One that the user named must fit, or this raises.
    """
    named = inputs.spec.estimators is not None
    try:
        return able_to_fit(inputs.estimators, inputs.prepared.data, engine, asked=named)
    except InputError as error:
        prepared = inputs.prepared
        if not (
            prepared.has_default_covariates
            and any(repr(k) in str(error) for k in prepared.covariate)
        ):
            raise
        raise InputError(
            f"{error}\nA dated series is adjusted for {', '.join(prepared.covariate)} by default. "
            "To choose others, or none, list them under [covariate] in a --model file."
        ) from None


def set_up_fit(inputs: TableAndModel, exports: bool = False) -> FitSetup:
    """Decide where effects are given and which estimators run, and collect the cautions."""
    spec, prepared, data = inputs.spec, inputs.prepared, inputs.prepared.data
    estimators, refusals = usable_estimators(inputs, spec.engine)

    def curved(name: str) -> list[str]:
        return [
            method.name for method in estimators if not method.build().is_linear_beyond_data(name)
        ]

    exposures, grid_cautions = exposure_points(data, spec, curved)
    question = Tabulating(
        exposures,
        covariate_points(data),
        tuple(spec.percentiles),
        tuple(name for name in exposures if spec.exposure[name].reference == "minimum"),
        prepared.onward,
        wanted={k: Wanted.of(spec.exposure[k], used_values(data.exposures[k])) for k in exposures},
        exports=exports,
        cases=prepared.cases,
    )
    cautions = [*prepared.cautions, *grid_cautions, *refusals, *model_cautions(prepared, spec)]
    return FitSetup(inputs, question, estimators, cautions)


def _histogram(values: Array, transform: str | None) -> dict[str, Any]:
    """Bins of a round width, so that each holds as many of a rounded exposure's possible values."""
    if transform == "log":
        counts, edges = np.histogram(np.log(values), _MOST_BINS)
        starts, widths = np.exp(edges[:-1]).tolist(), np.diff(np.exp(edges)).tolist()
        return {"starts": starts, "widths": widths, "counts": counts.tolist()}
    low, high = np.percentile(values, [0.1, 99.9])
    least = max((high - low or np.ptp(values)) / _MOST_BINS, np.diff(np.unique(values)).min())
    choices = 10 ** np.floor(np.log10(least)) * np.array([1, 2, 5, 10])
    width = choices[choices > 0.999 * least][0]
    bins, counts = np.unique(np.floor(values / width + 1e-6), return_counts=True)
    return {"starts": (bins * width).tolist(), "widths": float(width), "counts": counts.tolist()}


def describe(setup: FitSetup) -> dict[str, Any]:
    """The part of fit.json that describes the table and the model."""
    inputs, prepared, question = setup.inputs, setup.inputs.prepared, setup.question
    exposures = {}
    for name, points in question.exposures.items():
        values = used_values(prepared.data.exposures[name])
        exposures[name] = {
            "reference": "minimum" if name in question.at_minimum else points.reference,
            "lags": [points.lags[0], points.lags[-1]],
            "percentiles": np.percentile(values, PERCENTILES).tolist(),
            "bulk": np.percentile(values, [0.1, 99.9]).tolist(),
            "histogram": _histogram(values, inputs.spec.exposure[name].scale),
        }
    is_serial = model_noise(inputs.spec, prepared.data) == "serial"
    return {
        "table": inputs.title,
        "model_line": model_line(inputs, setup.estimators),
        "without_serial_noise": [
            method.name
            for method in setup.estimators
            if is_serial and noise_of(method, prepared.data) != "serial"
        ],
        "model": inputs.spec.model_dump(mode="json", exclude_none=True),
        "rows_read": prepared.rows_read,
        "rows": prepared.data.n,
        "dropped": prepared.dropped,
        "step": prepared.step,
        "first_date": prepared.first_date,
        "notes": prepared.notes,
        "cautions": setup.cautions,
        "exposures": exposures,
        "outcomes": list(prepared.data.outcomes or ()),
        "covariates": {
            term: {"reference": question.covariates[term].reference, "of": name}
            for term, (name, _) in reported_terms(prepared.data).items()
        },
        **({AUTO_DF: inputs.auto_df} if inputs.auto_df else {}),
    }
