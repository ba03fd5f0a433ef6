"""The tables of findings in a fit's report: effects, the minimum and attributable figures."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from analysis.fit_report.estimates import TableFit, contrast_key, measure, natural
from analysis.fit_report.wording import called, reference, rounded, sides, with_unit
from analysis.render.formats import MISSING, TextTable

Format = Callable[[float], str]


def with_limits(numbers: Any, show: Format) -> str:
    value, lower, upper = numbers
    return show(value) + ("" if np.isnan(lower) else f" ({show(lower)} to {show(upper)})")


def contrast(fit: TableFit, numbers: Any) -> str:
    """A ratio has three decimals; or four, if it and its limits are all near 1."""
    if measure(fit) == "Difference" or not 0.01 < np.nanmin(numbers) <= np.nanmax(numbers) < 100:
        return with_limits(numbers, "{:.4g}".format)
    is_fine = 1e-9 < np.nanmax(numbers) - np.nanmin(numbers) < 0.02
    return with_limits(numbers, ("{:.4f}" if is_fine else "{:.3f}").format)


def effect(fit: TableFit, row: Any) -> str:
    """A row's estimate and limits, taken from the link scale to that of the report."""
    return contrast(fit, natural(fit, np.array([row.estimate, row.lower, row.upper])))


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


def _minimum(fit: TableFit) -> TextTable:
    if not fit.record.get("summaries"):
        return _minimum_on_the_grid(fit)
    rows = []
    for exposure in fit.record["exposures"]:
        for name, quantities in fit.quantities(exposure).items():
            if "minimum" not in quantities:
                continue
            low, high = (
                quantities.get(f"value_p{p}", [fit.percentile(exposure, p)])[0] for p in (1, 99)
            )
            value = quantities["minimum"][0]
            at_edge = min(value - low, high - value) < (high - low) / 100
            place = with_limits(
                [rounded(fit, exposure, x) for x in quantities["minimum"]], "{:.6g}".format
            )
            rank = with_limits(quantities["minimum_percentile"], "{:.0f}".format)
            rows.append((exposure, name, f"(edge) {place}" if at_edge else place, rank))
    caption = (
        "Where the cumulative effect is lowest, between the exposure's 1st and 99th percentiles. "
        "At an edge the curve is still falling. The limits are quantiles of that place over joint "
        "draws of the curve."
    )
    header = ("exposure", "estimator", "minimum at (95%)", "its percentile")
    return TextTable("minimum", "Minimum-risk exposure", caption, header, rows)


def _linear(fit: TableFit) -> TextTable:
    rows = [
        (
            exposure,
            name,
            with_unit(fit, exposure, quantities["increment"][0]),
            contrast(fit, quantities[f"{contrast_key(fit)}_increment"]),
        )
        for exposure in fit.record["exposures"]
        for name, quantities in fit.quantities(exposure).items()
        if "increment" in quantities
    ]
    caption = "The cumulative effect of this increase at every lag, wherever it starts from."
    header = ("exposure", "estimator", "for an increase of", f"{measure(fit).lower()} (95%)")
    return TextTable("linear", "Linear effects", caption, header, rows)


def findings(fit: TableFit) -> list[TextTable]:
    """The slopes of linear effects, and the minima of the others."""
    return [table for table in (_linear(fit), _minimum(fit)) if table.rows]


def against_minimum(fit: TableFit, exposure: str, number: str) -> TextTable:
    by_estimator = {k: x for k, x in fit.quantities(exposure).items() if "minimum" in x}
    first: Mapping[str, Any] = next(iter(by_estimator.values()), {})
    ranks = [key.removeprefix("value_p") for key in first if key.startswith("value_p")]
    values = {
        k: [f"{rounded(fit, exposure, x[f'value_p{p}'][0]):.6g}" for p in ranks]
        for k, x in by_estimator.items()
    }
    shared = next(iter(values.values()), [])
    rows = [
        (
            name,
            *(
                ("" if value == usual else f"at {value}: ")
                + contrast(fit, quantities[f"{contrast_key(fit)}_p{p}"])
                for p, value, usual in zip(ranks, values[name], shared, strict=True)
            ),
        )
        for name, quantities in by_estimator.items()
    ]
    return TextTable(
        f"against-minimum-{number}",
        f"{_title(fit, exposure)} against each estimator's minimum",
        "At percentiles of the exposure, with 95% intervals that take the minimum as known. If a "
        "test cannot tell the curve from a flat one, they are extended to include no effect.",
        ("estimator", *(f"at {value} ({p}%)" for value, p in zip(shared, ranks, strict=True))),
        rows,
        labels=1,
    )


