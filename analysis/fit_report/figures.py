"""The figures of a fit's report."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from analysis.fit_report.estimates import TableFit, measure, natural
from analysis.render import style


def curve(fit: TableFit, ax: Axes, rows: Any, index: int, alpha: float) -> None:
    lower, upper = (natural(fit, rows[limit]) for limit in ("lower", "upper"))
    ax.fill_between(rows.value, lower, upper, color=style.colour(index), alpha=alpha, linewidth=0)
    ax.plot(rows.value, natural(fit, rows.estimate), **style.line(index))


def cumulative(fit: TableFit, exposure: str) -> Figure:
    """A panel with each estimator's cumulative curve.

    The axis leaves room for the estimates and the well-supported limits, not for every limit.
    """
    figure, axes = style.small_multiples(fit.estimators, measure(fit), sharey=True)
    low, first, last, high = (fit.percentile(exposure, p) for p in (0, 1, 99, 100))
    summaries = fit.overall_summaries()
    minima = summaries[summaries.quantity == "minimum"]
    lowest = {(row.estimator, row.exposure): row.value for row in fit.minimum().itertuples()}
    lowest |= {(row.estimator, row.exposure): row.estimate for row in minima.itertuples()}
    seen = [0.0]
    for index, (ax, name) in enumerate(zip(axes, fit.estimators, strict=True)):
        rows, least = fit.part(name, exposure, "cumulative"), lowest[name, exposure]
        ends = rows.value.iloc[0], rows.value.iloc[-1]
        for start, stop in ((ends[0], first), (last, ends[1])):
            ax.axvspan(start, max(start, stop), color="0.93", linewidth=0, zorder=0)
        ax.axhline(natural(fit, 0.0), **style.GUIDE)
        curve(fit, ax, rows, index, 0.2)
        height = np.interp(least, rows.value, rows.estimate)
        ax.plot(least, natural(fit, height), "o", color="black", markersize=4)
        ax.set(xlim=ends, xlabel=style.short(exposure))
        inner = rows[rows.value.between(first, last)]
        covered = rows.value.between(low, high)
        seen += [*inner.lower.dropna(), *inner.upper.dropna()]
        seen += list(rows.estimate[covered] if covered.any() else rows.estimate)
    margin = 0.15 * (np.ptp(seen) or 1.0)
    limits = natural(fit, np.array([min(seen) - margin, max(seen) + margin]))
    axes[0].set_ylim(*limits)
    if measure(fit) != "Difference" and limits[1] > 3 * limits[0]:
        style.log_axis(axes[0], "y")
        if limits[1] < 20 * limits[0]:
            axes[0].yaxis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
            axes[0].set_ylim(*limits)
    return figure


def surfaces(fit: TableFit, exposure: str) -> Figure:
    figure, axes = style.small_multiples(fit.with_surfaces, "Lag", sharey=True)
    tables = [
        fit.part(name, exposure, "surface").pivot(index="value", columns="lag", values="estimate")
        for name in fit.with_surfaces
    ]
    grid, lags = tables[0].index.to_numpy(), tables[0].columns.to_numpy(dtype=np.float64)
    covered = (grid >= fit.percentile(exposure, 0)) & (grid <= fit.percentile(exposure, 100))
    # One estimator's extreme corner would otherwise leave all the rest white.
    sizes = [np.abs(table.to_numpy()[covered | ~covered.any()]) for table in tables]
    scale = style.signed_scale([np.quantile(size, 0.98, keepdims=True) for size in sizes])
    for ax, table in zip(axes, tables, strict=True):
        image = style.heat_map(ax, grid, lags, table.to_numpy(), **scale)
        ax.set_xlabel(style.short(exposure))
    label = f"{measure(fit)} at one lag"
    bar = figure.colorbar(image, ax=axes, label=label, aspect=30, extend="both")
    ends = natural(fit, np.array([scale["vmin"], scale["vmax"]]))
    ticks = np.asarray(MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(*ends))
    ticks = ticks if measure(fit) == "Difference" else ticks[ticks > 0]
    places = ticks if measure(fit) == "Difference" else np.log(ticks)
    within = np.abs(places) <= scale["vmax"]
    bar.set_ticks(places[within], labels=[f"{tick:.6g}" for tick in ticks[within]])
    return figure


def covariates(fit: TableFit, names: Sequence[str]) -> Figure:
    figure, axes = style.small_multiples(names, measure(fit))
    keys = {}
    for ax, covariate in zip(axes, names, strict=True):
        ax.axhline(natural(fit, 0.0), **style.GUIDE)
        for index, name in enumerate(fit.estimators):
            if len(rows := fit.part(name, covariate, "covariate")):
                curve(fit, ax, rows, index, 0.1)
                keys[name] = style.line(index)
    style.legend(figure, list(keys.items()))
    return figure
