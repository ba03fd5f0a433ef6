"""The figures of an exposure's overall effect."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from analysis.fit_report.axes import (
    BAND,
    curve,
    effect_limits,
    exposure_limits,
    height_of_minimum,
    name_panel,
    set_effect_axis,
    set_exposure_axis,
)
from analysis.fit_report.estimates import TableFit, Target, measure, natural
from analysis.fit_report.wording import axis_label, lag_label, lags_in_words, rounded, with_unit
from analysis.render import style

VALUES_IN_A_PANEL = 4

_HISTOGRAM_SHARE, _MOST_BARS = 0.17, 10
_VALUE_COLOURS = {1: (0,), 2: (0, 4), 3: (0, 2, 4), 4: (0, 2, 1, 4)}
"""From blue for the lowest value to red for the highest."""


def _histogram(ax: Axes, histogram: Mapping[str, Any]) -> None:
    counts = np.array(histogram["counts"])
    heights = 0.9 * _HISTOGRAM_SHARE * counts / counts.max()
    look: Any = {"color": "0.7", "edgecolor": "white", "linewidth": 0.3, "zorder": 1.5}
    place: Any = {"align": "edge", "transform": ax.get_xaxis_transform()}
    ax.bar(histogram["starts"], heights, histogram["widths"], **look, **place)


def cumulative(fit: TableFit, exposure: str) -> Figure:
    """A panel with each estimator's cumulative curve, above the exposure's histogram."""
    figure, axes = style.small_multiples(fit.estimators, measure(fit), sharey=True, tall=True)
    lags = fit.record["exposures"][exposure]["lags"]
    key: list[tuple[str, dict[str, Any]]] = [
        (f"over {lags_in_words(fit, *lags)}", {"color": "0.3"})
    ]
    first, last = (fit.percentile(exposure, p) for p in (1, 99))
    minima = fit.minimum().query("exposure == @exposure")
    lowest = dict(zip(minima.estimator, minima.value, strict=True))
    lowest |= {k: x["minimum"][0] for k, x in fit.quantities(exposure).items() if "minimum" in x}
    ends, shown = exposure_limits(fit, exposure), []
    histogram = fit.record["exposures"][exposure].get("histogram")
    for index, (ax, name) in enumerate(zip(axes, fit.estimators, strict=True)):
        rows = fit.part(name, exposure, "cumulative")
        for start, stop in ((ends[0], first), (last, ends[1])):
            ax.axvspan(start, max(start, stop), color="0.94", linewidth=0, zorder=0)
        ax.axhline(natural(fit, 0.0), **style.GUIDE)
        curve(fit, ax, rows, style.line(index) | {"linestyle": ":"}, 0.2)
        shown.append(inside := rows[rows.value.between(*fit.supported(name, exposure))])
        ax.plot(inside.value, natural(fit, inside.estimate), color=style.colour(index))
        if len(total := fit.part(name, exposure, Target.WITH_TAIL)):
            last_lag = int(fit.quantities(exposure)[name]["tail_last_lag"][0])
            look: Any = style.line(index) | {"linestyle": "--", "linewidth": 1.0}
            ax.plot(total.value, natural(fit, total.estimate), **look)
            key.append((f"over {lags_in_words(fit, lags[0], last_lag)}", look))
            shown.append(total.assign(lower=np.nan, upper=np.nan))
        name_panel(fit, ax, name, exposure)
        if name in lowest:
            height = height_of_minimum(rows, lowest[name])
            ax.plot(lowest[name], natural(fit, height), "o", color="black", markersize=4)
        if histogram:
            _histogram(ax, histogram)
        set_exposure_axis(fit, ax, exposure)
    limits = effect_limits(fit, exposure, shown if all(map(len, shown)) else [rows])
    set_effect_axis(fit, axes[0], *limits, _HISTOGRAM_SHARE if histogram else 0.0)
    style.legend(figure, [*key, BAND])
    return figure


def _value_label(fit: TableFit, estimator: str, exposure: str, value: float) -> str:
    if "at" in fit.record["model"]["exposure"][exposure]:
        return f"at {with_unit(fit, exposure, value)}"
    if fit.is_linear(estimator, exposure):
        increment = fit.quantities(exposure)[estimator]["increment"][0]
        return f"per {with_unit(fit, exposure, increment)}"
    return f"at {with_unit(fit, exposure, rounded(fit, exposure, value))}"


def lag_responses(fit: TableFit, exposure: str, page: int) -> Figure:
    """A panel for each estimator, with one `page` of its chosen values."""
    curves = fit.lag_curves().query("exposure == @exposure")
    by_name: dict[str, dict[float, Any]] = {}
    for name, rows in curves.groupby("estimator", sort=False):
        values = np.unique(rows.value)[page * VALUES_IN_A_PANEL :][:VALUES_IN_A_PANEL]
        by_name |= {name: {x: rows[rows.value == x] for x in values}} if len(values) else {}
    figure, axes = style.small_multiples(list(by_name), measure(fit), sharey=True, tall=True)
    for ax, (name, by_value) in zip(axes, by_name.items(), strict=True):
        ax.axhline(natural(fit, 0.0), **style.GUIDE)
        for place, (value, rows) in enumerate(by_value.items()):
            index, lags = _VALUE_COLOURS[len(by_value)][place], rows.lag.to_numpy(np.float64)
            label: Any = {"label": _value_label(fit, name, exposure, value)}
            if len(lags) > _MOST_BARS:
                curve(fit, ax, rows.assign(value=lags), style.line(index) | label, 0.18)
                continue
            lags = lags + 0.15 * (place - (len(by_value) - 1) / 2)
            limits = (natural(fit, rows[key]) for key in ("lower", "upper"))
            ax.vlines(lags, *limits, color=style.colour(index))
            ax.plot(lags, natural(fit, rows.estimate), **style.point(index), **label)
        ax.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
        ax.set_xlabel(lag_label(fit))
        ax.legend(fontsize=8, loc="upper right", ncols=2)
        name_panel(fit, ax, name, exposure)
    numbers = pd.concat(x for by_value in by_name.values() for x in by_value.values())
    seen = np.r_[0, numbers[["estimate", "lower", "upper"]].to_numpy().ravel()]
    low, high = np.nanmin(seen), np.nanmax(seen)
    set_effect_axis(fit, axes[0], low, high + 0.12 * (high - low))
    style.legend(figure, [BAND])
    return figure


def _colour_ticks(fit: TableFit, norm: AsinhNorm) -> dict[float, str]:
    """Round effects that stand well apart along the bar, by their places on the link scale."""
    top = float(norm.vmax or 1.0)
    sizes = np.outer(10.0 ** (np.floor(np.log10(top)) + np.arange(-5, 2)), [1, 2, 5]).ravel()
    if measure(fit) == "Difference":
        sides: Sequence[Any] = [(sizes, sizes), (-sizes, -sizes)]
    else:
        large, small = np.array([2, 5, 10, 100, 1e4, 1e8]), sizes[sizes < 0.9]
        ratios = np.r_[1 + small, large], np.r_[1 - small, 1 / large[1:]]
        sides = [(np.log(side), side) for side in ratios]
    ticks = {0.0: f"{natural(fit, 0.0):g}"}
    for places, effects in sides:
        previous = 0.5
        for place, effect in zip(places, effects, strict=True):
            if abs(place) <= top and abs(norm(place) - previous) > 0.08:
                ticks[place], previous = f"{effect:.8g}", norm(place)
    return ticks


def surfaces(fit: TableFit, exposure: str) -> Figure:
    """The colours are linear near no effect and logarithmic beyond, up to the largest effect."""
    figure, axes = style.small_multiples(fit.with_surfaces, lag_label(fit), sharey=True, tall=True)
    tables = [
        fit.part(name, exposure, "surface").pivot(index="value", columns="lag", values="estimate")
        for name in fit.with_surfaces
    ]
    grid, lags = tables[0].index.to_numpy(), tables[0].columns.to_numpy(dtype=np.float64)
    low, high = exposure_limits(fit, exposure)
    sizes = np.abs([table.to_numpy()[(low <= grid) & (grid <= high)] for table in tables])
    top = float(sizes.max(initial=0.0)) or 1.0
    usual = float(np.quantile(sizes, 0.6)) if sizes.size else top
    norm = AsinhNorm(max(usual, top / 1000), -top, top)
    for ax, table, name in zip(axes, tables, fit.with_surfaces, strict=True):
        name_panel(fit, ax, name, exposure)
        image = style.heat_map(ax, grid, lags, table.to_numpy(), cmap=style.DIVERGING, norm=norm)
        ax.set(xlim=(low, high), xlabel=axis_label(fit, exposure))
    bar = figure.colorbar(image, ax=axes, label=f"{measure(fit)} at one lag", aspect=30)
    ticks = _colour_ticks(fit, norm)
    bar.set_ticks(list(ticks), labels=list(ticks.values()))
    bar.ax.yaxis.set_minor_locator(NullLocator())
    return figure


def modification(fit: TableFit, exposure: str, modifier: str) -> Figure:
    """A row for each estimator: its curves at the modifier's levels, and their ratios."""
    curves = fit.modification().query("exposure == @exposure and modifier == @modifier")
    curves = curves[~curves.chosen]
    names = list(curves.estimator.unique())
    figure = Figure(figsize=(8.0, 0.5 + 2.8 * len(names)))
    axes = figure.subplots(len(names), 2, squeeze=False, sharey="col")
    what = "Difference" if measure(fit) == "Difference" else "Ratio"
    labels = {"level": measure(fit), "ratio": f"{what} of {measure(fit).lower()}s"}
    for column, (target, label) in zip(axes.T, labels.items(), strict=True):
        drawn = []
        for ax, name in zip(column, names, strict=True):
            chosen = curves[(curves.estimator == name) & (curves.target == target)]
            levels = dict(list(chosen.groupby("level", sort=False)))
            ax.axhline(natural(fit, 0.0), **style.GUIDE)
            # A ratio has the colour of its numerator.
            for index, rows in enumerate(levels.values(), start=int(target == "ratio")):
                look = style.line(index) | {"label": "level"}
                curve(fit, ax, rows, look, 0.3 / max(len(levels), 2))
                drawn.append(rows)
            box = ax.legend(title=style.short(modifier), fontsize=8, ncols=1 + len(levels) // 7)
            for text, level in zip(box.get_texts(), levels, strict=True):
                text.set_text(style.short(level, 50))
            ax.set_ylabel(label)
            name_panel(fit, ax, name, exposure)
            set_exposure_axis(fit, ax, exposure)
        set_effect_axis(fit, column[0], *effect_limits(fit, exposure, drawn))
    style.legend(figure, [BAND])
    return figure
