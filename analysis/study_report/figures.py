"""The figures of a study's report. Each has a column for each of a few panels."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from analysis.measures import paper
from analysis.measures.cells import REGIONS, Panel
from analysis.measures.degradation import Degradation
from analysis.measures.metrics import Measure
from analysis.measures.summary import Summary
from analysis.render import style

Panels = Sequence[Panel]

MOST_ESTIMATORS = 24
TRUTH: dict[str, Any] = {"color": "black", "linewidth": 2.4}


def shown(summary: Summary) -> list[str]:
    return summary.estimators[:MOST_ESTIMATORS]


def _giving(summary: Summary, target: str, limits: bool = False) -> list[tuple[str, int]]:
    """The estimators that have something to show, each with the index of its colour."""
    names = summary.giving(target, limits)[:MOST_ESTIMATORS]
    return [(name, summary.estimators.index(name)) for name in names]


def bar(value: float, mcse: float, most: float = np.inf) -> np.ndarray:
    """The error bar (down, up) of 1.96 MCSE, clipped to stay within 0 and `most`."""
    return np.minimum(1.96 * mcse, [[value], [most - value]]).clip(min=0)


def _along_exposure(panels: Panels, labels: Sequence[str], height: float) -> tuple[Figure, Any]:
    """A row of axes for each label, against the exposure, with the boundary region shaded."""
    figure, axes = style.panel_grid(len(labels), [p.label for p in panels], height, sharex="col")
    for column, panel in zip(axes.T, panels, strict=True):
        column[-1].set_xlabel(style.short(panel.exposure))
        for ax in column:
            first, last = panel.grid[[0, -1]]
            ax.set_xlim(first, last)
            for start, stop in ((first, panel.boundary[0]), (panel.boundary[1], last)):
                ax.axvspan(start, max(start, stop), color="0.93", linewidth=0, zorder=0)
    for ax, label in zip(axes[:, 0], labels, strict=True):
        ax.set_ylabel(label)
    return figure, axes


def line_keys(summary: Summary) -> list[tuple[str, dict[str, Any]]]:
    """The legend's entry for each estimator's line."""
    return [(name, style.line(i)) for i, name in enumerate(shown(summary))]


def draw_mean_curves(ax: Axes, summary: Summary, panel: Panel) -> None:
    """Draw the true cumulative curve, and each estimator's mean estimate of it."""
    truth = panel.truth("cumulative")
    ax.plot(panel.grid, truth, **TRUTH)
    for i, name in enumerate(shown(summary)):
        if cell := summary.cells.get((panel, name, "cumulative")):
            ax.plot(panel.grid, truth + cell.bias, **style.line(i), linewidth=1.1)


def mean_curves(summary: Summary, panels: Panels) -> Figure:
    figure, axes = _along_exposure(panels, ["Cumulative effect (link scale)"], 2.4)
    for ax, panel in zip(axes[0], panels, strict=True):
        draw_mean_curves(ax, summary, panel)
    style.legend(figure, [("truth", TRUTH), *line_keys(summary)])
    return figure


def pointwise(summary: Summary, panels: Panels) -> Figure:
    figure, axes = _along_exposure(panels, ["Bias", "Coverage"], 2.0)
    for (top, bottom), panel in zip(axes.T, panels, strict=True):
        top.axhline(0, **style.GUIDE)
        bottom.axhline(0.95, **style.GUIDE)
        bottom.set_ylim(-0.03, 1.03)
        for i, name in enumerate(shown(summary)):
            if cell := summary.cells.get((panel, name, "cumulative")):
                band = (cell.bias - 1.96 * cell.bias_mcse, cell.bias + 1.96 * cell.bias_mcse)
                top.fill_between(panel.grid, *band, color=style.colour(i), alpha=0.15, linewidth=0)
                top.plot(panel.grid, cell.bias, **style.line(i))
                bottom.plot(panel.grid, cell.coverage, **style.line(i))
    style.legend(figure, line_keys(summary))
    return figure


def _by_region(panels: Panels, names: Sequence[str], label: str) -> tuple[Figure, Any]:
    """A row of panels for each region, with `names` down the side."""
    titles, height = [p.label for p in panels], 0.35 + 0.19 * max(len(names), 3)
    figure, axes = style.panel_grid(len(REGIONS), titles, height, sharex="col", sharey=True)
    axes[0, 0].set_yticks(range(len(names)), [style.short(name, 32) for name in names])
    axes[0, 0].set_ylim(len(names) - 0.4, -0.6)
    for ax, region in zip(axes[:, -1], REGIONS, strict=True):
        ax.annotate(region, (1.03, 0.5), xycoords="axes fraction", rotation=-90, va="center")
    for ax in axes[-1]:
        ax.set_xlabel(label)
    return figure, axes


