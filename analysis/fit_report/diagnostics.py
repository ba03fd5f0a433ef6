"""The section of a fit's report on its residuals."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from analysis.fit_report.axes import date_axis
from analysis.fit_report.cautions import (
    FEWEST_ROWS,
    distinct_outbreaks,
    level,
    mean_levels,
    place,
    unchecked_notes,
)
from analysis.fit_report.estimates import TableFit, measure
from analysis.measures.residuals import MAX_OUTBREAKS
from analysis.render import style
from analysis.render.document import Plot, Section
from analysis.render.formats import MISSING, TextTable

_MOST_GROUPS, _MOST_POINTS, _BINARY_POINTS = 12, 6000, 100
_OBSERVED: dict[str, Any] = {"color": "0.6", "marker": ".", "linestyle": ""}
_OUTBREAK: dict[str, Any] = {"color": "#D55E00", "marker": "v", "linestyle": ""}


def _most_points(fit: TableFit) -> int:
    return _BINARY_POINTS if measure(fit) == "Odds ratio" else _MOST_POINTS


def _axis(fit: TableFit) -> str:
    """The column of the residuals that they are drawn against."""
    return next(name for name in ("date", "time", "row") if not fit.residuals[name].null_count)


def _drawn_groups(fit: TableFit) -> list[str | None]:
    """The first groups, after any with an outbreak."""
    groups = [outbreak["group"] for outbreak in distinct_outbreaks(fit)]
    groups += pc.unique(fit.residuals["group"]).to_pylist()
    return list(dict.fromkeys(groups))[:_MOST_GROUPS]


def _means(fit: TableFit, name: str, group: str | None) -> pd.DataFrame:
    """Means in periods of equal length, less any that has too few rows, as at a gap."""
    axis, chosen = _axis(fit), pc.field("estimator") == name
    rows = fit.residuals.select([axis, "observed", "fitted", "estimator", "group"])
    rows = rows.filter(chosen if group is None else chosen & (pc.field("group") == group))
    frame = rows.select(["observed", "fitted"]).to_pandas()
    frame["place"] = places = rows[axis].to_numpy().astype(np.int64)
    distinct = np.unique(places)
    step = np.median(np.diff(distinct)) if len(distinct) > 1 else 1
    width = max(np.ptp(places) // _most_points(fit) + 1, FEWEST_ROWS * step)
    periods = frame.groupby(((places - places.min()) // width).astype(np.int64))
    means = periods.mean()[periods.size() >= FEWEST_ROWS]
    # A line is broken where much time has no rows, as between summers.
    steps = np.diff(means.index)
    gaps = means.index[:-1][steps > 5 * np.median(steps)] if len(steps) else means.index[:0]
    return means.reindex(means.index.union(gaps + 1))


def _outcome(fit: TableFit) -> str:
    outcome = fit.residuals["outcome"][0].as_py() or fit.record["model"]["outcome"]
    return str(outcome if isinstance(outcome, str) else outcome[0])


def series(fit: TableFit) -> Figure:
    groups, axis = _drawn_groups(fit), _axis(fit)
    names = [check["estimator"] for check in fit.checks if check["rows"]]
    columns = 1 if len(groups) <= 4 else 2
    rows = -(-len(groups) // columns)
    figure = Figure(figsize=(9.0, 0.6 + rows * (3.0 if rows == 1 else 1.7)))
    outbreaks = distinct_outbreaks(fit)
    for position, group in enumerate(groups, start=1):
        ax = figure.add_subplot(rows, columns, position, title=style.short(group or ""))
        for name in names:
            means = _means(fit, name, group)
            if name == names[0]:
                size = 2 if len(means) > 500 else 4
                ax.plot(means.place, means.observed, **_OBSERVED, markersize=size, rasterized=True)
            look = style.line(fit.estimators.index(name))
            ax.plot(means.place, means.fitted, **look, linewidth=0.7, alpha=0.85)
        for outbreak in (outbreak for outbreak in outbreaks if outbreak["group"] == group):
            ends = np.array(outbreak["dates"], "M8[D]") if axis == "date" else outbreak["times"]
            middle = np.asarray(ends).astype(np.int64).mean()
            ax.plot(middle, 1, **_OUTBREAK, transform=ax.get_xaxis_transform(), clip_on=False)
        if axis == "date":
            date_axis(ax, 10 // columns + 3)
        elif position > len(groups) - columns:
            ax.set_xlabel("Steps from the first row used" if axis == "time" else "Row of the table")
        ax.set_ylabel("" if (position - 1) % columns else style.short(_outcome(fit), 18))
    keys = [(name, style.line(fit.estimators.index(name))) for name in names]
    style.legend(
        figure, [("observed", _OBSERVED), *keys, *[("outbreak", _OUTBREAK)][: len(outbreaks)]]
    )
    return figure


def partial_autocorrelations(fit: TableFit) -> Figure:
    checks = [check for check in fit.checks if check.get("partial_autocorrelation")]
    names = [check["estimator"] for check in checks]
    figure, axes = style.small_multiples(names, "Partial autocorrelation", sharey=True)
    for ax, name, check in zip(axes, names, checks, strict=True):
        values = check["partial_autocorrelation"]
        lags, limit = np.arange(len(values)) + 1, 1.96 / np.sqrt(check["pairs"][: len(values)])
        edges, limit = np.r_[lags - 0.5, lags[-1] + 0.5], np.r_[limit, limit[-1]]
        ax.fill_between(edges, -limit, limit, step="post", color="0.9", linewidth=0)
        ax.bar(lags, values, 0.6, color=style.colour(fit.estimators.index(name)))
        ax.axhline(0, **style.GUIDE)
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        ax.set_xlabel("Lag")
    return figure


def _table(fit: TableFit) -> TextTable:
    rows = [
        (
            check["estimator"],
            f"{check['rows']:,}",
            level(check["dispersion"]),
            f"{check['autocorrelation'][0]:z.3f}" if check.get("autocorrelation") else MISSING,
        )
        for check in fit.checks
        if check["rows"]
    ]
    caption = (
        "The dispersion is the mean squared Pearson residual: about 1 for Poisson counts, and the "
        "residual variance for a Gaussian outcome. It is not corrected for the degrees of freedom "
        "that were fitted, so an estimator's own is usually larger."
    )
    header = ("estimator", "rows", "dispersion", "correlation at lag 1")
    return TextTable("residuals", "Residuals", caption, header, rows, labels=1)


def _outbreak_table(fit: TableFit) -> TextTable:
    rows = [
        (place(run), *(mean_levels(run) or (MISSING, MISSING)), f"{run['score']:.1f}")
        for run in distinct_outbreaks(fit)
    ]
    caption = (
        f"The runs furthest above the fit, up to {MAX_OUTBREAKS} for an estimator. Each is shown "
        f"against the fit that it is furthest from. A mean needs {FEWEST_ROWS} steps."
    )
    header = ("when", "mean observed", "mean fitted", "standard deviations")
    return TextTable("outbreaks", "Outbreaks", caption, header, rows, labels=1)


def sections(fit: TableFit) -> list[Section]:
    """One section about one outcome, or none if no estimator succeeded.

    Matched sets have none: their rows are no series, and their likelihood has no dispersion.
    """
    if fit.record["model"]["family"] == "conditional-logistic":
        return []
    items: list[str | TextTable | Plot] = [*unchecked_notes(fit), _table(fit)]
    if checks := [check for check in fit.checks if check["rows"]]:
        if len(fit.residuals):
            total = len(pc.unique(fit.residuals["group"]))
            some = f" These are {_MOST_GROUPS} of {total:,} groups." if total > _MOST_GROUPS else ""
            caption = (
                f"Observed and fitted values by {_axis(fit)}, as means over equal periods of "
                f"{FEWEST_ROWS} steps or more. residuals.csv has each row.{some}"
            )
            items.append(Plot("fitted", caption, partial(series, fit)))
        items.append(_outbreak_table(fit))
        if any(check.get("partial_autocorrelation") for check in checks):
            caption = (
                "The Pearson residuals' partial autocorrelation, within groups. Independent ones "
                "stay in the grey band at 19 lags of 20. A trend, strata or serial noise make "
                "them a little negative; positive ones mean that the intervals are too narrow."
            )
            items.append(Plot("autocorrelation", caption, partial(partial_autocorrelations, fit)))
        elif not any("outbreaks" in check for check in checks):
            items.append(
                "Serial correlation and outbreaks are not checked. That needs a series, with one "
                "row for each time in a group, and a fit that is not exact."
            )
    return [Section("Diagnostics", items)] if fit.estimators else []
