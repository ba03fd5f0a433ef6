"""The report of a fit to one table."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from analysis.fit_report import figures, groups, tables
from analysis.fit_report.estimates import TableFit
from analysis.fit_report.figures import measure
from analysis.measures.spline_df import AUTO_DF, chooses_df, df_used, span
from analysis.render.document import Section, write_document
from analysis.render.formats import TextTable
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
                beneath = " beneath a network" * (record["settings"].get(spec["kind"]) == "network")
                yield (
                    f"{name} {'chose' if chose else 'used'} {span(used)} df for {covariate!r}"
                    f"{beneath}; the model gives {model_df}."
                )


def terminal(fit: TableFit) -> str:
    """What `fit` prints."""
    if not fit.estimators:
        return "No estimator has succeeded.\n"
    found = ["\n".join(notes)] if (notes := list(df_notes(fit))) else []
    for outcome, own in fit.by_outcome.items():
        each = [tables.minimum(own)]
        for name in fit.record["exposures"]:
            each += [
                *tables.of_exposure(own, name, ""),
                *groups.table(own, name, "", groups.MOST_PRINTED),
            ]
        found += [_of_outcome(table, outcome, "").text() for table in each]
    return "\n\n".join(found) + "\n"


def _of_outcome(item: Any, outcome: str | None, number: str) -> Any:
    """A table, a figure or a section, marked as that of one of several outcomes."""
    if outcome is None or isinstance(item, str):
        return item
    if isinstance(item, Section):
        items = [_of_outcome(each, outcome, number) for each in item.items]
        return replace(item, title=f"{outcome}: {item.title}", items=items)
    marked = replace(item, slug=f"outcome-{number}-{item.slug}")
    return (
        replace(marked, title=f"{outcome}: {item.title}") if isinstance(item, TextTable) else marked
    )


def _exposure(fit: TableFit, name: str, number: str) -> Section:
    item, what = fit.record["exposures"][name], measure(fit).lower()
    against = f"against {fit.reference(name)}"
    curves = Plot(
        f"cumulative-{number}",
        f"The {what} when {name} is held at a value over lags {item['lags'][0]} to "
        f"{item['lags'][1]}, {against}, with pointwise 95% intervals. The dot is the minimum. "
        "Grey is beyond the 1st and 99th percentiles of the data.",
        partial(figures.cumulative, fit, name),
    )
    surfaces = Plot(
        f"surface-{number}",
        f"The {what} for each value and lag of {name}, {against}.",
        partial(figures.surfaces, fit, name),
    )
    items: list[TextTable | Plot] = [curves, *tables.of_exposure(fit, name, number)]
    return Section(f"Effect of {name}", items + [surfaces] * bool(fit.with_surfaces))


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
    body = [(*key, *(found.get(name, "") for name in names)) for key, found in cells.items()]
    header = ("covariate", "level", *names)
    items.append(TextTable("levels", "Categorical covariates", f"{caption}.", header, body))
    if silent := [name for name in fit.estimators if name not in set(rows.estimator)]:
        items.append(
            f"These adjust for the covariates without reporting them: {', '.join(silent)}."
        )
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
            item["engine"],
            "" if item["seconds"] is None else f"{item['seconds']:.1f}",
            _brief(item["given"]),
            item["error"] or _brief(item["diagnostics"]),
        )
        for name, item in record["estimators"].items()
    ]
    header = ("estimator", "engine", "seconds", "changed settings", "diagnostics")
    terms = [
        (name, kind, _brief({k: v for k, v in spec.items() if k != "df" or spec["kind"] in bent}))
        for bent in [("smooth", "trend")]
        for kind in ("exposure", "covariate")
        for name, spec in model[kind].items()
    ]
    apart = ("exposure", "covariate", "estimator", "estimators")
    keys = [
        (k, json.dumps(v, ensure_ascii=False)) for k, v in model.items() if k not in apart and v
    ]
    return Section(
        "Data and model",
        [
            TextTable("fits", "Fits", "", header, fits, labels=5),
            TextTable("terms", "Terms", "", ("term", "role", "settings"), terms, labels=3),
        ],
        [rows_used(record), *record["notes"]],
        details=[
            TextTable("model", "Other keys of the model", "", ("key", "value"), keys),
            TextTable(
                "versions", "Versions", "", ("of", "version"), list(record["versions"].items())
            ),
        ],
    )


def write_fit_report(fit: TableFit, folder: Path) -> Path:
    record, cautions = fit.record, [*fit.record["cautions"], *df_notes(fit)]
    for name, item in record["estimators"].items():
        ending = "is missing" if item["status"] == "missing" else "failed"
        cautions += [f"{name} {ending}: {item['error']}"] * bool(item["error"])
        cautions += [f"{name} warned: {text}" for text in item["warnings"]]
    minima, sections = [], []
    for number, (outcome, own) in enumerate(fit.by_outcome.items(), start=1):
        found = []
        for k, name in enumerate(record["exposures"] if fit.estimators else (), start=1):
            found += [_exposure(own, name, str(k)), *groups.sections(own, name, str(k))]
        minima.append(_of_outcome(tables.minimum(own), outcome, str(number)))
        sections += [
            _of_outcome(each, outcome, str(number)) for each in (*found, *_covariates(own))
        ]
    sections = [Section("Findings", minima, cautions=cautions), *sections, _design(fit)]
    files = [f"{name}.csv" for name in ("effects", "summaries", "covariates", "intervals")]
    downloads = [f"../{name}" for name in files if (folder.parent / name).exists()]
    model = record["model"]
    outcomes = (
        model["outcome"] if isinstance(model["outcome"], str) else ", ".join(model["outcome"])
    )
    lead = f"A {model['family']} model of {outcomes}. {rows_used(record)}"
    return write_document(
        folder, f"Distributed-lag fits to {record['table']}", lead, sections, downloads
    )
