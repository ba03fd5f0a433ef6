"""The report of a fit to one table."""

import json
from functools import partial
from pathlib import Path
from typing import Any

from analysis.fit_report import diagnostics, figures, groups, tables
from analysis.fit_report.cautions import result_cautions, unchecked_notes
from analysis.fit_report.estimates import TableFit, measure
from analysis.fit_report.terminal import df_notes, estimators_remarks, of_outcome, rows_used
from analysis.render.document import Plot, Section, write_document
from analysis.render.formats import TextTable

_MOST_LEVELS = 60
_CURVES_IN_A_FIGURE = 9


def _exposure(fit: TableFit, name: str, number: str) -> Section:
    first, last = fit.record["exposures"][name]["lags"]
    what = measure(fit).lower()
    against = f"against {fit.reference(name)}"
    curves = Plot(
        f"cumulative-{number}",
        f"The {what} when {name} is held at a value over lags {first} to {last}, {against}, with "
        "pointwise 95% intervals. The dot is the minimum. "
        "Grey is beyond the 1st and 99th percentiles of the data.",
        partial(figures.cumulative, fit, name),
    )
    surfaces = Plot(
        f"surface-{number}",
        f"The {what} for each value and lag of {name}, {against}.",
        partial(figures.surfaces, fit, name),
    )
    items: list[TextTable | Plot] = [curves, *tables.of_exposure(fit, name, number)]
    return Section(f"Effect of {name}", [*items, surfaces] if fit.with_surfaces else items)


def _covariates(fit: TableFit) -> list[Section]:
    rows = fit.shown[fit.shown.target == "covariate"]
    smooth, levels = list(rows.term[rows.level.isna()].unique()), rows[rows.level.notna()]
    items: list[str | TextTable | Plot] = [
        Plot(
            f"covariates-{start // _CURVES_IN_A_FIGURE + 1}",
            "Each covariate's effect against its median, with pointwise 95% intervals. Time is "
            "counted in steps from the first date.",
            partial(figures.covariates, fit, smooth[start : start + _CURVES_IN_A_FIGURE]),
        )
        for start in range(0, len(smooth), _CURVES_IN_A_FIGURE)
    ]
    names, cells = list(levels.estimator.unique()), dict[tuple[str, str], dict[str, str]]()
    for row in levels[levels.value.between(1, _MOST_LEVELS)].itertuples():
        cells.setdefault((row.term, row.level), {})[row.estimator] = tables.effect(fit, row)
    first = levels[levels.value == 0].drop_duplicates("term")
    caption = f"{measure(fit)} (95%) against " + "; ".join(first.level + " for " + first.term)
    if (levels.value > _MOST_LEVELS).any():
        caption += f". Levels after the first {_MOST_LEVELS} are in covariates.csv"
    body = [(*key, *(effects.get(name, "") for name in names)) for key, effects in cells.items()]
    header = ("covariate", "level", *names)
    items.append(TextTable("levels", "Categorical covariates", f"{caption}.", header, body))
    if silent := [name for name in fit.estimators if name not in set(rows.estimator)]:
        listed = ", ".join(silent)
        items.append(f"These adjust for the covariates without reporting them: {listed}.")
    return [Section("Covariates", items)] if len(rows) else []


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


def write_fit_report(fit: TableFit, folder: Path) -> Path:
    record, cautions = fit.record, [*fit.record["cautions"], *result_cautions(fit), *df_notes(fit)]
    for name, run in record["estimators"].items():
        if run["error"]:
            ending = "is missing" if run["status"] == "missing" else "failed"
            cautions.append(f"{name} {ending}: {run['error']}")
        cautions += [f"{name} warned: {text}" for text in run["warnings"]]
    minima, sections = [], []
    for number, (outcome, outcome_fit) in enumerate(fit.by_outcome.items(), start=1):
        parts = []
        for k, name in enumerate(record["exposures"] if fit.estimators else (), start=1):
            parts.append(_exposure(outcome_fit, name, str(k)))
            parts += groups.sections(outcome_fit, name, str(k))
        minima.append(of_outcome(tables.minimum(outcome_fit), outcome, str(number)))
        parts += [*_covariates(outcome_fit), *diagnostics.sections(outcome_fit)]
        sections += [of_outcome(part, outcome, str(number)) for part in parts]
    sections = [
        Section(
            "Findings",
            [*minima, *estimators_remarks(fit), *unchecked_notes(fit)],
            cautions=cautions,
        ),
        *sections,
        _design(fit),
    ]
    files = [f"{name}.csv" for name in ("effects", "summaries", "covariates", "intervals")]
    files += ["residuals.csv", "residuals.parquet"] if len(fit.residuals) else []
    downloads = [f"../{name}" for name in files if (folder.parent / name).exists()]
    family, outcome = record["model"]["family"], record["model"]["outcome"]
    outcomes = outcome if isinstance(outcome, str) else ", ".join(outcome)
    lead = f"A {family} model of {outcomes}. {rows_used(record)}"
    title = f"Distributed-lag fits to {record['table']}"
    return write_document(folder, title, lead, sections, downloads)
