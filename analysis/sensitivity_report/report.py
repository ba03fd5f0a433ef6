"""What a sensitivity analysis prints, and its page."""

from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from analysis.render.document import Plot, Section, write_document
from analysis.render.formats import MISSING, TextTable, span
from analysis.sensitivity_report.figure import across_choices
from analysis.sensitivity_report.refits import CHOICES, NUMBERS, VS_REFERENCE, Headline, Refits


def fit_name(fit: Mapping[str, Any]) -> str:
    trend = "" if fit["trend_df"] is None else f"{fit['trend_df']} df, "
    return f"{fit['estimator']} with {trend}last lag {fit['last_lag']} and {fit['noise']} noise"


def _with_limits(rows: pd.DataFrame, headline: Headline) -> str:
    """The quantity and its limits, from the `rows` of one fit."""
    for estimate, *limits in rows[rows.quantity == headline.quantity][NUMBERS].to_numpy():
        interval = " to ".join(format(limit, headline.form) for limit in limits)
        return format(estimate, headline.form) + ("" if np.isnan(limits[0]) else f" ({interval})")
    return MISSING


def _range(rows: pd.DataFrame, headline: Headline) -> str:
    estimates = rows.estimate[rows.quantity == headline.quantity].dropna().tolist()
    return span(estimates, headline.form) if estimates else MISSING


def _ranges(refits: Refits, name: str, exposure: str, rows: pd.DataFrame, slug: str) -> TextTable:
    headlines = refits.headlines(exposure, rows)
    body = [
        ("nothing (95% limits)", *(_with_limits(refits.at_baseline(rows), h) for h in headlines))
    ]
    for choice in refits.varied:
        values, varied = refits.values(choice), refits.at_baseline(rows, choice)
        tried = f", {span(values)}" if isinstance(values[0], int) else ""
        body.append((refits.title(choice) + tried, *(_range(varied, h) for h in headlines)))
    count = len(rows.drop_duplicates(CHOICES))
    body.append((f"any, in {count} fits", *(_range(rows, h) for h in headlines)))
    return TextTable(
        f"ranges-{slug}",
        f"Range of the estimates for {name}, against {refits.reference(exposure)}",
        f"The first row is {fit_name(refits.baseline)}. The next ones change one choice of it, and "
        "give the least and the greatest estimate. A range is no confidence interval. Effects are "
        "cumulative, at percentiles of the exposure, and the fraction is the attributable one.",
        ("what is varied", *(headline.heading for headline in headlines)),
        body,
        labels=1,
    )


def _beyond_limits(refits: Refits, name: str, exposure: str, rows: pd.DataFrame) -> Iterator[str]:
    """A sentence for each effect that one choice takes outside the baseline's 95% interval."""
    for headline in refits.headlines(exposure, rows):
        effect = rows[rows.quantity == headline.quantity]
        given = refits.at_baseline(effect).dropna(subset=NUMBERS)
        if not headline.quantity.endswith(VS_REFERENCE) or given.empty:
            continue
        limits, moves = (given.lower.item(), given.upper.item()), []
        for choice in refits.varied:
            varied = refits.at_baseline(effect, choice)
            if not varied.estimate.between(*limits).all():
                moves.append(f"{_range(varied, headline)} with the {refits.title(choice)}")
        if moves:
            yield (
                f"{name}: the {headline.label.lower()} leaves its 95% interval of "
                f"{span(limits, headline.form)}. It runs from {', and from '.join(moves)}."
            )


def _every_fit(
    refits: Refits, name: str, exposure: str, rows: pd.DataFrame, slug: str
) -> TextTable:
    headlines, choices = refits.headlines(exposure, rows), refits.varied or ["estimator"]
    body = [
        (*map(str, values), *(_with_limits(fit, headline) for headline in headlines))
        for values, fit in rows.groupby(choices)
    ]
    header = (*map(refits.title, choices), *(headline.heading for headline in headlines))
    title, caption = f"Every fit of {name}", "With 95% limits."
    return TextTable(f"fits-{slug}", title, caption, header, body, labels=len(choices))


def fit_problems(refits: Refits) -> list[str]:
    """A line for each distinct failure or warning, with the fits that had it."""
    fits_with: dict[tuple[str, str], list[str]] = {}
    for fit in refits.record["fits"]:
        problems = [("No results", fit["error"])] if fit["error"] else []
        for problem in (*problems, *(("A warning", text) for text in fit["warnings"])):
            fits_with.setdefault(problem, []).append(fit_name(fit))
    return [
        f"{kind} from {names[0]}{f', and {len(names) - 1} more' if names[1:] else ''}: {text}"
        for (kind, text), names in fits_with.items()
    ]


def terminal(refits: Refits) -> str:
    """What `sensitivity` prints."""
    lines = [f"The baseline is {fit_name(refits.baseline)}.", ""]
    for effect in refits.effects():
        lines += [_ranges(refits, *effect, "").text(), *_beyond_limits(refits, *effect), ""]
    return "\n".join(
        [*(lines if refits.effects() else ["No fit has succeeded."]), *fit_problems(refits)]
    )


def write_sensitivity_report(refits: Refits, folder: Path) -> Path:
    record, sections = refits.record, []
    for number, (name, exposure, rows) in enumerate(refits.effects(), start=1):
        figure = Plot(
            f"sensitivity-{number}",
            "Each fit's estimates, with 95% limits. A column changes one choice, and keeps the "
            "other as given; grey marks the model as given. Hollow points have serial noise, and "
            "full ones independent noise. Effects are cumulative over the lags.",
            partial(across_choices, refits, exposure, rows),
        )
        effect = (refits, name, exposure, rows)
        sections.append(
            Section(
                f"Effect of {name}",
                [figure, _ranges(*effect, str(number))],
                cautions=list(_beyond_limits(*effect)),
                details=[_every_fit(*effect, str(number))],
            )
        )
    versions = TextTable(
        "versions", "Versions", "", ("of", "version"), [*record["versions"].items()]
    )
    cautions = [*record["cautions"], *fit_problems(refits)]
    sections.append(Section("Data and models", [], record["notes"], cautions, details=[versions]))
    lead = (
        f"{len(record['fits'])} {record['model']['family']} fits to the same {record['rows']:,} "
        f"rows. The baseline is {fit_name(refits.baseline)}."
    )
    title = f"Sensitivity of the fits to {record['table']}"
    return write_document(folder, title, lead, sections, ["../sensitivity.csv", "../effects.csv"])