def _dots(
    panels: Panels,
    rows: Sequence[tuple[str, int]],
    label: str,
    guide: float,
    measure: Callable[[Panel, int, str], Measure],
    most: float = np.inf,
) -> Figure:
    """A dot and its bar for each row, region and panel.

    `rows` holds each row's name and the index of its colour. Bars stay within 0 and `most`.
    """
    figure, axes = _by_region(panels, [name for name, _ in rows], label)
    for (r, c), ax in np.ndenumerate(axes):
        ax.axvline(guide, **style.GUIDE)
        for row, (_, index) in enumerate(rows):
            value, mcse = measure(panels[c], row, REGIONS[r])
            ax.errorbar(value, row, xerr=bar(value, mcse, most), **style.point(index))
    return figure


def rmse_split(summary: Summary, panels: Panels, target: str) -> Figure:
    rows = _giving(summary, target)
    figure, axes = _by_region(panels, [name for name, _ in rows], "RMSE")
    for (r, c), ax in np.ndenumerate(axes):
        for i, (name, index) in enumerate(rows):
            rmse, mcse = summary.measure(panels[c], name, target, REGIONS[r], "rmse")
            bias2 = summary.measure(panels[c], name, target, REGIONS[r], "bias2").value
            if rmse > 0:
                ax.barh(i, rmse, 0.7, color=style.colour(index), alpha=0.35)
                ax.barh(i, np.nan_to_num(bias2 / rmse), 0.7, color=style.colour(index))
                ax.errorbar(rmse, i, xerr=bar(rmse, mcse), color="black", linewidth=1)
    shades = (("share of squared bias", 1.0), ("share of variance", 0.35))
    style.legend(figure, [(k, {"color": "0.3", "alpha": a, "linewidth": 7}) for k, a in shades])
    return figure


def coverage(summary: Summary, panels: Panels, target: str) -> Figure:
    rows = _giving(summary, target, limits=True)

    def measure(panel: Panel, row: int, region: str) -> Measure:
        return summary.measure(panel, rows[row][0], target, region, "coverage")

    return _dots(panels, rows, "Coverage", 0.95, measure, most=1.0)


def interval_kinds(summary: Summary, panels: Panels) -> Figure:
    kinds = summary.interval_kinds[:MOST_ESTIMATORS]
    rows = [(f"{k}: {name or 'reported'}", summary.estimators.index(k)) for k, name in kinds]

    def measure(panel: Panel, row: int, region: str) -> Measure:
        estimator, name = kinds[row]
        metric = f"coverage_{name}" if name else "coverage"
        return summary.measure(panel, estimator, "cumulative", region, metric)

    return _dots(panels, rows, "Coverage", 0.95, measure, most=1.0)


def degradation(summary: Summary, panels: Panels, joint: Degradation) -> Figure:
    names = shown(summary)

    def measure(panel: Panel, row: int, region: str) -> Measure:
        return joint.ratios.get((panel, names[row], region), Measure())

    return _dots(panels, [(k, i) for i, k in enumerate(names)], "Joint / single RMSE", 1.0, measure)


def surface_maps(summary: Summary, panels: Panels, quantity: str) -> Figure:
    """A heat map of the surface for each estimator and panel.

    `quantity` is "mean", "bias" or "coverage". The mean has the truth above it.
    """
    given = [name for name, _ in _giving(summary, "surface", quantity == "coverage")]
    names = [*(["truth"] if quantity == "mean" else []), *given]
    titles = [p.label for p in panels]
    lags = all(np.array_equal(p.lags, panels[0].lags) for p in panels) or "col"
    figure, axes = style.panel_grid(len(names), titles, 1.15, sharex="col", sharey=lags)
    for column, panel in zip(axes.T, panels, strict=True):
        maps = [panel.surface] if quantity == "mean" else []
        for name in given:
            cell = summary.cells.get((panel, name, "surface"))
            flat = getattr(cell, quantity.replace("mean", "bias"), np.nan * panel.surface)
            maps.append(flat.reshape(panel.surface.shape) + (quantity == "mean") * panel.surface)
        scale = {"cmap": "viridis", "vmin": 0, "vmax": 1}
        scale = scale if quantity == "coverage" else style.signed_scale(maps)
        for ax, values in zip(column, maps, strict=True):
            mesh = style.heat_map(ax, panel.grid, panel.lags, values, **scale)
        column[-1].set_xlabel(style.short(panel.exposure))
        style.colour_bar(figure, mesh, column[-1])
    for row, name in zip(axes, names, strict=True):
        row[0].set_ylabel("Lag")
        where: Any = {"xycoords": ("axes fraction", "axes fraction"), "textcoords": "offset points"}
        row[0].annotate(style.short(name), (0, 0.5), (-42, 0), ha="right", va="center", **where)
    figure.set_figheight(figure.get_figheight() + 0.6)
    return figure


