"""The tables of findings in a fit's report: effects, the minimum and attributable figures."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from analysis.fit_report.estimates import TableFit, measure, natural
from analysis.render.formats import TextTable

Format = Callable[[float], str]


def with_limits(numbers: Any, show: Format) -> str:
    value, lower, upper = numbers
    return show(value) + ("" if np.isnan(lower) else f" ({show(lower)} to {show(upper)})")


def contrast(fit: TableFit, numbers: Any) -> str:
    ratio = measure(fit) != "Difference" and 0.01 < np.nanmin(numbers) <= np.nanmax(numbers) < 100
    return with_limits(numbers, ("{:.3f}" if ratio else "{:.4g}").format)


def contrast_key(fit: TableFit) -> str:
    """The prefix, in summaries.csv, of the effects against the minimum-risk exposure."""
    return {"Odds ratio": "or", "Difference": "difference"}.get(measure(fit), "rr")


def effect(fit: TableFit, row: Any) -> str:
    """A row's estimate and limits, taken from the link scale to that of the report."""
    return contrast(fit, natural(fit, np.array([row.estimate, row.lower, row.upper])))


def _quantities(fit: TableFit, exposure: str) -> dict[str, dict[str, Any]]:
    """For each estimator that has any, each quantity's estimate and limits."""
    by_name: dict[str, dict[str, Any]] = {}
    for row in fit.overall_summaries().itertuples():
        if row.exposure == exposure:
            by_name.setdefault(row.estimator, {})[row.quantity] = (
                row.estimate,
                row.lower,
                row.upper,
            )
    return by_name


def _minimum_on_the_grid(fit: TableFit) -> TextTable:
    rows = [
        (r.exposure, r.estimator, f"{r.value:.6g}{' (edge)' if r.at_edge else ''}", effect(fit, r))
        for r in fit.minimum().itertuples()
    ]
    caption = (
        "The grid value with the lowest cumulative effect between the exposure's 1st and 99th "
        "percentiles. At an edge the curve is still falling. The interval is that of the effect "
        "at this value against the reference, and ignores that the value was chosen."
    )
    header = ("exposure", "estimator", "minimum at", f"{measure(fit).lower()} (95%)")
    return TextTable("minimum", "Minimum-risk exposure", caption, header, rows)


def minimum(fit: TableFit) -> TextTable:
    if fit.summaries().empty:
        return _minimum_on_the_grid(fit)
    rows = []
    for exposure in fit.record["exposures"]:
        low, high = (fit.percentile(exposure, p) for p in (1, 99))
        for name, quantities in _quantities(fit, exposure).items():
            value = quantities["minimum"][0]
            at_edge = min(value - low, high - value) < (high - low) / 100
            place = with_limits(quantities["minimum"], "{:.6g}".format)
            rank = with_limits(quantities["minimum_percentile"], "{:.0f}".format)
            rows.append((exposure, name, f"(edge) {place}" if at_edge else place, rank))
    caption = (
        "Where the cumulative effect is lowest, between the exposure's 1st and 99th percentiles. "
        "At an edge the curve is still falling. The limits are quantiles of that place over joint "
        "draws of the curve."
    )
    header = ("exposure", "estimator", "minimum at (95%)", "its percentile")
    return TextTable("minimum", "Minimum-risk exposure", caption, header, rows)


def against_minimum(fit: TableFit, exposure: str, number: str) -> TextTable:
    by_estimator = _quantities(fit, exposure)
    first: Mapping[str, Any] = next(iter(by_estimator.values()), {})
    ranks = [key.removeprefix("value_p") for key in first if key.startswith("value_p")]
    kind = contrast_key(fit)
    return TextTable(
        f"against-minimum-{number}",
        f"Cumulative {measure(fit).lower()} of {exposure} against each estimator's minimum",
        "At percentiles of the exposure, with 95% intervals that take the minimum as known.",
        ("estimator", *(f"at {first[f'value_p{p}'][0]:.4g} ({p}%)" for p in ranks)),
        [
            (name, *(contrast(fit, quantities[f"{kind}_p{p}"]) for p in ranks))
            for name, quantities in by_estimator.items()
        ],
        labels=1,
    )


def attributable(fit: TableFit, exposure: str, number: str) -> list[TextTable]:
    """The fractions, and then the numbers. Both are empty unless the outcome is a count."""
    caption = (
        "Backward counts each row's outcome against its past exposures; forward counts each "
        "exposure against the outcomes that follow it. Cold and heat are the exposures below and "
        "above the reference, and need not add up to the total. The 95% limits come from draws."
    )
    if len(fit.group_curves(exposure)):
        caption += (
            " Where an estimator gives each group a curve, these are the sums of the groups' own "
            "figures. So are the limits, which makes them wide."
        )
    formats: dict[str, Format] = {"af": "{:z.2%}".format, "an": "{:z,.0f}".format}
    tables = []
    for (key, show), what in zip(formats.items(), ("fraction", "number"), strict=True):
        rows = []
        for name, quantities in _quantities(fit, exposure).items():
            for way in ("backward", "forward"):
                if f"{key}_{way}" in quantities:
                    figures = (quantities[f"{key}_{way}{side}"] for side in ("", "_cold", "_heat"))
                    rows.append((name, way, *(with_limits(figure, show) for figure in figures)))
        title = f"Attributable {what} of {exposure} against {fit.reference(exposure)}"
        header = ("estimator", "direction", "total", "cold", "heat")
        tables.append(TextTable(f"attributable-{what}-{number}", title, caption, header, rows))
    return tables


def at_percentiles(fit: TableFit, exposure: str, number: str) -> TextTable:
    curves = {name: fit.part(name, exposure, "cumulative") for name in fit.estimators}
    grid = next(iter(curves.values())).value.to_numpy()
    percentiles = [fit.percentile(exposure, p) for p in (1, 10, 90, 99)]
    places = sorted({int(np.abs(grid - value).argmin()) for value in percentiles})
    return TextTable(
        f"cumulative-{number}",
        f"Cumulative {measure(fit).lower()} of {exposure} against {fit.reference(exposure)}",
        "With 95% intervals, at the grid values nearest the 1st, 10th, 90th and 99th percentiles.",
        ("estimator", *(f"at {grid[k]:.6g}" for k in places)),
        [(name, *(effect(fit, c.iloc[k]) for k in places)) for name, c in curves.items()],
        labels=1,
    )


def of_exposure(fit: TableFit, exposure: str, number: str) -> list[TextTable]:
    """An exposure's tables that have rows. `number` tells their files from another's."""
    tables = [against_minimum(fit, exposure, number), *attributable(fit, exposure, number)]
    if fit.record["exposures"][exposure]["reference"] != "minimum" or not tables[0].rows:
        tables.insert(0, at_percentiles(fit, exposure, number))
    return [table for table in tables if table.rows]