def _title(fit: TableFit, exposure: str) -> str:
    return f"Cumulative {measure(fit).lower()} of {called(fit, exposure)}"


def _marked(fit: TableFit, estimator: str, exposure: str, value: float, text: str) -> str:
    low, high = fit.supported(estimator, exposure)
    return text if low <= value <= high else f"(extrapolated) {text}"


def at_percentiles(fit: TableFit, exposure: str, number: str) -> TextTable:
    curves = {name: fit.part(name, exposure, "cumulative") for name in fit.estimators}
    grid = next(iter(curves.values())).value.to_numpy()
    percentiles = [fit.percentile(exposure, p) for p in (1, 10, 90, 99)]
    places = sorted({int(np.abs(grid - value).argmin()) for value in percentiles})
    return TextTable(
        f"cumulative-{number}",
        f"{_title(fit, exposure)} against {reference(fit, exposure)}",
        "With 95% intervals, at the grid values nearest the 1st, 10th, 90th and 99th percentiles.",
        ("estimator", *(f"at {grid[k]:.6g}" for k in places)),
        [(name, *(effect(fit, c.iloc[k]) for k in places)) for name, c in curves.items()],
        labels=1,
    )


def at_chosen_values(fit: TableFit, exposure: str, number: str) -> TextTable:
    prefix = f"{contrast_key(fit)}_at_"
    cells = {
        name: {
            key.removeprefix(prefix): _marked(
                fit, name, exposure, float(key.removeprefix(prefix)), contrast(fit, numbers)
            )
            for key, numbers in quantities.items()
            if key.startswith(prefix)
        }
        for name, quantities in fit.quantities(exposure).items()
    }
    return TextTable(
        f"cumulative-{number}",
        f"{_title(fit, exposure)} against {reference(fit, exposure)}",
        "With 95% intervals, at the values that the model names.",
        ("estimator", *(f"at {value}" for value in next(iter(cells.values()), ()))),
        [(name, *texts.values()) for name, texts in cells.items() if texts],
        labels=1,
    )


ATTRIBUTABLE: dict[str, tuple[str, Format]] = {
    "af": ("fraction", "{:z.2%}".format),
    "an": ("number", "{:z,.0f}".format),
}
WAYS = ("backward", "forward")
WAYS_CAPTION = (
    "Backward counts each row's outcome against its past exposures; forward counts each exposure "
    "against the outcomes that follow it."
)


def side_figures(quantities: Mapping[str, Any], key: str) -> list[Any]:
    """A figure in total, and then below and above the reference, whatever those are called."""
    names = ("_below", "_above") if f"{key}_below" in quantities else ("_cold", "_heat")
    return [quantities[key + side] for side in ("", *names)]


def attributable(fit: TableFit, exposure: str, number: str) -> list[TextTable]:
    """The fractions, and then the numbers. Both are empty unless the outcome is a count."""
    below, above = sides(fit, exposure)
    caption = (
        f"{WAYS_CAPTION} The last two columns are of the exposures below and above the reference, "
        "and need not add up to the total. The 95% limits come from draws."
    )
    if len(fit.group_curves(exposure)):
        caption += (
            " Where an estimator gives each group a curve, these are the sums of the groups' own "
            "figures. Their draws are added if they are independent or joint. Otherwise their "
            "limits are, which allows for any correlation and makes them wide."
        )
    tables = []
    for key, (what, show) in ATTRIBUTABLE.items():
        rows = [
            (name, way, *(with_limits(x, show) for x in side_figures(quantities, f"{key}_{way}")))
            for name, quantities in fit.quantities(exposure).items()
            for way in WAYS
            if f"{key}_{way}" in quantities
        ]
        title = f"Attributable {what} of {called(fit, exposure)} against {reference(fit, exposure)}"
        header = ("estimator", "direction", "total", below, above)
        tables.append(TextTable(f"attributable-{what}-{number}", title, caption, header, rows))
    return tables