def true_surfaces(summary: Summary, panels: Panels) -> Figure:
    figure, axes = _along_exposure(panels, ["Cumulative effect", "Lag"], 2.1)
    for (top, bottom), panel in zip(axes.T, panels, strict=True):
        top.plot(panel.grid, panel.truth("cumulative"), **TRUTH)
        if not panel.has_surface:
            bottom.text(0.5, 0.5, "no true surface", ha="center", transform=bottom.transAxes)
            bottom.set_yticks([])
            continue
        scale = style.signed_scale([panel.surface])
        mesh = style.heat_map(bottom, panel.grid, panel.lags, panel.surface, **scale)
        style.colour_bar(figure, mesh, bottom)
    return figure


def parts(summary: Summary, panels: Panels, estimator: str) -> Figure:
    figure, axes = _along_exposure(panels, ["Cumulative effect (link scale)"], 2.4)
    names: dict[str, int] = {}
    total: dict[str, Any] = {"color": "0.55", "linestyle": "--"}
    for ax, panel in zip(axes[0], panels, strict=True):
        ax.plot(panel.grid, panel.truth("cumulative"), **TRUTH)
        cell = summary.cells.get((panel, estimator, "cumulative"))
        if cell and cell.parts:
            ax.plot(panel.grid, np.sum(list(cell.parts.values()), axis=0), **total)
            for name, curve in cell.parts.items():
                ax.plot(panel.grid, curve, **style.line(names.setdefault(name, len(names))))
    keys = [(name, style.line(index)) for name, index in names.items()]
    style.legend(figure, [("truth", TRUTH), ("their sum", total), *keys])
    return figure


def cost(summary: Summary, panels: Panels) -> Figure:
    figure, axes = style.panel_grid(1, [p.label for p in panels], 2.4)
    for ax, panel in zip(axes[0], panels, strict=True):
        for i, name in enumerate(shown(summary)):
            if (seconds := summary.seconds.get((panel.dgp, name))) is not None:
                value, mcse = summary.measure(panel, name, "cumulative", "total", "rmse")
                ax.errorbar(np.median(seconds), value, bar(value, mcse), **style.point(i))
        if ax.lines:
            style.log_axis(ax, "x")
        ax.set(xlabel="Seconds for a fit", ylim=(0, 1.08 * ax.get_ylim()[1]))
    axes[0, 0].set_ylabel("Cumulative RMSE")
    style.legend(figure, [(name, style.point(i)) for i, name in enumerate(shown(summary))])
    return figure


def against_paper(summary: Summary, comparison: pd.DataFrame) -> Figure:
    cells = paper.judged(comparison)
    figure, axes = style.panel_grid(1, ["RMSE", "Coverage", "z-scores"], 2.6)
    names = [name for name in summary.estimators if name in set(cells.estimator)]
    for row, name in enumerate(names):
        look = style.point(summary.estimators.index(name)) | {"markersize": 3.5, "alpha": 0.75}
        rows = cells[cells.estimator == name]
        is_rmse = rows.metric == "rmse"
        axes[0, 0].plot(rows.paper[is_rmse], rows.value[is_rmse], **look)
        axes[0, 1].plot(rows.paper[~is_rmse], rows.value[~is_rmse], **look)
        axes[0, 2].plot(rows.z, row + np.linspace(-0.3, 0.3, len(rows)), **look)
    for ax in axes[0, :2]:
        ax.axline((ax.get_xlim()[1],) * 2, slope=1, **style.GUIDE)
        ax.set(xlabel="Paper", ylabel="lagbench")
    for limit in (-3, 3):
        axes[0, 2].axvline(limit, **style.GUIDE)
    axes[0, 2].set(yticks=[], xlabel="z", ylim=(len(names) - 0.5, -0.5))
    style.legend(figure, [(k, style.point(summary.estimators.index(k))) for k in names])
    return figure
