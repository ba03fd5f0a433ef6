"""The report of a fit to one table."""

import json
from functools import partial
from pathlib import Path
from typing import Any

from analysis.fit_report import answer, covariates, diagnostics, figures, groups, tables
from analysis.fit_report.cautions import CONFOUNDING, result_cautions, unchecked_notes
from analysis.fit_report.estimates import TableFit, measure
from analysis.fit_report.terminal import df_notes, estimators_remarks, of_outcome, rows_used
from analysis.fit_report.wording import called, model_line, reference
from analysis.render.document import Plot, Section, write_document
from analysis.render.formats import TextTable


def _lag_plots(fit: TableFit, name: str, number: str) -> list[Plot]:
    curves = fit.lag_curves().query("exposure == @name")
    most = curves.groupby("estimator").value.nunique().max() if curves.lag.nunique() > 1 else 0
    caption = (
        f"The {measure(fit).lower()} at each lag of one step's exposure to {called(fit, name)}, "
        f"against {reference(fit, name)}, with pointwise 95% intervals."
    )
    return [
        Plot(
            f"lag-response-{number}" + (f"-{page + 1}" if page else ""),
            caption,
            partial(figures.lag_responses, fit, name, page),
        )
        for page in range(-(-most // figures.VALUES_IN_A_PANEL))
    ]


def _exposure(fit: TableFit, name: str, number: str) -> Section:
    about, what, label = fit.record["exposures"][name], measure(fit).lower(), called(fit, name)
    (first, last), against = about["lags"], f"against {reference(fit, name)}"
    is_curved = not all(fit.is_linear(estimator, name) for estimator in fit.estimators)
    curves = Plot(
        f"cumulative-{number}",
        f"The {what} when {label} is held at a value over lags {first} to {last}, {against}, with "
        "pointwise 95% intervals. "
        + ("The dot is the minimum. " if is_curved else "")
        + ("The bars are the exposure's histogram. " if "histogram" in about else "")
        + "Grey is beyond its 1st and 99th percentiles, and a dotted curve is extrapolated. The "
        "axes may leave out the rarest exposures; effects.csv has them all.",
        partial(figures.cumulative, fit, name),
    )
    surfaces = Plot(
        f"surface-{number}",
        f"The {what} for each value and lag of {label}, {against}. The colour scale is stretched "
        "near no effect.",
        partial(figures.surfaces, fit, name),
    )
    items: list[TextTable | Plot] = [curves, *tables.of_exposure(fit, name, number)]
    items += _lag_plots(fit, name, number)
    return Section(f"Effect of {label}", [*items, surfaces] if fit.with_surfaces else items)


def _modification(fit: TableFit, name: str, number: str) -> list[Section]:
    modifiers = fit.modification().query("exposure == @name").modifier.unique()
    plots = [
        Plot(
            f"modification-{number}-{place}",
            f"The cumulative {measure(fit).lower()} against {reference(fit, name)} at levels of "
            f"{modifier}, and each level's against the first's, with pointwise 95% intervals.",
            partial(figures.modification, fit, name, modifier),
        )
        for place, modifier in enumerate(modifiers, start=1)
    ]
    items: list[TextTable | Plot] = [*plots, *tables.modification(fit, name, number)]
    return [Section(f"How the effect of {called(fit, name)} varies", items)] if plots else []


def _brief(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(
            f"{k} ({_brief(v)})" if isinstance(v, dict) else f"{k} {_brief(v)}"
            for k, v in value.items()
            if k != "remarks"
        )
    if isinstance(value, list):
        return ", ".join(map(_brief, value))
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _design(fit: TableFit) -> Section:
    record, model = fit.record, fit.record["model"]
    fits = [
        (
            name,
            run["engine"],
            "" if run["seconds"] is None else f"{run['seconds']:.1f}",
            _brief(run["given"]),
            run["error"] or _brief(run["diagnostics"]),
        )
        for name, run in record["estimators"].items()
    ]
    header = ("estimator", "engine", "seconds", "changed settings", "diagnostics")
    terms = []
    for role in ("exposure", "covariate"):
        for name, spec in model[role].items():
            has_df = spec.get("kind") in ("smooth", "trend", "season")
            terms.append(
                (name, role, _brief({k: v for k, v in spec.items() if k != "df" or has_df}))
            )
    apart = ("exposure", "covariate", "estimator", "estimators")
    keys = [
        (k, json.dumps(v, ensure_ascii=False)) for k, v in model.items() if k not in apart and v
    ]
    versions = list(record["versions"].items())
    shown = [
        TextTable("fits", "Fits", "", header, fits, labels=5),
        TextTable("terms", "Terms", "", ("term", "role", "settings"), terms, labels=3),
    ]
    details = [
        TextTable("model", "Other keys of the model", "", ("key", "value"), keys),
        TextTable("versions", "Versions", "", ("of", "version"), versions),
    ]
    return Section("Data and model", shown, [rows_used(record), *record["notes"]], details=details)


def sections(fit: TableFit) -> list[Section]:
    record, cautions = fit.record, [*fit.record["cautions"], *result_cautions(fit), *df_notes(fit)]
    for name, run in record["estimators"].items():
        if run["error"]:
            ending = "is missing" if run["status"] == "missing" else "failed"
            cautions.append(f"{name} {ending}: {run['error']}")
        cautions += [f"{name} warned: {text}" for text in run["warnings"]]
    findings, later = list[Any](), []
    for number, (outcome, outcome_fit) in enumerate(fit.by_outcome.items(), start=1):
        parts = []
        for k, name in enumerate(record["exposures"] if fit.estimators else (), start=1):
            result = answer.paragraph(outcome_fit, name)
            findings.append(f"{outcome}: {result}" if outcome else result)
            findings.append(
                of_outcome(answer.table(outcome_fit, name, str(k)), outcome, str(number))
            )
            parts.append(_exposure(outcome_fit, name, str(k)))
            parts += _modification(outcome_fit, name, str(k))
            parts += groups.sections(outcome_fit, name, str(k))
        if shown := tables.findings(outcome_fit):
            parts.append(Section("Minima and slopes", shown))
        parts += [*covariates.sections(outcome_fit), *diagnostics.sections(outcome_fit)]
        later += [of_outcome(part, outcome, str(number)) for part in parts]
    findings += [*estimators_remarks(fit), *unchecked_notes(fit)]
    doubts = Section("In doubt", [CONFOUNDING], cautions=cautions)
    return [Section("Findings", [model_line(fit), *findings]), doubts, *later, _design(fit)]


def write_fit_report(fit: TableFit, folder: Path) -> Path:
    record = fit.record
    names = ("effects", "summaries", "covariates", "intervals", "lag_curves", "modification")
    files = [f"{name}.csv" for name in (*names, "tests", "bases", "coefficients", "covariance")]
    files += ["fitted-model.toml"]
    files += ["residuals.csv", "residuals.parquet"] if len(fit.residuals) else []
    downloads = [f"../{name}" for name in files if (folder.parent / name).exists()]
    outcome = record["model"]["outcome"]
    outcomes = outcome if isinstance(outcome, str) else ", ".join(outcome)
    lead = f"The outcome is {outcomes}. {rows_used(record)}"
    title = f"Distributed-lag fits to {record['table']}"
    return write_document(folder, title, lead, sections(fit), downloads)
