"""The report of a fit to one table."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from analysis.fit_report import diagnostics, figures, groups, tables
from analysis.fit_report.cautions import result_cautions, unchecked_notes
from analysis.fit_report.estimates import TableFit
from analysis.fit_report.figures import measure
from analysis.measures.spline_df import AUTO_DF, chooses_df, df_used
from analysis.render.document import Section, write_document
from analysis.render.formats import TextTable, span
from analysis.render.style import Plot

_MOST_LEVELS = 60
_CURVES_IN_A_FIGURE = 9


def rows_used(record: Mapping[str, Any]) -> str:
    reasons = "; ".join(f"{count:,} with {why}" for why, count in record["dropped"].items())
    dropped = f" Dropped: {reasons}." if reasons else ""
    return f"{record['rows']:,} of {record['rows_read']:,} rows are used.{dropped}"


def df_notes(fit: TableFit) -> Iterator[str]:
    """A sentence for each covariate whose df an estimator chose, or did not take from the model."""
    for name in fit.estimators:
        record = fit.record["estimators"][name]
        pairs = list(df_used(record["diagnostics"]))
        for covariate, spec in fit.record["model"]["covariate"].items():
            used = {df for term, df in pairs if term == covariate}
            chose = chooses_df(record, spec["kind"])
            model_df = fit.record.get(AUTO_DF, {}).get(covariate, spec["df"])
            if used and (chose or used != {model_df}):
                is_network = record["settings"].get(spec["kind"]) == "network"
                beneath = " beneath a network" if is_network else ""
                yield (
                    f"{name} {'chose' if chose else 'used'} {span(used)} df for {covariate!r}"
                    f"{beneath}; the model gives {model_df}."
                )


def closing_remarks(fit: TableFit) -> list[str]:
    """What is printed of the diagnostics."""
    return [*unchecked_notes(fit), *(f"warning: {text}" for text in result_cautions(fit))]


def terminal(fit: TableFit) -> str:
    """What `fit` prints."""
    if not fit.estimators:
        return "No estimator has succeeded.\n"
    texts = ["\n".join(notes)] if (notes := list(df_notes(fit))) else []
    for outcome, outcome_fit in fit.by_outcome.items():
        shown = [tables.minimum(outcome_fit)]
        for name in fit.record["exposures"]:
            shown += tables.of_exposure(outcome_fit, name, "")
            shown += groups.table(outcome_fit, name, "", groups.MOST_PRINTED)
        texts += [_of_outcome(table, outcome, "").text() for table in shown]
    if closing := closing_remarks(fit):
        texts.append("\n".join(closing))
    return "\n\n".join(texts) + "\n"


def _of_outcome(block: Any, outcome: str | None, number: str) -> Any:
    """A table, a figure or a section, marked as that of one of several outcomes."""
    if outcome is None or isinstance(block, str):
        return block
    if isinstance(block, Section):
        items = [_of_outcome(inner, outcome, number) for inner in block.items]
        return replace(block, title=f"{outcome}: {block.title}", items=items)
    marked = replace(block, slug=f"outcome-{number}-{block.slug}")
    if isinstance(block, TextTable):
        return replace(marked, title=f"{outcome}: {block.title}")
    return marked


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
        minima.append(_of_outcome(tables.minimum(outcome_fit), outcome, str(number)))
        parts += [*_covariates(outcome_fit), *diagnostics.sections(outcome_fit)]
        sections += [_of_outcome(part, outcome, str(number)) for part in parts]
    sections = [
        Section("Findings", [*minima, *unchecked_notes(fit)], cautions=cautions),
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