def in_ranges(fit: TableFit, exposure: str, number: str) -> TextTable:
    rows, ranges = [], fit.record["model"]["exposure"][exposure].get("ranges", {})
    for name, quantities in fit.quantities(exposure).items():
        for label, ends in ranges.items():
            span = " to ".join(end if isinstance(end, str) else f"{end:.6g}" for end in ends)
            for way in WAYS:
                if f"af_{(key := '_'.join([way, *label.split()]))}" in quantities:
                    figures = (
                        with_limits(quantities[f"{kind}_{key}"], show)
                        for kind, (_, show) in ATTRIBUTABLE.items()
                    )
                    rows.append((name, f"{label}: {span}", way, *figures))
    title = f"Attributable to ranges of {called(fit, exposure)}, against {reference(fit, exposure)}"
    caption = "A range includes both its ends. Percentiles are each group's own, if it has a curve."
    header = ("estimator", "range", "direction", "fraction (95%)", "number (95%)")
    return TextTable(f"attributable-ranges-{number}", title, caption, header, rows, labels=3)


def tests(fit: TableFit, exposure: str, number: str) -> TextTable:
    frame = fit.tests()
    rows = [
        (
            row.estimator,
            row.test,
            f"{row.statistic:.2f}",
            str(row.df),
            MISSING if np.isnan(row.p_value) else f"{row.p_value:.2g}",
            "" if np.isnan(row.i_squared) else f"{row.i_squared:.1%}",
        )
        for row in frame[frame.exposure == exposure].itertuples()
    ]
    kept = slice(None if any(row[-1] for row in rows) else -1)
    caption = "A small p-value says that the effect varies. Modification has a Wald test."
    if kept.stop is None:
        caption += (
            " Cochran's Q tests the variation between groups that any predictors leave, and I² is "
            "the share of it that is beyond chance."
        )
    header = ("estimator", "test", "chi-squared", "df", "p-value", "I²")
    title = f"Tests of the effect of {called(fit, exposure)}"
    return TextTable(f"tests-{number}", title, caption, header[kept], [row[kept] for row in rows])


def of_exposure(fit: TableFit, exposure: str, number: str) -> list[TextTable]:
    """An exposure's tables that have rows. `number` tells their files from another's."""
    first, ranked = at_chosen_values(fit, exposure, number), against_minimum(fit, exposure, number)
    is_at_minimum = fit.record["exposures"][exposure]["reference"] == "minimum"
    if not (first.rows or (is_at_minimum and ranked.rows)):
        first = at_percentiles(fit, exposure, number)
    tables = [first, ranked, *attributable(fit, exposure, number)]
    tables += [in_ranges(fit, exposure, number), tests(fit, exposure, number)]
    return [table for table in tables if table.rows]


def modification(fit: TableFit, exposure: str, number: str) -> list[TextTable]:
    """One table of the effects at the modifiers' levels, and of their ratios; or none."""
    rows = fit.modification()
    rows = rows[rows.chosen & (rows.exposure == exposure)]
    body = [
        (row.estimator, row.modifier, row.level, f"{row.value:.6g}", effect(fit, row))
        for row in rows.itertuples()
    ]
    what = "difference" if measure(fit) == "Difference" else "ratio"
    caption = f"With 95% intervals. A row such as b / a is the {what} of two levels' effects."
    header = ("estimator", "modifier", "level", "at", f"{measure(fit).lower()} (95%)")
    title = f"{_title(fit, exposure)} at each level, against {reference(fit, exposure)}"
    return [TextTable(f"modification-{number}", title, caption, header, body, 3)] if body else []
